"""New records against a healthy baseline."""
