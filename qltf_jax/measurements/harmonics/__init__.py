"""Harmonics from one recording of a tone or a swept sine."""
