"""Small array steps, written so that XLA fuses and vectorises them."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from qltf_jax.core.rounding import float_info, scale


def take(array: Array, index: Any, axis: int = 0) -> Array:
    """`jnp.take` for indices that are known to be in range."""
    sizes = (*array.shape[:axis], 1, *array.shape[axis + 1 :])
    kept = (*range(axis), *range(axis + index.ndim, array.ndim + index.ndim - 1))
    numbers = lax.GatherDimensionNumbers(kept, (axis,), (axis,))
    return lax.gather(array, index[..., None], numbers, sizes, mode="promise_in_bounds")


def row(array: Any, index: Array) -> Array:
    """``array[index]`` for one traced index that is not negative."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def window(array: Array, start: Array, size: int, axis: int = 0) -> Array:
    """`size` entries along `axis`, from a traced `start` that is not negative."""
    return lax.dynamic_slice_in_dim(array, start, size, axis, allow_negative_indices=False)


def overwrite(array: Array, part: Array, start: Array, axis: int = 0) -> Array:
    """`array` with `part` as its `window` from `start`."""
    return lax.dynamic_update_slice_in_dim(array, part, start, axis, allow_negative_indices=False)


def two_to(exponent: Array) -> Array:
    """Exactly 2 to the integer `exponent`, or the nearest such normal float."""
    info = float_info()
    biased = jnp.clip(exponent + (info.maxexp - 1), 1, 2 * info.maxexp - 2)
    return lax.bitcast_convert_type(biased.astype(f"int{info.bits}") << info.nmant, info.dtype)


def ldexp(x: Array, exponent: Array) -> Array:
    """`x` times 2 to the integer `exponent`, which may itself be beyond the range of floats."""
    half = exponent >> 1
    return scale(scale(x, two_to(half)), two_to(exponent - half))


def conjugate_where(flag: Array, x: Array) -> Array:
    """The conjugate of `x` where the integer `flag` is 1."""
    return lax.complex(x.real, x.imag * (1 - 2 * flag)) if jnp.iscomplexobj(x) else x


def unknown_slope(tangent: Array, unknown: Array) -> Array:
    """The `tangent`, or NaN where its effect is `unknown`. Forwards, one of zero does no harm."""
    return lax.custom_linear_solve(  # as a solver, this counts as linear
        lambda x: x,
        tangent,
        lambda _, x: jnp.where(unknown & (x != 0), jnp.nan, x),
        lambda _, x: jnp.where(unknown, jnp.nan, x),
    )
