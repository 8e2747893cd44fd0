"""Which pairs of lines multiply into which line, and tables that sum them without a scatter."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from qltf_jax.planning import costs, intervals
from qltf_jax.planning.lattice import nearest

Triples = tuple[np.ndarray, np.ndarray, np.ndarray]
Parts = tuple[int, int, int]  # of a `PairTable`'s arrays: the one to make, and its two factors


def all_pairs(first: np.ndarray, second: np.ndarray, sums: np.ndarray, slack: float) -> Triples:
    """Positions (k, i, j) of all ``first[i] + second[j] = sums[k] >= 0``; all are sorted."""
    start = np.searchsorted(second, -first - slack)
    i, j = intervals.ranges(start, np.full(len(first), len(second)))
    k = nearest(sums, total := first[i] + second[j])
    wanted = slice(None) if slack else sums[k] == total
    return k[wanted], i[wanted], j[wanted]


class SomePairs:
    """The same for a few wanted integer sums, at a cost set by the pairs found.

    The sets are walked as runs with gaps up to `gap`. `size` bounds the number of pairs, and is
    known before any is listed; it is infinite if even counting would exceed `limit`.
    """

    def __init__(
        self, first: np.ndarray, second: np.ndarray, sums: np.ndarray, gap: int, limit: float
    ) -> None:
        self.first, self.second, self.sums = first, second, sums
        self.size = np.inf
        a, b = self._runs(first, second, gap), self._runs(second, first, gap)
        if len(a) * len(b) > limit:
            return
        low, high = (a[:, None] + b[None]).reshape(-1, 2).T
        start, stop = np.searchsorted(sums, low), np.searchsorted(sums, high, side="right")
        if (stop - start).sum() > limit:
            return
        pair, self.k = intervals.ranges(start, stop)
        a, b, total = a[pair // max(len(b), 1)], b[pair % max(len(b), 1)], sums[self.k]
        self.start = np.searchsorted(first, np.maximum(a[:, 0], total - b[:, 1]))
        self.stop = np.searchsorted(first, np.minimum(a[:, 1], total - b[:, 0]), side="right")
        self.size = float(np.maximum(self.stop - self.start, 0).sum())

    def _runs(self, keys: np.ndarray, other: np.ndarray, gap: int) -> np.ndarray:
        start = np.searchsorted(keys, self.sums[0] - other[-1])
        stop = np.searchsorted(keys, self.sums[-1] - other[0], side="right")
        return intervals.runs(keys[start:stop], gap) if stop > start else np.zeros((0, 2), int)

    def list(self) -> Triples:
        owner, i = intervals.ranges(self.start, self.stop)
        k = self.k[owner]
        rest = self.sums[k] - self.first[i]
        j = np.searchsorted(self.second, rest)
        found = self.second[j] == rest
        return k[found], i[found], j[found]


class Schedule(NamedTuple):
    """Pairs in steps of fixed shape; each step adds `depth` products to each row of a group.

    In `PairTable.blocks` the codes have shapes (steps, n) and (steps, 2 n - 1) instead, and a step
    adds ``first[d] * second[g - d + n - 1]`` to row g of its group, for every d and g below n.
    """

    first: np.ndarray  # (steps, depth, rows of a group) codes of one factor
    second: np.ndarray  # the same for the other
    bounds: np.ndarray  # (orders, groups, 2) the range of steps that each group takes
    place: np.ndarray  # (orders, rows) where each row lies among the groups


class Places(NamedTuple):
    """Integers that step by one between neighbouring lines or tiles, as their keys do."""

    made: tuple[np.ndarray, ...]  # per order, for each row of the product but row 0
    left: np.ndarray  # for each code of the left factor; the orders lie far apart


@dataclass(frozen=True, eq=False)
class PairTable:
    """For each of some orders, the terms ``product[k] += left[i] * right[j]``.

    A term is a column (k, i, j) of codes: twice the row, plus one for a conjugate. Row 0 of each
    array is zero and pads the steps. The three play symmetric parts, so one table also serves
    the transposes that reverse-mode differentiation needs.
    """

    terms: tuple[np.ndarray, ...]  # per order, (3, pairs) int32
    rows: tuple[int, int, int]
    places: Places | None = None

    def longest(self, part: int) -> int:
        """The most terms that any row of array `part` has in one order."""
        return max(int(np.bincount(terms[part] >> 1).max(initial=1)) for terms in self.terms)

    def padded_size(self, parts: Parts) -> int:
        """The pairs in `padded`."""
        return len(self.terms) * self.rows[parts[0]] * self.longest(parts[0])

    def padded(self, parts: Parts) -> np.ndarray:
        """The codes of both factors, (2, orders, rows, longest), for making array ``parts[0]``."""
        made = parts[0]
        factors = np.zeros((2, len(self.terms), self.rows[made], self.longest(made)), np.int32)
        for n, terms in enumerate(self.terms):
            row, rank, codes = _by_row(terms, parts)
            factors[:, n, row, rank] = codes
        return factors

    def schedule(self, parts: Parts, length: float, overhead: float) -> Schedule:
        """Steps that make array ``parts[0]`` from the two others, a group of rows at a time.

        Rows with similar numbers of terms share a group, which keeps the padding small; groups of
        one row stay in their own order. A row's term costs `length`, and a step `overhead` more.
        """
        made, rows = parts[0], self.rows[parts[0]]
        counts = np.array([np.bincount(t[made] >> 1, minlength=rows) for t in self.terms])
        group, depth = _step_shape(-np.sort(-counts, axis=1), length, overhead)
        counts = np.pad(counts, ((0, 0), (0, -rows % group)))
        ranking = np.argsort(-counts * (group > 1), axis=1, kind="stable")
        place = np.argsort(ranking, axis=1)
        longest = np.take_along_axis(counts, ranking[:, ::group], axis=1)
        steps = -(-longest // depth)
        stop = np.cumsum(steps).reshape(steps.shape)
        start = stop - steps
        factors = np.zeros((2, max(int(stop[-1, -1]), 1) * depth * group), np.int32)
        for n, terms in enumerate(self.terms):
            row, rank, codes = _by_row(terms, parts)
            first_slot = start[n, place[n] // group] * depth * group + place[n] % group
            factors[:, first_slot[row] + rank * group] = codes
        first, second = factors.reshape(2, -1, depth, group)
        bounds = np.stack([start, stop], axis=-1).astype(np.int32)
        return Schedule(first, second, bounds, place[:, :rows].astype(np.int32))

    @cached_property
    def blocks(self) -> Schedule | None:
        """Steps that make the product as dense convolutions, if the rows lie close enough."""
        if self.places is None:
            return None
        size, pairs = costs.BLOCK, sum(terms.shape[1] for terms in self.terms)
        groups = [np.unique(x // size, return_inverse=True) for x in self.places.made]
        count = 1 + max(len(names) for names, _ in groups)  # the last has no steps, for row 0
        if not costs.blocks_pay(count - 1, size * (self.rows[0] - 1)):
            return None
        names, block = np.unique(self.places.left // size, return_inverse=True)
        place = np.full((len(self.terms), self.rows[0]), (count - 1) * size, np.int32)
        for rows, made, (_, group) in zip(place, self.places.made, groups, strict=True):
            rows[1 : len(made) + 1] = group * size + made % size
        slot, counts, firsts, seconds = self.places.left % size, [], [], []
        for rows, (k, i, j) in zip(place, self.terms, strict=True):
            group, lane = (x[k >> 1] for x in np.divmod(rows, size))
            cell, used = group * len(names) + block[i], np.zeros((count, len(names)), bool)
            used.ravel()[cell] = True
            step, d = (np.cumsum(used) - 1)[cell], slot[i]
            counts.append(used.sum(1))
            if not costs.blocks_pay(np.sum(counts), pairs):
                return None
            firsts.append(np.zeros((used.sum(), size), np.int32))
            seconds.append(np.zeros((used.sum(), 2 * size - 1), np.int32))
            firsts[-1][step, d], seconds[-1][step, lane - d + size - 1] = i, j
        stop = np.cumsum(counts).reshape(-1, count)
        bounds = np.stack([stop - counts, stop], axis=-1).astype(np.int32)
        return (
            Schedule(np.concatenate(firsts), np.concatenate(seconds), bounds, place)
            if pairs
            else None
        )


def _by_row(terms: np.ndarray, parts: Parts) -> Triples:
    """Each term's row in array ``parts[0]``, its rank in that row, and its (2, terms) factors."""
    made, *factors = terms[:, np.argsort(terms[parts[0]] >> 1, kind="stable")][list(parts)]
    row, counts = made >> 1, np.bincount(made >> 1)
    rank = np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
    return row, rank, np.array(factors) ^ (made & 1)


def _step_shape(counts: np.ndarray, length: float, overhead: float) -> tuple[int, int]:
    """The cheapest rows and terms per step, for (orders, rows) `counts` in descending order.

    Large steps save overhead but pad more, and deep ones take longer to compile.
    """
    rows = counts.shape[1]

    def cost(shape: tuple[int, int]) -> float:
        group, depth = shape
        steps, size = -(-counts[:, ::group] // depth), group * length
        per_group = 2 * overhead + (1 + (group > 1)) * size
        compiling = 2 * overhead * depth
        return steps.size * per_group + steps.sum() * (overhead + (depth + 0.5) * size) + compiling

    groups = {1, *(-(-rows // parts) for parts in (1, 2, 3, 4, 6)), *(2 ** np.arange(20)).tolist()}
    fitting = [g for g in sorted(groups) if g == 1 or (g <= rows and g * length <= 4 * overhead)]
    return min(product(fitting[-12:] + fitting[:1], (1, 2, 3, 4, 6)), key=cost)
