"""What the engine asks of a linear part."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.rounding import ROUNDING, Rounded, mix, power, times
from qltf_jax.core.tree import Node


class Stability(NamedTuple):
    """The verdict on a linear part: NumPy arrays with the leading axes of its own arrays."""

    unstable: np.ndarray  # whether some pole grows by more than round-off can explain
    undecided: np.ndarray  # whether that cannot be told; `unstable` is then false
    pole: np.ndarray  # a growing pole in s or z, or NaN if none is known
    reason: str = ""  # why a verdict can be undecided


class Combination(NamedTuple):
    """A real (out, in, batch) matrix times the stacked `signals`, not yet multiplied out."""

    matrix: Array
    variance: Array | None  # of the matrix's own errors, in units of eps^2
    signals: list[Rounded]

    def own_variance(self) -> Array | float:
        """What the errors of the matrix add to each row."""
        if self.variance is None:
            return 0.0
        return real_times(self.variance, *(power(x.value) for x in self.signals))

    def total(self) -> Rounded:
        value, variance = mix(self.matrix, self.signals)
        return Rounded(value, variance + self.own_variance())


class LinearPart(Node):
    """A system's linear part. In the engine, each of its arrays gains a last, batch axis."""

    dt: float | None
    input_terms: tuple[int, ...]  # the derivatives of u, or in discrete time its lags
    input_of: tuple[int, ...] | None = None  # with several inputs, whose each term is

    def input_factors(self, omega: Array) -> list[Array]:
        """The frequency response of each input term."""
        return [term_response(term, omega, self.dt) for term in self.input_terms]

    def input_signals(self, omega: Array, u: Array) -> list[Rounded]:
        """Each input term as a block of one row. Several inputs lie on the first axis of `u`."""
        if u.ndim <= omega.ndim:
            if any(self.input_of or ()):
                raise ValueError("the system has several inputs: give a signal for each of them")
            u = u[None]
        given = [u[i : i + 1] for i in self.input_of or [0] * len(self.input_terms)]
        return [
            times(Rounded(x, ROUNDING * power(x)), factor)
            for x, factor in zip(given, self.input_factors(omega), strict=True)
        ]

    def solve(self, omega: Array, forcing: Rounded) -> tuple[list[Rounded], Array]:
        """The states, as blocks of rows, and where a forced line lies on a pole.

        `forcing` has shape (rows, ..., batch), `omega` and the flags (..., batch).
        """
        raise NotImplementedError

    def respond(self, omega: Array, forcing: Combination) -> tuple[list[Rounded], Array]:
        """`solve`, for a linear part that can use how the errors of the forcing's rows are tied."""
        return self.solve(omega, forcing.total())

    def poles(self) -> np.ndarray:
        """The poles in s or z, shape (..., poles), from NumPy arrays with any leading axes."""
        raise NotImplementedError

    def stability(self) -> Stability:
        """The verdict, from NumPy arrays with any leading axes. By default it asks `poles`."""
        return judge_poles(self.poles(), self.dt)


def judge_poles(poles: np.ndarray, dt: float | None) -> Stability:
    """The verdict on poles in s or z, shape (..., poles)."""
    size = np.abs(poles)
    if dt is None:
        grows = poles.real > 1e-7 * size + 1e-13 * size.max(-1, keepdims=True, initial=0)
    else:
        grows = size > 1 + 1e-7
    unstable = grows.any(-1)
    found = np.concatenate(
        [np.where(grows, poles, np.nan), np.full((*unstable.shape, 1), np.nan)], -1
    )
    pole = np.take_along_axis(found, np.isfinite(found).argmax(-1)[..., None], -1)[..., 0]
    return Stability(unstable, np.zeros_like(unstable), pole)


def real_times(matrix: Array, *blocks: Array) -> Array:
    """A real (out, in, batch) matrix times the stacked (rows, ..., batch) `blocks`."""
    return mix(matrix, [Rounded(x, power(x)) for x in blocks]).value


def term_response(term: int, omega: Array, dt: float | None) -> Array:
    """(j omega)^term, or in discrete time the response of a lag of `term` samples."""
    if dt is not None and term:
        return jnp.cos(omega * (term * dt)) - 1j * jnp.sin(omega * (term * dt))
    size, zero = omega**term * (-1) ** (term // 2), jnp.zeros_like(omega)
    return lax.complex(zero, size) if term % 2 else lax.complex(size, zero)
