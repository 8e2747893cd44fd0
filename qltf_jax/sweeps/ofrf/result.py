"""The answer of `ofrf`."""

import numpy as np
from jaxtyping import Bool, Complex, Int

from qltf_jax.core import checks
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.tree import namespace
from qltf_jax.core.types import AnyArray, Numbers
from qltf_jax.spectra.lines import OnLines


class Polynomial(OnLines):
    """One order's G as a polynomial in parameters. Call it with their values to get G.

    Attributes
    ----------
    order : int
    names : tuple of str
    exponents : (monomials, parameters) array
    coefficients : (monomials, lines) complex array
        Several outputs stand just before the lines. NaN where `valid`, of the same shape, is false.
    omega, hz : (lines,) arrays

    Examples
    --------
    >>> tones = qj.Multitone([2.5, 7.5], [0.001, 0.003])
    >>> qj.ofrf(qj.Duffing(10, 0.1, 1e3, 5e5), tones, 3, ("eps2", "eps3"))[3].exponents.tolist()
    [[2, 0], [0, 1]]
    """

    _children = ("coefficients", "valid")
    order: int
    names: tuple[str, ...]
    exponents: Int[np.ndarray, "monomials parameters"]
    coefficients: Complex[np.ndarray, "monomials *outputs lines"]
    valid: Bool[np.ndarray, "monomials *outputs lines"]

    @standard_promotion
    def __call__(self, **values: Numbers) -> Complex[AnyArray, "... lines"]:
        """G at the given parameters, which broadcast.

        Returns
        -------
        complex array
            The parameters' axes, any outputs, and then the lines.
        """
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
        return xp.tensordot(powers.prod(-1), xp.asarray(self.coefficients), 1)

    def __repr__(self) -> str:
        def monomial(row: np.ndarray) -> str:
            parts = zip(self.names, row, strict=True)
            return (
                " ".join(name + f"^{power}" * int(power > 1) for name, power in parts if power)
                or "1"
            )

        terms = ", ".join(map(monomial, self.exponents)) or "none"
        return f"G_{self.order} on {len(self.omega)} lines, with the monomials: {terms}"
