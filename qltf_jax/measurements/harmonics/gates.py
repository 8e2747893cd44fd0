"""One band of a deconvolved sweep, in which each harmonic is an impulse response of its own.

A long gate around a response lets noise in, and a short one cuts its ringing off. So each
frequency is read through a ladder of gates, and takes a short one that agrees with all longer
ones (Lepski's method). What the two longest disagree by is the overlap.
"""

import numpy as np

from qltf_jax.measurements.harmonics.drive import SweepLaw, rise

HIGHEST = 0.48  # cycles per sample; above it, the band's own edge would show
CROSSING = 2  # Fresnel zones, within which an alias cannot be parted from a harmonic
_FEWEST_CYCLES = 32  # in a gate
_RUNG = 2**-0.5
_AGREED = 3  # standard errors
_MOST_FRAMES = 400


def alias_lags(law: SweepLaw, k: int, frequency: np.ndarray, folded: np.ndarray) -> np.ndarray:
    """How much later than harmonic k the aliases of the harmonics `folded` pass its frequency.

    The drive is at `frequency`, shape (points,); the result has the shape (aliases, points).
    """
    images = np.array([1 - k * frequency, 1 + k * frequency, 2 - k * frequency])
    ratio = np.abs(images[:, None] / folded[:, None]).reshape(-1, len(frequency)) / frequency
    return law.scale * np.log(ratio)


class Band:
    """The frequencies `low` to 2 `low` of some signals' spectra over the sweep's, back in time.

    Parameters
    ----------
    spectra : (signals, bins) array
        Of a stretch of `size` samples, at whose start the `law` has its first frequency.
    flat : (start, stop)
        The part of the stretch that is not faded.
    """

    def __init__(
        self, spectra: np.ndarray, size: int, law: SweepLaw, low: float, flat: tuple[float, float]
    ) -> None:
        from scipy.fft import next_fast_len

        self._law, self._flat, self._size = law, flat, size
        first, last = max(int(0.2 * low * size), 1), min(int(3.2 * low * size) + 2, size // 2)
        f = np.arange(first, last) / size
        shape = rise((f / low - 0.2) / 0.55) * rise((3.2 - f / low) / 0.8)
        shape *= rise((0.5 - f) / (0.5 - HIGHEST) * 2)
        self._response = np.fft.ifft(
            spectra[:, first:last] * (shape / law.spectrum(f)), next_fast_len(max(len(f), 8))
        )
        self._lowest, self._step = first / size, size / self._response.shape[1]
        self._noise = self._noise_by_frequency()

    def _noise_by_frequency(self) -> tuple[np.ndarray, np.ndarray]:
        """The variance of one bin, from the quieter frames: the harmonics fill only a few."""
        length = self._response.shape[1]
        width = int(np.clip(length // 24, 4, 64))
        count = min(2 * length // width, _MOST_FRAMES)
        starts = np.linspace(0, length - width, count).astype(int)
        window = np.hanning(width + 2)[1:-1]
        power = (
            np.abs(np.fft.fft(self._response[:, starts[:, None] + np.arange(width)] * window)) ** 2
        )
        f = self._lowest + np.arange(width) / (width * self._step)
        when = (self._step * (starts[:, None] + width / 2) + self._law.time(f)) % self._size
        unfaded = (when >= self._flat[0]) & (when <= self._flat[1])
        ordered = np.sort(np.where(unfaded | ~unfaded.any(0), power, np.inf), axis=1)
        counts = np.isfinite(ordered[0]).sum(0)
        levels = []
        for rank in (counts * 2 // 5, counts // 10):  # the second sees past a long ringing
            usual = np.log((counts + 0.5) / (counts - rank - 0.5))  # of a unit exponential variate
            levels.append(ordered[:, rank, np.arange(width)] / usual)
        level = np.where(counts >= 20, np.minimum(levels[0], 4 * levels[1]), levels[0])
        return f, level * length / np.sum(window**2)

    def read(
        self, k: int, frequency: np.ndarray, folded: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Harmonic k where the drive has `frequency`: its amplitude, variance and overlap.

        Each has the shape (signals, points). Gates stay clear of the aliases of `folded`.
        """
        law, own = self._law, k * frequency
        gaps = abs(law.scale) * np.log([(k + 1) / k, k / (k - 1) if k > 1 else 4])
        before, after = gaps if law.scale > 0 else gaps[::-1]
        # A gate may not reach far into the fade at the end, where nothing would show a cut.
        room = (self._flat[1] - law.time(frequency)) / 0.7
        before, after = min(0.45 * before, self._flat[1] / 3), min(0.85 * after, room.max())
        apart = np.abs(alias_lags(law, k, frequency, folded)).min(0, initial=np.inf)
        room = np.minimum(room, 0.5 * np.maximum(apart, CROSSING * law.passage(frequency)))
        shortest = min(_FEWEST_CYCLES / own.max(), room.min()) * _RUNG**2
        rungs = _RUNG ** np.arange(max(int(np.log(shortest / after) / np.log(_RUNG)) + 1, 3))
        reads = [
            self._gated(k, own, min(before * rung**0.5, 1.5 * after * rung), after * rung)
            for rung in rungs
        ]
        values = np.array([value for value, _ in reads])
        density = np.array([np.interp(own, self._noise[0], row) for row in self._noise[1]])
        variance = np.multiply.outer([energy for _, energy in reads], density)
        longest = np.argmax(after * rungs[:, None] <= room, axis=0)
        return _choose(values, variance, np.minimum(longest, len(rungs) - 2))

    def _gated(
        self, k: int, own: np.ndarray, before: float, after: float
    ) -> tuple[np.ndarray, float]:
        """The spectrum at `own` of what a gate lets through, and its share of the noise."""
        centre, length = -self._law.scale * np.log(k), self._response.shape[1]
        first = int(np.floor((centre - before) / self._step))
        width = int(np.sqrt((before + after) / self._step + 2)) + 1
        places = first + np.arange(width**2)
        lag = places * self._step - centre
        gate = rise((lag / before + 1) / 0.8) * rise((1 - lag / after) / 0.6)
        # exp(-j w (width a + b)) is a product of two small tables.
        turn = -2j * np.pi * (own - self._lowest) * self._step
        fine = np.exp(np.outer(np.arange(width), turn))
        coarse = np.exp(
            np.outer(first + width * np.arange(width), turn) + 2j * np.pi * own * centre
        )
        gated = (self._response[:, places % length] * gate).reshape(-1, width, width)
        return np.sum(gated @ fine * coarse, axis=1), float(gate @ gate) / length


def _choose(
    values: np.ndarray, variance: np.ndarray, longest: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From (rungs, signals, points), using no rung before each point's `longest`."""
    rung = np.arange(len(values))[:, None, None]
    excess = np.abs(values[:, None] - values) ** 2 - _AGREED**2 * np.abs(
        variance[:, None] - variance
    )
    compared = (rung[:, None] >= longest) & (rung[:, None] < rung)
    agrees = np.logical_and.accumulate(~((excess > 0) & compared).any(0))
    # The last gate that agrees may be off by about its noise; one twice as long is not.
    chosen = np.maximum(agrees.sum(0) - 3, longest)
    signal, point = np.indices(chosen.shape)
    gap = np.abs(values[longest, signal, point] - values[longest + 1, signal, point])
    overlap = gap * (excess[longest, longest + 1, signal, point] > 0)
    return values[chosen, signal, point], variance[chosen, signal, point], overlap
