"""An input as a function of time: ``drive(t)`` gives the values of a system's input terms."""

import math
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.tree import Node, namespace
from qltf_jax.spectra.spectrum import added_at, sides

# A spline's only error is the images of its lines, which are (2 * 8 - 1)^-10 = 2e-12 of them.
_OVERSAMPLING, _TAPS = 8, 10


class Jumps(Protocol):
    """The times at which an equation's terms jump."""

    def next_jump(self, t: Array) -> tuple[Array, Array]:
        """The times just before and just after the first jump that follows `t`."""


def just_before(t: Array) -> Array:
    """The number before `t`; the one before zero would be flushed to zero."""
    t = lax.stop_gradient(t)
    return jnp.where(t == 0, -jnp.finfo(t.dtype).tiny, jnp.nextafter(t, -jnp.inf))


class Excitation(Node):
    """`longest_step` is short enough that a solver cannot step over a feature of the input."""

    longest_step: Any

    def __call__(self, t: Array) -> Array:
        """The input terms at one time, shape (input terms,)."""
        raise NotImplementedError

    def held(self) -> "Held | None":
        """The part of the input that jumps at its samples."""
        return None


class Several(Excitation):
    """One drive for each input. `order` puts their terms, joined, into the system's order."""

    _children = ("drives", "longest_step")
    drives: list[Excitation]
    order: np.ndarray

    def __init__(self, drives: list[Excitation], input_of: tuple[int, ...]) -> None:
        self._set(drives=drives, order=np.argsort(np.argsort(input_of, kind="stable")))
        self._set(longest_step=min(drive.longest_step for drive in drives))

    def __call__(self, t: Array) -> Array:
        return jnp.concatenate([drive(t) for drive in self.drives])[self.order]

    def held(self) -> "Held | None":
        return next(filter(None, (drive.held() for drive in self.drives)), None)


def _derivatives(omega: np.ndarray, amplitude: Any, terms: tuple[int, ...]) -> Any:
    """The amplitudes of the input's derivatives, shape (terms, lines)."""
    return amplitude * (1j * omega) ** np.array(terms, int)[:, None]


def _half_period(omega: np.ndarray) -> float:
    return np.pi / omega.max() if omega.any() else np.inf


def periodic_samples(bins: np.ndarray, amplitude: Any, count: int) -> Any:
    """`count` samples of one period of cosines, the harmonics `bins`; those past Nyquist fold."""
    bins, xp = bins % count, namespace(amplitude)
    amplitude = xp.where(2 * bins > count, xp.conj(amplitude), amplitude)
    bins = np.minimum(bins, count - bins)
    spectrum = added_at(amplitude * (count / sides(bins, count)), bins, count // 2 + 1)
    return xp.fft.irfft(spectrum, count)


class Tones(Excitation):
    """A few cosines, summed at each time."""

    _children = ("omega", "amplitude", "longest_step")
    omega: Any
    amplitude: Any

    def __init__(self, omega: np.ndarray, amplitude: Any, terms: tuple[int, ...]) -> None:
        self._set(omega=omega, amplitude=_derivatives(omega, amplitude, terms))
        self._set(longest_step=np.float64(_half_period(omega)))

    def __call__(self, t: Array) -> Array:
        angle = self.omega * t
        return (self.amplitude.real * jnp.cos(angle) - self.amplitude.imag * jnp.sin(angle)).sum(1)


def _spline_pieces() -> np.ndarray:
    """Entry (tap, p): the coefficient of fraction^p in the B-spline's weight of that tap."""
    degree = _TAPS - 1
    pieces = [
        [
            math.comb(degree, p)
            * sum(
                (-1) ** i * math.comb(_TAPS, i) * (degree - tap - i) ** (degree - p)
                for i in range(_TAPS - tap)
            )
            for p in range(_TAPS)
        ]
        for tap in range(_TAPS)
    ]
    return np.array(pieces) / math.factorial(degree)


class Spline(Excitation):
    """Many harmonics of one period, at a cost per time that does not depend on their number.

    The spline's coefficients are samples of the signal, with each line first divided by the
    B-spline's own transform.
    """

    _children = ("table", "spacing", "longest_step")
    table: Any  # (terms, points + taps - 1)
    spacing: Any

    def __init__(
        self, bins: np.ndarray, period: float, amplitude: Any, terms: tuple[int, ...]
    ) -> None:
        from scipy.fft import next_fast_len

        count = next_fast_len(2 * _OVERSAMPLING * max(int(bins.max()), 1), real=True)
        omega = 2 * np.pi / period * bins
        lines = _derivatives(omega, amplitude, terms) / np.sinc(bins / count) ** _TAPS
        wrapped = np.arange(1 - _TAPS // 2, count + _TAPS // 2) % count
        self._set(table=periodic_samples(bins, lines, count)[:, wrapped])
        self._set(spacing=np.float64(period / count), longest_step=np.float64(_half_period(omega)))

    def __call__(self, t: Array) -> Array:
        cell = jnp.floor(t / self.spacing)
        fraction, weights = t / self.spacing - cell, jnp.zeros(_TAPS)
        for column in _spline_pieces().T[::-1]:
            weights = weights * fraction + column
        first = cell.astype(int) % (self.table.shape[1] - _TAPS + 1)
        return (lax.dynamic_slice_in_dim(self.table, first, _TAPS, 1) * weights).sum(1)


class Held(Excitation):
    """Periodic samples, each held until the next. The input has no derivatives."""

    _children = ("samples", "longest_step")
    samples: Any

    def __init__(self, samples: Any, dt: float, terms: tuple[int, ...]) -> None:
        if any(terms):
            raise ValueError(
                "the system uses a derivative of its input, which a held input does not have: "
                "leave hold out"
            )
        self._set(samples=samples[None][: len(terms)], longest_step=np.float64(dt))

    def _index(self, t: Array) -> Array:
        nearest = jnp.round(t / self.longest_step)
        # The same product as in `next_jump`, so that both agree on which side of a jump t is.
        return nearest - (t < nearest * self.longest_step)

    def snap(self, t: Array) -> Array:
        """`t`, with times that only round-off keeps from a sampling instant put on it."""
        nearest = jnp.round(t / self.longest_step) * self.longest_step
        return jnp.where(jnp.abs(t - nearest) <= 1e-7 * self.longest_step, nearest, t)

    def held(self) -> "Held":
        return self

    def next_jump(self, t: Array) -> tuple[Array, Array]:
        jump = lax.stop_gradient((self._index(t) + 1) * self.longest_step)
        return just_before(jump), jump

    def __call__(self, t: Array) -> Array:
        return self.samples[:, self._index(t).astype(int) % self.samples.shape[1]]
