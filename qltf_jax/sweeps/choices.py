"""A sweep's choices: which lines, which kernel, and how many points at a time."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.rounding import Rounded
from qltf_jax.planning.layout import Layout
from qltf_jax.spectra.lines import find_lines
from qltf_jax.sweeps.kernels import Direct, FromPolynomials, Kernel, Selection
from qltf_jax.sweeps.ofrf.coefficients import Coefficients
from qltf_jax.sweeps.ofrf.monomials import Monomials
from qltf_jax.sweeps.ofrf.ofrf import solve_monomials
from qltf_jax.sweeps.points import BASE, Points
from qltf_jax.systems.base import System
from qltf_jax.volterra.jobs import choose_method, expansion_shapes, make_job
from qltf_jax.volterra.symmetry import with_symmetry

_FEWEST_FOR_POLYNOMIALS = 64  # points


class Work(NamedTuple):
    """A kernel with its arrays, and what one point costs."""

    kernel: Kernel
    shared: Any
    operations: float
    workspace: float  # bytes
    linear: Any = None  # the linear part, if it is known beforehand
    can_refine: bool = False


def select(layout: Layout, orders: Any, lines: Any) -> Selection:
    """Each wanted order keeps those of `lines` that it has; orders without any are left out."""
    by_order = lines if isinstance(lines, Mapping) else dict.fromkeys(orders, lines)
    if missing := [n for n in by_order if n not in orders]:
        raise ValueError(f"lines are given for order {missing[0]}, which is not among {orders}")
    positions, unmatched = {}, None
    for n in sorted(by_order):
        span = layout.spans[n - 1]
        positions[n] = np.arange(span.start, span.stop)
        if by_order[n] is not None:
            wanted = checks.fixed("lines", by_order[n]).ravel()
            index, missed = find_lines(layout.reported[span], wanted)
            positions[n] = span.start + np.unique(index[~missed])
            unmatched = (
                missed if unmatched is None or isinstance(lines, Mapping) else unmatched & missed
            )
            if unmatched.any() and (isinstance(lines, Mapping) or n == max(by_order)):
                which = (
                    f"order {n}" if isinstance(lines, Mapping) else f"any of the orders {orders}"
                )
                raise ValueError(f"{wanted[unmatched][0]:.12g} rad/s is not a line of {which}")
    positions = {n: chosen for n, chosen in positions.items() if len(chosen)}
    if not positions:
        raise ValueError("lines is empty: give at least one frequency")
    joined = np.concatenate(list(positions.values()))
    counts = tuple(map(len, positions.values()))
    return Selection(
        orders=tuple(positions), counts=counts, positions=joined, omega=layout.reported[joined]
    )


def from_polynomials(
    system: System,
    points: Points,
    layout: Layout,
    wanted: Selection,
    reduce: Callable | None,
    precision: str,
) -> Work | None:
    """The work as a matrix product, if G is a polynomial in all that is swept and that pays."""
    if points.of_input or points.count < _FEWEST_FOR_POLYNOMIALS:
        return None
    scales = np.array([np.abs(points.axes[name]).max() or 1.0 for name in points.names])
    try:
        lifted = Monomials(system, points.names, scales, len(layout.counts))
        if lifted._product_count() > points.count:
            return None
        finest = None if precision == "auto" else precision == "high"
        found, linear = solve_monomials(lifted, layout, points.input.amplitude, finest)
    except ValueError:  # no polynomial, too large, or a pole that only some points may force
        return None
    exponents, coefficients = [], []
    for n, lines in zip(wanted.orders, wanted.split(wanted.positions), strict=True):
        rows = np.array(lifted.by_order[n - 1], int)
        exponents.append(tuple(lifted.monomials[row] for row in rows))
        at = np.ix_(rows, lines)
        G = Rounded(found.G.value[at], found.G.variance[at])
        U, has_u = found.U[:, lines], found.has_u[:, lines]
        coefficients.append(Coefficients(G, found.Y[at], U, found.valid[at], has_u))
    selection = jax.tree.structure(wanted)
    kernel = FromPolynomials(
        selection, reduce, points.input._weight, points.names, tuple(exponents)
    )
    size = len(wanted.positions)
    return Work(kernel, (scales, coefficients), 8.0 * size, 64.0 * size, linear)


def directly(
    system: System,
    points: Points,
    layout: Layout,
    wanted: Selection,
    reduce: Callable | None,
    method: str,
    finest: bool,
) -> Work:
    """The work with every point going through the engine."""
    (method, operations), lines = choose_method(system, layout.sets, method), sum(layout.counts)
    same_input = set(points.of_input) <= {BASE}
    kernel = Direct(jax.tree.structure(wanted), reduce, points.input._weight, same_input)
    if method == "sum":
        job = make_job(layout, method)
        shared = with_symmetry(system, job), job, points.input.amplitude
        return Work(kernel, shared, operations, 200.0 * lines + min(16 * operations, 2**24))
    model = expansion_shapes(system)[0]
    products, columns = max(len(model.factors.left), 1), model.to_outputs.shape[1]
    job = make_job(layout, method, finest, _stages(operations * points.count))
    assert job.plan is not None
    stores = sum(level.every.rows[1] * (level.width + 2) for level in job.plan.stages[0].levels)
    arrays = sum(x.size for x in jax.tree.leaves(model)) + (len(model.to_outputs) + 2) * lines
    workspace = 32.0 * (products * stores + columns * max(layout.sets.counts) + arrays)
    return Work(kernel, (system, job, points.input.amplitude), operations, workspace, None, True)


def _stages(operations: float) -> int:
    """Long work repays the compilation of several loops, which pad less than one."""
    return 1 if operations < 2e8 else 3 if operations < 1e9 else 5
