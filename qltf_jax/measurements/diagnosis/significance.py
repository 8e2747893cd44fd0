"""Whether combinations of the records are larger than their noise.

The statistic is a ratio of two sums over the lines: the squared size of the combinations, and an
unbiased estimate of what noise alone would make it. Each record and line brings its own variance,
from its own periods, so the noise may be coloured and may grow with the level. The ratio is
referred to an F distribution with Satterthwaite's degrees of freedom.

The weights come from the noise on neighbouring lines. A weight from a line's own few periods
would bias its term, and over many lines such biases add up to a false alarm.

Peaked noise leaves fewer degrees of freedom than it seems to: its weights are rough, and it leaks
from the ends of each period into all lines at once.
"""

from typing import NamedTuple

import numpy as np

_SPIKE = 4  # times the noise of its neighbours makes a line a spike
_PEAKED = 4  # times the variance of the statistic is allowed for, on a peak


class Noise(NamedTuple):
    """The noise of some records, lines first. A source is a record with repeated periods."""

    measured: np.ndarray  # (lines, sources): unbiased variances
    smooth: np.ndarray  # (lines, sources): the same, judged from the neighbours
    periods: np.ndarray  # (sources,)
    share: np.ndarray  # (records, sources): a record's variance from those of the sources
    common: np.ndarray  # (lines, records, modes): errors that act on all lines of a record at once
    slack: np.ndarray  # (lines,): how far the degrees of freedom may be overstated

    def on(self, bins: np.ndarray) -> "Noise":
        by_line = ("measured", "smooth", "common", "slack")
        return self._replace(**{name: getattr(self, name)[bins] for name in by_line})

    @property
    def working(self) -> np.ndarray:
        """The variances to weight by; shape (lines, records)."""
        values = self.smooth @ self.share.T + (np.abs(self.common) ** 2).sum(-1)
        return np.maximum(values, 1e-8 * values.max(1, keepdims=True))


def _neighbours(bins: np.ndarray, count: int) -> np.ndarray:
    """The nearest others to each of `bins`; shape (bins, count), or fewer if there are fewer."""
    count, place = min(count, len(bins) - 1), np.arange(len(bins))[:, None]
    near = np.clip(place - count // 2, 0, len(bins) - 1 - count) + np.arange(count)
    return bins[near + (near >= place)]


def coherence(samples: np.ndarray) -> float:
    """How many lines move as one, in whitened (records, lines) samples of the noise.

    Lines that move together make a burst in time, and so a kurtosis above a Gaussian's.
    """
    power = np.abs(np.fft.fft(samples, 2 * samples.shape[1])) ** 2
    power = power[power.any(1)]
    if not power.size:
        return 1.0
    kurtosis = np.mean((power**2).mean(1) / power.mean(1) ** 2) / 2
    return 1 + 8 * max(0, kurtosis - 1 - power.size**-0.5)


def judge_variance(
    variance: np.ndarray, periods: np.ndarray, excited: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The variances to test by, and the smooth ones to weight by, and each bin's `Noise.slack`.

    Many neighbours give each record's level of noise, and the nearest show a resonance in it.
    A spike, such as mains hum, has to be weighted by its own variance, lest it drown all other
    lines. That variance is doubled, which outweighs the bias of doing so.
    """
    from scipy.special import gammaincinv

    every, smooth = np.arange(1, variance.shape[1]), variance.copy()
    freedom, height = periods - 1, np.ones(variance.shape[1])
    median_of_unit_variance = (gammaincinv(freedom, 0.5) / freedom)[:, None]
    kinds = [every[np.isin(every, excited) == is_line] for is_line in (True, False)]
    for bins in kinds if min(map(len, kinds)) > 8 else [every]:
        wide = np.median(variance[:, _neighbours(bins, 32)], axis=-1) / median_of_unit_variance
        nearest = variance[:, _neighbours(bins, 2)].min(-1) / wide
        height[bins] = np.maximum(1, nearest.mean(0))
        smooth[:, bins] = wide * height[bins]
    total = freedom.sum()
    excess = freedom @ (variance / smooth) / total
    spike = excess > max(_SPIKE, gammaincinv(total, 1 - 1e-4) / total)
    measured, smooth = np.where(spike, [2 * variance, 2 * excess * smooth], [variance, smooth])
    peak = np.convolve(spike | (height > _SPIKE), np.ones(3), "same") > 0
    return measured, smooth, np.where(peak, _PEAKED, 1.0)


class Tally:
    """The evidence of one test, gathered over sets of lines."""

    def __init__(self, noise: Noise) -> None:
        count, records, modes = noise.common.shape
        self._noise = noise
        self._size, self._expected = np.zeros(count), np.zeros(count)
        self._spread = np.zeros((2, count))  # the variances of those two
        self._smooth_freedom = np.zeros(count)
        self._overlap = np.zeros((records * modes, records * modes))

    def add(self, bins: np.ndarray, mixing: np.ndarray, Y: np.ndarray) -> None:
        """Test that `mixing` (lines, rank, records) takes `Y` (lines, records) to zero."""
        noise = self._noise.on(bins)
        self._size[bins] = (np.abs(mixing @ Y[..., None]) ** 2).sum((1, 2))
        form = mixing.conj().mT @ mixing
        weight, coupling = form.diagonal(0, 1, 2).real, np.abs(form) ** 2
        common = (np.abs(noise.common) ** 2).sum(-1)
        variance = noise.measured @ noise.share.T + common
        self._expected[bins] = (weight * variance).sum(1)

        # The square of a variance from P periods is too large by 1 / P of itself.
        excess = noise.measured**2 / noise.periods
        own = ((coupling @ noise.share) * noise.share).sum(1)
        squares = np.einsum("li,lij,lj->l", variance, coupling, variance)
        self._spread[0, bins] = squares - (own * excess).sum(1)
        self._spread[1, bins] = ((weight @ noise.share) ** 2 * excess).sum(1)
        parts = (weight @ noise.share) * noise.smooth
        total = parts.sum(1) + (weight * common).sum(1)
        self._smooth_freedom[bins] = total**2 / (parts**2 / (noise.periods - 1)).sum(1)

        moved = (mixing[..., None] * noise.common[:, None]).reshape(-1, len(self._overlap))
        self._overlap += (moved.conj().T @ moved).real

    @property
    def bins(self) -> np.ndarray:
        """The lines that were tested."""
        return np.flatnonzero(self._expected)

    @property
    def scores(self) -> np.ndarray:
        """Each tested line's size in standard errors."""
        return np.sqrt(self._size[self.bins] / self._expected[self.bins])

    @property
    def expected(self) -> float:
        """The statistic's mean where there is only noise."""
        return float(self._expected.sum())

    def p_value(self) -> float:
        """Of all lines together; NaN if none was tested."""
        if not len(self.bins):
            return np.nan
        square = self.expected**2 - self._spread[1].sum()
        spread = self._spread @ self._noise.slack + np.array([2 * (self._overlap**2).sum(), 0])
        freedom = np.maximum(square / spread, [0.25, min(1, square / self._spread[1].sum())])
        return float(_tail(self._size.sum() / self.expected, *freedom))

    def moved(self, false_alarm: float) -> np.ndarray:
        """Whether each tested line stands out; noise makes any do so with that probability."""
        bins = self.bins
        spread = self._spread[:, bins]
        above, below = (self._expected[bins] ** 2 - spread[1]) / spread
        p = _tail(self.scores**2, above, np.minimum(below, self._smooth_freedom[bins]))
        return p * len(bins) < false_alarm


def _tail(ratio: np.ndarray, above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """The F distribution's upper tail, with degrees of freedom counted in complex values."""
    from scipy.special import fdtrc

    return fdtrc(2 * above, 2 * below, ratio)
