"""Small array steps, written so that XLA fuses and vectorises them."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def take(array: Array, index: Any, axis: int = 0) -> Array:
    """`jnp.take` for indices that are known to be in range."""
    sizes = (*array.shape[:axis], 1, *array.shape[axis + 1 :])
    kept = (*range(axis), *range(axis + index.ndim, array.ndim + index.ndim - 1))
    numbers = lax.GatherDimensionNumbers(kept, (axis,), (axis,))
    return lax.gather(array, index[..., None], numbers, sizes, mode="promise_in_bounds")


def stack(arrays: Sequence[Array]) -> Array:
    """`jnp.stack` for a few arrays, as a choice: a fused concatenation is not vectorised."""
    first, *others = arrays
    place, stacked = jnp.arange(len(arrays)).reshape(-1, *[1] * first.ndim), first[None]
    for i, array in enumerate(others, 1):
        stacked = jnp.where(place == i, array, stacked)
    return stacked


def conjugate_where(flag: Array, x: Array) -> Array:
    """The conjugate of `x` where the integer `flag` is 1."""
    return lax.complex(x.real, x.imag * (1 - 2 * flag)) if jnp.iscomplexobj(x) else x
