"""Which parts there are, and which lines each of them reaches. NumPy, on the host."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import combinations_with_replacement

import numpy as np

from qltf_jax.core.errors import TooLarge
from qltf_jax.planning.lattice import find_lattice, nearest
from qltf_jax.planning.layout import Layout, fold, lay_out
from qltf_jax.planning.reach import reach, sumset

Degrees = tuple[int, ...]

_MOST_PAIRS = 20_000


def degrees_of(inputs: int, order: int) -> list[Degrees]:
    """The degrees that add up to `order`, those of the first input falling."""
    each = combinations_with_replacement(range(inputs), order)
    return [tuple(chosen.count(i) for i in range(inputs)) for chosen in each]


def pair_count(inputs: int, order: int) -> int:
    """How many products of copies one product of two signals becomes."""
    return math.comb(order + 2 * (inputs - 1), order)


def copies_of(inputs: int, order: int) -> tuple[Degrees, ...]:
    """The degrees in the inputs after the first that occur up to `order`."""
    if (pairs := pair_count(inputs, order)) > _MOST_PAIRS:
        what = f"too many products of the parts of {inputs} inputs at order {order}"
        raise TooLarge(what, pairs, _MOST_PAIRS, "Lower the order, or sum by output_spectrum.")
    return tuple(degrees[1:] for degrees in degrees_of(inputs, order))


@dataclass(frozen=True, eq=False)
class Parts:
    """Arrays over the lines of all parts, joined part after part and order after order."""

    layout: Layout  # of all the inputs' tones, one input after another
    degrees: tuple[Degrees, ...]
    counts: tuple[int, ...]
    copy: np.ndarray  # the copy that holds each line
    line: np.ndarray  # its place among the reported lines of `layout`

    @property
    def omega(self) -> np.ndarray:
        return self.layout.reported[self.line]


@lru_cache(maxsize=16)
def _lay_out_parts(tones: bytes, sizes: tuple[int, ...], order: int, dt: float | None) -> Parts:
    omega, copies = np.frombuffer(tones), copies_of(len(sizes), order)
    layout, lattice = lay_out(omega, order, dt), find_lattice(omega, order)
    powers = [
        reach(np.unique(keys), order) for keys in np.split(lattice.keys, np.cumsum(sizes[:-1]))
    ]
    degrees, lines = [], []
    for n, span in enumerate(layout.spans, 1):
        for own in degrees_of(len(sizes), n):
            factors = [keys[d - 1] for keys, d in zip(powers, own, strict=True) if d]
            keys = reduce(lambda a, b, n=n: sumset(a, b, n), factors)  # type: ignore[misc]
            reached = nearest(layout.reported[span], np.abs(fold(lattice.omega(keys), dt)))
            degrees.append(own)
            lines.append(span.start + np.unique(reached))
    counts = tuple(map(len, lines))
    copy = np.repeat([copies.index(own[1:]) for own in degrees], counts)
    return Parts(layout, tuple(degrees), counts, copy, np.concatenate(lines))


def lay_out_parts(omegas: Sequence[np.ndarray], order: int, dt: float | None) -> Parts:
    """The parts up to `order`, given each input's tones."""
    return _lay_out_parts(np.concatenate(omegas).tobytes(), tuple(map(len, omegas)), order, dt)
