"""G_n as a polynomial in parameters: its coefficients, and its values by a matrix product."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.rounding import Rounded, power, scale
from qltf_jax.expansion.form import OperatingPoint
from qltf_jax.linear.base import LinearPart
from qltf_jax.sweeps.ofrf.monomials import Monomials
from qltf_jax.volterra.engine.evaluate import Tables, first_order, input_powers, with_batch
from qltf_jax.volterra.engine.quotient import allowed, divide, relative_error, report, resolved
from qltf_jax.volterra.engine.recursion import recurse


class Coefficients(NamedTuple):
    """Arrays of shape (monomials, outputs, reported lines), but `U` and `has_u` have one row."""

    G: Rounded  # NaN where U vanishes
    Y: Array
    U: Array
    valid: Array
    has_u: Array

    def part(self, monomials: np.ndarray, lines: np.ndarray) -> "Coefficients":
        own = jax.tree.map(lambda x: x[..., lines], self)
        G, Y, valid = jax.tree.map(lambda x: x[monomials], (own.G, own.Y, own.valid))
        return own._replace(G=G, Y=Y, valid=valid)


def coefficients(
    system: Monomials, tables: Tables, amplitude: Array
) -> tuple[Coefficients, Array, OperatingPoint, LinearPart]:
    """The coefficients for a (tones,) `amplitude`, and what `evaluate` also reports."""
    u, size = first_order(tables, amplitude[:, None])
    assert tables.plan is not None
    model, point = system._expand()
    y, on_pole = recurse(with_batch(model), tables.plan, tables.indices, tables.omega, u)
    y, powers = report(y, tables.reporting), report(input_powers(tables, u), tables.reporting)
    G, valid, *_ = divide(y, powers, tables.reporting.order, tables.reporting.real)
    # A coefficient that is too uncertain on its own can still be a negligible part of a sum.
    usable = resolved(power(powers.value), powers.variance, 1.0)
    G = jnp.where(valid, G, jnp.where(usable, y.value / powers.value, jnp.nan))
    variance = (y.noise + power(G) * powers.variance) / power(powers.value)
    gain = (size**tables.reporting.order)[:, None]
    G = Rounded(G, jnp.where(valid & (G == 0), 0, variance))
    found = Coefficients(G, scale(y.value, gain), scale(powers.value, gain), valid, usable)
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

    G, variance = product(c.G.value), jnp.tensordot(monomials**2, c.G.variance, 1)
    error = jnp.where((G == 0) & (variance == 0), 0, relative_error(power(G), variance))
    error = jnp.where(c.has_u, error, jnp.inf)
    valid = error <= allowed(tolerance)
    found = {"G": scale(G, jnp.where(valid, 1, jnp.nan)), "Y": product(c.Y), "U": c.U}
    return found | {"valid": valid, "error": error, "lost": c.has_u & ~valid}
