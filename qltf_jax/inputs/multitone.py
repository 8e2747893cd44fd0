"""A sum of cosines."""

from typing import Any, Self

import numpy as np
from jaxtyping import Float

from qltf_jax.core import checks
from qltf_jax.core.errors import warn
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.tree import namespace
from qltf_jax.core.types import AnyArray, Numbers
from qltf_jax.inputs.base import Periodic
from qltf_jax.planning.lattice import TOLERANCE, harmonics
from qltf_jax.spectra.spectrum import Spectrum

_ROUNDED = 3e-7  # what float32, or seven printed digits, leaves of a frequency


def tone_frequencies(name: str, omega: Any) -> np.ndarray:
    """Checked frequencies, shape (tones,). Harmonics that float32 has rounded are restored."""
    values = np.atleast_1d(checks.fixed(name, omega))
    if values.ndim != 1 or not values.size:
        raise ValueError(
            f"{name} must be one or more frequencies in a row, got shape {values.shape}"
        )
    size = np.abs(values)
    numbers = harmonics(size, _ROUNDED, max(30, 4 * len(size)))
    if numbers is None or not numbers.any() or len(np.unique(numbers)) < len(np.unique(size)):
        return values
    exact = numbers * (size.max() / numbers.max())
    off = np.abs(exact - size).max() / size.max()
    if off > TOLERANCE and getattr(omega, "dtype", None) == np.float32:
        return np.sign(values) * exact
    if off > TOLERANCE:
        warn(
            f"the tones miss being harmonics of {size.max() / numbers.max():.6g} by {off:.1g} of "
            "their size, so sums that nearly meet stay separate lines; if they are meant to be "
            "harmonics, compute them as multiples of one frequency"
        )
    return values


class Multitone(Periodic):
    """``u(t) = sum of |A| cos(omega t + angle(A) + phase)``, (28).

    Parameters
    ----------
    omega : (tones,) array
        Any real frequencies in rad/s. Repeated ones add up, zero is a constant, and a negative
        one is the same cosine with its phase reversed. They cannot be traced.
    amplitude : number or (tones,) array
        May be complex.
    phase : number or (tones,) array
        In radians.

    Examples
    --------
    >>> tones = qj.Multitone([2.5, 7.5], [0.25, 0.75])
    >>> print(tones, tones.waveform(0.0))
    Multitone(2 tones from 2.5 to 7.5 rad/s) 1.0
    """

    _weight = 2 * np.pi

    def __init__(self, omega: Numbers, amplitude: Numbers, phase: Numbers = 0.0) -> None:
        sizes = checks.numbers("amplitude", amplitude, allow_complex=True)
        self._start(tone_frequencies("omega", omega), sizes, checks.numbers("phase", phase))

    @standard_promotion
    def _start(self, omega: np.ndarray, amplitude: Any, phase: Any) -> None:
        for name, value in (("amplitude", amplitude), ("phase", phase)):
            if value.shape not in ((), omega.shape):
                raise ValueError(
                    f"{name} must be one number or one per tone: there are {len(omega)} tones, "
                    f"but its shape is {value.shape}"
                )
        xp = namespace(amplitude, phase)
        amplitude = amplitude * xp.exp(1j * phase)
        self._set(omega=np.abs(omega), amplitude=xp.where(omega < 0, amplitude.conj(), amplitude))
        self.omega.flags.writeable = False

    @classmethod
    def from_hz(cls, hz: Numbers, amplitude: Numbers, phase: Numbers = 0.0) -> Self:
        """The same with the frequencies in Hz."""
        omega = 2 * np.pi * checks.fixed("hz", hz)
        single = getattr(hz, "dtype", None) == np.float32
        return cls(2 * np.pi * tone_frequencies("hz", hz) if single else omega, amplitude, phase)

    def waveform(self, t: Numbers) -> Float[AnyArray, "..."]:
        """u at the times `t`."""
        return Spectrum(self.omega, self.amplitude).waveform(t)

    def __repr__(self) -> str:
        low, high = self.omega.min(), self.omega.max()
        return f"Multitone({len(self.omega)} tones from {low:g} to {high:g} rad/s)"
