"""`ofrf`: Lang and Billings' output frequency response function."""

from collections.abc import Sequence
from contextlib import suppress

import jax
import numpy as np

from qltf_jax.core import memory
from qltf_jax.core.compiling import Compiled
from qltf_jax.core.errors import TooLarge
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.tree import is_traced
from qltf_jax.core.types import AnyArray
from qltf_jax.inputs.base import Periodic
from qltf_jax.linear.base import LinearPart
from qltf_jax.linear.stability import warn_if_unstable
from qltf_jax.planning import costs
from qltf_jax.planning.batches import MOST_POLYNOMIAL_OPERATIONS
from qltf_jax.planning.layout import Layout, lay_out
from qltf_jax.sweeps.ofrf.coefficients import Coefficients, coefficients
from qltf_jax.sweeps.ofrf.monomials import Monomials
from qltf_jax.sweeps.ofrf.result import Polynomial
from qltf_jax.systems.base import BIAS, System, check_system
from qltf_jax.volterra.jobs import check_lines_input, check_order, make_tables, recursion_cost
from qltf_jax.volterra.lines import needs_finer, raise_failures

_coefficients = Compiled(coefficients)


def solve_monomials(
    system: Monomials, layout: Layout, amplitude: AnyArray, finest: bool | None = None
) -> tuple[Coefficients, LinearPart]:
    """The coefficients in NumPy, and the linear part. Failures are raised."""
    products = system._product_count()
    remedy = "Lower the order, or take fewer tones or parameters."
    outputs, columns = system._to_outputs.shape
    size = costs.recursion_bytes(layout.sets.counts, products, columns, outputs)
    memory.require(size, "the monomials", remedy, jax.local_devices()[0])
    if (work := products * recursion_cost(layout.sets)) > (most := MOST_POLYNOMIAL_OPERATIONS):
        raise TooLarge("too many multiplications for the monomials", work, most, remedy)
    tables = make_tables(layout, "recursion", bool(finest))
    found, on_pole, point, linear = jax.device_get(
        _coefficients(costs.effort(work), system, tables, amplitude)
    )
    raise_failures(point.faults, on_pole, layout)
    if finest is None and needs_finer(found.valid, layout):
        return solve_monomials(system, layout, amplitude, finest=True)
    return found, linear


def _without_zeros(
    system: System, names: tuple[str, ...], scales: np.ndarray, order: int
) -> Monomials | None:
    """The monomials that are listed do not change where another parameter happens to be zero."""
    zero = [k for k, x in system.params.items() if k not in (*names, BIAS) and np.all(x == 0)]
    with suppress(ValueError):  # no longer a polynomial, or an array
        if zero:
            return Monomials(system.with_params(**dict.fromkeys(zero, 0.7)), names, scales, order)
    return None


@standard_promotion
def ofrf(
    system: System, input: Periodic, order: int, wrt: str | Sequence[str]
) -> dict[int, Polynomial]:
    """Each G_n as a polynomial in the coefficients of the nonlinear terms.

    The coefficients come from the recursion itself, monomial by monomial, not from a fit. For
    `Duffing`, order n has the monomials eps2^a eps3^b with a + 2b = n - 1.

    Parameters
    ----------
    system : System
        With one input, and equations that are polynomials without a constant term or a bias.
    input : Multitone or Sampled
    order : int
    wrt : str or sequence of str
        Parameters that occur in nonlinear terms alone.

    Returns
    -------
    dict
        By order. ``p[n].exponents`` and ``p[n].coefficients`` give the polynomial, and
        ``p[n](eps2=..., eps3=...)`` evaluates G_n.

    Examples
    --------
    >>> tones = qj.Multitone([2.5, 7.5], [0.001, 0.003])
    >>> p = qj.ofrf(qj.Duffing(10, 0.1, 1e3, 5e5), tones, 3, ("eps2", "eps3"))
    >>> p[3]
    G_3 on 5 lines, with the monomials: eps2^2, eps3
    >>> p[3](eps2=500, eps3=[0, 1e5]).shape
    (2, 5)
    """
    system, order = check_system(system), check_order(order)
    names = tuple(dict.fromkeys([wrt] if isinstance(wrt, str) else wrt))
    if not names:
        raise ValueError("wrt must name at least one parameter")
    if is_traced((system, input)):
        raise ValueError("ofrf needs known values: call it outside jit, vmap and grad")
    if system._inputs > 1:
        raise ValueError("ofrf takes a system with one input; for several, use sweep")
    scales = np.array([np.abs(system._value(name)).max() or 1.0 for name in names])
    layout = lay_out(check_lines_input(input, system, "ofrf").omega, order, system.dt)
    lifted = Monomials(system, names, scales, order)
    found, linear = solve_monomials(lifted, layout, input.amplitude)
    warn_if_unstable(linear)
    polynomials, listed = {}, _without_zeros(system, names, scales, order) or lifted
    for n, (rows, lines) in enumerate(zip(listed.by_order, layout.spans, strict=True), 1):
        exponents = np.array(listed.monomials)[list(rows)]
        row_of = {lifted.monomials[row]: row for row in lifted.by_order[n - 1]}
        own = np.array([row_of.get(listed.monomials[row], -1) for row in rows], int)
        valid, G = (np.asarray(x)[own, :, lines] for x in (found.valid, found.G))
        valid[own < 0], G[own < 0] = np.asarray(found.has_u)[..., lines], 0
        G = np.where(valid, G / (scales**exponents).prod(1)[:, None, None], np.nan)
        shape = (len(rows), *lifted.outputs, G.shape[-1])
        polynomials[n] = Polynomial(
            order=n,
            names=names,
            omega=layout.reported[lines],
            exponents=exponents,
            coefficients=G.reshape(shape),
            valid=valid.reshape(shape),
        )
    return polynomials
