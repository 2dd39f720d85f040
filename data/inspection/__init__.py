"""A check of an input before a long run: its facts, their text and their picture."""
