"""G_n as a polynomial in parameters: its coefficients, and its values by a matrix product."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.arrays import ldexp
from qltf_jax.core.rounding import power, scale
from qltf_jax.expansion.form import OperatingPoint
from qltf_jax.linear.base import LinearPart
from qltf_jax.sweeps.ofrf.monomials import Monomials
from qltf_jax.volterra.engine.evaluate import Tables, first_order, input_powers, with_batch
from qltf_jax.volterra.engine.quotient import allowed, divide, relative_error, report, resolved
from qltf_jax.volterra.engine.recursion import recurse_in_range
from qltf_jax.volterra.engine.scaling import raised


class Coefficients(NamedTuple):
    """Arrays of shape (monomials, outputs, reported lines), but `U` and `has_u` have one row."""

    G: Array  # NaN where U vanishes
    spread: Array  # the standard deviation of its error, in units of eps
    Y: Array
    U: Array
    valid: Array
    has_u: Array

    def part(self, monomials: np.ndarray, lines: np.ndarray) -> "Coefficients":
        own = jax.tree.map(lambda x: x[..., lines], self)
        names = ("G", "spread", "Y", "valid")
        return own._replace(**{name: getattr(own, name)[monomials] for name in names})


def coefficients(
    system: Monomials, tables: Tables, amplitude: Array
) -> tuple[Coefficients, Array, OperatingPoint, LinearPart]:
    """The coefficients for a (tones,) `amplitude`, and what `evaluate` also reports."""
    u, size = first_order(tables, amplitude[:, None])
    assert tables.plan is not None
    model, point = system._expand()
    order, highest = tables.reporting.order, len(tables.counts)
    scaled, on_pole = recurse_in_range(
        with_batch(model), tables.plan, tables.indices, tables.omega, u
    )
    large, of_u = raised(u, highest)
    y, powers = (report(x, tables.reporting) for x in (scaled.signal, input_powers(tables, large)))
    gain = order[:, None] * (jnp.frexp(size)[1] - 1)
    of_y, of_u = (gain - x[order - 1] for x in (scaled.exponent, of_u))
    G, valid, *_ = divide(y, powers, order, tables.reporting.real, exponent=of_y - of_u)
    # A coefficient that is too uncertain on its own can still be a negligible part of a sum.
    usable = resolved(power(powers.value), powers.variance, 1.0)
    ratio = jnp.where(usable, y.value / powers.value, jnp.nan)
    G = jnp.where(valid, G, ldexp(ratio, of_y - of_u))
    noise = (y.noise + power(ratio) * powers.variance) / power(powers.value)
    spread = jnp.where(valid & (G == 0), 0, ldexp(jnp.sqrt(noise), of_y - of_u))
    found = Coefficients(G, spread, ldexp(y.value, of_y), ldexp(powers.value, of_u), valid, usable)
    outputs = math.prod(system.outputs)
    found = jax.tree.map(lambda x: x.reshape(-1, min(outputs, len(x)), x.shape[1]), found)
    return found, on_pole[:, 0], point, system._paths.system._expand()[0].linear


def monomial_values(exponents: Sequence[Sequence[int]], values: list[Array]) -> Array:
    """Shape (..., monomials), from (monomials, parameters) exponents and the parameters."""
    columns = []
    for row in exponents:
        columns.append(jnp.ones(()))
        for value, exponent in zip(values, row, strict=True):
            columns[-1] = columns[-1] * value**exponent
    shape = jnp.broadcast_shapes(*(value.shape for value in values))
    return jnp.stack(columns, -1) if columns else jnp.zeros((*shape, 0))


def combine(monomials: Array, c: Coefficients, tolerance: Array) -> dict[str, Array]:
    """Arrays of shape (points, outputs, lines), from `monomials` of shape (points, monomials)."""

    def product(matrix: Array) -> Array:
        return lax.complex(*(jnp.tensordot(monomials, x, 1) for x in (matrix.real, matrix.imag)))

    # Each line in its own unit, so that squares stay in range.
    unit = jnp.fmax(jnp.abs(c.G), c.spread).max(0, initial=0)
    unit = jnp.where(unit > 0, unit, 1)
    G = product(scale(c.G, 1 / unit))
    variance = jnp.tensordot(monomials**2, (c.spread / unit) ** 2, 1)
    error = jnp.where((G == 0) & (variance == 0), 0, relative_error(power(G), variance))
    error = jnp.where(c.has_u, error, jnp.inf)
    valid = error <= allowed(tolerance)
    found = {"G": scale(G, jnp.where(valid, unit, jnp.nan)), "Y": product(c.Y), "U": c.U}
    return found | {"valid": valid, "error": error, "lost": c.has_u & ~valid}
