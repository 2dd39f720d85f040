"""The stored dataset: its arrays, its manifest, and writing that can stop at any moment."""
