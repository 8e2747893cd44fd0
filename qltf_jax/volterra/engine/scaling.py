"""Keeps the orders of a recursion within the range of floats, by exact powers of two.

Multiplying the input by 2^e multiplies order n by 2^(n e). So when an order strays, all that is
stored is multiplied likewise, and the recursion goes on as if the input had been that large.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qltf_jax.core.arrays import ldexp, two_to
from qltf_jax.core.rounding import Rounded, float_info
from qltf_jax.planning.plan import Level
from qltf_jax.volterra.engine.products import Store, energy_range, rescaled

# Sizes in bits, for float64. A variance squares them, so values must stay within about +-450.
_CEILING, _FLOOR = 400, 340
_MOST_PER_ORDER = 48


class Scaled(NamedTuple):
    """The lines of all orders, with order n held as 2^exponent[n - 1] times its value."""

    signal: Rounded
    exponent: Array  # (orders, batch)


def _bits(size: float) -> float:
    return size * float_info().maxexp / 1024


def _correction(least: Array, most: Array, order: Array) -> Array:
    """The exponent that brings back an order whose lines have powers from `least` to `most`.

    The next order must fit too. A strayed order is centred, as far as its largest line allows.
    """
    low, high = (jnp.frexp(x)[1] / 2 for x in (least, most))
    limit = _bits(1) * jnp.minimum(_MOST_PER_ORDER * order, _CEILING)
    strays = ((jnp.abs(high) > limit) | (low < -_bits(_FLOOR))) & (most > 0) & (most < jnp.inf)
    aim = jnp.minimum((high - low) / 2, 0.95 * limit)
    return jnp.where(strays, jnp.floor((aim - high) / order), 0).astype(jnp.int32)


def keep_in_range(
    stores: list[Store], levels: Sequence[Level], rows: list[Store], order: Array
) -> tuple[list[Store], Array]:
    """The stores, rescaled if the `rows` of `order` have strayed, and the (batch,) exponent."""
    exponent = _correction(*energy_range(rows), order)

    def rescale(zero: Array | int, stores: list[Store]) -> list[Store]:
        change = exponent + zero  # so that XLA cannot lift the gains out of the loop below
        gains = (two_to(jnp.asarray(x.orders, jnp.int32)[:, None] * change) for x in levels)
        return list(map(rescaled, stores, gains))

    def if_needed(stores: list[Store]) -> list[Store]:  # unlike a branch, a loop copies nothing
        return lax.fori_loop(jnp.int32(0), exponent.any().astype(jnp.int32), rescale, stores)

    return lax.platform_dependent(stores, cpu=if_needed, default=partial(rescale, 0)), exponent


def raised(u: Array, order: int) -> tuple[Array, Array]:
    """`u` as large as its powers up to `order` allow, and their exponents as in `Scaled`."""
    bound = 2 * lax.stop_gradient(jnp.abs(u.real) + jnp.abs(u.imag)).sum(0)
    exponent = int(_bits(min(_CEILING / order, _MOST_PER_ORDER))) + 1 - jnp.frexp(bound)[1]
    return ldexp(u, exponent), jnp.arange(1, order + 1, dtype=jnp.int32)[:, None] * exponent
