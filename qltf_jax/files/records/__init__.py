"""Measured records, and one reader per file format."""
