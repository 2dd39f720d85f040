"""Media to descend from, where a descent from the background goes astray."""
