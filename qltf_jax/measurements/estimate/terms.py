"""The unknowns of an estimate: which terms reach which line, and how levels separate them.

Scale the input by a and rotate its positive lines by phi. A product of n lines, q more of them
positive than negative, is then multiplied by ``a^n exp(j q phi)``. So each line of the output is
a sum of terms (n, q), and Y_n is the sum over the net counts q. Where the rotations cannot tell
two counts apart, they are one term: with signs alone, each order is.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from qltf_jax.measurements.estimate.waveform import Placement, Waveform

HIGHEST_ORDER = 30  # beyond it, no set of levels separates the orders in float64


@dataclass(frozen=True, eq=False)
class Terms:
    """Terms by order and net count. Order 0 is the output's offset."""

    order: np.ndarray  # (terms,)
    count: np.ndarray  # (terms,)
    reach: np.ndarray  # (terms, all bins), bool

    def __getitem__(self, chosen: np.ndarray) -> "Terms":
        return Terms(self.order[chosen], self.count[chosen], self.reach[chosen])

    def factors(self, level: np.ndarray) -> np.ndarray:
        """What each level multiplies each term by; shape (records, terms)."""
        level = level[:, None]
        return np.abs(level) ** self.order * np.exp(1j * self.count * np.angle(level))

    @cached_property
    def groups(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The (terms, bins) of each set of lines that the same terms reach. Bin 0 stands alone."""
        keys = np.packbits(np.vstack([self.reach, np.arange(self.reach.shape[1]) == 0]), axis=0)
        ranked = np.lexsort(keys)
        starts = np.flatnonzero(np.diff(keys[:, ranked]).any(0)) + 1
        pairs = ((np.flatnonzero(self.reach[:, b[0]]), b) for b in np.split(ranked, starts))
        return [(terms, bins) for terms, bins in pairs if len(terms)]

    def extended(self) -> "Terms":
        """These terms, and for each net count the next order, which reaches the same lines."""
        last = [self.order[self.count == q].max() for q in self.count] == self.order
        return Terms(
            np.r_[self.order, self.order[last] + 2],
            np.r_[self.count, self.count[last]],
            np.concatenate([self.reach, self.reach[last]]),
        )

    def condition(self, waveform: Waveform, placement: Placement) -> float:
        """The condition number for separating the terms; infinite if the levels cannot.

        They cannot if moving each by its resolution could make the system singular.
        """
        level, resolution = placement.level, waveform.resolution(placement)
        if len(self.order) > len(level):
            return np.inf
        matrix = _unit_columns(self.factors(level))[0]
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        weakest = matrix * right[-1].conj()
        slope = np.abs(weakest @ self.order)
        if not waveform.turns:
            slope += np.abs(weakest @ self.count)
        margin = np.abs(left[:, -1]) @ (slope * resolution) + 1e-13 * values[0]
        return values[0] / values[-1] if values[-1] > margin else np.inf

    def solve(self, level: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Each term at level 1, shape (terms, all bins), from `Y` of shape (records, all bins)."""
        factors, values = self.factors(level), np.zeros(self.reach.shape, complex)
        for terms, bins in self.groups:
            values[np.ix_(terms, bins)] = inverse(factors[:, terms]) @ Y[:, bins]
        return values


def _unit_columns(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scale = np.linalg.norm(matrix, axis=0)
    return matrix / scale, scale


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The least-squares inverse, by the SVD of the matrix with its columns scaled to length 1."""
    scaled, scale = _unit_columns(matrix)
    return np.linalg.pinv(scaled, rcond=1e-14) / scale[:, None]


def span(matrix: np.ndarray, beside: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what the columns of `matrix` add to the orthonormal `beside`."""
    scaled = _unit_columns(matrix)[0]
    left, values, _ = np.linalg.svd(scaled - beside @ (beside.conj().T @ scaled), False)
    return left[:, values > 1e-10]


def _room(waveform: Waveform, order: int) -> int:
    """A DFT length that folds products of the input just as the system does."""
    from scipy.fft import next_fast_len

    if waveform.discrete:
        return waveform.samples
    return next_fast_len(max(2 * order * int(waveform.bins[-1]), waveform.samples) + 1, True)


@lru_cache(2)  # the channels of a measurement share its waveform
def find_terms(waveform: Waveform, order: int, with_offset: bool) -> Terms:
    """The terms up to `order`, and the bins that each reaches by Proposition 6.3."""
    classes, count = waveform.turns or 2 * order + 2, waveform.samples // 2 + 1
    reached: np.ndarray = np.zeros((classes, _room(waveform, order)))
    reached[1, waveform.bins] = reached[-1, -waveform.bins] = 1
    step = np.fft.rfft2(reached)
    found = [(0, 0, np.arange(count) == 0)] if with_offset else []
    for n in range(1, order + 1):
        if n > 1:
            reached = np.fft.irfft2(np.fft.rfft2(reached) * step, reached.shape) > 0.5
        seen = reached[:, :count] > 0
        if not waveform.discrete and waveform.samples % 2 == 0:
            seen[:, -1] = False  # samples show only the cosine part of a line at Nyquist
        if waveform.hits:  # elsewhere its input is lost in noise, but still passes through G_1
            seen &= np.isin(np.arange(count), waveform.bins)
        for q in np.flatnonzero(seen.any(1)):
            found.append((n, int(q if 2 * q <= classes else q - classes), seen[q]))
    return Terms(*map(np.array, zip(*found, strict=True)))


@lru_cache(2)
def input_powers(waveform: Waveform, order: int) -> tuple[np.ndarray, np.ndarray]:
    """U_n, (47), for n = 1..order, and its variance from input noise; each (order, all bins)."""
    room, count = _room(waveform, order), waveform.samples // 2 + 1
    powers = np.fft.fft(waveform.signal(samples=room) ** np.arange(order + 1)[:, None]) / room
    # A change dU of the input changes U_n by n U_(n-1) * dU, a convolution.
    noise = np.zeros(room)
    noise[waveform.bins] = noise[-waveform.bins] = waveform.variance
    spread = np.fft.irfft(np.fft.rfft(np.abs(powers[:-1]) ** 2) * np.fft.rfft(noise), room)
    variance = np.arange(1, order + 1)[:, None] ** 2 * np.abs(spread)
    return waveform.samples * powers[1:, :count], variance[:, :count]
