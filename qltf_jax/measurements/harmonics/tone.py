"""The harmonics of a steady tone, by least squares beside a polynomial drift.

Time is counted in samples here, and frequency in cycles per sample. A long record is fitted in
blocks, each with its own frequency and phase, so the generator's clock may wander.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from qltf_jax.core.errors import warn
from qltf_jax.measurements.harmonics.drive import rise, strongest_frequency
from qltf_jax.measurements.harmonics.readings import Readings

FEWEST_CYCLES = 1.5
_BLOCK, _BLOCK_CYCLES, _CHUNK = 2**17, 32, 2**13
_TAPER = 0.125  # of a block at each end: keeps hum and unfitted harmonics from leaking
_MANY_CYCLES, _MOST_FITTED = 100, 40  # with fewer cycles, unwanted harmonics are fitted too
_SAME_TONE = 1e-3


class _Block:
    """The weighted fit of `fitted` harmonics and a drift to the rows of `signals`.

    With `moving`, the harmonics of signal 0 from an earlier fit, a last column is that signal's
    derivative by the frequency, and its coefficient is a step of Gauss-Newton.
    """

    def __init__(
        self, signals: np.ndarray, frequency: float, fitted: int, moving: np.ndarray | None = None
    ) -> None:
        self.signals, self.frequency, self.fitted, self._moving = signals, frequency, fitted, moving
        self.size = size = signals.shape[1]
        self.weight = rise((size / 2 - np.abs(np.arange(size) - (size - 1) / 2)) / (_TAPER * size))
        sums = [
            ((columns.T * self.weight[rows]) @ np.c_[columns, signals[:, rows].T])
            for rows, columns in self._columns()
        ]
        normal, moments = np.split(np.sum(sums, 0), [-len(signals)], axis=1)
        self._inverse = np.linalg.pinv(normal, 1e-13, hermitian=True)
        self.coefficients = self._inverse @ moments
        self.amplitude = (
            self.coefficients[: 2 * fitted : 2] - 1j * self.coefficients[1 : 2 * fitted : 2]
        ).T

    def _columns(self) -> Iterator[tuple[slice, np.ndarray]]:
        k = np.arange(1, self.fitted + 1)
        cycles = self.frequency * self.size  # far below many of them, the taper stops a drift
        degree = int(np.clip(cycles / 1.4, 1, 8 if cycles < 10 * _MANY_CYCLES else 2))
        turns = 2j * np.pi * self.frequency * k
        first = np.exp(np.outer(np.arange(min(_CHUNK, self.size)), turns))
        for start in range(0, self.size, _CHUNK):
            t = np.arange(start, min(start + _CHUNK, self.size)) - (self.size - 1) / 2
            waves = first[: len(t)] * np.exp(turns * t[0])
            columns = [
                waves.view(float),
                np.polynomial.legendre.legvander(2 * t / self.size, degree),
            ]
            if self._moving is not None:
                slope = (waves @ (2j * np.pi * k * self._moving / abs(self._moving[0]))).real
                columns.append((slope * t / self.size)[:, None])
            yield slice(start, start + len(t)), np.hstack(columns)

    def residual(self) -> np.ndarray:
        fit = [columns @ self.coefficients for _, columns in self._columns()]
        return self.signals - np.concatenate(fit).T

    def noise(self, residual: np.ndarray, count: int) -> np.ndarray:
        """The variance of each amplitude, from the residual's spectrum around its own frequency."""
        power = np.abs(np.fft.rfft(self.weight * residual)) ** 2 / np.sum(self.weight**2)
        cycles, spread = self.frequency * self.size, np.sum(self.weight**2) / self.weight.sum()
        reach = np.clip(cycles / 2, 12, 100)
        variance = np.diag(self._inverse)[: 2 * count].reshape(-1, 2).sum(1) * spread
        density = np.empty((len(power), count))
        for k in range(count):
            centre = (k + 1) * cycles
            low = max(centre - reach, min(cycles / 2, centre - 1))  # above the drift
            bins = np.arange(
                np.ceil(low), min(centre + reach, power.shape[1] - 1) + 1e-9, dtype=int
            )
            # Each fitted harmonic has taken the noise out of about one bin.
            taken = np.sum(
                np.abs(cycles * np.arange(1, self.fitted + 1) - bins.mean()) <= len(bins) / 2
            )
            near = power[:, bins]
            near = np.minimum(near, 12 * np.quantile(near, 0.7, axis=1, keepdims=True))  # hum
            density[:, k] = near.sum(1) / max(len(bins) - taken / spread, 1)
        return density * variance


def _below_nyquist(frequency: float, size: int) -> int:
    return int((0.5 - 1 / size) / frequency)


def _fitted(frequency: float, size: int, count: int) -> int:
    wanted = count if frequency * size > _MANY_CYCLES else max(count, _MOST_FITTED)
    return max(min(wanted, _below_nyquist(frequency, size)), 1)


def _refined(u: np.ndarray, frequency: float, fitted: int) -> float:
    """The frequency of least squares, from a guess that is within a fraction of a cycle."""
    amplitude = _Block(u[None], frequency, fitted).amplitude[0]
    for _ in range(12):
        block = _Block(u[None], frequency, fitted, amplitude)
        amplitude = block.amplitude[0]
        step = np.clip(block.coefficients[-1, 0] / abs(amplitude[0]), -0.25, 0.25)
        frequency = float(np.clip(frequency + step / len(u), 0.5 / len(u), 0.5))
        if abs(step) < (1e-5 if frequency * len(u) < _MANY_CYCLES else 3e-3):
            break
    return frequency


def _blocks(u: np.ndarray) -> list[slice]:
    size = _BLOCK
    while size < len(u) and strongest_frequency(u[:size].astype(float)) * size < _BLOCK_CYCLES:
        size *= 2
    edges = np.linspace(0, len(u), max(len(u) // size, 1) + 1).astype(int)
    return [slice(*pair) for pair in pairwise(edges.tolist())]


def _dominates(u: np.ndarray, frequency: float, ratio: float) -> bool:
    """Whether a tone has over `ratio` times the power of all else but the drift."""
    block = _Block(u[None], frequency, 1)
    return abs(block.amplitude[0, 0]) ** 2 / 2 > ratio * np.mean(block.residual() ** 2)


def tone_frequency(u: np.ndarray) -> float | None:
    """The frequency of the tone that makes up most of `u` at both of its ends, else None."""
    blocks, found = _blocks(u), []
    for part in blocks[:1] + blocks[1:][-1:]:
        x = u[part].astype(float)
        frequency = strongest_frequency(x)
        if not _dominates(x, frequency, 0.2):  # the guess is rough, but a sweep is far below this
            return None
        found.append(_refined(x, frequency, 1))
        if not _dominates(x, found[-1], 1.5):
            return None
    return found[0] if abs(found[-1] / found[0] - 1) < _SAME_TONE else None


def read_tone(signals: Sequence[np.ndarray], count: int) -> Readings:
    """The harmonics of `signals`, of which the first is the drive."""
    parts = []
    messages: dict[str, str] = {}
    for part in _blocks(signals[0]):
        x = np.array([signal[part] for signal in signals], float)
        if not np.ptp(x[0]):
            raise ValueError(
                "u's tone stops and starts again; cut the record to where it is steady"
            )
        frequency = _refined(x[0], strongest_frequency(x[0]), 1)
        if (fitted := _fitted(frequency, x.shape[1], 1)) > 1:
            frequency = _refined(x[0], frequency, fitted)
        block = _Block(x, frequency, _fitted(frequency, x.shape[1], count))
        residual, seen = block.residual(), min(count, block.fitted)
        amplitude, noise = (
            np.full((len(x), count, 1), np.nan + 0j),
            np.full((len(x), count, 1), np.nan),
        )
        amplitude[:, :seen, 0], noise[:, :seen, 0] = (
            block.amplitude[:, :seen],
            block.noise(residual, seen),
        )
        parts.append(Readings(np.array([frequency]), amplitude, noise, 0 * noise).against_drive())
        messages |= _unsteadiness(block, residual, first=not part.start)
    for message in messages.values():
        warn(message)
    frequency, amplitude, noise, overlap = (
        np.mean(values, 0) for values in zip(*parts, strict=True)
    )
    if len(parts) > 1:  # slow changes show between the blocks
        scatter = np.var([part.amplitude for part in parts], axis=0, ddof=1)
        noise = np.where(scatter > 4 * noise, scatter, noise) / len(parts)
        levels = [abs(part.amplitude[0, 0, 0]) for part in parts]
        if np.ptp(levels) > 0.1 * max(levels):
            warn(
                f"the tone's level runs from {min(levels):.3g} to {max(levels):.3g}, and the "
                "result is a mean; cut the record to one level"
            )
    return Readings(frequency, amplitude, noise, overlap)


def _unsteadiness(block: _Block, residual: np.ndarray, first: bool) -> dict[str, str]:
    """Warnings, by their kind, of a drive that is not one steady tone and of a transient."""
    messages, tone = {}, np.abs(block.amplitude[:, 0]) ** 2 / 2
    power = (
        2
        * np.abs(np.fft.rfft(block.weight * residual[0])) ** 2
        / (block.size * np.sum(block.weight**2))
    )
    multiple = np.arange(len(power)) / (block.frequency * block.size)
    beside = (multiple > 0.5) & (np.abs(multiple - np.maximum(np.round(multiple), 2)) > 0.1)
    lines = power[beside & (power > 20 * np.median(power))].sum() / tone[0]
    if lines > 2e-3:
        messages["drive"] = (
            f"u is not one steady tone: other lines, or changes of its level or frequency, amount "
            f"to {np.sqrt(lines):.0%} of it; cut the record to where it is steady"
        )
    quarters = [np.mean(part**2, 1) for part in np.array_split(residual[1:], 4, axis=1)]
    if first and ((quarters[0] > 10 * quarters[2]) & (quarters[0] > 1e-5 * tone[1:])).any():
        messages["transient"] = (
            "y has not settled at the start of the record; cut off its transient"
        )
    return messages
