"""From Y_n and U_n to G_n, and to the verdict on each line. Shapes are (rows, lines, batch)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qltf_jax.core.arrays import ldexp
from qltf_jax.core.rounding import Rounded, float_info, power, scale
from qltf_jax.core.tree import namespace
from qltf_jax.core.types import Scalar

TOLERANCE = 1e-8  # the default for the relative error of a valid line
_TOLERANCE_32 = 1e-3
_MARGIN = 10.0  # a line's error is given as this many standard deviations
_VANISHED = 16.0  # a value within this many variances of zero is round-off


class Quotient(NamedTuple):
    """G and the verdict on each line."""

    G: Array
    valid: Array
    lost: Array  # invalid for lack of precision, rather than because U vanishes
    error: Array  # estimated, relative; infinite where there is no estimate


class Reporting(NamedTuple):
    """The arrays of a `Layout` that turn computed lines into reported ones."""

    order: Any  # (reported lines,)
    real: Any
    target: Any
    weight: Any


def report(signal: Rounded, lines: Reporting) -> Rounded:
    """Merge the lines that meet, and make real those that are their own mirror image."""
    value, variance = signal
    if lines.target is not None:
        real, imaginary = lines.weight[:, :, None]
        parts = Rounded(
            lax.complex(value.real * real, value.imag * imaginary), signal.noise * real**2
        )
        shape = (len(value), len(lines.real), value.shape[2])
        value, variance = (jnp.zeros(shape, x.dtype).at[:, lines.target].add(x) for x in parts)
    return Rounded(_real_where(lines.real, value), variance)


def _real_where(real: Array, value: Array) -> Array:
    return lax.complex(value.real, jnp.where(real[:, None], 0, value.imag))


def _smaller_neighbour(size: Array, order: Array) -> Array:
    """The lesser `size` of the adjacent lines of the same order; NaN counts as absent."""
    padded = jnp.pad(size, ((0, 0), (1, 1), (0, 0)), constant_values=jnp.nan)
    orders = jnp.pad(order, 1)[:, None]
    below = jnp.where(orders[:-2] == order[:, None], padded[:, :-2], jnp.nan)
    above = jnp.where(orders[2:] == order[:, None], padded[:, 2:], jnp.nan)
    return jnp.fmin(below, above)


def absolute_error(variance: Any) -> Any:
    """The error that is reported for a value of this `variance`."""
    return _MARGIN * float(float_info().eps) * namespace(variance).sqrt(variance)


def _in_range(size: Array) -> Array:
    """Whether a power is so far inside the range of floats that its variance is too."""
    return (size > float(float_info().tiny) ** 0.9) & (size < jnp.inf)


def relative_error(size: Array, variance: Array) -> Array:
    """The relative error of a value of power `size`; infinite where it cannot be estimated."""
    known = _in_range(size) & (variance < jnp.inf)
    return jnp.where(known, absolute_error(variance / size), jnp.inf)


def allowed(tolerance: Scalar) -> Scalar:
    """The tolerance in force: 32-bit floats have a default of their own."""
    if float_info().bits == 64:
        return tolerance
    return namespace(tolerance).where(tolerance == TOLERANCE, _TOLERANCE_32, tolerance)


def resolved(size: Array, variance: Array, tolerance: Scalar = TOLERANCE) -> Array:
    """Whether a value of power `size` is known to `tolerance`."""
    return relative_error(size, variance) <= allowed(tolerance)


def _judge(y: Rounded, u: Rounded, order: Array) -> tuple[Array, Array, Array]:
    """Each line's relative error, where Y is taken as zero, and where U vanishes.

    Y is zero if nothing reaches it, or if it cancels to far below G on the lines beside it. Its
    error is then relative to those.
    """
    y_power, u_power = power(y.value), power(u.value)

    def within(error: Any, size: Array, variance: Array) -> Array:
        return _in_range(size) & (variance * float(absolute_error(1.0) / error) ** 2 <= size)

    def vanishes(x: Rounded, size: Array) -> Array:  # with no variance, squares have underflowed
        noise = _VANISHED * float(float_info().eps) ** 2 * x.variance
        return (size <= noise) & ((x.variance > 0) | (x.value == 0))

    has_u = within(1.0, u_power, u.variance)
    known = has_u & within(1.0, y_power, y.variance)
    beside = u_power * _smaller_neighbour(jnp.where(known, y_power / u_power, jnp.nan), order)
    # Beside lines that are on their way to underflow, a zero may have underflowed.
    exact = (y.variance == 0) & ~((y.value != 0) & (y_power < 1) & ~_in_range(y_power)).any(
        1, keepdims=True
    )
    zero = vanishes(y, y_power) & (exact | within(allowed(TOLERANCE) / 1e3, beside, y.variance))
    of_y = jnp.where(exact, 0, y.variance / jnp.where(zero, beside, y_power))
    error = absolute_error(of_y + u.variance / u_power)
    estimated = _in_range(u_power) & (zero | _in_range(y_power)) & (error < jnp.inf)
    return jnp.where(estimated, error, jnp.inf), zero, vanishes(u, u_power)


def quotient(y: Array, u: Array) -> Array:
    """G_n = Y_n / U_n, (19)."""
    return y * scale(u.conj(), 1 / (u.real**2 + u.imag**2))


def divide(
    y: Rounded,
    u: Rounded,
    order: Array,
    real: Array,
    tolerance: Scalar = TOLERANCE,
    exponent: Array | None = None,
) -> Quotient:
    """G, times 2^`exponent`, where its estimated error is within `tolerance`; elsewhere NaN."""
    error, zero, vanishes = _judge(y, u, order)
    # Invalid lines divide 0 by 1, which keeps the gradients of the other lines finite.
    known = error <= allowed(tolerance)
    top = jnp.where(known, y.value, 0)
    top -= lax.stop_gradient(jnp.where(zero, top, 0))
    G = _real_where(real, quotient(top, jnp.where(known, u.value, 1)))
    if exponent is not None:
        G, info = ldexp(G, exponent), float_info()
        size = lax.stop_gradient(jnp.maximum(jnp.abs(G.real), jnp.abs(G.imag)))
        fits = (size * allowed(tolerance) >= info.tiny) & (size < jnp.inf)  # subnormals are lost
        error = jnp.where(known & ~zero & ~fits, jnp.inf, error)
    valid = error <= allowed(tolerance)
    G = jnp.where(valid, G, complex(jnp.nan, jnp.nan))
    return Quotient(G, valid, ~valid & ~vanishes, lax.stop_gradient(error))
