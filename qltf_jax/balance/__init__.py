"""Harmonic balance, and response curves."""
