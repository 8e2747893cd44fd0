"""The answer of `ofrf`."""

from typing import Any

import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.tree import namespace
from qltf_jax.spectra.lines import OnLines


class Polynomial(OnLines):
    """One order's G as a polynomial in parameters. Call it with their values to get G.

    Attributes
    ----------
    order : int
    names : tuple of str
    exponents : (monomials, parameters) array
    coefficients : (monomials, lines) complex array
        NaN where `valid`, of the same shape, is false.
    omega, hz : (lines,) arrays
    """

    _children = ("coefficients", "valid")
    order: int
    names: tuple[str, ...]
    exponents: np.ndarray
    coefficients: Any
    valid: Any

    def __call__(self, **values: Any) -> Any:
        """G at the given parameters, which broadcast; the lines are the last axis."""
        for name in values:
            checks.one_of("parameter", name, self.names)
        if missing := [name for name in self.names if name not in values]:
            raise ValueError(f"give a value for {', '.join(missing)}")
        xp = namespace(values, self.coefficients)
        point = xp.stack(
            xp.broadcast_arrays(*(checks.numbers(n, values[n]) for n in self.names)), -1
        )
        # A base of 1 for an exponent of 0 keeps the derivative at 0 finite.
        powers = xp.where(self.exponents == 0, 1, point[..., None, :]) ** self.exponents
        return powers.prod(-1) @ xp.asarray(self.coefficients)

    def __repr__(self) -> str:
        def monomial(row: np.ndarray) -> str:
            parts = zip(self.names, row, strict=True)
            return (
                " ".join(name + f"^{power}" * int(power > 1) for name, power in parts if power)
                or "1"
            )

        terms = ", ".join(map(monomial, self.exponents)) or "none"
        return f"G_{self.order} on {len(self.omega)} lines, with the monomials: {terms}"
