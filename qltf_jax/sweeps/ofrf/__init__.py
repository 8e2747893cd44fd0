"""G_n as a polynomial in the coefficients of the nonlinear terms."""
