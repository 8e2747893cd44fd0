"""Draw results with Matplotlib. No mathematics."""
