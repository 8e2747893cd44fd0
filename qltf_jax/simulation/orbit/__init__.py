"""A periodic or quasi-periodic motion given as lines: its samples, and its stability."""
