"""A signal as a sum of cosines."""

from typing import Any

import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.tree import namespace
from qltf_jax.spectra.lines import OnLines


class Spectrum(OnLines):
    """A signal as an analyser shows it: y(t) = sum of Re(amplitude * exp(j omega t)).

    It unpacks as ``omega, amplitude = spectrum``.

    Attributes
    ----------
    omega, hz : (lines,) arrays
    amplitude : (..., lines) complex array
        Each cosine's complex amplitude, and the mean at omega = 0.
    """

    _children = ("amplitude",)
    amplitude: Any

    def __init__(self, omega: np.ndarray, amplitude: Any) -> None:
        self._set(omega=omega, amplitude=amplitude)

    def at(self, omega: Any) -> Any:
        """The amplitude at the given frequencies (rad/s), each of which must be a line."""
        return self._pick(self.amplitude, omega)

    def waveform(self, t: Any) -> Any:
        """The signal at the times `t`, (21); shape ``(..., *t.shape)``."""
        t = checks.numbers("t", t)
        xp = namespace(self.amplitude, t)
        amplitude, times = xp.asarray(self.amplitude), t.ravel()
        step = max(1, 2**22 // len(self.omega))  # bounds the (lines, times) table
        pieces = [
            (amplitude @ xp.exp(1j * self.omega[:, None] * times[start : start + step])).real
            for start in range(0, max(times.size, 1), step)
        ]
        return xp.concatenate(pieces, -1).reshape(amplitude.shape[:-1] + t.shape)

    def __iter__(self) -> Any:
        return iter((self.omega, self.amplitude))

    def __repr__(self) -> str:
        return self._table("Spectrum", "amplitude", self.amplitude)
