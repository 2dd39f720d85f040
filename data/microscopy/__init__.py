"""From a microscope's images to fields: what describes them, what they hold, and what cannot be."""
