"""Which lines and bands exist. NumPy alone."""
