"""The parts of `sweep`: its points, its compiled kernels, and the loop over chunks."""
