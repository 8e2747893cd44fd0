"""Measured data as a least-squares target: its models, its weights, and its noise."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from qltf_jax.balance.solve import shapes
from qltf_jax.measurements.fit import models
from qltf_jax.systems.base import System

_SMOOTHED = 33  # the fewest DFT bins over which the noise's power is averaged


def running_mean(values: np.ndarray, width: int) -> np.ndarray:
    """Along the last axis. A direct sum, since the values may span many decades."""
    from scipy.ndimage import convolve1d

    return convolve1d(values, np.full(width, 1 / width), mode="reflect")


def _colour(power: np.ndarray, count: int) -> np.ndarray:
    """The shape of one record's power spectrum: the autoregression with the least BIC."""
    from scipy.linalg import solve_toeplitz

    correlation = np.fft.irfft(power / (power.max() or 1) + 1e-9, count)
    best, taps = 0.0, np.ones(1)
    for lags in (n for n in (1, 2, 4, 8, 16) if 16 * n <= count):
        found = np.r_[1, -solve_toeplitz(correlation[:lags], correlation[1 : lags + 1])]
        left = found @ correlation[: lags + 1] / correlation[0]
        if (score := count * np.log(left) + lags * np.log(count)) < best:
            best, taps = score, found
    return 1 / np.abs(np.fft.rfft(taps, count)) ** 2


@dataclass(frozen=True)
class Target:
    """Records in time. Residuals are ``weight * (prediction - data)``."""

    models: list[models.Model]  # one for each experiment
    data: np.ndarray  # (experiments, outputs, samples)
    weight: np.ndarray  # broadcasts against one experiment
    levels: list[int]
    dt: float
    skip: int = 0
    precision: float = 1e-10

    def window(self, level: int) -> Any:
        """The samples that count at `level`."""
        in_time = isinstance(self.models[0], models.Integrated | models.Iterated)
        return slice(self.skip, level if in_time else None)

    def covariance(self, influence: np.ndarray, columns: np.ndarray, residual: np.ndarray) -> Any:
        """Of the parameters, whose error is `influence` applied to the noise.

        The noise may be coloured, and differ between records: its spectrum is the residual's,
        smoothed around its broad shape, and raised where the fit itself has taken some of it away.
        Its size may change along a record, as the whitened residual's does.
        """
        count, kept = residual.shape[-1], (1 - (influence * columns).sum(0)).clip(0.3)
        influence, columns, noise = (
            np.fft.rfft(x, norm="ortho") for x in (influence, columns, residual)
        )
        bins = np.arange(noise.shape[-1])
        width = max(_SMOOTHED, len(bins) // 128 | 1)
        left = 1 - (influence.conj() * columns).real.sum(0)
        power = np.abs(noise) ** 2
        colour = np.apply_along_axis(_colour, -1, power / left.clip(0.3), count)
        power = colour * running_mean(power / colour, width) / running_mean(left, width).clip(1e-3)
        size = np.abs(np.fft.irfft(noise / np.sqrt(colour), count)) / kept
        size /= np.sqrt(np.square(size).mean(-1, keepdims=True)) + np.finfo(float).tiny
        spread = np.fft.irfft(influence * np.sqrt(power), count, norm="ortho") * size
        spread = spread.reshape(len(influence), -1)
        return spread @ spread.T

    def refined(self) -> Self:
        """The same on a grid that is twice as fine."""
        finer = [m._replace(oversampling=2 * m.oversampling) for m in self.models]  # type: ignore[attr-defined]
        return replace(self, models=finer)


def output_shape(system: System) -> tuple[int, ...]:
    if system._kernel(1) is not None:
        return ()
    if has_equations(system):
        return shapes(system)[1]
    return jax.eval_shape(lambda s: s._expand()[1].output, system).shape


def has_equations(system: System) -> bool:
    return type(system)._equations is not System._equations


def continuation(order: int) -> list[int]:
    """The orders at which to fit in turn: each step doubles the order."""
    return sorted({min(n, order) for n in (1, 2, 3, 7, 15, 31, 63, order)})
