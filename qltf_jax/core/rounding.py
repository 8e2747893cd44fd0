"""Values on lines together with their rounding error, and the linear steps on them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The variance that one step adds, relative to its operands' squares, in units of eps^2.
# It is generous: a sum of many terms in phase loses several units in the last place.
ROUNDING = 64.0
_MOST_UNROLLED = 16
_MOST_CHOSEN = 3  # each row of a `stack` computes all of them


class Rounded(NamedTuple):
    """Complex values and the estimated variance of their error, in units of eps^2."""

    value: Array
    variance: Array

    @property
    def noise(self) -> Array:
        """The variance that the values bring into the next step, its rounding included."""
        return self.variance + ROUNDING * power(self.value)


def float_info() -> jnp.finfo:
    """The limits of the floats that JAX computes with now; `finfo(float)` is always float64's."""
    return jnp.finfo(jax.dtypes.canonicalize_dtype(float))


def power(x: Array) -> Array:
    """|x|^2, for error estimates alone: it carries no derivative."""
    x = lax.stop_gradient(x)
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x**2


def scale(x: Array, factor: Any) -> Array:
    """`x` times a real factor, without the full complex multiplication that XLA would do."""
    return lax.complex(x.real * factor, x.imag * factor) if jnp.iscomplexobj(x) else x * factor


def times(signal: Rounded, factor: Array) -> Rounded:
    """A signal times a complex factor."""
    return Rounded(signal.value * factor, signal.variance * power(factor))


def _apply(matrix: Array, blocks: Sequence[Array]) -> Array:
    if matrix.shape[1] <= _MOST_UNROLLED:  # elementwise, so that it fuses with its neighbours
        shape = (len(matrix),) + (1,) * (blocks[0].ndim - 2) + matrix.shape[2:]
        rows = [block[i : i + 1] for block in blocks for i in range(len(block))]
        terms = [scale(row, matrix[:, i].reshape(shape)) for i, row in enumerate(rows)]
        return sum(terms[1:], terms[0])

    def real(columns: Array, part: Array) -> Array:
        if columns.shape[2] > 1:
            return jnp.einsum("oib,i...b->o...b", columns, part)
        return jnp.tensordot(columns[..., 0], part, 1)

    def one(columns: Array, x: Array) -> Array:
        if len(x) == 1:
            return _apply(columns, [x])
        if jnp.iscomplexobj(x):
            return lax.complex(real(columns, x.real), real(columns, x.imag))
        return real(columns, x)

    if len(blocks) > 3:  # the many terms of an equation
        shape = jnp.broadcast_shapes(*(block.shape[1:] for block in blocks))
        blocks = [jnp.concatenate([jnp.broadcast_to(x, (len(x), *shape)) for x in blocks])]
    parts = jnp.split(matrix, np.cumsum([len(x) for x in blocks[:-1]], dtype=int), axis=1)
    terms = [one(columns, x) for columns, x in zip(parts, blocks, strict=True)]
    return sum(terms[1:], terms[0])


def mix(matrix: Array, blocks: Sequence[Rounded]) -> Rounded:
    """A real (out, in, batch) matrix times the stacked (rows, ..., batch) `blocks`."""
    return Rounded(
        _apply(matrix, [block.value for block in blocks]),
        _apply(power(matrix), [block.variance for block in blocks]),
    )


def stack(arrays: Sequence[Array]) -> Array:
    """`jnp.stack` for a few arrays, as a choice: a fused concatenation is not vectorised."""
    first, *others = arrays
    place, stacked = jnp.arange(len(arrays)).reshape(-1, *[1] * first.ndim), first[None]
    for i, array in enumerate(others, 1):
        stacked = jnp.where(place == i, array, stacked)
    return stacked


def pick(blocks: Sequence[Rounded], rows: Sequence[int | None]) -> Rounded:
    """Some rows of the stacked `blocks`; None stands for a row of zeros."""

    def of(arrays: list[Array]) -> Array:
        start = rows[0] if rows else 0
        if start is not None and list(rows) == list(range(len(arrays[0]))[start:][: len(rows)]):
            return arrays[0][start : start + len(rows)]
        each = [block[i] for block in arrays for i in range(len(block))]
        chosen = [jnp.zeros_like(each[0]) if row is None else each[row] for row in rows]
        chosen = [jnp.broadcast_to(x, each[0].shape) for x in chosen]
        return stack(chosen) if len(chosen) <= _MOST_CHOSEN else jnp.stack(chosen)

    return Rounded(of([block.value for block in blocks]), of([block.variance for block in blocks]))


def zeros_unless(condition: Array, function: Callable[[], Any]) -> Any:
    """``function()``, or zeros if the traced `condition` is false.

    A condition that always holds is of use too. XLA does not fuse across the branch, so it
    neither repeats the function in each of its consumers nor compiles them as one.
    """
    function = jax.jit(function)  # traced once
    shapes = jax.eval_shape(function)
    return lax.cond(condition, function, lambda: jax.tree.map(jnp.zeros_like, shapes))
