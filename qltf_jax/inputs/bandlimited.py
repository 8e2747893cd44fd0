"""A signal with a continuous spectrum on one band."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from qltf_jax.core import checks
from qltf_jax.core.tree import Node, concrete, namespace
from qltf_jax.core.types import AnyArray, Numbers
from qltf_jax.inputs.multitone import Multitone
from qltf_jax.planning.bands import Comb
from qltf_jax.spectra.spectrum import Spectrum

_NARROWEST = 1e-7  # of the upper edge; below it, float64 cannot place the tones inside the band
_TONES_FOR_A_WAVEFORM = 2048


def longest_time(t: Any) -> float:
    seen = concrete(checks.numbers("t", t))
    if seen is None:
        raise ValueError(
            "t sets the grid of the Fourier integral: give it from outside jit or vmap"
        )
    return float(np.abs(seen).max(initial=0))


class BandLimited(Node):
    """A pulse whose Fourier transform U is given on a <= omega <= b and zero elsewhere, (49).

    The signal is real, so U(-omega) is the conjugate of U(omega). For a discrete system, U is
    the discrete-time transform (35), and the band must end at or below Nyquist.

    Parameters
    ----------
    band : (a, b)
        In rad/s, with 0 <= a < b. It cannot be traced.
    spectrum : number or callable
        U, possibly complex: a constant, or a smooth function of an array of frequencies. A
        constant, and the arguments of a `jax.tree_util.Partial`, are the pytree's leaves.
    tolerance : float
        The relative error of quadrature that a valid G may have.
    resolution : int, optional
        The number of tones that the quadrature starts from, by default 480 or what is cheap. It
        adds more until `tolerance` is met, which it cannot do under `jit` or `vmap`.

    Attributes
    ----------
    band : (a, b)
        In rad/s.

    Examples
    --------
    >>> qj.BandLimited((2.0, 3.0), lambda omega: 1 / omega)
    BandLimited(2 to 3 rad/s)
    """

    _children = ("spectrum",)
    band: tuple[float, float]
    spectrum: Any
    tolerance: float
    resolution: int | None
    _unit: float  # of the frequencies that `spectrum` takes, in rad/s

    def __init__(
        self,
        band: Numbers,
        spectrum: Numbers | Callable[..., Numbers] = 1.0,
        *,
        tolerance: float = 1e-4,
        resolution: int | None = None,
    ) -> None:
        (a, b), *others = checks.bands(band).tolist()
        if others:
            raise ValueError(f"BandLimited takes one band (a, b), got {1 + len(others)}")
        if b - a <= _NARROWEST * b:
            raise ValueError(
                f"the band {band!r} has no width to speak of: use Multitone for a tone"
            )
        if not 1e-12 <= checks.positive("tolerance", tolerance) <= 0.1:
            raise ValueError(f"tolerance must lie between 1e-12 and 0.1, got {tolerance}")
        if resolution is not None:
            resolution = checks.whole("resolution", resolution)
        if callable(spectrum):
            spectrum = spectrum if isinstance(spectrum, Partial) else Partial(spectrum)
        elif (spectrum := checks.numbers("spectrum", spectrum, allow_complex=True)).ndim:
            raise ValueError(
                "spectrum must be one number or a function of frequency, but has shape "
                f"{spectrum.shape}; interpolate a table, with scipy's CubicSpline for example"
            )
        self._set(band=(a, b), spectrum=spectrum, _unit=1.0)
        self._set(tolerance=float(tolerance), resolution=resolution)

    @classmethod
    def from_hz(
        cls,
        band: Numbers,
        spectrum: Numbers | Callable[..., Numbers] = 1.0,
        *,
        tolerance: float = 1e-4,
        resolution: int | None = None,
    ) -> Self:
        """The same with the band in Hz. A function `spectrum` takes Hz too; U is not rescaled."""
        omega = 2 * np.pi * checks.bands(band)
        made = cls(omega, spectrum, tolerance=tolerance, resolution=resolution)
        return made._replace(_unit=2 * np.pi)

    def _at(self, omega: np.ndarray) -> Any:
        """U at frequencies inside the band, shape (points,)."""
        values = self.spectrum
        if callable(values):
            try:
                values = self.spectrum(omega / self._unit)
            except (TypeError, ValueError):  # it may be written for one frequency at a time
                values = [self.spectrum(w) for w in (omega / self._unit).tolist()]
        values = checks.numbers("the spectrum inside the band", values, allow_complex=True)
        if values.shape not in ((), omega.shape):
            raise ValueError(
                f"spectrum must return one value per frequency: given shape {omega.shape}, it "
                f"returned shape {values.shape}"
            )
        if (seen := concrete(values)) is not None and not seen.any():
            raise ValueError("the spectrum is zero throughout the band")
        return namespace(values).broadcast_to(values + 0j, omega.shape)

    def _check_system(self, dt: float | None) -> None:
        if dt is not None and self.band[1] * dt > np.pi * (1 + 1e-12):
            raise ValueError(
                f"the band ends at {self.band[1]:.6g} rad/s, above the system's Nyquist frequency "
                f"of {np.pi / dt:.6g} rad/s; narrow the band (it is in rad/s), or lower dt"
            )

    def _repeated(self, count: int, dt: float | None) -> Multitone:
        """Roughly this pulse, repeated with a period that puts about `count` tones in the band."""
        a, b = self.band
        step = (b - a) / count
        omega = step * np.arange(math.floor(a / step + 0.5), math.ceil(b / step + 0.5))
        low, high = np.clip([omega - step / 2, omega + step / 2], a, b)
        omega, low, high = (x[high - low > 1e-6 * step] for x in (omega, low, high))
        return Multitone(omega, self._at((low + high) / 2) * (high - low) * (dt or 1) / np.pi)

    def waveform(self, t: Numbers, dt: float | None = None) -> Float[AnyArray, "..."]:
        """u at the times `t`: the inverse Fourier transform, or (36) if `dt` is given."""
        dt = None if dt is None else checks.positive("dt", dt)
        self._check_system(dt)
        comb = Comb(*self.band, max(self.resolution or 0, _TONES_FOR_A_WAVEFORM), dt)
        omega, weight = comb.quadrature(1, longest_time(t))
        return Spectrum(omega, self._at(omega) * weight * (dt or 1) / np.pi).waveform(t)

    def __repr__(self) -> str:
        return f"BandLimited({self.band[0]:g} to {self.band[1]:g} rad/s)"
