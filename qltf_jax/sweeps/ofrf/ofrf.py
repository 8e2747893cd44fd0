"""`ofrf`: Lang and Billings' output frequency response function."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from qltf_jax.core.compiling import Compiled, effort_for
from qltf_jax.core.errors import TooLarge
from qltf_jax.core.tree import is_traced
from qltf_jax.linear.stability import warn_if_unstable
from qltf_jax.planning.layout import Layout, lay_out
from qltf_jax.sweeps.ofrf.coefficients import Coefficients, coefficients
from qltf_jax.sweeps.ofrf.monomials import Monomials
from qltf_jax.sweeps.ofrf.result import Polynomial
from qltf_jax.systems.base import System, check_system
from qltf_jax.volterra.jobs import check_lines_input, check_order, make_job, recursion_cost
from qltf_jax.volterra.lines import needs_finer, raise_failures

_MOST_VALUES = 3e7  # products times lines
_MOST_WORK = 1e11
_coefficients = Compiled(coefficients)


def solve_monomials(
    system: Monomials, layout: Layout, amplitude: Any, finest: bool | None = None
) -> tuple[Coefficients, Any]:
    """The coefficients in NumPy, and the linear part. Failures are raised."""
    products = system._product_count()
    remedy = "Lower the order, or take fewer tones or parameters."
    if (values := products * sum(layout.sets.counts)) > _MOST_VALUES:
        raise TooLarge("too many values for the monomials", values, _MOST_VALUES, remedy)
    if (work := products * recursion_cost(layout.sets)) > _MOST_WORK:
        raise TooLarge("too many multiplications for the monomials", work, _MOST_WORK, remedy)
    job = make_job(layout, "recursion", bool(finest))
    found, on_pole, point, linear = jax.device_get(
        _coefficients(effort_for(work), system, job, amplitude)
    )
    raise_failures(point.faults, on_pole, layout)
    if finest is None and needs_finer(found.valid, layout):
        return solve_monomials(system, layout, amplitude, finest=True)
    return found, linear


def ofrf(system: System, input: Any, order: int, wrt: str | Sequence[str]) -> dict[int, Polynomial]:
    """Each G_n as a polynomial in the coefficients of the nonlinear terms.

    The coefficients come from the recursion itself, monomial by monomial, not from a fit. For
    `Duffing`, order n has the monomials eps2^a eps3^b with a + 2b = n - 1.

    Parameters
    ----------
    system : Duffing or a polynomial Equation without a constant term or a bias
    input : Multitone or Sampled
    order : int
    wrt : str or sequence of str
        Parameters that occur in nonlinear terms alone.

    Returns
    -------
    dict
        By order. ``p[n].exponents`` and ``p[n].coefficients`` give the polynomial, and
        ``p[n](eps2=..., eps3=...)`` evaluates G_n.
    """
    system, order = check_system(system), check_order(order)
    names = tuple(dict.fromkeys([wrt] if isinstance(wrt, str) else wrt))
    if not names:
        raise ValueError("wrt must name at least one parameter")
    if is_traced((system, input)):
        raise ValueError("ofrf needs known values: call it outside jit, vmap and grad")
    scales = np.array([np.abs(system._value(name)).max() or 1.0 for name in names])
    layout = lay_out(check_lines_input(input, system, "ofrf").omega, order, system.dt)
    lifted = Monomials(system, names, scales, order)
    found, linear = solve_monomials(lifted, layout, input.amplitude)
    warn_if_unstable(linear)
    polynomials = {}
    for n, (rows, lines) in enumerate(zip(lifted.by_order, layout.spans, strict=True), 1):
        exponents = np.array(lifted.monomials)[list(rows)]
        valid, G = found.valid[list(rows), lines], found.G.value[list(rows), lines]
        polynomials[n] = Polynomial(
            order=n,
            names=names,
            omega=layout.reported[lines],
            exponents=exponents,
            coefficients=np.where(valid, G / (scales**exponents).prod(1)[:, None], np.nan),
            valid=valid,
        )
    return polynomials
