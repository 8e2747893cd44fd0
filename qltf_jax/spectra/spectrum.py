"""A signal as a sum of cosines, with its distortion figures."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Complex, Float

from qltf_jax.core import checks
from qltf_jax.core.errors import warn
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.tree import concrete, namespace
from qltf_jax.core.types import AnyArray, Numbers
from qltf_jax.planning.lattice import TOLERANCE, cluster
from qltf_jax.spectra import distortion
from qltf_jax.spectra.figures import HarmonicDistortion, Intermodulation, error_note
from qltf_jax.spectra.lines import OnLines

TRUSTED = 0.01  # the largest error of a sum that passes without a warning
_FIGURE_OFF = 10 ** (2 / 20)  # a distortion figure warns when it is off by this factor, 2 dB
_FAINTEST = 1e-12  # of the carrier; below it a figure is round-off


def far_off(found: AnyArray, true: AnyArray) -> AnyArray:
    """Where a distortion ratio is too far from its true value to pass in silence."""
    found, true = found + _FAINTEST, true + _FAINTEST
    return (found > _FIGURE_OFF * true) | (true > _FIGURE_OFF * found)


def sides(bins: np.ndarray, samples: int) -> np.ndarray:
    """A cosine's amplitude over its Fourier coefficient: 2, but 1 for the mean and for Nyquist."""
    return np.where((bins == 0) | (2 * bins == samples), 1, 2)


def cosines(y: np.ndarray) -> np.ndarray:
    """The amplitude of each harmonic of the (..., samples) period `y`."""
    return np.fft.rfft(y, norm="forward") * sides(np.arange(y.shape[-1] // 2 + 1), y.shape[-1])


def added_at(values: AnyArray, places: np.ndarray, count: int) -> AnyArray:
    """`count` complex lines, each the sum of the `values` that have it as their place."""
    total = (xp := namespace(values)).zeros((*values.shape[:-1], count), complex)
    if xp is not np:
        return total.at[..., places].add(values)
    np.add.at(total.T, places, np.asarray(values).T)
    return total


def merged(omega: np.ndarray, amplitude: AnyArray) -> tuple[np.ndarray, AnyArray]:
    """Cosines at any frequencies >= 0, sorted, with those that meet added up."""
    first, line = cluster(omega, TOLERANCE * omega.max())
    return omega[first], added_at(amplitude, line, len(first))


class Spectrum(OnLines):
    """A signal as an analyser shows it: y(t) = sum of Re(amplitude * exp(j omega t)).

    It unpacks as ``omega, amplitude = spectrum``.

    Attributes
    ----------
    omega, hz : (lines,) arrays
    amplitude : (..., lines) complex array
        Each cosine's complex amplitude, and the mean at omega = 0.
    error : (...) array
        The estimated RMS distance from the true steady state, relative to that state's own RMS
        about the operating point. NaN where no estimate is possible.

    Examples
    --------
    >>> spectrum = qj.qltf(qj.Equation("y = u + u^2"), qj.Multitone(1.0, 0.1), 3).spectrum()
    >>> omega, amplitude = spectrum
    >>> print(omega, abs(amplitude).round(6), spectrum.error < 1e-12)
    [0. 1. 2. 3.] [0.005 0.1   0.005 0.   ] True
    """

    _children: ClassVar[tuple[str, ...]] = ("amplitude", "error", "_levels", "_corrected")
    amplitude: Complex[AnyArray, "... lines"]
    error: Float[AnyArray, "..."] = np.array(np.nan)
    # What the distortion figures need: see `_driven_by`.
    _tones: np.ndarray | None = None
    _levels: AnyArray | None = None
    _nyquist: float = np.inf
    _order: int | None = None  # of a sum, which has no harmonics above it
    _corrected: "Spectrum | None" = None  # of a sum: the estimate of the true steady state

    def __init__(self, omega: np.ndarray, amplitude: AnyArray, **fields: Any) -> None:
        self._set(omega=omega, amplitude=amplitude, **fields)

    def _driven_by(self, omega: np.ndarray, amplitude: AnyArray, dt: float | None) -> Self:
        """The same, as the response to an input with these lines; `dt` is the system's."""
        tones, levels = merged(omega, amplitude)
        return self._replace(_tones=tones, _levels=levels, _nyquist=np.pi / dt if dt else np.inf)

    def at(self, omega: Numbers) -> Complex[AnyArray, "..."]:
        """The amplitude at the given frequencies (rad/s), each of which must be a line."""
        return self._pick(self.amplitude, omega)

    @standard_promotion
    def waveform(self, t: Numbers) -> Float[AnyArray, "..."]:
        """The signal at the times `t`, (21); shape ``(..., *t.shape)``."""
        given = checks.numbers("t", t)
        xp = namespace(self.amplitude, given)
        amplitude, times = xp.asarray(self.amplitude), given.ravel()
        step = max(1, 2**22 // len(self.omega))  # bounds the (lines, times) table
        pieces = [
            (amplitude @ xp.exp(1j * self.omega[:, None] * times[start : start + step])).real
            for start in range(0, max(times.size, 1), step)
        ]
        return xp.concatenate(pieces, -1).reshape(amplitude.shape[:-1] + given.shape)

    def _input_tones(self) -> np.ndarray:
        if self._tones is None:
            raise ValueError(
                "distortion figures need the response to one input of one or two tones"
            )
        return self._tones

    @standard_promotion
    def harmonic_distortion(self) -> HarmonicDistortion:
        """For one tone: the amplitude of each harmonic over the fundamental's, and the THD.

        A discrete system's harmonics are read where they fold to.
        """
        tones = self._input_tones()

        def read(spectrum: Spectrum) -> HarmonicDistortion:
            last = spectrum._order or distortion.last_harmonic(
                tones[-1], spectrum.omega, self._nyquist
            )
            lines = distortion.harmonic_lines(tones, last, self._nyquist)
            return distortion.harmonic_distortion(spectrum.at(lines))

        figures = read(self)._with_error(self.error)
        self._warn_if_off("the THD", lambda spectrum: read(spectrum).thd)
        return figures

    @standard_promotion
    def intermodulation(self) -> Intermodulation:
        """For two tones: the products of orders 2 and 3, and their intercept points.

        The intercept points are extrapolated from the products at this level, as on an analyser.
        """
        lines = distortion.product_lines(self._input_tones(), self._order or 3, self._nyquist)
        assert self._levels is not None
        return self._products(lines, distortion.apparent_gfrfs(self.at(lines), self._levels))

    def _products(self, lines: np.ndarray, gfrfs: AnyArray) -> Intermodulation:
        def ratios(spectrum: Spectrum) -> np.ndarray:
            return np.stack(distortion.intermodulation(spectrum.at(lines), np.ones(6))[:2], -1)

        self._warn_if_off("an intermodulation product", ratios)
        return distortion.intermodulation(self.at(lines), gfrfs)._with_error(self.error)

    def _warn_if_off(self, name: str, figure: Callable[["Spectrum"], AnyArray]) -> None:
        """A figure rests on small lines, so it can be far off where the whole sum is not."""
        seen = concrete(self)
        if seen is None or seen._corrected is None or not np.all(seen.error <= TRUSTED):
            return
        found, true = (np.ravel(figure(x)) for x in (seen, seen._corrected))
        if (off := far_off(found, true)).any():
            warn(
                f"the orders up to {self._order} give {name} as {found[off][0]:.3g}, but with "
                f"those left out it is about {true[off][0]:.3g}: raise the order"
            )

    def __iter__(self) -> Iterator[AnyArray]:
        return iter((self.omega, self.amplitude))

    def __repr__(self) -> str:
        table, error = self._table("Spectrum", "amplitude", self.amplitude), concrete(self.error)
        return table if error is None else f"{table}\n{error_note(np.max(error))}"
