"""Plane waves through weak objects that are many wavelengths across, as a holographic microscope records them."""
