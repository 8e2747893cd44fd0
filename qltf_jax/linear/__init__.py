"""A system's linear part: its response on lines, and its stability."""
