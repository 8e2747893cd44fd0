"""The lines of every order for given tones: those computed, and those reported.

The engine computes one line per key. Keys are merged afterwards where their frequencies meet:
by aliasing in discrete time, (45), or because keys with several digits can share a frequency.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from qltf_jax.core.caches import bounded
from qltf_jax.planning.lattice import TOLERANCE, Lattice, cluster, find_lattice
from qltf_jax.planning.reach import reach


@dataclass(frozen=True, eq=False)
class LineSets:
    """The keys >= 0 of orders 1, 2, ...; equal sets share their plans, and so their code."""

    keys: tuple[np.ndarray, ...]

    def __hash__(self) -> int:
        return hash(self.counts)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, LineSets) or self._runs != other._runs:
            return False
        mine, theirs = self.keys[0], other.keys[0]  # the higher orders are runs of their sums
        return mine is theirs or (mine.dtype == theirs.dtype and np.array_equal(mine, theirs))

    @cached_property
    def counts(self) -> tuple[int, ...]:
        return tuple(map(len, self.keys))

    @cached_property
    def _runs(self) -> list[tuple[float, int]]:
        return [(keys[0].item(), len(keys)) for keys in self.keys]

    @property
    def nbytes(self) -> int:
        return 8 * sum(self.counts)


@bounded
def _line_sets(tones: bytes, dtype: str, order: int) -> LineSets:
    return LineSets(tuple(reach(np.frombuffer(tones, dtype), order)))


def line_sets(tones: np.ndarray, order: int) -> LineSets:
    """The keys that the sorted, distinct keys `tones` reach."""
    return _line_sets(tones.tobytes(), tones.dtype.str, order)


@dataclass(frozen=True, eq=False)
class Layout:
    """Arrays over the lines of all orders, joined order after order."""

    sets: LineSets
    tone_line: np.ndarray  # (tones,) the first-order line that each tone adds to
    omega: np.ndarray  # (computed lines,)
    reported: np.ndarray  # (reported lines,) frequencies >= 0, ascending within an order
    counts: tuple[int, ...]  # reported lines per order
    real: np.ndarray  # (reported lines,) at zero or at Nyquist, so its own mirror image
    # Reported line `target[i]` gains Re(x[i]) * weight[0, i] + j Im(x[i]) * weight[1, i].
    # Both are None where computed and reported lines are the same.
    target: np.ndarray | None = None
    weight: np.ndarray | None = None
    # The lines that the compiled code has room for, if it is shared with other inputs. Arrays
    # over computed and over reported lines are then both padded at the end to that length.
    room: LineSets | None = None

    @property
    def nbytes(self) -> int:
        return self.sets.nbytes * (2 if self.target is None else 6)

    @property
    def spans(self) -> list[slice]:
        """Each order's part of the reported lines."""
        return [slice(*ends) for ends in pairwise(accumulate(self.counts, initial=0))]


def fold(omega: np.ndarray, dt: float | None) -> np.ndarray:
    """Frequencies moved to [-Nyquist, Nyquist]; unchanged in continuous time."""
    return omega if dt is None else omega - 2 * np.pi / dt * np.rint(omega * dt / (2 * np.pi))


def merging_weights(folded: np.ndarray, own_mirror: np.ndarray, key_zero: np.ndarray) -> np.ndarray:
    """`Layout.weight` for computed lines at the frequencies `folded`."""
    twice = own_mirror & ~key_zero  # the key and its negative land on the same line
    return np.array([1.0 + twice, np.where(own_mirror, 0.0, np.sign(folded))])


def _merged(
    sets: LineSets, tone_line: np.ndarray, omegas: list[np.ndarray], dt: float | None
) -> Layout:
    reported, real, targets, weights, start = [], [], [], [], 0
    for keys, omega in zip(sets.keys, omegas, strict=True):
        slack, folded = TOLERANCE * np.abs(omega).max(), fold(omega, dt)
        size = np.where(np.abs(folded) <= slack, 0.0, np.abs(folded))
        own_mirror = size == 0
        if dt is not None:
            nyquist = np.pi / dt - size <= slack
            size, own_mirror = np.where(nyquist, np.pi / dt, size), own_mirror | nyquist
        first, group = cluster(size, slack)
        weights.append(merging_weights(folded, own_mirror, keys == 0))
        reported.append(size[first])
        real.append(own_mirror[first])
        targets.append(start + group)
        start += len(first)
    return Layout(
        sets,
        tone_line,
        np.concatenate(omegas),
        np.concatenate(reported),
        tuple(map(len, reported)),
        np.concatenate(real),
        np.concatenate(targets),
        np.concatenate(weights, axis=1),
    )


def lay_out_keys(lattice: Lattice, order: int, dt: float | None, merge: bool = True) -> Layout:
    """The layout for tones whose keys are given. Without `merge`, every key is reported."""
    tones, tone_line = np.unique(lattice.keys, return_inverse=True)
    sets = line_sets(tones, order)
    omegas = [lattice.omega(keys) for keys in sets.keys]
    aliased = dt is not None and omegas[-1].max() * dt >= np.pi * (1 - 2 * TOLERANCE)
    if merge and (aliased or len(lattice.digits) > 1):
        return _merged(sets, tone_line, omegas, dt)
    omega = np.concatenate(omegas)
    return Layout(sets, tone_line, omega, omega, sets.counts, np.concatenate(sets.keys) == 0)


@bounded
def _lay_out(omega: bytes, order: int, dt: float | None) -> Layout:
    layout = lay_out_keys(find_lattice(np.frombuffer(omega), order), order, dt)
    layout.reported.flags.writeable = False  # results hand out views of it
    return layout


def lay_out(omega: np.ndarray, order: int, dt: float | None = None) -> Layout:
    """The lines that the tones `omega` (float64, not negative) reach at orders 1..`order`."""
    return _lay_out(omega.tobytes(), order, dt)


def needed_for(layout: Layout, lines: np.ndarray) -> tuple[Layout, np.ndarray]:
    """The part of `layout` that the ascending `lines` depend on, and their positions in it.

    Each further order moves a key by the highest tone's at most. Two neighbours on each side count
    as wanted, since they take part in judging a line. A layout that merges lines stays whole.
    """
    keys, (first, *spans) = np.concatenate(layout.sets.keys), layout.spans
    if layout.target is not None or keys.dtype.kind != "i":
        return layout, lines
    kept, top, low, high = np.ones(len(keys), bool), keys[first.stop - 1], np.inf, -np.inf
    for span in reversed(spans):
        low, high = low - top, high + top
        if len(own := lines[(span.start <= lines) & (lines < span.stop)]):
            low = min(low, keys[max(own[0] - 2, span.start)])
            high = max(high, keys[min(own[-1] + 2, span.stop - 1)])
        kept[span] = (low <= keys[span]) & (keys[span] <= high)
    if kept.all():
        return layout, lines
    sets, omega = LineSets(tuple(keys[x][kept[x]] for x in layout.spans)), layout.omega[kept]
    part = Layout(sets, layout.tone_line, omega, omega, sets.counts, layout.real[kept])
    return part, np.cumsum(kept)[lines] - 1
