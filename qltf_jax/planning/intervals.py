"""Sets of frequencies as sorted, disjoint intervals: arrays of shape (count, 2)."""

import numpy as np

from qltf_jax.core.errors import TooLarge

_MOST_SUMS = 5e7


def merge(intervals: np.ndarray, gap: float = 0) -> np.ndarray:
    """The union, joining intervals that are at most `gap` apart."""
    if not len(intervals):
        return intervals
    low, high = intervals[np.argsort(intervals[:, 0], kind="stable")].T
    high = np.maximum.accumulate(high)
    breaks = np.flatnonzero(low[1:] - high[:-1] > gap)
    return np.stack([low[np.r_[0, breaks + 1]], high[np.r_[breaks, -1]]], axis=1)


def runs(values: np.ndarray, gap: float = 1) -> np.ndarray:
    """Sorted values as intervals, split where neighbours are more than `gap` apart."""
    breaks = np.flatnonzero(np.diff(values) > gap)
    return np.stack([values[np.r_[0, breaks + 1]], values[np.r_[breaks, -1]]], axis=1)


def add(first: np.ndarray, second: np.ndarray, gap: float = 0) -> np.ndarray:
    """Every sum of a point of `first` and a point of `second`."""
    if len(first) * len(second) > _MOST_SUMS:
        remedy = "Lower the order, or use fewer bands."
        raise TooLarge("too many sums of bands", len(first) * len(second), _MOST_SUMS, remedy)
    return merge((first[:, None] + second[None]).reshape(-1, 2), gap)


def sums(bands: np.ndarray, order: int, gap: float = 0) -> np.ndarray:
    """Every sum of `order` points of `bands`; Proposition 6.1, for any number of bands."""
    total = bands
    for _ in range(order - 1):
        total = add(total, bands, gap)
    return total


def mirror(intervals: np.ndarray, gap: float = 0) -> np.ndarray:
    """The set together with its negative."""
    return merge(np.concatenate([-intervals[:, ::-1], intervals]), gap)


def contains(intervals: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Which of `values` lie in the set."""
    if not len(intervals):
        return np.zeros(len(values), bool)
    index = np.searchsorted(intervals[:, 0], values, side="right") - 1
    return (index >= 0) & (values <= intervals[index, 1])


def ranges(start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All of ``arange(start[i], stop[i])`` joined: each element's i, and the elements."""
    counts = np.maximum(stop - start, 0)
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (start - np.cumsum(counts) + counts)[owner]
