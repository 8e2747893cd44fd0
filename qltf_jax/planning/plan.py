"""Index arrays for the recursion, padded so that one compiled loop serves many orders."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from qltf_jax.planning.layout import LineSets
from qltf_jax.planning.pairs import PairTable
from qltf_jax.planning.reach import signed
from qltf_jax.planning.tiles import Tiling, lines_per_tile, locate, tile


class Indices(NamedTuple):
    """Where one level's tiles and an order's lines lie in each other; axis 0 is the order."""

    offset: Any  # (orders,) the first row of the order's tiles in the store
    split: Any  # (orders, tiles, width) the code of the line at each place of each tile
    line: Any  # (orders, some lines) the lines that this level computes
    own: Any  # (orders, some lines) their place in the flattened products of tiles
    spill: Any  # the same for the part that spills over from the neighbouring tile


@dataclass(frozen=True, eq=False)
class Level:
    """The static part of one level in one stage."""

    width: int
    every: PairTable  # all orders i + j = n
    powers: PairTable  # i = 1 only: enough for u^n = u * u^(n-1)

    def table(self, powers: bool) -> PairTable:
        return self.powers if powers else self.every


@dataclass(frozen=True, eq=False)
class Stage:
    """Consecutive orders that share padded shapes. The last padded line is always zero."""

    orders: range
    lines: int
    levels: tuple[Level, ...]


@dataclass(frozen=True, eq=False)
class Plan:
    """Everything about a recursion that depends on the keys alone."""

    counts: tuple[int, ...]  # lines per order
    stages: tuple[Stage, ...]
    indices: tuple[tuple[Indices, ...], ...]  # by stage and level; these go in as arguments


def _stack(rows: Sequence[np.ndarray], fill: int, length: int | None = None) -> np.ndarray:
    length = max(1, *map(len, rows)) if length is None else length
    stacked = np.full((len(rows), length, *rows[0].shape[1:]), fill, np.int32)
    for target, row in zip(stacked, rows, strict=True):
        target[: len(row)] = row
    return stacked


def _find(sorted_values: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    position = np.minimum(np.searchsorted(sorted_values, values), len(sorted_values) - 1)
    return position, sorted_values[position] == values


class _Store:
    """Gives a row to each tile that a level multiplies, order after order."""

    def __init__(self, sets: LineSets, tiling: Tiling) -> None:
        self.sets, self.tiling = sets, tiling
        codes = [signed(tiles)[1] for tiles in tiling.tiles]
        used = [np.zeros(len(tiles), bool) for tiles in tiling.tiles]
        for orders, (_, *positions) in tiling.pairs.items():
            for order, position in zip(orders, positions, strict=True):
                used[order - 1][codes[order - 1][position] >> 1] = True
        self.tiles = [tiles[mask] for tiles, mask in zip(tiling.tiles, used, strict=True)]
        counts = np.array([len(tiles) for tiles in self.tiles])
        self.offsets = 1 + np.cumsum(counts) - counts
        self.codes = [
            (2 * (offset + np.cumsum(mask) - 1)[code >> 1] + (code & 1)).astype(np.int32)
            for offset, mask, code in zip(self.offsets, used, codes, strict=True)
        ]

    def terms(self, n: int, first_orders: range) -> np.ndarray:
        """The terms of order n whose left factor is of one of `first_orders`."""
        terms = [np.zeros((3, 0), np.int32)]
        for i in first_orders:
            j = n - i
            if found := self.tiling.pairs.get((min(i, j), max(i, j))):
                k, a, b = found if i <= j else (found[0], found[2], found[1])
                columns = [2 * k + 2, self.codes[i - 1][a], self.codes[j - 1][b]]
                terms.append(np.array(columns, np.int32))
        return np.concatenate(terms, axis=1)

    def split(self, n: int, zero: int) -> np.ndarray:
        width, tiles, keys = self.tiling.width, self.tiles[n - 1], self.sets.keys[n - 1]
        if width == 1:
            return 2 * np.searchsorted(keys, tiles)[:, None]
        size = lines_per_tile(width)
        offset = np.arange(-(size // 2), size // 2 + 1)
        wanted = tiles[:, None] * size + offset
        position, found = _find(keys, np.abs(wanted))
        codes = np.full((len(tiles), width), 2 * zero, np.int32)
        codes[:, offset] = np.where(found, 2 * position + (wanted < 0), 2 * zero)
        return codes

    def join(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        width, sums = self.tiling.width, self.tiling.sums[n - 1]
        centre, offset = locate(self.sets.keys[n - 1][self.tiling.lines[n - 1]], width)
        side = np.sign(offset)

        def place(tiles: np.ndarray, offset: np.ndarray) -> np.ndarray:
            position, found = _find(np.append(sums, sums.max(initial=0)), tiles)
            return np.where(
                found & (position < len(sums)), (1 + position) * width + offset % width, 0
            )

        spill = place(centre + side, offset - side * lines_per_tile(width))
        return place(centre, offset), np.where(side == 0, 0, spill)


def _level(store: _Store, orders: range, lines: int, rows: int) -> tuple[Level, Indices]:
    tiling, zero = store.tiling, lines - 1
    shape = (1 + max(len(tiling.sums[n - 1]) for n in orders), rows, rows)
    # Left factors past order 1 are never read for powers: they all land on the same spare rows.
    short = (shape[0], rows - int(store.offsets[-1] - store.offsets[:2][-1]), rows)
    level = Level(
        tiling.width,
        PairTable(tuple(store.terms(n, range(1, n)) for n in orders), shape),
        PairTable(tuple(store.terms(n, range(1, min(n, 2))) for n in orders), short),
    )
    # The first level computes every line, so its results need no placing.
    whole = all(len(tiling.lines[n - 1]) == store.sets.counts[n - 1] for n in range(1, orders.stop))
    own, spill = zip(*map(store.join, orders), strict=True)
    return level, Indices(
        store.offsets[orders.start - 1 : orders.stop - 1].astype(np.int32),
        _stack([store.split(n, zero) for n in orders], 2 * zero),
        None if whole else _stack([tiling.lines[n - 1] for n in orders], zero),
        _stack(own, 0, lines if whole else None),
        None if tiling.width == 1 else _stack(spill, 0, lines if whole else None),
    )


def _stages(counts: tuple[int, ...], number: int) -> list[range]:
    """`number` runs of orders with about equal growth, so that little is padded."""
    order = len(counts)
    stops = sorted({1 + -(-order * (s + 1) // number) for s in range(number)})
    return [range(start, stop) for start, stop in zip([1, *stops], stops, strict=False)]


@lru_cache(maxsize=16)
def plan_lines(sets: LineSets, finest: bool = False, stages: int = 1) -> Plan:
    """The plan for `sets`. More `stages` waste less on padding, and take longer to compile."""
    stores = [_Store(sets, tiling) for tiling in tile(sets, finest)]
    rows = [int(s.offsets[-1]) + max(1, *map(len, s.tiles)) for s in stores]
    built, indices = [], []
    for orders in _stages(sets.counts, stages):
        lines = 1 + max(sets.counts[n - 1] for n in orders)
        levels, index = zip(
            *(_level(store, orders, lines, size) for store, size in zip(stores, rows, strict=True)),
            strict=True,
        )
        built.append(Stage(orders, lines, levels))
        indices.append(index)
    return Plan(sets.counts, tuple(built), tuple(indices))


@lru_cache(maxsize=16)
def plan_subsets(order: int) -> tuple[Plan, np.ndarray]:
    """The plan whose lines are the subsets of `order` probing tones, each used once.

    Also returns each line's members as a (lines, order) matrix of zeros and ones.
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
    offsets, lines = 1 + np.cumsum(counts) - counts, 1 + max(counts)
    terms = []
    for n, whole in enumerate(masks, 1):
        bits = 1 << np.nonzero(members[row[whole] - 1])[1].reshape(-1, n)
        part = bits @ (np.arange(1, (1 << n) - 1) >> np.arange(n)[:, None] & 1)
        k = np.broadcast_to(1 + np.arange(len(whole))[:, None], part.shape)
        terms.append(
            2 * np.array([k, row[part], row[whole[:, None] - part]], np.int32).reshape(3, -1)
        )
    rows = int(offsets[-1]) + lines
    table = PairTable(tuple(terms), (lines, rows, rows))
    indices = Indices(
        offsets.astype(np.int32),
        _stack([2 * np.arange(count)[:, None] for count in counts], 2 * (lines - 1)),
        None,
        _stack([1 + np.arange(count) for count in counts], 0, lines),
        None,
    )
    stage = Stage(range(1, order + 1), lines, (Level(1, table, table),))
    return Plan(counts, (stage,), ((indices,),)), members
