"""One small complex matrix for each line: products, and an inverse that ignores units.

Matrices have shape (rows, columns, lines, batch) and vectors (rows, lines, batch). The last two
axes broadcast.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.rounding import power, scale
from qltf_jax.linear.balancing import reach_of
from qltf_jax.linear.inverses import invert_by_elimination, tiny_pivot
from qltf_jax.planning.costs import FEW_STATES

_SWEEPS = 8  # of the equilibration; each evens out the units of neighbouring unknowns


class Inverse(NamedTuple):
    matrix: Array  # zero where `infinite`
    infinite: Array


def product(a: Array, b: Array) -> Array:
    """The matrix `a` times the matrix `b`, elementwise so that it fuses with its neighbours."""
    a, b = a[:, :, None], b[None]
    return (a * b if jnp.iscomplexobj(a) else scale(b, a)).sum(1)


def apply(a: Array, x: Array) -> Array:
    """The matrix `a` times the vector `x`."""
    return product(a, x[:, None])[:, 0]


def _units(size: Array) -> tuple[Array, Array]:
    """Factors on the rows and the columns that bring the squares `size` near 1."""
    columns = jnp.ones_like(size[:1])
    if len(size) > 2:  # means of logarithms converge as fast from any distance; norms do not
        present = size > 0
        logs = jnp.log(jnp.where(present, size, 1))

        def mean(x: Array, axis: int) -> Array:
            count = jnp.maximum(present.sum(axis, keepdims=True), 1)
            return jnp.where(present, x, 0).sum(axis, keepdims=True) / count

        shift = lax.fori_loop(
            0, _SWEEPS, lambda _, c: mean(logs - mean(logs - c, 1), 0), 0 * columns
        )
        columns = jnp.exp(-shift)

    def largest(x: Array, axis: int) -> Array:
        most = x.max(axis, keepdims=True)
        return jnp.where(most > 0, most, 1)

    rows = 1 / largest(size * columns, 1)
    return jnp.sqrt(rows), lax.rsqrt(largest(size * rows, 0))


def _by_factoring(matrix: Array) -> Array:
    from jax.scipy.linalg import lu_factor, lu_solve

    matrix, identity = matrix.transpose(2, 3, 0, 1), np.eye(len(matrix))
    lu, order = lu_factor(matrix)
    lu = jnp.where((identity == 1) & (lu == 0), tiny_pivot(), lu)
    return lu_solve((lu, order), jnp.broadcast_to(identity + 0j, lu.shape)).transpose(2, 3, 0, 1)


def invert(matrix: Array, size: Array, reach: Array | None) -> Inverse:
    """The inverse, without derivatives.

    Parameters
    ----------
    size
        For each entry, the sum of the squares of the terms that it is made of.
    reach
        False where the inverse is zero whatever the values, as `inverse_pattern` gives it.
    """
    rows, columns = _units(size)
    scaled = scale(lax.stop_gradient(matrix), rows * columns)
    found = invert_by_elimination(scaled) if len(matrix) <= FEW_STATES else _by_factoring(scaled)
    if reach is not None:
        found = jnp.where(reach, found, 0)
    infinite = ~(power(found) < tiny_pivot() ** (-4 / 3))  # only a zero pivot gives this much
    return Inverse(scale(jnp.where(infinite, 0, found), (rows * columns).swapaxes(0, 1)), infinite)


def _generic(sizes: Array) -> Array:
    """A matrix in which nothing cancels."""
    return sizes * np.random.default_rng(0).uniform(1, 2, sizes.shape)


def is_singular(present: Array) -> Array:
    """Whether an (n, n) matrix with entries only where they are `present` is always singular."""
    if len(present) <= 2:
        return ~(jnp.diag(present).all() | jnp.diag(present[::-1]).all())
    return ~(jnp.abs(jnp.linalg.inv(_generic(present))).max() < 1e12)


def inverse_pattern(present: Array, spare: Array) -> Array:
    """Where the inverse of an (n, n) matrix can differ from zero, given where the matrix does.

    Where `present` alone leaves it singular, as few entries of `spare` as possible count too.
    """
    generic = _generic(jnp.where(present, 1, jnp.where(spare, 1e-7, 0)))
    # Each row and each column of these shares adds up to 1, so they pair equations with unknowns.
    shares = generic.T * jnp.linalg.inv(generic)
    solves_for = (~(jnp.abs(shares) < 1e-4)).astype(float)
    return reach_of(solves_for @ jnp.maximum(present, solves_for.T) > 0) @ solves_for > 0
