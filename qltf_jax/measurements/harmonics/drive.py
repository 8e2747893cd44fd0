"""What the input does: when it is on, how fast it turns, and by what law it sweeps.

Time is counted in samples here, and frequency in cycles per sample.
"""

from typing import NamedTuple

import numpy as np

_BLOCKS, _FRAMES = 2000, 96
_LONGEST_FRAME, _COARSER = 2**13, 8
_ON_THE_LAW = 0.8  # the share of a sweep's frames that must follow its law


def rise(x: np.ndarray) -> np.ndarray:
    """A step from 0 at x <= 0 to 1 at x >= 1, smooth in its first two derivatives."""
    x = np.clip(x, 0, 1)
    return x - np.sin(2 * np.pi * x) / (2 * np.pi)


def active_part(u: np.ndarray) -> slice:
    """The record without any silence at its ends."""
    size = max(len(u) // _BLOCKS, 1)
    blocks = u[: len(u) // size * size].reshape(-1, size)
    rest = np.median(u[:: max(len(u) // 100_003, 1)])
    loudness = np.sqrt([np.mean((block.astype(float) - rest) ** 2) for block in blocks])
    peak, ends = loudness.max(), []
    for inwards in (loudness, loudness[::-1]):
        floor = np.sqrt(np.mean(inwards[: max(len(inwards) // 200, 1)] ** 2))
        threshold = np.clip((2 + 3 / np.sqrt(size)) * floor, 0.02 * peak, 0.3 * peak)
        ends.append(size * int(np.argmax(inwards >= threshold)))
    return slice(ends[0], blocks.size - ends[1] if ends[1] else len(u))


def _peak(spectrum: np.ndarray) -> float:
    """The place of the largest value, between the bins."""
    size = np.log(np.abs(spectrum) + np.finfo(float).tiny)
    k = 1 + int(np.argmax(size[1:-1]))
    before, at, after = size[k - 1 : k + 2]
    curve = before - 2 * at + after
    return k + (float(np.clip((before - after) / (2 * curve), -1, 1)) if curve < 0 else 0.0)


def strongest_frequency(x: np.ndarray) -> float:
    """The frequency of the strongest line beside an offset and a drift, to a fraction of a bin."""
    from scipy.fft import next_fast_len

    window = np.hanning(len(x) + 2)[1:-1]
    trend = np.vander(np.linspace(-1, 1, len(x)), 3)
    weighted = trend.T * window
    x = x - trend @ np.linalg.solve(weighted @ trend, weighted @ x)
    size = next_fast_len(2 * len(x), real=True)
    return _peak(np.fft.rfft(window * x, size)) / size


class SweepLaw(NamedTuple):
    """The frequency is ``first * exp(t / scale)``; `scale` is negative for a falling sweep."""

    first: float
    scale: float

    def frequency(self, t: np.ndarray | float) -> np.ndarray:
        return self.first * np.exp(t / self.scale)

    def time(self, frequency: np.ndarray) -> np.ndarray:
        return self.scale * np.log(frequency / self.first)

    def passage(self, frequency: np.ndarray) -> np.ndarray:
        """How long the sweep takes to pass a frequency: its Fresnel zone."""
        return np.sqrt(abs(self.scale) / frequency)

    def spectrum(self, frequency: np.ndarray) -> np.ndarray:
        """Of the endless sweep cos(2 pi scale f(t)), whose harmonic k is itself scale ln k later.

        It is a gamma function, here by Stirling's series.
        """
        turn = 2 * np.pi * self.scale * frequency
        phase = turn * (1 - np.log(frequency / self.first)) + 1 / (12 * turn)
        phase += np.copysign(np.pi / 4, self.scale)
        return np.sqrt(abs(self.scale) / frequency) / 2 * np.exp(1j * phase)


def find_law(u: np.ndarray) -> SweepLaw | None:
    """The exponential sweep that fills `u`, or None if there is none."""
    law = _law_of_frames(u)
    if law is None and len(u) > 24 * _LONGEST_FRAME:  # its cycles may be longer than the frames
        means = u[: len(u) // _COARSER * _COARSER].reshape(-1, _COARSER).mean(1, dtype=float)
        if coarse := find_law(means):
            first = coarse.frequency((1 / _COARSER - 1) / 2) / _COARSER
            return SweepLaw(float(first), coarse.scale * _COARSER)
    return law


def _law_of_frames(u: np.ndarray) -> SweepLaw | None:
    from scipy.stats import siegelslopes

    size = int(np.clip(len(u) // 24, 8, _LONGEST_FRAME))
    starts = np.linspace(0, len(u) - size, _FRAMES).astype(int)
    frames = np.array([u[start : start + size] for start in starts], float)
    times, offsets = starts + (size - 1) / 2, np.arange(size) - (size - 1) / 2
    found = np.array([strongest_frequency(frame) for frame in frames])
    clear = found * size > 2.5
    if clear.sum() < _FRAMES // 6:
        return None
    loud = clear & (frames.std(1) > 0.5 * np.median(frames[clear].std(1)))
    slope, start = siegelslopes(np.log(found[clear]), times[clear])
    window = np.hanning(size)
    frames = window * (frames - (frames @ window / window.sum())[:, None])
    # With the law's own phase taken out, each frame is a narrow line at the frequency's misfit.
    for _ in range(3):
        if not 1e-4 < abs(slope) * len(u) < 30:
            return None
        expected = np.exp(start + slope * times)
        phase = 2 * np.pi * np.outer(expected, np.expm1(slope * offsets) / slope)
        spectra = np.fft.fftshift(np.fft.fft(frames * np.exp(-1j * phase), 2 * size), axes=1)
        near = np.abs(np.arange(-size, size)) <= 2 + 0.5 * size * expected[:, None]
        found = expected + np.array([_peak(row) - size for row in spectra * near]) / (2 * size)
        clear = (expected * size > 2.5) & (found > 0)
        if clear.sum() < _FRAMES // 6:
            return None
        slope, start = siegelslopes(np.log(found[clear]), times[clear])
    expected = np.exp(start + slope * times)
    allowed = 0.004 * abs(slope) * len(u) * expected + 0.05 / size
    share = np.abs(spectra * near).max(1) ** 2 / (
        size * np.sum(frames**2, 1) + np.finfo(float).tiny
    )
    follows = (np.abs(found - expected) < allowed) & (share > 0.02)  # a clean line has 1/3
    judged = clear | (loud & (expected * size < 1))
    lawful = (follows & clear)[judged].mean() >= _ON_THE_LAW
    return SweepLaw(np.exp(start), 1 / slope) if lawful else None
