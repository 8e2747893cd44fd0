"""The keys that each order reaches: Proposition 6.3, without its (2K)^n vector."""

from collections.abc import Iterator

import numpy as np

from qltf_jax.core import memory
from qltf_jax.core.errors import TooLarge
from qltf_jax.planning import intervals
from qltf_jax.planning.lattice import TOLERANCE, cluster

MOST_LINES = 3e7
_MOST_SUMS = 2e7
REMEDY = "Lower the order, use fewer tones, or put the tones on a common grid."


def mirrored(keys: np.ndarray) -> np.ndarray:
    """Sorted keys >= 0 with their negatives added."""
    return np.concatenate([-keys[np.searchsorted(keys, 0, "right") :][::-1], keys])


def signed(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `mirrored` keys, and each one's code.

    A code is twice the position in `keys`, plus one where the value there is to be conjugated.
    """
    both, codes = mirrored(keys), np.arange(0, 2 * len(keys), 2)
    return both, np.concatenate([codes[::-1][: len(both) - len(keys)] + 1, codes])


def _refuse_above(limit: float, size: float, what: str, order: int) -> None:
    if size > limit:
        raise TooLarge(f"too many {what} at order {order}", size, limit, REMEDY)


def _add_integers(first: np.ndarray, second: np.ndarray, order: int) -> np.ndarray:
    """The sumset of two symmetric sets of integers, all as runs."""
    low, span = first[0, 0] + second[0, 0], 2 * (first[-1, 1] + second[-1, 1]) + 1
    count = len(first) * len(second)
    if count <= 2 * span or span > MOST_LINES:
        _refuse_above(_MOST_SUMS, count, "sums of tones", order)
        return intervals.add(first, second, gap=1)
    size = 1 << int(span).bit_length()
    product = np.ones(size // 2 + 1, complex)
    for part in (first, second):
        present = np.zeros(size)
        present[intervals.ranges(part[:, 0], part[:, 1] + 1)[1] - part[0, 0]] = 1
        product *= np.fft.rfft(present)
    return intervals.runs(np.flatnonzero(np.fft.irfft(product, size) > 0.5) + low)


def _integer_keys(tones: np.ndarray, order: int) -> Iterator[np.ndarray]:
    step = reached = intervals.runs(mirrored(tones))
    total = len(tones)
    for n in range(2, order + 1):
        reached = _add_integers(reached, step, n)
        start, stop = np.maximum(reached[:, 0], 0), reached[:, 1] + 1
        count = int(np.maximum(stop - start, 0).sum())
        total += count
        _refuse_above(MOST_LINES, total + (order - n) * count, "lines", order)
        memory.require(32.0 * (order - n + 1) * count, f"the lines up to order {order}", REMEDY)
        yield intervals.ranges(start, stop)[1]


def _add_reals(first: np.ndarray, signed_second: np.ndarray, slack: float) -> np.ndarray:
    sums = np.abs(first[:, None] + signed_second).ravel()
    sums[sums <= slack] = 0
    return sums[cluster(sums.astype(float), slack)[0]]


def sumset(first: np.ndarray, second: np.ndarray, order: int) -> np.ndarray:
    """The keys >= 0 of all sums and differences of two sorted sets, which make up `order`."""
    if first.dtype.kind == "i":
        a, b = (intervals.runs(mirrored(x)) for x in (first, second))
        reached = _add_integers(a, b, order)
        return intervals.ranges(np.maximum(reached[:, 0], 0), reached[:, 1] + 1)[1]
    _refuse_above(_MOST_SUMS, 2 * len(first) * len(second), "sums of tones", order)
    return _add_reals(first, mirrored(second), TOLERANCE * (first[-1] + second[-1]))


def _real_keys(tones: np.ndarray, order: int) -> Iterator[np.ndarray]:
    # Extended precision keeps a small difference of large tones accurate.
    step, reached = mirrored(tones).astype(np.longdouble), tones.astype(np.longdouble)

    def extend(keys: np.ndarray, n: int) -> np.ndarray:
        return _add_reals(keys, step, n * TOLERANCE * tones[-1])

    for n in range(2, order + 1):
        _refuse_above(_MOST_SUMS, len(reached) * len(step), "sums of tones", n)
        if n < order and len(reached) * len(step) > 10**6:
            # A part of this order can already show that the next one will not fit.
            part = extend(reached[: 10**6 // len(step)], n)
            _refuse_above(_MOST_SUMS, len(part) * len(step), "sums of tones", n + 1)
        reached = extend(reached, n)
        yield reached.astype(float)


def reach(tones: np.ndarray, order: int) -> list[np.ndarray]:
    """For orders 1..`order`, the sorted keys >= 0 of all sums of that many signed `tones`."""
    higher = _integer_keys if tones.dtype.kind == "i" else _real_keys
    return [tones, *higher(tones, order)]
