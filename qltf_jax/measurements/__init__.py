"""Estimate, fit and compare with a baseline."""
