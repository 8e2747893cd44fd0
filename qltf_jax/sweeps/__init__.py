"""Many points: running, resuming, the OFRF, and a sweep's result, plot and file."""
