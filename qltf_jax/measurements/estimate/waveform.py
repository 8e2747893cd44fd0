"""The one waveform that all input records share, and where each record stands to it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qltf_jax.core.errors import warn
from qltf_jax.measurements.estimate.alignment import align, undelay, wrap

ROUND_OFF = 1e-6  # of the largest line: what float32 or a printed number leaves in empty bins
_LINE_POWER = 30  # a line stands this far above the noise power of its bin
_LEAST_SHARE = 0.8  # of a record's power must be the waveform, however noisy it is
_SAME_LEVEL = 1e-3
_FAINT = 0.03  # of the largest line: what may be the source's own distortion
_REMEDY = (
    "Play one signal in all experiments, changing only its amplitude, sign or phase rotation, "
    "and pass the generator's signal as u if the system distorts the measured one"
)
_HITS_REMEDY = "Leave out double hits, and hits with another tip"


class _NoCopy(ValueError):
    """A record is too far from the waveform."""


class Placement(NamedTuple):
    """Each record as a copy of the waveform; all have shape (records,)."""

    level: np.ndarray  # complex
    delay: np.ndarray  # 2 pi is one period
    noise: np.ndarray  # the variance of an input line, averaged over the periods


@dataclass(frozen=True, eq=False)
class Waveform:
    """One period of the input at level 1, as DFT values (42) on the bins that it excites."""

    samples: int
    discrete: bool
    tolerance: float
    bins: np.ndarray
    U: np.ndarray
    variance: float = 0.0  # of each value of U
    bias: float = 0.0  # the mean of u, where that is not one of its lines
    turns: int = 0  # rotations are multiples of 2 pi / turns; 0 if they are not
    hits: bool = False  # whether it is a pulse from rest, whose copies differ somewhat

    @property
    def power(self) -> float:
        return float(np.vdot(self.U, self.U).real)

    def signal(self, level: complex = 1.0, samples: int | None = None) -> np.ndarray:
        """One period in time; more `samples` interpolate it, band-limited."""
        samples = samples or self.samples
        spectrum = np.zeros(samples // 2 + 1, complex)
        split = (2 * self.bins == self.samples) & (samples > self.samples)
        spectrum[self.bins] = level * self.U * np.where(split, 0.5, 1)
        return np.fft.irfft(spectrum, samples) * (samples / self.samples)

    def resolution(self, placement: Placement) -> np.ndarray:
        """The relative difference below which two levels count as one; shape (records,)."""
        return _SAME_LEVEL + 4 * np.sqrt(placement.noise / self.power) / np.abs(placement.level)

    def magnitudes(self, placement: Placement) -> np.ndarray:
        """The size of each level, with sizes that count as one made equal."""
        size, slack = np.abs(placement.level), self.resolution(placement)
        near = np.abs(size[:, None] - size) <= (slack[:, None] + slack) * size
        return size[near.argmax(1)]

    def locate(self, U: np.ndarray) -> Placement:
        """Where new records stand; `U` has shape (records, periods, all bins)."""
        mean = U.mean(1)
        _refuse_silence(mean)
        noise = _noise(U, self.bins)
        placed = self._place(mean, noise, self.turns)
        if (self._misfit(mean, noise, placed) > self.tolerance).any():
            self._verify(mean, noise, self._place(mean, noise, 0), "the measured waveform")
            raise ValueError(
                "u is the measured waveform with its phases rotated, but the measured levels "
                f"were {360 / max(self.turns, 1):g} degrees apart and say nothing about "
                "rotations in between; measure at this rotation too"
            )
        moved = np.abs(mean[:, 0].real / self.samples - self.bias) > self._mean_slack(placed)
        if self.bins[0] and moved.any():
            warn(
                f"the mean of u is {mean[moved.argmax(), 0].real / self.samples:.4g}, and was "
                f"{self.bias:.4g} before. It is taken as a sensor offset; if it reaches the "
                "system, the operating point has moved and the QLTFs no longer apply"
            )
        return placed

    def distances(self, U: np.ndarray, placed: Placement) -> np.ndarray:
        """Each record's relative RMS distance from the waveform, beyond what noise explains."""
        return self._misfit(U.mean(1), _noise(U, self.bins), placed)

    def strays(self, U: np.ndarray, placed: Placement) -> np.ndarray:
        """What the records hold above their noise where the waveform has no line, undelayed."""
        mean = undelay(U.mean(1), placed.delay, np.arange(U.shape[-1]))
        noise = _noise(U, self.bins) + (1e-14 * np.abs(mean).max()) ** 2
        seen = (np.abs(mean) ** 2 / noise).sum(0) > len(U) + 5 * np.sqrt(len(U)) + 8
        seen[np.r_[0, self.bins]] = False
        return mean * seen

    def _mean_slack(self, placed: Placement) -> np.ndarray:
        """How far each record's mean may stray from the bias."""
        size = np.abs(placed.level) * np.sqrt(2 * self.power)
        noise = np.sqrt(placed.noise + self.variance * np.abs(placed.level) ** 2)
        return (self.tolerance * size + 8 * noise) / self.samples

    def _place(self, mean: np.ndarray, noise: np.ndarray, turns: int) -> Placement:
        grid = self.samples if self.discrete else None
        level, delay = align(mean[:, self.bins], self.U, self.bins, turns, grid)
        return Placement(level, delay, noise[:, self.bins].mean(1))

    def _pooled(self, mean: np.ndarray, placed: Placement) -> tuple["Waveform", Placement]:
        """The waveform averaged over all records, with the first of them as level 1."""
        level, delay = placed.level / placed.level[0], wrap(placed.delay - placed.delay[0])
        weight = level.conj() / np.vdot(level, level).real
        U = weight @ undelay(mean[:, self.bins], delay, self.bins)
        variance = float(np.abs(weight) ** 2 @ placed.noise)
        return replace(self, U=U, variance=variance), Placement(level, delay, placed.noise)

    def _misfit(self, mean: np.ndarray, noise: np.ndarray, placed: Placement) -> np.ndarray:
        start, every = min(self.bins[0], 1), np.arange(mean.shape[1])
        rest = undelay(mean, placed.delay, every)
        rest[:, self.bins] -= placed.level[:, None] * self.U
        left, total = ((np.abs(part[:, start:]) ** 2).sum(1) for part in (rest, mean))
        expected = noise[:, start:].sum(1) * (1 + 10 / np.sqrt(len(every)))
        expected += (len(self.bins) * 2 + 10) * self.variance * np.abs(placed.level) ** 2
        excess = np.where(left > (1 - _LEAST_SHARE) * total, left, np.maximum(left - expected, 0))
        return np.sqrt(excess / total)

    def _verify(self, mean: np.ndarray, noise: np.ndarray, placed: Placement, what: str) -> None:
        misfit = self._misfit(mean, noise, placed)
        if misfit.max() > self.tolerance:
            whole = " by whole samples" * self.discrete
            raise _NoCopy(
                f"u[{misfit.argmax()}] is not a copy of {what}: scaled and shifted{whole} to fit, "
                f"it still differs by {misfit.max():.1%}, and the tolerance is "
                f"{100 * self.tolerance:g}%. {_HITS_REMEDY if self.hits else _REMEDY}"
            )


Located = tuple[Waveform, Placement]


def find_waveform(U: np.ndarray, kind: Waveform, order: int, floor: float | None) -> Located:
    """The waveform common to input spectra `U`, of shape (records, periods, all bins).

    `kind` is a waveform without lines yet.
    """
    try:
        return _common_waveform(U, kind, order, floor)
    except _NoCopy as refusal:
        try:  # what was taken for noise is the waveform's own if all records share it
            return _common_waveform(U, kind, order, floor or ROUND_OFF)
        except ValueError:
            raise ValueError(*refusal.args) from None


def _common_waveform(U: np.ndarray, kind: Waveform, order: int, floor: float | None) -> Located:
    mean = U.mean(1)
    _refuse_silence(mean)
    size = np.linalg.norm(mean, axis=0)
    peak = size[1:].max()
    clear = size > max(min(5 * np.median(size), 0.1 * peak), ROUND_OFF * peak)
    clear[0] = kind.hits or _mean_is_a_line(U, np.flatnonzero(clear))
    bins, strongest = np.flatnonzero(clear), np.linalg.norm(mean[:, 1:], axis=1).argmax()
    rough = replace(kind, bins=bins, U=mean[strongest, bins])
    placed = rough._place(mean, _noise(U, bins), 2 * kind.hits)

    excited = _agreeing_bins(U, placed) if floor is None else size > floor * peak
    excited[0] = excited[0] if kind.hits else clear[0]
    what = "the waveform in the other records"
    if not excited[1:].any() or not placed.level.all():
        rough._verify(mean, np.zeros(mean.shape), placed, what)
        raise ValueError("no line of u stands out from its noise; give floor=, or more periods")
    bins = np.flatnonzero(excited)
    noise = _noise(U, bins)
    waveform, placed = replace(rough, bins=bins)._pooled(mean, placed)
    waveform, placed = _fewest_turns(waveform, mean, noise, order)
    waveform._verify(mean, noise, placed, what)
    return (waveform if excited[0] else _with_bias(waveform, mean, placed)), placed


def _fewest_turns(waveform: Waveform, mean: np.ndarray, noise: np.ndarray, order: int) -> Located:
    """The simplest set of rotations that fits: signs, then quarter turns, and so on."""
    choices = [*range(2, 2 * order + 1, 2), 0] if waveform.bins[0] and not waveform.hits else [2]
    for turns in choices:
        pooled, placed = waveform._pooled(mean, waveform._place(mean, noise, turns))
        if pooled._misfit(mean, noise, placed).max() <= waveform.tolerance:
            break
    return replace(pooled, turns=turns), placed


def _with_bias(waveform: Waveform, mean: np.ndarray, placed: Placement) -> Waveform:
    means = mean[:, 0].real / waveform.samples
    bias, slack = float(np.median(means)), waveform._mean_slack(placed)
    if (np.abs(means - bias) > slack.max()).any():
        raise ValueError(
            f"the mean of u runs from {means.min():.4g} to {means.max():.4g}: it is neither "
            "constant, like a bias, nor in proportion to the level, like a line. If it holds a "
            "sensor's offset, subtract that from u"
        )
    return replace(waveform, bias=bias)


def _refuse_silence(mean: np.ndarray) -> None:
    silent = np.abs(mean[:, 1:]).max(1) <= 1e-13 * np.abs(mean).max(1)
    if silent.any():
        raise ValueError(f"u[{silent.argmax()}] is constant, so it has no level; leave it out")


def scatter(spectra: np.ndarray) -> np.ndarray:
    """The variance of the mean over axis 1, the periods; zero where there is only one."""
    periods = spectra.shape[1]
    return spectra.var(1) / max(periods - 1, 1)


def smooth(values: np.ndarray) -> np.ndarray:
    """The mean over neighbouring bins."""
    from scipy.ndimage import convolve1d

    return convolve1d(values, np.full(17, 1 / 17), mode="mirror")


def _noise(U: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """The noise variance of the mean input; shape (records, all bins).

    The empty bins also show noise that repeats with the period, such as quantisation.
    """
    empty = np.abs(np.delete(U.mean(1), np.r_[0, bins], axis=1)) ** 2
    white = np.median(empty, axis=1, keepdims=True) / np.log(2) if empty.shape[1] >= 8 else 0
    return np.maximum(smooth(scatter(U)), white)


def _mean_is_a_line(U: np.ndarray, bins: np.ndarray) -> bool:
    """Whether the mean of u follows the level, as a bias or a sensor's offset does not."""
    mean = U.mean(1)
    zero, size = mean[:, 0].real, np.linalg.norm(mean[:, 1:], axis=1)
    noise = np.sqrt(_noise(U, bins)[:, 0].mean())
    astray = np.abs(zero) - size * (np.abs(zero) @ size) / (size @ size)
    visible = zero.std() > 5 * noise + ROUND_OFF * size.max()
    return bool(visible and np.sqrt(np.mean(astray**2)) < 0.02 * zero.std() + 3 * noise)


def _agreeing_bins(U: np.ndarray, placed: Placement) -> np.ndarray:
    """Whether each bin is a line: it repeats over the periods, and follows the level."""
    records, _, count = U.shape
    aligned = undelay(U.mean(1), placed.delay, np.arange(count))
    aligned[:, 0] = 0
    unit = placed.level / np.linalg.norm(placed.level)
    common = unit.conj() @ aligned
    power = np.abs(common) ** 2
    astray = (np.abs(aligned - unit[:, None] * common) ** 2).sum(0) / max(records - 1, 1)
    repeats = np.abs(unit) ** 2 @ scatter(U)
    # A source's harmonics grow faster than the level, so they tell G_1 from no other order.
    chance = 3 * np.maximum(smooth(repeats), np.median(astray)) + 1e-4 * power
    distortion = (power < _FAINT**2 * power.max()) & (astray > chance)
    noise = np.maximum(astray, repeats)
    noise = np.maximum(noise, smooth(noise))
    typical = np.median(power) / np.log(2)
    if np.ptp(np.abs(unit)) < _SAME_LEVEL and typical < 1e-3 * power.max():
        noise = np.maximum(noise, typical)  # with one amplitude, most bins are taken to be empty
    return (power > np.maximum(_LINE_POWER * noise, ROUND_OFF**2 * power.max())) & ~distortion
