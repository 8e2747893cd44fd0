"""The parts of `fit`: what is compared, the unknowns, the solver and the verdicts."""
