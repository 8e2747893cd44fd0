"""How the products of the recursion are cut into tiles.

One FFT over a whole spectrum has an error set by the largest line, which ruins the small ones.
So a spectrum is cut into tiles of neighbouring lines. Tiles multiply by FFT, pair by pair, and a
line's error is then set by its own neighbourhood. Near the edge of a band even that neighbourhood
spans many decades, so finer levels of tiles redo those lines, down to tiles of one line, which is
direct convolution. Few or incommensurate tones use that last level alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qltf_jax.core.caches import per_object
from qltf_jax.core.errors import TooLarge
from qltf_jax.planning import costs, intervals
from qltf_jax.planning.lattice import TOLERANCE
from qltf_jax.planning.layout import LineSets
from qltf_jax.planning.pairs import SomePairs, Triples, all_pairs
from qltf_jax.planning.reach import REMEDY, mirrored

MOST_PAIRS = 5e7  # entries of the index tables
_MOST_WORK = 2e11  # complex multiplications per product
_RANGE = 1e5  # the most that magnitudes may fall within reach of a tile's FFT


@dataclass(frozen=True)
class Tiling:
    """One level of tiles. Lists run over the orders, from order 1."""

    width: int  # of the FFT; 1 for single lines
    tiles: list[np.ndarray]  # the tiles that hold lines
    lines: list[np.ndarray]  # positions of the lines that this level computes
    sums: list[np.ndarray]  # the sums of two tiles that those lines need
    # (i, j) -> positions in sums[i + j] and in the signed tiles of orders i and j, for i <= j
    pairs: dict[tuple[int, int], Triples]


def lines_per_tile(width: int) -> int:
    """Odd, so that tiles mirror about zero, and small enough for a product not to wrap."""
    return max(width // 2 - 1, 1)


def locate(keys: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Each key's tile, and its offset from that tile's centre."""
    if width == 1:
        return keys, np.zeros(len(keys), int)
    size = lines_per_tile(width)
    tile = (keys + size // 2) // size
    return tile, keys - tile * size


def _tiles(keys: np.ndarray, width: int) -> np.ndarray:
    if width == 1:
        return keys
    if len(keys) and keys[-1] - keys[0] == len(keys) - 1:  # a run, which may be millions long
        first, last = locate(keys[[0, -1]], width)[0]
        return np.arange(first, last + 1)
    tile = locate(keys, width)[0]
    return tile[np.r_[True, tile[1:] != tile[:-1]]] if len(tile) else tile


def _sums(keys: np.ndarray, width: int, highest: int) -> np.ndarray:
    """A product of two tiles is twice as wide, so a line draws on its neighbour tile too.

    No sum of two tiles is above `highest`.
    """
    tiles = _tiles(keys, width)
    if width == 1:
        return tiles
    sums = np.unique(np.abs(np.r_[tiles - 1, tiles, tiles + 1]))
    return sums[sums <= highest]


def _all_sums(keys: list[np.ndarray], tiles: list[np.ndarray], width: int) -> list[np.ndarray]:
    tops = np.array([each[-1] for each in tiles])
    highest = [(tops[:n] + tops[:n][::-1]).max(initial=0) for n in range(len(tiles))]
    return [_sums(each, width, top) for each, top in zip(keys, highest, strict=True)]


def _splits(order: int) -> Iterator[tuple[int, int]]:
    return ((i, n - i) for n in range(2, order + 1) for i in range(1, n // 2 + 1))


def count_pairs(tiles: Sequence[float]) -> float:
    """About the pairs in one product, over all orders, from each order's lines or tiles."""
    return float(2 * np.convolve(tiles, np.array(tiles, float))[: len(tiles) - 1].sum())


def _widest_band(tones: np.ndarray) -> int:
    """The span of the input's widest band; a gap above half of the top key parts two bands."""
    bands = intervals.runs(tones, max(tones[-1] // 2, 1))
    return int((bands[:, 1] - bands[:, 0]).max()) + 1


@per_object
def choose_width(sets: LineSets, finest: bool = False) -> tuple[int, float]:
    """The first level's FFT width and cost: the cheapest that fits, or the most accurate."""
    tones = sets.keys[0]
    options = [(1, count_pairs(sets.counts))]
    least = costs.ALWAYS_DIRECT if len(tones) > costs.FEW_TONES else MOST_PAIRS
    if tones.dtype.kind == "i" and options[0][1] > least:
        # A tile spans about half of the band at most. Wider ones are a last resort.
        widest = int(1.1 * _widest_band(tones))
        widest = max(widest, 16) if options[0][1] > MOST_PAIRS else widest
        for width in (w for w in costs.WIDTHS if w <= widest):
            options.append((width, count_pairs([len(_tiles(keys, width)) for keys in sets.keys])))
            if options[-1][1] > MOST_PAIRS or (len(options) > 3 and not finest):
                break
    fitting = {
        w: costs.tile_pairs(p, w)
        for w, p in options
        if p <= MOST_PAIRS and costs.tile_pairs(p, w) <= _MOST_WORK
    }
    if not fitting:
        width, pairs = min(options, key=lambda option: option[1])
        if pairs > MOST_PAIRS:
            raise TooLarge("too many products of lines in the recursion", pairs, MOST_PAIRS, REMEDY)
        raise TooLarge(
            "too many multiplications", costs.tile_pairs(pairs, width), _MOST_WORK, REMEDY
        )
    width = min(fitting, key=fitting.__getitem__)
    if finest:
        budget = costs.for_precision(fitting[width])
        pairs_of = dict(options)
        width = min(
            w for w in fitting if w == width or (fitting[w] <= budget and pairs_of[w] <= 1e7)
        )
    return width, fitting[width]


def _first_level(sets: LineSets, width: int) -> Tiling:
    tiles = [_tiles(keys, width) for keys in sets.keys]
    both = [mirrored(t) for t in tiles]
    sums, pairs = _all_sums(list(sets.keys), tiles, width), {}
    for i, j in _splits(len(tiles)):
        slack = (i + j) * TOLERANCE * tiles[0][-1] if tiles[0].dtype.kind == "f" else 0
        pairs[i, j] = all_pairs(both[i - 1], both[j - 1], sums[i + j - 1], slack)
    return Tiling(width, tiles, [np.arange(count) for count in sets.counts], sums, pairs)


def _edge_lines(sets: LineSets, width: int, gap: float) -> list[np.ndarray]:
    """The lines too close to an edge for tiles of `width`; tones within `gap` form a band.

    At a distance d from an edge, order n falls at worst like d^(n-1). The last few lines
    rest on so few tones that a weak one steepens the fall, so they get more room.
    """
    size, edges = lines_per_tile(width), [np.zeros(0, int)]
    bands = intervals.runs(mirrored(sets.keys[0]), gap)
    for n, keys in enumerate(sets.keys[1:], 2):
        least, generous = (
            2 * size / (fall ** (1 / (n - 1)) - 1) for fall in (_RANGE, _RANGE / 100)
        )
        margin = np.floor(max(least, min(generous, 6 * n))) / n
        cores = bands + np.array([margin, -margin])
        deep = intervals.sums(cores[cores[:, 0] <= cores[:, 1]], n, gap=1)
        edges.append(np.flatnonzero(~intervals.contains(deep, keys)))
    return edges


def _finer_level(
    sets: LineSets, lines: list[np.ndarray], width: int, gap: int, budget: float
) -> Tiling | None:
    """A level of `width` for `lines`, unless it costs more than `budget`."""
    tiles = [_tiles(keys, width) for keys in sets.keys]
    both = [mirrored(t) for t in tiles]
    sums = _all_sums([k[at] for k, at in zip(sets.keys, lines, strict=True)], tiles, width)
    left, found = min(budget / costs.tile_pairs(1, width), MOST_PAIRS / 4), {}
    gap = max(gap // lines_per_tile(width), 1)
    for i, j in reversed(list(_splits(len(tiles)))):
        if len(sums[i + j - 1]):
            found[i, j] = SomePairs(both[i - 1], both[j - 1], sums[i + j - 1], gap, left)
            left -= found[i, j].size * (1 + (i < j))
            if left < 0:
                return None
    return Tiling(width, tiles, lines, sums, {split: f.list() for split, f in found.items()})


def _refine(sets: LineSets, width: int, cost: float) -> Tiling | None:
    """The level after one of `width`: as fine as is cheap, for as many edges as can be afforded."""
    size = lines_per_tile(width)
    for gap in (max(size / 2, 2), np.inf):
        lines = _edge_lines(sets, width, gap)
        if not any(map(len, lines)):
            return None
        for finer, budget in costs.finer_levels(width, cost):
            if level := _finer_level(sets, lines, finer, size // 2, budget):
                return level
    return None


def tile(sets: LineSets, finest: bool = False) -> list[Tiling]:
    """The levels of tiles for `sets`, coarsest first; each overrides those before it."""
    width, cost = choose_width(sets, finest)
    levels = [_first_level(sets, width)]
    while levels[-1].width > 1 and (finer := _refine(sets, levels[-1].width, cost)):
        levels.append(finer)
    return levels
