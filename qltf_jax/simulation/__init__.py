"""Motion in time, and the steady state that it settles to."""
