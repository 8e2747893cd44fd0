"""Layouts whose shapes do not depend on the frequencies, so that new ones compile nothing.

A few tones are given keys that never meet. Their lines are then the integer combinations of the
tones, whatever the frequencies, and those that do meet are merged afterwards. Many
tones on a grid run on the plan of a full grid, of one of a few sizes.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from qltf_jax.core.caches import bounded
from qltf_jax.core.errors import TooLarge
from qltf_jax.planning import costs
from qltf_jax.planning.lattice import nearest
from qltf_jax.planning.layout import Layout, LineSets, fold, line_sets, merging_weights
from qltf_jax.planning.tiles import choose_width, count_pairs, lines_per_tile

_KEY_BITS = 52  # so that keys are exact as floats too


def _combinations(count: int, order: int) -> list[float]:
    """How many lines `count` tones that never meet have at each order."""
    shells = [
        sum(2.0**k * math.comb(count, k) * math.comb(n - 1, k - 1) for k in range(1, n + 1))
        for n in range(1, order + 1)
    ]
    return [sum(shells[n - 1 :: -2]) / 2 + (n % 2 == 0) for n in range(1, order + 1)]


def _most_tones(order: int) -> int:
    return int(_KEY_BITS / math.log2(2 * order + 1))


@lru_cache(maxsize=16)
def lay_out_tones(count: int, order: int) -> tuple[Layout, np.ndarray]:
    """The lines of any `count` tones, none merged, and each line's multiples of the tones.

    For the tones `w`, the lines lie at ``multiples @ w``, which may be negative or zero. The
    layout's own frequencies are the keys, and only stand in for those.
    """
    if count > _most_tones(order):
        what = f"too many independent tones at order {order}"
        raise TooLarge(what, count, _most_tones(order), "Lower the order, or use fewer tones.")
    base = 2 * order + 1
    places = base ** np.arange(count, dtype=np.int64)
    sets = line_sets(places, order)
    keys = np.concatenate(sets.keys)
    multiples = (keys[:, None] + order * places.sum()) // places % base - order
    omega = keys.astype(float)
    return Layout(sets, np.arange(count), omega, omega, sets.counts, keys == 0), multiples


def _as_free_tones(layout: Layout, dt: float | None) -> Layout:
    count, order = layout.sets.counts[0], len(layout.counts)
    free, multiples = lay_out_tones(count, order)
    # Extended precision keeps a small difference of large tones accurate.
    omega = (multiples @ layout.omega[:count].astype(np.longdouble)).astype(float)
    folded = fold(omega, dt)
    target = np.concatenate(
        [
            span.start + nearest(layout.reported[span], np.abs(folded[own]))
            for span, own in zip(layout.spans, free.spans, strict=True)
        ]
    )
    own_mirror = layout.real[target]
    return replace(
        layout,
        sets=free.sets,
        omega=np.where(own_mirror & (layout.reported[target] == 0), omega - folded, omega),
        target=target,
        weight=merging_weights(folded, own_mirror, free.real),
        room=free.sets,
    )


def _is_few(sets: LineSets, dt: float | None) -> bool:
    count, order = sets.counts[0], len(sets.counts)
    on_grid = sets.keys[0].dtype.kind == "i"
    if count > _most_tones(order) or (count == 1 and dt is None):  # one tone is alike anyway
        return False
    free, own = count_pairs(_combinations(count, order)), count_pairs(sets.counts)
    return costs.frees_tones(count, on_grid, free, own)


@bounded
def reusable(layout: Layout, dt: float | None) -> Layout:
    """For a few tones, a layout that reports the same lines and suits any frequencies."""
    return _as_free_tones(layout, dt) if _is_few(layout.sets, dt) else layout


@bounded
def on_full_grid(layout: Layout) -> Layout:
    """For tones that nearly fill a grid from zero up, the layout with room for a padded grid."""
    tones = layout.sets.keys[0]
    if layout.room or tones.dtype.kind != "i" or len(tones) < 2 or tones[-1] > 4 * len(tones):
        return layout
    try:
        room = line_sets(np.arange(costs.padded_top(int(tones[-1])) + 1), len(layout.counts))
        width = choose_width(room)[0]
    except TooLarge:
        return layout
    # A full grid's plan refines its top edge alone, so tiles must not see a gap as another edge.
    gap = max(2 * tones[0], np.diff(tones).max())
    if width > 1 and gap > max(2, lines_per_tile(min(width, 128)) / 2):
        return layout
    return replace(layout, room=room)
