"""From Y_n and U_n to G_n, and to the verdict on each line. Shapes are (rows, lines, batch)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qltf_jax.core.rounding import Rounded, power, scale

_VANISHED = 16.0  # a value within this many variances of zero is round-off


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


def resolved(size: Array, variance: Array) -> Array:
    """Whether a value of power `size` is known well enough to be one side of a valid G."""
    info = jnp.finfo(float)
    smallest = info.tiny**0.85  # below it the variances themselves underflow
    return (info.eps**2 * variance <= _allowed() / 2 * size) & (size > smallest) & (size < jnp.inf)


def _allowed() -> float:
    """The square of the relative error that a valid line may be estimated to have."""
    return (1e-9 if jnp.finfo(float).bits == 64 else 1e-3) ** 2


def divide(y: Rounded, u: Rounded, order: Array, real: Array) -> tuple[Array, Array, Array]:
    """G (19), where it is valid, and where precision rather than a vanishing U is the reason.

    A line is valid when its estimated error is below a tenth of the promised 1e-8 of G, or when
    Y is zero: exactly, or by cancellation to 1e-12 of G on the lines beside it.
    """
    y_power, u_power = power(y.value), power(u.value)
    y_error, u_error = (jnp.finfo(float).eps ** 2 * x.variance for x in (y, u))
    has_u, has_y = resolved(u_power, u.variance), resolved(y_power, y.variance)
    beside = _smaller_neighbour(jnp.where(has_u & has_y, y_power / u_power, jnp.nan), order)
    negligible = y_error <= _allowed() * 1e-6 * beside * u_power
    cancelled = (y_power <= _VANISHED * y_error) & negligible
    exactly_zero = (y.value == 0) & (y_error < jnp.inf)
    valid = has_u & (has_y | cancelled | exactly_zero)

    # Invalid lines divide 0 by 1, which keeps the gradients of the other lines finite.
    top = jnp.where(valid, y.value, 0)
    top -= jax.lax.stop_gradient(jnp.where(has_y, 0, top))
    bottom = jnp.where(has_u, u.value, 1)
    inverse = scale(bottom.conj(), 1 / (bottom.real**2 + bottom.imag**2))
    G = jnp.where(valid, _real_where(real, top * inverse), complex(jnp.nan, jnp.nan))
    return G, valid, ~valid & ~(u_power <= _VANISHED * u_error)
