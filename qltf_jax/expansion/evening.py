"""Brings the factors of a quadratic form to the size of the input, by exact powers of two.

The engine keeps the largest factor of each order within the range of floats. A power of another
one that is many decades smaller, as a position in metres is beside a speed, would leave it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.arrays import ldexp
from qltf_jax.expansion.lifting import Lifted


def bits(x: Array) -> Array:
    """The exponent of two in `x`; minus infinity for zero."""
    x = lax.stop_gradient(x)
    return jnp.where(x == 0, -jnp.inf, jnp.frexp(x)[1].astype(float))


def evened(lifted: Lifted, sizes: Array) -> Lifted:
    """The same form with its factors and products in new units.

    `sizes` are the `bits` of the variables for an input of size 1, roughly.
    """
    count, entries = len(sizes), bits(lifted.to_factors)
    left, right = (np.array(rows, int) for rows in (lifted.factors.left, lifted.factors.right))
    if not len(left):
        return lifted
    direct = (entries[:, :count] + sizes).max(1)
    # A factor such as exp(x) holds products of itself; only earlier ones tell of its size.
    products, first_use = np.arange(len(left)), np.full(len(entries), len(left))
    np.minimum.at(first_use, np.r_[left, right], np.r_[products, products])
    earlier = jnp.where(products < first_use[:, None], entries[:, count:] - 1, -jnp.inf)

    def grow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        size = state[0]
        return jnp.maximum(size, (earlier + size[left] + size[right]).max(1)), size

    size = lax.while_loop(lambda state: (state[0] > state[1]).any(), grow, (direct, direct - 1))[0]
    rows = jnp.nan_to_num(size, neginf=0).astype(jnp.int32)
    return rescaled(lifted, jnp.pad(rows[left] + rows[right], (count, 0)), rows[:, None])


def rescaled(lifted: Lifted, columns: Array, factors: Array | int = 0) -> Lifted:
    """The form with each variable and product, and each factor, in units of 2 to these powers."""
    return lifted._replace(
        rows=ldexp(lifted.rows, columns),
        row_deviation=ldexp(lifted.row_deviation, columns),
        to_factors=ldexp(lifted.to_factors, columns - factors),
        factor_deviation=ldexp(lifted.factor_deviation, columns - factors),
        to_kinks=ldexp(lifted.to_kinks, columns),
    )
