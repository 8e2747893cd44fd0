"""Layouts whose shapes do not depend on the frequencies, so that new ones compile nothing.

A few tones are given keys that never meet. Their lines are then the integer combinations of the
tones, whatever the frequencies, and those that do meet are merged afterwards.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from qltf_jax.core.errors import TooLarge
from qltf_jax.planning import costs
from qltf_jax.planning.lattice import nearest
from qltf_jax.planning.layout import Layout, LineSets, fold, line_sets, merging_weights
from qltf_jax.planning.tiles import count_pairs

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


@lru_cache(maxsize=16)
def reusable(layout: Layout, dt: float | None) -> Layout:
    """A layout that reports the same lines, in shapes that many other inputs share."""
    return _as_free_tones(layout, dt) if _is_few(layout.sets, dt) else layout
