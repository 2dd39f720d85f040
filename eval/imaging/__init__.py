"""The main job, and the files that it writes."""
