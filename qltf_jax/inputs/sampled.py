"""One period of samples."""

import math
from typing import Any

import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.tree import is_traced, namespace
from qltf_jax.core.types import Numbers
from qltf_jax.inputs.base import Periodic
from qltf_jax.spectra.spectrum import sides


class Sampled(Periodic):
    """One period of a signal, (42). Between the samples it is band-limited.

    Parameters
    ----------
    u : (samples,) array
    dt : float
        The sample time in seconds.
    floor : float, optional
        DFT bins at or below this fraction of the largest are empty: they hold round-off, or the
        noise of a measurement. The default removes the round-off of `u`'s own precision. Where
        `u` is traced, every bin counts as a line.

    Examples
    --------
    >>> qj.Sampled(np.cos(2 * np.pi * np.arange(8) / 8), dt=0.125).hz
    array([1.])
    """

    dt: float
    _samples: int

    def __init__(self, u: Numbers, dt: float, *, floor: float | None = None) -> None:
        single = getattr(u, "dtype", None) == np.float32
        self._start(checks.numbers("u", u), checks.positive("dt", dt), floor, single)

    @standard_promotion
    def _start(self, u: Any, dt: float, floor: float | None, single: bool) -> None:
        if u.ndim != 1 or not u.size:
            raise ValueError(f"u must be one period of samples in a row, got shape {u.shape}")
        if floor is not None and not 0 <= floor < 1:
            raise ValueError(
                f"floor is a fraction of the largest bin, from 0 to below 1: got {floor}"
            )
        count, spectrum = len(u), namespace(u).fft.rfft(u)
        bins = np.arange(len(spectrum))
        if not is_traced(u):
            if not u.any():
                raise ValueError("u is zero throughout, so it has no lines")
            # Round-off is spread evenly over the bins; computed phases add to it in long records.
            relative = 5e-7 if single else np.finfo(float).eps * max(64, 8 * count)
            noise = relative * np.abs(u).max() * math.sqrt(count)
            bins = bins[
                np.abs(spectrum) > (noise if floor is None else floor * np.abs(spectrum).max())
            ]
        omega = 2 * np.pi / (count * dt) * bins
        self._set(omega=omega, amplitude=spectrum[bins] * sides(bins, count) / count)
        self._set(dt=dt, _samples=count, _weight=float(count))

    @property
    def _bins(self) -> np.ndarray:
        return np.rint(self.omega * (self._samples * self.dt / (2 * np.pi))).astype(int)

    def _check_system(self, dt: float | None) -> None:
        if dt is not None and not math.isclose(dt, self.dt, rel_tol=1e-12):
            raise ValueError(
                f"the input is sampled every {self.dt!r} s, but the system every {dt!r} s; "
                "give both the same dt"
            )

    def __repr__(self) -> str:
        return f"Sampled({self._samples} samples, dt={self.dt:g}, {len(self.omega)} lines)"
