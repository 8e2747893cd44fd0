"""The summed output and its error on a grid: one pure function, and its compiled form."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from qltf_jax.core.compiling import Compiled, Effort
from qltf_jax.core.tree import jvp_of_moving
from qltf_jax.expansion.form import Expansion, OperatingPoint
from qltf_jax.linear.base import LinearPart
from qltf_jax.planning import limits
from qltf_jax.systems.base import System
from qltf_jax.volterra.totals.error import correct
from qltf_jax.volterra.totals.grid import Grid
from qltf_jax.volterra.totals.recursion import Sums, sum_orders
from qltf_jax.volterra.totals.stability import modulation


class Total(NamedTuple):
    """Spectra are Fourier coefficients on the bins of a grid, with the equilibrium in bin 0.

    With one output, there is no axis for the outputs. Only `lines` has a derivative.
    """

    lines: Complex[Array, "*outputs bins"]
    corrected: Complex[Array, "*outputs bins"]  # the estimate of the true steady state
    error: Float[Array, " *outputs"]
    sizes: Float[Array, "signals orders"]  # of each order by itself
    on_pole: Array
    unknowns: Complex[Array, "unknowns bins"]
    inputs: Complex[Array, "inputs bins"]
    modulation: Array  # see `stability.modulation`
    point: OperatingPoint  # its output is that of `System._with_unknowns`
    linear: LinearPart


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _summed(points: int, most: int, model: Expansion, omega: Array, u: Array, order: Any) -> Sums:
    return sum_orders(model, omega, u, points, order, jnp.ones((most, 1)), "none")


@partial(_summed.defjvp, symbolic_zeros=True)
def _summed_jvp(points: int, most: int, primals: Any, tangents: Any) -> tuple[Sums, Sums]:
    """Reverse mode needs loops of fixed length, which take about twice as long."""
    weights = 1.0 * (jnp.arange(most) < primals[3])[:, None]

    def fixed(model: Expansion, omega: Array, u: Array) -> Sums:
        return sum_orders(model, omega, u, points, most, weights, "reverse")

    return jvp_of_moving(fixed, primals[:3], tangents[:3])


def total(
    system: System,
    grid: Grid,
    amplitude: Complex[Array, "inputs tones"],
    order: Any,
    most: int | None = None,
) -> Total:
    """The sum of the orders up to `order`. That may be traced, if `most` bounds it.

    Where the operating point has a fault, or a line falls on a pole, all values are NaN.
    """
    model, point = system._with_unknowns()._expand()
    u = jnp.zeros((len(amplitude), len(grid.omega)), complex).at[:, grid.tone_bins].add(amplitude)
    u = (u / 2).at[:, 0].set(u[:, 0].real)
    drive = u if model.linear.input_of is not None else u[0]
    sums = _summed(grid.points, most or order, model, grid.omega, drive, order)

    fixed, still, grid, u, signals = lax.stop_gradient((system, model, grid, u, sums.lines[0]))
    equations = fixed._equations()
    shape = jax.eval_shape(equations.output, equations.rest).shape
    count = int(np.prod(shape))
    y, z = signals[:count], signals[-equations.unknowns :]
    corrected, error = correct(equations, still, grid, u, y, z)

    failed = sum(point.faults.values(), sums.on_pole) > 0
    rest = jnp.ravel(point.output)[:count]
    lines, corrected = (
        (x.at[:, 0].add(rest) * jnp.where(failed, jnp.nan, 1)).reshape(*shape, -1)
        for x in (sums.lines[0, :count], corrected)
    )
    error, sizes = jnp.where(failed, jnp.nan, error).reshape(shape), jnp.sqrt(sums.energy.T)
    corrected, sizes = lax.stop_gradient((corrected, sizes))
    depth = modulation(equations, grid, z, u)
    return Total(lines, corrected, error, sizes, sums.on_pole, z, u, depth, point, model.linear)


_total = Compiled(total, static_argnames="most")


def compiled_total(system: System, grid: Grid, amplitude: Any, order: int, most: int) -> Total:
    """`total`, with one executable for all orders up to `most`."""
    cheap = grid.points * system._product_count() <= limits.QUICK_SUM
    effort: Effort = "quick" if cheap else "serial" if grid.points <= limits.SERIAL_GRID else "full"
    return _total(effort, system._with_bias(), grid, amplitude, order, most)
