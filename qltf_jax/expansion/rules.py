"""What each of JAX's operations, and a few of its functions, do on a `Tape`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.tree import is_traced
from qltf_jax.expansion.tape import Tape


class Value(NamedTuple):
    """An intermediate result of the model."""

    array: Any
    varies: bool = False  # whether it depends smoothly on the signals
    refused: str | None = None  # the operation without a rule that it came from


def product(tape: Tape, a: Value, b: Value) -> Value:
    both = a.varies and b.varies
    return Value(
        tape.multiply(a.array, b.array) if both else a.array * b.array, a.varies | b.varies
    )


def _off_whole(a: Array) -> Array:
    """The distances to the whole numbers below and above."""
    return jnp.stack([a - jnp.floor(a), jnp.floor(a) + 1 - a])


def off_truncation(a: Array) -> Array:
    """The same, for rounding towards zero, which has no jump at zero."""
    return jnp.where(jnp.abs(a) < 1, jnp.stack([1 + a, 1 - a]), _off_whole(a))


def _lead(a: Array, axes: tuple[int, ...]) -> Array:
    """How far the largest element is ahead of each other one."""
    a = jnp.moveaxis(a, axes, range(len(axes)))
    a = a.reshape(-1, *a.shape[len(axes) :])
    is_largest = lax.broadcasted_iota(int, a.shape, 0) == a.argmax(0)
    return jnp.where(is_largest, 1, jnp.where(is_largest, a, 0).sum(0) - a)


# Operations that are linear between their kinks -> what is zero on a kink
KINKS: dict[str, Callable[..., Array]] = {
    "abs": lambda a: a,
    "max": lambda a, b: a - b,
    "min": lambda a, b: a - b,
    "clamp": lambda low, a, high: jnp.stack(jnp.broadcast_arrays(a - low, high - a)),
    "rem": lambda a, b: off_truncation(a / b),
    "reduce_max": lambda a, axes, **_: _lead(a, axes),
    "reduce_min": lambda a, axes, **_: _lead(-a, axes),
}
# The same for operations that are constant between their jumps
JUMPS: dict[str, Callable[..., Array]] = {
    "sign": lambda a: a,
    "floor": _off_whole,
    "ceil": _off_whole,
    "round": lambda a, **_: _off_whole(a + 0.5),
}


def _pow(tape: Tape, base: Value, exponent: Value) -> Array:
    if exponent.varies:
        logarithm = tape.apply("log", base.array) if base.varies else jnp.log(base.array)
        return tape.apply("exp", product(tape, exponent, Value(logarithm, base.varies)).array)
    if is_traced(exponent.array) or (np.asarray(exponent.array) % 1).any():
        return tape.power(base.array, exponent.array)
    whole = np.asarray(exponent.array).astype(int)
    result = jnp.zeros(np.broadcast_shapes(base.array.shape, whole.shape))
    for n in np.unique(whole).tolist():
        if (whole == n).all():
            return result + tape.integer_power(base.array, n)
        result = jnp.where(
            whole == n, tape.integer_power(jnp.where(whole == n, base.array, 1), n), result
        )
    return result


def _atan2(tape: Tape, y: Value, x: Value) -> Array:
    """A fixed reference angle, plus the angle of the point turned back by it."""
    y0, x0 = (lax.stop_gradient(jnp.asarray(v.array, float)) for v in (y, x))
    tape.limit("atan2", "kink", jnp.where(x0 < 0, y.array, 1.0))
    ratio = tape.divide(y.array * x0 - x.array * y0, x.array * x0 + y.array * y0, "atan2")
    return jnp.arctan2(y0, x0) + tape.apply("atan", ratio)


def _polynomial(tape: Tape, x: Value, *coefficients: Value, **_: Any) -> Array:
    total = coefficients[-1]
    for c in coefficients[-2::-1]:
        total = product(tape, total, x)
        total = Value(total.array + c.array, total.varies or c.varies)
    return total.array + jnp.zeros(np.shape(x.array))


def _partial_products(tape: Tape, rows: Array) -> list[Array]:
    products = [rows[0]]
    for row in rows[1:]:
        products.append(tape.multiply(products[-1], row))
    return products


def _reduce_prod(tape: Tape, a: Value, axes: tuple[int, ...], **_: Any) -> Array:
    moved = jnp.moveaxis(a.array, axes, range(len(axes)))
    return _partial_products(tape, moved.reshape(-1, *moved.shape[len(axes) :]))[-1]


def _cumprod(tape: Tape, a: Value, axis: int, reverse: bool) -> Array:
    step = -1 if reverse else 1
    return jnp.stack(_partial_products(tape, jnp.moveaxis(a.array, axis, 0)[::step])[::step], axis)


def _dot(tape: Tape, a: Value, b: Value, dimension_numbers: Any, **_: Any) -> Array:
    """A product for each pair of elements that meet, summed over the contracted axes."""
    contracted, batch = dimension_numbers

    def arrange(side: int, value: Value) -> np.ndarray:
        rows = tape.rows(value.array)
        free = [i for i in range(rows.ndim) if i not in (*batch[side], *contracted[side])]
        groups = (batch[side], free, contracted[side])
        sizes = [int(np.prod([rows.shape[i] for i in group])) for group in groups]
        return rows.transpose([i for group in groups for i in group]).reshape(sizes)

    left, right = arrange(0, a)[:, :, None], arrange(1, b)[:, None]
    q, record = tape.slot(np.broadcast_shapes(left.shape, right.shape))
    record(left, right)
    plain = lax.dot_general(a.array, b.array, dimension_numbers)
    return plain + q.sum(-1).reshape(plain.shape)


# Operation -> its result, from the tape, its operands and its parameters
SMOOTH: dict[str, Callable[..., Array]] = {
    "mul": lambda t, a, b, **_: t.multiply(a.array, b.array),
    "div": lambda t, a, b: t.divide(a.array, b.array),
    "square": lambda t, a: t.integer_power(a.array, 2),
    "integer_pow": lambda t, a, y: t.integer_power(a.array, y),
    "pow": _pow,
    "sqrt": lambda t, a, **_: t.sqrt(a.array),
    "rsqrt": lambda t, a, **_: t.divide(1.0, t.sqrt(a.array), None),
    "cbrt": lambda t, a, **_: t.chain(
        a.array, jnp.cbrt(a.array), lambda w: t.divide(w / 3, a.array, "cbrt")
    ),
    "atan2": _atan2,
    "polynomial": _polynomial,
    "reduce_prod": _reduce_prod,
    "cumprod": _cumprod,
    "dot_general": _dot,
}


def _logaddexp(tape: Tape, a: Value, b: Value) -> Array:
    larger, smaller = (jnp.where(a.array > b.array, x.array, y.array) for x, y in ((a, b), (b, a)))
    return larger + tape.apply("softplus", smaller - larger)


def _hypot(tape: Tape, a: Value, b: Value) -> Array:
    return tape.sqrt(product(tape, a, a).array + product(tape, b, b).array, "hypot")


def _sinc(tape: Tape, a: Value) -> Array:
    """Near zero, sin(x) / x is the mean of cos(x t) over -1 < t < 1, by Gauss's rule."""
    nodes, weights = (x[24:] for x in np.polynomial.legendre.leggauss(48))
    x = np.pi * a.array
    near = jnp.abs(x) < 24
    mean = tape.apply("cos", x[..., None] * nodes) @ weights
    return jnp.where(near, mean, tape.divide(tape.apply("sin", x), jnp.where(near, 1, x), None))


def _interp(tape: Tape, x: Value, knots: Value, values: Value) -> Array | None:
    if knots.varies or values.varies:
        return None
    xp, fp = (jnp.asarray(v.array, float) for v in (knots, values))
    passed = (xp <= x.array[..., None]).sum(-1)
    below, above = jnp.maximum(passed - 1, 0), jnp.minimum(passed, len(xp) - 1)
    tape.limit("interp", "kink", jnp.stack([x.array - xp[below], x.array - xp[above]]))
    slope = (fp[above] - fp[below]) / jnp.where(above == below, 1, xp[above] - xp[below])
    return fp[below] + slope * (x.array - xp[below])


# Functions that JAX builds from pieces with kinks that the whole does not have. The name of the
# call -> the function, and its rule, which may decline with None.
WHOLE_CALLS: dict[str, tuple[Callable[..., Array], Callable[..., Array | None]]] = {
    "logaddexp": (jnp.logaddexp, _logaddexp),
    "hypot": (jnp.hypot, _hypot),
    "sinc": (jnp.sinc, _sinc),
    "_interp": (jnp.interp, _interp),
}
