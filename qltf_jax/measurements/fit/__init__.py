"""A system's parameters from measurements."""
