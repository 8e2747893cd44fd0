"""`multisine`: the input of an experiment for `estimate`."""

import os
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Inexact

from qltf_jax.core import checks
from qltf_jax.core.errors import warn
from qltf_jax.core.types import Numbers
from qltf_jax.measurements.estimate.terms import HIGHEST_ORDER
from qltf_jax.measurements.playback import refuse_size, save_signal

_OVERSAMPLING = 16  # finds the peak between the samples to 0.5%


@dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """One multisine at several levels.

    Attributes
    ----------
    u : (levels, samples) array
        One period at each level.
    dt : float
    omega, hz : (tones,) arrays
    levels : (levels,) array
    crest_factor : float
        The peak over the RMS value, at the level with the highest peak.

    Examples
    --------
    >>> design = qj.multisine((2, 5), samples=100, dt=0.01, hz=True)
    >>> design.hz.round(9).tolist()
    [2.0, 3.0, 4.0, 5.0]
    >>> design.save("play.csv", periods=3)
    """

    u: Float[np.ndarray, "levels samples"]
    dt: float
    omega: Float[np.ndarray, " tones"]
    levels: Inexact[np.ndarray, " levels"]
    crest_factor: float

    @property
    def hz(self) -> Float[np.ndarray, " tones"]:
        """The tones in Hz."""
        return self.omega / (2 * np.pi)

    def save(self, path: str | os.PathLike[str], periods: int = 1) -> None:
        """Write the levels one after another, each for `periods` periods, as ``.csv`` or ``.wav``.

        A recording of it has the shape ``(levels, periods, samples)``. The first periods of each
        level hold a transient, so play more than you need.
        """
        refuse_size(self.u.size * checks.whole("periods", periods))
        save_signal(path, np.tile(self.u, periods).ravel(), self.dt)

    def __repr__(self) -> str:
        return (
            f"Multisine of {len(self.omega)} tones from {self.omega[0]:.6g} to "
            f"{self.omega[-1]:.6g} rad/s ({self.hz[0]:.6g} to {self.hz[-1]:.6g} Hz), crest factor "
            f"{self.crest_factor:.3g}\n{self.u.shape[1]} samples a period, dt = {self.dt:g} s, "
            f"levels {', '.join(f'{level:.3g}' for level in np.round(self.levels, 9))}"
        )


def _tones(bands: np.ndarray, samples: int, dt: float, odd: bool) -> np.ndarray:
    """The bins within the bands, which are in rad/s."""
    step = 2 * np.pi / (samples * dt)
    edges, bins = bands / step, np.arange(1, (samples + 1) // 2)
    if edges.max() > samples / 2 * (1 + 1e-9):
        raise ValueError(
            f"the band reaches {bands.max():.6g} rad/s, above half the sample rate: "
            f"{np.pi / dt:.6g} rad/s, or {0.5 / dt:.6g} Hz. Use a smaller dt"
        )
    inside = ((bins >= edges[:, :1] - 1e-6) & (bins <= edges[:, 1:] + 1e-6)).any(0)
    bins = bins[inside & (bins % 2 >= odd)]
    if not len(bins):
        raise ValueError(
            f"the band holds no {'odd ' * odd}multiple of {step:.6g} rad/s "
            f"({step / (2 * np.pi):.6g} Hz), the period's frequency; widen it, or use more samples"
        )
    return bins


def _levels(levels: "Numbers | None", order: int | None, signs: bool) -> np.ndarray:
    """The given levels, or enough for the order with one amplitude to spare."""
    if levels is not None:
        values = np.atleast_1d(checks.numbers("levels", levels, allow_complex=True))
        if values.ndim != 1 or not values.size or not values.all():
            raise ValueError(f"levels must be one or more numbers, none of them 0: got {levels}")
        return values
    if order is None:
        return np.ones(1)
    # The positive extrema of a Chebyshev polynomial keep the powers of the level well apart.
    count = (order + 1) // 2 + 1
    sizes = np.sin(np.pi / 2 * np.arange(1, count + 1) / count)
    return np.outer(sizes, [1, -1]).ravel() if signs else sizes


def multisine(
    band: Numbers,
    samples: int,
    dt: float,
    *,
    order: int | None = None,
    levels: "Numbers | None" = None,
    peak: float = 1.0,
    phase: str = "schroeder",
    seed: int = 0,
    odd: bool = False,
    hz: bool = False,
) -> Experiment:
    """Design a periodic input of equal tones, and the levels to play it at.

    Parameters
    ----------
    band : (a, b), or a list of such pairs
        In rad/s. Every multiple of the period's frequency within it is a tone, but for zero and
        half the sample rate.
    samples : int
        In one period.
    dt : float
        The sample time in seconds.
    order : int, optional
        The highest order to be estimated. It chooses the levels, with one amplitude to spare.
    levels : (levels,) array, optional
        Levels of your own, relative to each other. A complex one rotates all phases by its angle.
    peak : float
        The largest value of the input at any level, between the samples too.
    phase : {"schroeder", "random"}
        Schroeder's phases give a low peak; random ones give a nearly Gaussian signal.
    seed : int
        For random phases.
    odd : bool
        Use only odd multiples, so that even and odd orders fall on different lines.
    hz : bool
        Whether `band` is in Hz.

    Returns
    -------
    Experiment
        With ``.u`` of shape (levels, samples), and ``.save(path, periods)`` for CSV and WAV.

    Examples
    --------
    >>> qj.multisine((2, 15), samples=400, dt=1 / 200, hz=True, order=3).u.shape
    (6, 400)
    """
    samples, dt = checks.whole("samples", samples, 4), checks.positive("dt", dt)
    if order is not None and checks.whole("order", order) > HIGHEST_ORDER:
        raise ValueError(f"order must be at most {HIGHEST_ORDER}, got {order}")
    refuse_size(samples * _OVERSAMPLING)
    bins = _tones(checks.bands(band) * (2 * np.pi if hz else 1), samples, dt, bool(odd))
    reduced = bins // np.gcd.reduce(bins)
    levels = _levels(levels, order, signs=not (reduced % 2).all())
    refuse_size(samples * len(levels))
    if order is not None and 2 * order * bins[-1] >= samples:
        warn(
            f"order {order} reaches {order * bins[-1] / (samples * dt):.6g} Hz, and half the "
            f"sample rate is {0.5 / dt:.6g} Hz: sample faster, or use an anti-alias filter"
        )
    place = np.arange(len(bins))
    if checks.one_of("phase", phase, ("schroeder", "random")) == "schroeder":
        angle = -np.pi * place * (place + 1) / len(bins)
    else:
        angle = np.random.default_rng(checks.whole("seed", seed, 0)).uniform(
            0, 2 * np.pi, len(bins)
        )
    spectra = np.zeros((len(levels), samples // 2 + 1), complex)
    spectra[:, bins] = levels[:, None] * np.exp(1j * angle)
    u = np.fft.irfft(spectra, samples)
    peaks = [np.abs(np.fft.irfft(row, _OVERSAMPLING * samples)).max() for row in spectra]
    highest = _OVERSAMPLING * max(peaks)
    crest = highest / u[np.argmax(peaks)].std()
    omega = 2 * np.pi / (samples * dt) * bins
    return Experiment(
        u * (checks.positive("peak", peak) / highest), dt, omega, levels, float(crest)
    )
