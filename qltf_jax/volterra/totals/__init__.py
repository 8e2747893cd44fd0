"""The orders summed, and how far that sum is from the system's output."""
