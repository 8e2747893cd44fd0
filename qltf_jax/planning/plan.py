"""Index arrays for the recursion, padded so that one compiled loop serves many orders."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, combinations
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qltf_jax.core.caches import bounded
from qltf_jax.planning.layout import LineSets
from qltf_jax.planning.pairs import PairTable, Places
from qltf_jax.planning.reach import signed
from qltf_jax.planning.tiles import Tiling, lines_per_tile, locate, tile

_ORDER_PLACE = 2**40  # sets the orders apart in `Places.left`
Table: TypeAlias = Any  # integers: built with NumPy, and traced where they are used


class Indices(NamedTuple):
    """Where one level's tiles and an order's lines lie in each other; axis 0 is the order."""

    offset: Table  # (orders,) the first row of the order's tiles in the store
    split: Table  # (orders, tiles, width) the code of the line at each place of each tile
    own: Table  # (orders, the level's lines) their place in the flattened products of tiles
    spill: Table  # the same for the part that spills over from the next tile, if any
    # (orders, lines) each line's place among the level's lines, or -1. None for the first
    # level, which computes all lines.
    source: Table


class StageIndices(NamedTuple):
    """The arrays of one stage."""

    start: Table  # (orders,) where each order starts among the lines of all orders
    levels: tuple[Indices, ...]


@dataclass(frozen=True, eq=False)
class Level:
    """The static part of one level in one stage."""

    width: int
    every: PairTable  # all orders i + j = n
    powers: PairTable  # i = 1 only: enough for u^n = u * u^(n-1)
    orders: np.ndarray  # (rows of the store,) the order that each holds

    def table(self, powers: bool) -> PairTable:
        return self.powers if powers else self.every


@dataclass(frozen=True, eq=False)
class Stage:
    """Consecutive orders that share padded shapes. The last padded line is always zero."""

    orders: range
    lines: int
    levels: tuple[Level, ...]


def _stack(rows: Sequence[np.ndarray], fill: int, length: int | None = None) -> np.ndarray:
    length = max(1, *map(len, rows)) if length is None else length
    stacked = np.full((len(rows), length, *rows[0].shape[1:]), fill, np.int32)
    for target, row in zip(stacked, rows, strict=True):
        target[: len(row)] = row
    return stacked


def _find(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The position of each of `values` in the sorted `keys`, or -1."""
    if not len(keys):
        return np.full(values.shape, -1)
    if keys.dtype.kind == "i" and keys[-1] - keys[0] == len(keys) - 1:
        return np.where((keys[0] <= values) & (values <= keys[-1]), values - keys[0], -1)
    position = np.minimum(np.searchsorted(keys, values), len(keys) - 1)
    return np.where(keys[position] == values, position, -1)


class _Rows:
    """Gives a row of the store to each tile that a level multiplies, order after order.

    In the first level, a tile and its mirror image share a row. The finer levels keep them apart,
    so that they can follow the top edge of an input that ends below the plan's.
    """

    def __init__(self, sets: LineSets, tiling: Tiling, first: bool) -> None:
        self.width, self.sums, self.first = tiling.width, tiling.sums, first
        self.lines = [] if first else [k[at] for k, at in zip(sets.keys, tiling.lines, strict=True)]
        both, codes = zip(*map(signed, tiling.tiles), strict=True)
        held = tiling.tiles if first else both
        codes = codes if first else tuple(2 * np.arange(len(tiles)) for tiles in both)
        used = [np.zeros(len(tiles), bool) for tiles in held]
        for orders, (_, *positions) in tiling.pairs.items():
            for order, position in zip(orders, positions, strict=True):
                used[order - 1][codes[order - 1][position] >> 1] = True
        self.tiles = [tiles[mask] for tiles, mask in zip(held, used, strict=True)]
        counts = np.array([len(tiles) for tiles in self.tiles])
        self.offsets = (1 + np.cumsum(counts) - counts).astype(np.int32)
        self.orders = np.r_[0, np.repeat(1 + np.arange(len(counts)), counts)]
        self.orders = np.pad(self.orders, (0, max(1, counts.max()) - counts[-1]))
        self.codes = [
            (2 * (offset + np.cumsum(mask) - 1)[code >> 1] + (code & 1)).astype(np.int32)
            for offset, mask, code in zip(self.offsets, used, codes, strict=True)
        ]
        self.places = None
        if both[0].dtype.kind == "i" and both[-1][-1] < _ORDER_PLACE // 2:
            self.places = np.zeros(2 * len(self.orders), np.int64)
            for n, tiles in enumerate(both):
                kept = used[n][codes[n] >> 1]
                self.places[self.codes[n][kept]] = n * _ORDER_PLACE + tiles[-1] - tiles[kept]

    def _terms(self, tiling: Tiling, n: int, first_orders: range) -> np.ndarray:
        """The terms of order n whose left factor is of one of `first_orders`."""
        terms = [np.zeros((3, 0), np.int32)]
        for i in first_orders:
            j = n - i
            if found := tiling.pairs.get((min(i, j), max(i, j))):
                k, a, b = found if i <= j else (found[0], found[2], found[1])
                columns = [2 * k + 2, self.codes[i - 1][a], self.codes[j - 1][b]]
                terms.append(np.array(columns, np.int32))
        return np.concatenate(terms, axis=1)

    def level(self, tiling: Tiling, orders: range) -> Level:
        sums, rows = [self.sums[n - 1] for n in orders], len(self.orders)
        made, places = 1 + max(map(len, sums)), None
        if self.places is not None:
            places = Places(tuple(x.max(initial=0) - x for x in sums), self.places)
        # Left factors past order 1 are never read for powers: they all land on the same spare rows.
        few = rows - int(self.offsets[-1] - self.offsets[:2][-1])
        every = tuple(self._terms(tiling, n, range(1, n)) for n in orders)
        powers = tuple(self._terms(tiling, n, range(1, min(n, 2))) for n in orders)
        return Level(
            self.width,
            PairTable(every, (made, rows, rows), places),
            PairTable(powers, (made, few, rows), places),
            self.orders,
        )

    def _split(self, n: int, keys: np.ndarray, shift: int, zero: int) -> np.ndarray:
        size = lines_per_tile(self.width)
        offset = np.arange(-(size // 2), size // 2 + 1)
        wanted = self.tiles[n - 1][:, None] * size + (offset - shift)
        position = _find(keys, np.abs(wanted))
        codes = np.full((len(wanted), self.width), 2 * zero, np.int32)
        codes[:, offset] = np.where(position < 0, 2 * zero, 2 * position + (wanted < 0))
        return codes

    def _join(self, n: int, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centre, offset = locate(keys, self.width)
        side = np.sign(offset)

        def place(tiles: np.ndarray, offset: np.ndarray) -> np.ndarray:
            row = 1 + _find(self.sums[n - 1], tiles)
            return np.where(row > 0, (row + (offset < 0)) * self.width + offset, 0)

        spill = place(centre + side, offset - side * lines_per_tile(self.width))
        return place(centre, offset), np.where(side == 0, 0, spill)

    def indices(self, stage: Stage, sets: LineSets, shift: int) -> Indices:
        """For an input whose top key is `shift` below that of the plan."""
        keys = {n: sets.keys[n - 1] for n in stage.orders}
        shift, zero = (0 if self.first else shift), stage.lines - 1
        joined = (self._join(n, x if self.first else self.lines[n - 1]) for n, x in keys.items())
        length = stage.lines if self.first else None
        own, spill = (_stack(x, 0, length) for x in zip(*joined, strict=True))
        source = None
        if not self.first:
            found = [_find(self.lines[n - 1], x + n * shift) for n, x in keys.items()]
            source = _stack(found, -1, stage.lines)
        return Indices(
            self.offsets[stage.orders.start - 1 : stage.orders.stop - 1],
            _stack([self._split(n, x, n * shift, zero) for n, x in keys.items()], 2 * zero),
            own,
            None if self.width == 1 else spill,
            source,
        )


@dataclass(frozen=True, eq=False)
class Plan:
    """Everything about a recursion that its compiled code depends on."""

    counts: tuple[int, ...]  # the most lines of each order
    stages: tuple[Stage, ...]
    top: float = 0  # the highest key of order 1
    rows: tuple[_Rows, ...] = ()  # by level

    def indices(self, sets: LineSets) -> tuple[StageIndices, ...]:
        """The arrays that run the plan on `sets`: its own lines, or some of them."""
        starts = np.array([*accumulate(sets.counts, initial=0)], np.int32)
        shift = int(self.top - sets.keys[0][-1])
        return tuple(
            StageIndices(
                starts[stage.orders.start - 1 : stage.orders.stop - 1],
                tuple(rows.indices(stage, sets, shift) for rows in self.rows),
            )
            for stage in self.stages
        )

    @property
    def nbytes(self) -> int:
        levels = [level for stage in self.stages for level in stage.levels]
        return sum(x.nbytes for level in levels for x in (*level.every.terms, *level.powers.terms))


def _stages(order: int, number: int) -> list[range]:
    """`number` runs of orders with about equal growth, so that little is padded."""
    stops = sorted({1 + -(-order * (s + 1) // number) for s in range(number)})
    return [range(start, stop) for start, stop in zip([1, *stops], stops, strict=False)]


@bounded
def plan_lines(sets: LineSets, finest: bool, stages: int) -> Plan:
    """The plan for `sets`. More `stages` waste less on padding, and take longer to compile."""
    tilings = tile(sets, finest)
    rows = tuple(_Rows(sets, tiling, tiling is tilings[0]) for tiling in tilings)
    built = [
        Stage(
            orders,
            1 + max(sets.counts[n - 1] for n in orders),
            tuple(x.level(tiling, orders) for x, tiling in zip(rows, tilings, strict=True)),
        )
        for orders in _stages(len(sets.counts), stages)
    ]
    return Plan(sets.counts, tuple(built), sets.keys[0][-1], rows)


@lru_cache(maxsize=16)
def plan_subsets(order: int) -> tuple[Plan, tuple[StageIndices], np.ndarray]:
    """The plan whose lines are the subsets of `order` probing tones, each used once.

    Also returns its indices, and each line's members as a (lines, order) matrix of zeros and ones.
    """
    masks = [
        np.array([sum(1 << m for m in subset) for subset in combinations(range(order), n)])
        for n in range(1, order + 1)
    ]
    counts = tuple(map(len, masks))
    joined = np.concatenate(masks)
    row = np.zeros(1 << order, np.int32)
    row[joined] = 1 + np.arange(len(joined))
    members = joined[:, None] >> np.arange(order) & 1
    starts, lines = (np.cumsum(counts) - counts).astype(np.int32), 1 + max(counts)
    terms = []
    for n, whole in enumerate(masks, 1):
        bits = 1 << np.nonzero(members[row[whole] - 1])[1].reshape(-1, n)
        part = bits @ (np.arange(1, (1 << n) - 1) >> np.arange(n)[:, None] & 1)
        k = np.broadcast_to(1 + np.arange(len(whole))[:, None], part.shape)
        terms.append(
            2 * np.array([k, row[part], row[whole[:, None] - part]], np.int32).reshape(3, -1)
        )
    orders = np.pad(members.sum(1), (1, lines - 1))
    table = PairTable(tuple(terms), (lines, len(orders), len(orders)))
    indices = Indices(
        1 + starts,
        _stack([2 * np.arange(count)[:, None] for count in counts], 2 * (lines - 1)),
        _stack([1 + np.arange(count) for count in counts], 0, lines),
        None,
        None,
    )
    stage = Stage(range(1, order + 1), lines, (Level(1, table, table, orders),))
    return Plan(counts, (stage,)), (StageIndices(starts, (indices,)),), members
