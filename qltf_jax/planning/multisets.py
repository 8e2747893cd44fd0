"""The terms of the n-fold sum (32), as multisets of tones with multinomial weights.

Evenly spaced tones are taken in blocks. A multiset of blocks is then a small cube of terms, in
which whatever depends on fewer than n tones is computed once, and whose diagonals are lines.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qltf_jax.core.caches import bounded, per_object
from qltf_jax.core.errors import TooLarge
from qltf_jax.planning import intervals
from qltf_jax.planning.lattice import TOLERANCE, nearest
from qltf_jax.planning.layout import LineSets
from qltf_jax.planning.reach import REMEDY

_MOST_MULTISETS = 4e7


class Multisets(NamedTuple):
    """One order's terms."""

    tones: Any  # (block size, blocks) a code per signed tone; padding points past the last tone
    blocks: Any  # (order, multisets)
    weight: Any  # (multisets,)
    line: Any  # (diagonals, multisets); one past the last line where the sum is negative

    @property
    def nbytes(self) -> int:
        return sum(x.nbytes for x in self)


def block_size(sets: LineSets, order: int) -> int:
    tones = sets.keys[0]
    even = tones.dtype.kind == "i" and len(np.unique(np.diff(tones))) == 1
    if not even or order == 1:
        return 1
    largest = max(1, min(len(tones) // (2 * order), int(4096 ** (1 / order)), 16))
    return min(range(largest, largest // 2, -1), key=lambda size: -len(tones) % size)


@per_object
def count_terms(sets: LineSets, order: int) -> float:
    """About how many values of H_n the sum of this order needs; too many is an error."""
    size = block_size(sets, order)
    multisets = math.comb(2 * -(-sets.counts[0] // size) + order - 1, order)
    if multisets > _MOST_MULTISETS:
        what = f"too many terms in the n-fold sum at order {order}"
        raise TooLarge(what, multisets * size**order, _MOST_MULTISETS * size**order, REMEDY)
    return multisets * size**order / 2


def multiset_bytes(sets: LineSets, order: int) -> float:
    """About the memory that listing the terms of this order takes."""
    size = block_size(sets, order)
    return count_terms(sets, order) / size**order * (40 + 12 * order + 28 * order * (size - 1))


def _blocks(tones: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The codes of each block in ascending frequency, shape (blocks, size), and its first key."""
    count = len(tones)
    position = np.arange(-(-count // size) * size).reshape(-1, size)
    step = tones[1] - tones[0] if size > 1 else 0
    first = tones[position[:, 0]]
    mirrored = np.where(tones[position % count] == 0, count, position)  # zero counts once
    codes = np.r_[2 * np.minimum(mirrored, count)[::-1, ::-1] + 1, 2 * np.minimum(position, count)]
    return codes, np.r_[-(first + step * (size - 1))[::-1], first]


@bounded
def multisets(sets: LineSets, order: int) -> Multisets:
    count_terms(sets, order)
    tones, lines, size = sets.keys[0], sets.keys[order - 1], block_size(sets, order)
    codes, first = _blocks(tones, size)
    diagonals = np.arange(order * (size - 1) + 1) * (tones[1] - tones[0] if size > 1 else 0)
    slack = order * TOLERANCE * tones[-1] if tones.dtype.kind == "f" else 0

    blocks = np.arange(len(codes), dtype=np.int32)[None]
    total, weight, repeats = first, np.ones(len(codes)), np.ones(len(codes), np.int32)
    for n in range(2, order + 1):
        # Skip the blocks after which even the highest ones cannot make the sum non-negative.
        needed = -slack - diagonals[-1] - (order - n) * first[-1] - total
        start = np.maximum(blocks[-1], np.searchsorted(first, needed))
        parent, block = intervals.ranges(start, np.full(len(start), len(codes)))
        repeats = np.where(block == blocks[-1, parent], repeats[parent] + 1, 1)
        blocks = np.concatenate([blocks[:, parent], block[None].astype(np.int32)])
        total, weight = total[parent] + first[block], weight[parent] * n / repeats

    keys = diagonals[:, None] + total
    line = nearest(lines, keys)
    missing = keys < -slack if slack else lines[line] != keys
    line = np.where(missing, len(lines), line).astype(np.int32)
    return Multisets(codes.T.astype(np.int32), blocks, weight, line)
