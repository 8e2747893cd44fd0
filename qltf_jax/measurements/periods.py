"""A continuous record: its period, which need be no whole number of samples, and its periods.

Every period here is counted in samples. All harmonics below half the sample rate are fitted to the
record by least squares, so nothing is interpolated and nothing leaks.
"""

import numpy as np

_SHORTEST = 4
_REPEATS = 0.2  # the share of a record's power that may differ between its periods
_CLEAR = 30  # times the power of its noise makes a harmonic clear
_MOST_STEPS = 12
_MOST_LAGS = 2**22


class Repetition:
    """The signals of one period and length, as the harmonics 0..`highest` that make them up."""

    def __init__(self, period: float, length: int, highest: int | None = None) -> None:
        from scipy.signal import ZoomFFT

        self.period, self.length = period, length
        limit = (whole_samples(period) - 1) // 2
        self.bins = np.arange(1 + (limit if highest is None else min(highest, limit)))
        # Each period is transformed by itself, which keeps the phases of long records exact.
        starts = np.ceil(period * np.arange(length / period + 1) - 1e-6).astype(int)
        starts = starts[starts < length]
        sizes = np.diff(np.r_[starts, length])
        width, count = int(sizes.max()), len(self.bins)
        self._inside = np.arange(width) < sizes[:, None]
        self._turn = np.exp(-2j * np.pi / period * np.outer(starts % period, self.bins))
        self._analyse = ZoomFFT(width, count / period, count, fs=1)
        self._compose = ZoomFFT(count, width / period, width, fs=1)

    def sums(self, x: np.ndarray) -> np.ndarray:
        """The sum of x exp(-j k theta n) over each period; shape (periods, harmonics)."""
        blocks = np.zeros(self._inside.shape)
        blocks[self._inside] = x
        return self._analyse(blocks) * self._turn

    def signal(self, coefficients: np.ndarray) -> np.ndarray:
        """The record with these Fourier coefficients."""
        one_sided = coefficients.conj() * np.where(self.bins, 2, 1)
        return self._compose(one_sided * self._turn).real[self._inside]

    def fit(self, x: np.ndarray) -> np.ndarray:
        """The Fourier coefficients of least squares, whose normal equations are Toeplitz."""
        from scipy.linalg import matmul_toeplitz
        from scipy.sparse.linalg import LinearOperator, cg

        sums, highest = self.sums(x).sum(0), self.bins[-1]
        angle = -2j * np.pi / self.period * np.arange(1, 2 * highest + 1)
        column = np.r_[self.length, np.expm1(angle * (self.length % self.period)) / np.expm1(angle)]
        shape = (len(column), len(column))
        normal = LinearOperator(shape, lambda c: matmul_toeplitz(column, c), dtype=complex)
        return cg(normal, np.r_[sums[:0:-1].conj(), sums], rtol=1e-14, maxiter=100)[0][highest:]

    def rest(self, x: np.ndarray) -> np.ndarray:
        """What does not repeat."""
        return x - self.signal(self.fit(x))


def whole_samples(period: float) -> int:
    """The samples on which one period is held: as many as fit into it."""
    return int(period + 1e-3)


def count_periods(period: float, length: int) -> int:
    """The whole periods in a record; the last may lack part of a sample."""
    return int((length + 0.5) / period)


def cut(signals: np.ndarray, period: float, periods: int, samples: int) -> np.ndarray:
    """The first periods of (signals, length), each on `samples` evenly spaced points.

    A sensor's steady drift is taken off. It would leave the same sawtooth in every period, which
    no comparison of the periods could show.
    """
    length = min(signals.shape[1], int(np.ceil(periods * period - 1e-6)))
    signals, model = signals[:, :length], Repetition(period, length, (samples - 1) // 2)
    if periods > 1:
        ramp = np.linspace(-1, 1, length)
        steps = model.rest(ramp)
        signals = signals - np.outer(signals @ steps / (steps @ steps), ramp)
    if period == samples:
        return signals.reshape(len(signals), periods, samples)
    pieces = []
    for x in signals:
        mean = model.fit(x)
        pieces.append(mean + model.sums(x - model.signal(mean)) / period)
    return np.fft.irfft(pieces, samples, norm="forward")


def _polish(x: np.ndarray, period: float) -> tuple[float, float, float]:
    """Gauss-Newton on the period: its value, its standard error, and the share not repeated."""
    time = np.arange(len(x)) - len(x) / 2
    for _ in range(_MOST_STEPS):
        model = Repetition(period, len(x))
        coefficients, drift = model.fit(x), model.rest(time)
        rest = x - model.signal(coefficients)
        rest -= drift * (drift @ rest) / (drift @ drift)
        noise, power = rest @ rest / max(len(x) - period, 1), np.abs(coefficients) ** 2
        clear = power >= min(_CLEAR * noise / len(x), power[1:].max() / 4)
        slope = model.signal(-2j * np.pi / period**2 * model.bins * coefficients * clear)
        column = model.rest(time * slope)
        column -= drift * (drift @ column) / (drift @ drift)
        weight = column @ column + np.finfo(float).tiny
        step, stderr = column @ rest / weight, np.sqrt(noise / weight)
        period = max(period + np.clip(step, -0.02 * period, 0.02 * period), _SHORTEST)
        if abs(step) <= 0.01 * stderr + 1e-14 * period:
            break
    return float(period), float(stderr), float(noise / x.var())


def refine_period(x: np.ndarray, guess: float) -> float | None:
    """The period near `guess`, or None if `x` does not repeat there.

    The guess, or a whole number, is kept where the record cannot tell it from the best value.
    """
    period, length = guess, 0
    while length < len(x):  # a long record needs a close guess, which its beginning gives
        length = max(8 * length, int(3 * guess), 256)
        period, stderr, unrepeated = _polish(x[:length] - x.mean(), period)
        if not unrepeated < _REPEATS:
            return None
    slack = 4 * stderr + 1e-12 * period
    return next(float(p) for p in (round(period), guess, period) if abs(p - period) <= slack)


def _differences(x: np.ndarray) -> tuple[np.ndarray, int, float]:
    """How much `x` differs from itself at each lag, from 0 to 2, on a grid finer than the samples.

    Also the grid's points per sample, and the error of a parabola through three of them.
    """
    from scipy.fft import next_fast_len

    size, finer = next_fast_len(2 * len(x), True), int(np.clip(_MOST_LAGS // len(x), 2, 16))
    window = np.sin(np.pi * (np.arange(len(x)) + 0.5) / len(x)) ** 2
    plain, once, twice = (np.fft.rfft(window * x**n, size) for n in range(3))
    power, lags = np.abs(once) ** 2, int(0.7 * len(x) * finer)
    product = np.fft.irfft(power, size * finer)[:lags]
    squares = np.fft.irfft((twice * plain.conj()).real, size * finer)[:lags]
    step = 2 * np.pi / (size * finer) * np.arange(len(power))
    error = 0.1 * power @ step**4 / power.sum()
    return 1 - product / np.maximum(squares, 1e-9 * squares[0]), finer, error + 1e-6


def find_period(x: np.ndarray) -> float | None:
    """The shortest period of `x`, or None if it holds less than about one and a half."""
    from scipy.ndimage import label, minimum_position

    difference, finer, error = _differences(x - x.mean())
    regions, count = label(difference < 0.8)
    dips = np.array(minimum_position(difference, regions, range(2, count + 1)), int).ravel()
    dips = dips[dips < len(difference) - 1]
    if not len(dips):
        return None
    before, at, after = (difference[dips + i] for i in (-1, 0, 1))
    shift = (before - after) / (2 * np.maximum(before - 2 * at + after, 1e-300))
    lags, depth = (dips + shift) / finer, np.abs(at - (before - after) * shift / 4)

    # A narrow band nearly repeats at its carrier's period, but not at all multiples of that.
    def mean_depth(lag: float) -> float:
        multiples = lag * np.arange(1, lags[-1] / lag + 0.01)
        return depth[np.searchsorted((lags[1:] + lags[:-1]) / 2, multiples)].mean()

    candidates = lags[(depth < _REPEATS) & (lags > _SHORTEST - 0.01)]
    if not len(candidates):
        return None
    scores = np.array([mean_depth(lag) for lag in candidates])
    return refine_period(x, candidates[np.argmax(scores <= 1.5 * scores.min() + error)])
