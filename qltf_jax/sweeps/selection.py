"""The lines that a sweep could keep, and those that it does."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.tree import Node
from qltf_jax.planning.layout import Layout, lay_out
from qltf_jax.planning.reuse import lay_out_tones
from qltf_jax.spectra.lines import find_lines
from qltf_jax.sweeps.data import Key, label, order_of
from qltf_jax.sweeps.meeting import check_names
from qltf_jax.sweeps.points import Points
from qltf_jax.systems.base import System
from qltf_jax.volterra.several.parts import copies_of, degrees_of, lay_out_parts


class Selection(Node):
    """Some lines of some orders, or of some parts for several inputs, joined one after another."""

    keys: tuple[Key, ...]
    counts: tuple[int, ...]
    positions: np.ndarray  # among the layout's reported lines
    omega: np.ndarray  # their names
    multiples: np.ndarray | None  # (lines, tones) where each tone moves by itself

    @property
    def order(self) -> int:
        return order_of(self.keys[-1])

    def split(self, joined: Any) -> list[Any]:
        """Each key's part of an array whose last axis runs over the lines."""
        stops = np.cumsum(self.counts).tolist()
        return [
            joined[..., stop - count : stop] for stop, count in zip(stops, self.counts, strict=True)
        ]

    def by_key(self, joined: dict[str, Any]) -> dict[str, Any]:
        """Each key's part of each array, under the array's name followed by the key."""
        parts = {name: self.split(x) for name, x in joined.items()}
        return {f"{x}_{label(key)}": parts[x][i] for i, key in enumerate(self.keys) for x in parts}

    def split_multiples(self) -> tuple[np.ndarray | None, ...]:
        if self.multiples is None:
            return (None,) * len(self.keys)
        return tuple(x.T for x in self.split(self.multiples.T))

    def only(self, keys: Collection[Key]) -> "Selection":
        kept = np.array([key in keys for key in self.keys])
        lines = kept.repeat(self.counts)
        return Selection(
            keys=tuple(key for key in self.keys if key in keys),
            counts=tuple(np.array(self.counts)[kept].tolist()),
            positions=self.positions[lines],
            omega=self.omega[lines],
            multiples=None if self.multiples is None else self.multiples[lines],
        )

    def in_answer(self, layout: Layout) -> np.ndarray:
        """The lines' places in the engine's answer, which for several inputs has many copies."""
        if isinstance(self.keys[0], int):
            return self.positions
        copies = copies_of(len(self.keys[0]), len(layout.counts))
        copy = [copies.index(key[1:]) for key in self.keys if isinstance(key, tuple)]
        return np.repeat(copy, self.counts) * len(layout.reported) + self.positions


NOTHING = Selection(
    keys=(), counts=(), positions=np.zeros(0, int), omega=np.zeros(0), multiples=None
)


def lay_out_points(system: System, points: Points, order: int) -> tuple[Layout, np.ndarray | None]:
    """The layout, and where each tone moves by itself, its lines' multiples of the tones."""
    if points.tones:
        return lay_out_tones(len(points.tones), order)
    return lay_out(points.input.omega, order, _folding(system, points)), None


def _folding(system: System, points: Points) -> float | None:
    """Which lines fold onto each other changes with the base frequency, so none are folded then."""
    return None if points.base else system.dt


def _reached(system: System, points: Points, order: int) -> dict[Key, np.ndarray]:
    """The positions of the lines of each order, or of each part."""
    layout, multiples = lay_out_points(system, points, order)
    every = {n: np.arange(x.start, x.stop) for n, x in enumerate(layout.spans, 1)}
    if points.is_single:
        return dict(every.items())
    if multiples is None:
        parts = lay_out_parts([x.omega for x in points.inputs], order, _folding(system, points))
        lines = np.split(parts.line, np.cumsum(parts.counts[:-1]))
        return dict(zip(parts.degrees, lines, strict=True))
    # A part reaches a line if each input's factors beyond those in the line cancel in pairs.
    used = np.abs(multiples) @ np.equal.outer(points.input_of, range(system._inputs))
    spare = {key: key - used[every[n]] for n in every for key in degrees_of(system._inputs, n)}
    return {key: every[sum(key)][((x >= 0) & (x % 2 == 0)).all(1)] for key, x in spare.items()}


def kept_orders(orders: Any, order: int) -> list[int]:
    if orders is None:
        return list(range(1, order + 1))
    kept = sorted({checks.whole("each of orders", n) for n in np.atleast_1d(orders)})
    if kept and kept[-1] > order:
        raise ValueError(f"orders must be some of 1 to {order}, got {orders}")
    return kept


def _named(names: np.ndarray, wanted: Any) -> tuple[np.ndarray, np.ndarray]:
    """The positions of those of `wanted` that are among the ascending `names`; and the others."""
    wanted = checks.fixed("lines", wanted).ravel()
    index, missed = find_lines(names, wanted)
    return np.unique(index[~missed]), wanted[missed]


def select(system: System, points: Points, orders: list[int], lines: Any = None) -> Selection:
    """Each of `orders` keeps those of `lines` that it has; orders without any are left out."""
    apart = isinstance(lines, Mapping)
    by_order = lines if apart else dict.fromkeys(orders, lines)
    if missing := [n for n in by_order if n not in orders]:
        raise ValueError(f"lines are given for order {missing[0]}, which is not among {orders}")
    (layout, multiples), tones = lay_out_points(system, points, orders[-1]), points.input.omega
    names = layout.reported if multiples is None else np.abs(multiples @ tones)
    positions: dict[Key, np.ndarray] = {}
    unmatched: dict[str, np.ndarray] = {}
    for key, every in _reached(system, points, orders[-1]).items():
        if (n := order_of(key)) not in by_order:
            continue
        chosen = every = every[np.argsort(names[every], kind="stable")]
        if by_order[n] is not None:
            index, missed = _named(names[every], by_order[n])
            chosen, which = every[index], f"order {n}" if apart else f"any of the orders {orders}"
            unmatched[which] = np.intersect1d(unmatched.get(which, missed), missed)
        if multiples is not None:
            check_names(multiples[every], tones, names[chosen], f"order {n}")
        if len(chosen):
            positions[key] = chosen
    for which, missed in unmatched.items():
        if len(missed):
            raise ValueError(f"{missed[0]:.12g} rad/s is not a line of {which}")
    if not positions:
        raise ValueError("lines is empty: give at least one frequency")
    joined = np.concatenate(list(positions.values()))
    if multiples is not None:
        multiples = multiples[joined] * np.where(multiples[joined] @ tones < 0, -1, 1)[:, None]
    return Selection(
        keys=tuple(positions),
        counts=tuple(map(len, positions.values())),
        positions=joined,
        omega=names[joined],
        multiples=multiples,
    )


def reached_with(system: System, points: Points, wanted: Selection) -> Selection:
    """All lines of the `wanted` keys as the engine has them, where each tone moves by itself."""
    multiples = lay_out_points(system, points, wanted.order)[1]
    assert multiples is not None
    reached = _reached(system, points, wanted.order)
    joined = np.concatenate([reached[key] for key in wanted.keys])
    counts = tuple(len(reached[key]) for key in wanted.keys)
    return wanted._replace(counts=counts, positions=joined, multiples=multiples[joined])
