"""The orders and the lines that a sweep keeps."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.tree import Node
from qltf_jax.planning.layout import Layout
from qltf_jax.spectra.lines import find_lines
from qltf_jax.sweeps.meeting import check_names


class Selection(Node):
    """Some lines of some orders, joined order after order."""

    orders: tuple[int, ...]
    counts: tuple[int, ...]
    positions: np.ndarray  # among the layout's reported lines
    omega: np.ndarray
    multiples: np.ndarray | None  # (lines, tones) where each tone moves by itself

    def split(self, joined: Any) -> list[Any]:
        """Each order's part of an array whose last axis runs over the lines."""
        stops = np.cumsum(self.counts).tolist()
        return [
            joined[..., stop - count : stop] for stop, count in zip(stops, self.counts, strict=True)
        ]

    def by_order(self, joined: dict[str, Any]) -> dict[str, Any]:
        """Each order's part of each array, under the array's name followed by the order."""
        parts = {name: self.split(x) for name, x in joined.items()}
        return {f"{name}_{n}": parts[name][i] for i, n in enumerate(self.orders) for name in parts}

    def multiples_by_order(self) -> dict[int, np.ndarray]:
        if self.multiples is None:
            return {}
        return {n: x.T for n, x in zip(self.orders, self.split(self.multiples.T), strict=True)}

    def only(self, orders: Collection[int]) -> "Selection":
        kept = np.isin(self.orders, list(orders))
        lines = kept.repeat(self.counts)
        return Selection(
            orders=tuple(n for n in self.orders if n in orders),
            counts=tuple(np.array(self.counts, int)[kept].tolist()),
            positions=self.positions[lines],
            omega=self.omega[lines],
            multiples=None if self.multiples is None else self.multiples[lines],
        )


NOTHING = Selection(
    orders=(), counts=(), positions=np.zeros(0, int), omega=np.zeros(0), multiples=None
)


def kept_orders(orders: Any, order: int) -> list[int]:
    if orders is None:
        return list(range(1, order + 1))
    kept = sorted({checks.whole("each of orders", n) for n in np.atleast_1d(orders)})
    if kept and kept[-1] > order:
        raise ValueError(f"orders must be some of 1 to {order}, got {orders}")
    return kept


def select(
    layout: Layout, orders: list[int], lines: Any, tones: np.ndarray, multiples: np.ndarray | None
) -> Selection:
    """Each of `orders` keeps those of `lines` that it has; orders without any are left out.

    If the layout's lines are given as `multiples` of the tones, the frequencies `tones` name them.
    """
    apart = isinstance(lines, Mapping)
    by_order = lines if apart else dict.fromkeys(orders, lines)
    if missing := [n for n in by_order if n not in orders]:
        raise ValueError(f"lines are given for order {missing[0]}, which is not among {orders}")
    names = layout.reported if multiples is None else np.abs(multiples @ tones)
    positions, unmatched = {}, None
    for n in sorted(by_order):
        span = layout.spans[n - 1]
        positions[n] = every = span.start + np.argsort(names[span], kind="stable")
        if by_order[n] is not None:
            wanted = checks.fixed("lines", by_order[n]).ravel()
            index, missed = find_lines(names[every], wanted)
            positions[n] = every[np.unique(index[~missed])]
            unmatched = missed if unmatched is None or apart else unmatched & missed
            if unmatched.any() and (apart or n == max(by_order)):
                which = f"order {n}" if apart else f"any of the orders {orders}"
                raise ValueError(f"{wanted[unmatched][0]:.12g} rad/s is not a line of {which}")
        if multiples is not None:
            check_names(multiples[every], tones, names[positions[n]], f"order {n}")
    positions = {n: chosen for n, chosen in positions.items() if len(chosen)}
    if not positions:
        raise ValueError("lines is empty: give at least one frequency")
    joined = np.concatenate(list(positions.values()))
    if multiples is not None:
        multiples = multiples[joined] * np.where(multiples[joined] @ tones < 0, -1, 1)[:, None]
    return Selection(
        orders=tuple(positions),
        counts=tuple(map(len, positions.values())),
        positions=joined,
        omega=names[joined],
        multiples=multiples,
    )
