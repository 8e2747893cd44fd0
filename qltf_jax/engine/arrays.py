"""Small array steps, written so that XLA fuses and vectorises them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def take(array: Array, index: Any, axis: int = 0) -> Array:
    """`jnp.take` for indices that are known to be in range."""
    sizes = (*array.shape[:axis], 1, *array.shape[axis + 1 :])
    kept = (*range(axis), *range(axis + index.ndim, array.ndim + index.ndim - 1))
    numbers = lax.GatherDimensionNumbers(kept, (axis,), (axis,))
    return lax.gather(array, index[..., None], numbers, sizes, mode="promise_in_bounds")


def conjugate_where(flag: Array, x: Array) -> Array:
    """The conjugate of `x` where the integer `flag` is 1."""
    return lax.complex(x.real, x.imag * (1 - 2 * flag)) if jnp.iscomplexobj(x) else x


def computed_once(function: Callable[[], Any], true: Array) -> Any:
    """``function()``, behind a branch on a traced value that is always true.

    XLA would otherwise fuse the function into each of its consumers, and so repeat it.
    """
    function = jax.jit(function)  # traced once
    shapes = jax.eval_shape(function)
    return lax.cond(true, function, lambda: jax.tree.map(jnp.zeros_like, shapes))
