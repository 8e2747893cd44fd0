"""What the engine asks of a linear part."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.rounding import ROUNDING, Rounded, float_info, mix, power, times
from qltf_jax.core.tree import Node

_LONG_LAG = 64  # samples; from here on, the rounding of the phase is worth avoiding
_TURN = Fraction("6.283185307179586476925286766559005768394")


class Stability(NamedTuple):
    """The verdict on a linear part: NumPy arrays with the leading axes of its own arrays."""

    unstable: np.ndarray  # whether some pole grows by more than round-off can explain
    undecided: np.ndarray  # whether that cannot be told; `unstable` is then false
    pole: np.ndarray  # a growing pole in s or z, or NaN if none is known
    reason: str = ""  # why a verdict can be undecided


class Combination(NamedTuple):
    """A real (out, in, batch) matrix times the stacked `signals`, not yet multiplied out."""

    matrix: Array
    deviation: Array | None  # of the matrix's own errors, in eps
    signals: list[Rounded]

    def scaled(self, rows: Array) -> "Combination":
        """Each row times its (out, batch) factor."""
        deviation = None if self.deviation is None else self.deviation * rows[:, None]
        return Combination(self.matrix * rows[:, None], deviation, self.signals)

    def rounded_total(self) -> Rounded:
        """`total` in one product less, for signals whose variance holds a step's `ROUNDING`."""
        weights = power(self.matrix)
        if self.deviation is not None:
            weights += power(self.deviation) / ROUNDING
        values, variances = zip(*self.signals, strict=True)
        return Rounded(real_times(self.matrix, *values), real_times(weights, *variances))

    def total(self) -> Rounded:
        value, variance = mix(self.matrix, self.signals)
        if self.deviation is not None:
            variance += real_times(power(self.deviation), *(power(x.value) for x in self.signals))
        return Rounded(value, variance)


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
            inexact_times(
                Rounded(x, ROUNDING * power(x)), factor, phase_variance(t, omega, self.dt)
            )
            for x, t, factor in zip(given, self.input_terms, self.input_factors(omega), strict=True)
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


def judge_poles(poles: np.ndarray, dt: float | None, sharp: bool = False) -> Stability:
    """The verdict on poles in s or z, shape (..., poles).

    `sharp` promises that slow poles are right relative to themselves, as `matrix_poles` has them.
    """
    size = np.abs(poles)
    reach = size.max(-1, keepdims=True, initial=1e-300 if dt is None else 1)
    # Rounding moves a pole the more, the nearer the others are: a double one by about 1e-8.
    gaps = np.minimum(np.abs(poles[..., None] - poles[..., None, :]) / reach[..., None], 1)
    nearness = np.maximum((gaps + np.eye(poles.shape[-1])).prod(-1), 1e-30)
    slack = np.minimum(1e-7 * size, 1e-12 * reach / nearness)
    blunt = 0 if sharp else 1e-13 * reach
    grows = poles.real > slack + blunt if dt is None else size > 1 + slack
    unstable = grows.any(-1)
    found = np.concatenate(
        [np.where(grows, poles, np.nan), np.full((*unstable.shape, 1), np.nan)], -1
    )
    pole = np.take_along_axis(found, np.isfinite(found).argmax(-1)[..., None], -1)[..., 0]
    return Stability(unstable, np.zeros_like(unstable), pole)


def real_times(matrix: Array, *blocks: Array) -> Array:
    """A real (out, in, batch) matrix times the stacked (rows, ..., batch) `blocks`."""
    return mix(matrix, [Rounded(x, power(x)) for x in blocks]).value


def in_chunks(function: Callable[[Any], Any], count: int, lines: Any, mode: str) -> Any:
    """``function(lines)`` in `count` parts, padded by `mode`; all arrays end in (lines, batch)."""
    if count <= 1:
        return function(lines)
    length = jax.tree.leaves(lines)[0].shape[-2]

    def split(x: Array) -> Array:
        x = jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(0, -length % count), (0, 0)], mode)
        return jnp.moveaxis(x.reshape(*x.shape[:-2], count, -1, x.shape[-1]), -3, 0)

    def join(x: Array) -> Array:
        x = jnp.moveaxis(x, 0, -3)
        return x.reshape(*x.shape[:-3], -1, x.shape[-1])[..., :length, :]

    return jax.tree.map(join, lax.map(function, jax.tree.map(split, lines)))


def inexact_times(signal: Rounded, factor: Array, relative: Array | float) -> Rounded:
    """A signal times a complex factor whose error has this `relative` variance."""
    value, variance = times(signal, factor)
    return Rounded(value, variance + relative * power(value) if np.ndim(relative) else variance)


def power_of_two(x: Array) -> Array:
    """The power of two at or below |x|, and 1 for zero; it has no derivative."""
    info, x = float_info(), lax.stop_gradient(jnp.asarray(x, float))
    exponent = (2**info.nexp - 1) << info.nmant
    bits = lax.bitcast_convert_type(jnp.where(x == 0, 1, x), f"int{info.bits}")
    return lax.bitcast_convert_type(bits & exponent, x.dtype)


def term_response(term: int, omega: Array, dt: float | None) -> Array:
    """(j omega)^term, or in discrete time the response of a lag of `term` samples."""
    if dt is not None and term:
        phase = omega * (term * dt) if term < _LONG_LAG else _reduced_phase(omega, term, dt)
        return jnp.cos(phase) - 1j * jnp.sin(phase)
    size, zero = omega**term * (-1) ** (term // 2), jnp.zeros_like(omega)
    return lax.complex(zero, size) if term % 2 else lax.complex(size, zero)


def variable(omega: Array, dt: float | None) -> Array:
    """s, or in discrete time z."""
    return term_response(1, omega if dt is None else -omega, dt)


def _reduced_phase(omega: Array, lag: int, dt: float) -> Array:
    """omega lag dt less its whole turns, which would otherwise take up its digits.

    The leading halves of two floats multiply exactly, and the rest is small.
    """
    info, turns = float_info(), lag * Fraction(dt) / _TURN
    half = (info.nmant + 1) // 2
    grid = Fraction(2) ** (math.frexp(turns)[1] - half)
    lead, trail = float(turns - turns % grid), float(turns % grid)
    head = lax.reduce_precision(lax.stop_gradient(omega), info.nexp, half - 1)
    rest = (omega - head) * lead + omega * trail
    return 2 * np.pi * (head * lead - jnp.round(head * lead) + rest)


def phase_variance(term: int, omega: Array, dt: float | None) -> Array | float:
    """The relative variance of `term_response`: a line's frequency is itself a rounded number."""
    return power(omega * (term * dt)) / 4 if dt is not None and term else 0.0
