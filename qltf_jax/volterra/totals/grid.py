"""An FFT grid for a sum of orders: a bin for each tone, and a frequency for each bin.

Tones with a common period lie on its harmonics. A narrow band, or a few tones without one, lie on
a torus that is unrolled into one axis: a bin's number then has a digit for each base frequency.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from jaxtyping import Complex, Float, Int

from qltf_jax.core.tree import Node, namespace
from qltf_jax.core.types import AnyArray
from qltf_jax.planning import limits
from qltf_jax.planning.lattice import TOLERANCE, Lattice, combs, harmonics
from qltf_jax.planning.layout import fold
from qltf_jax.planning.reach import reach
from qltf_jax.spectra.spectrum import merged

_HEADROOM = 8  # orders past the last, for the harmonics of what the sum leaves out
_HIGHEST_HARMONIC = 10**7
_LARGE_SIZES = (16, 18, 20, 24, 25, 27, 30, 32)  # sixteenths of a power of two


class Grid(Node):
    """What compiled code takes. Only the number of points is static."""

    _children = ("omega", "tone_bins")
    omega: Float[AnyArray, " bins"]  # of either sign
    tone_bins: Int[AnyArray, " tones"]
    points: int


@dataclass(frozen=True, eq=False)
class Sampling:
    """A grid for orders up to `order`, and the way back from its bins to lines.

    Where it is not `exact`, lines of high order share bins. It then serves estimates alone.
    """

    grid: Grid
    lattice: Lattice
    order: int
    exact: bool

    def bins(self, order: int) -> Int[np.ndarray, " lines"]:
        """Zero, and the bins that the orders up to `order` reach."""
        return _reached(self, order)

    @cached_property
    def multiples(self) -> Int[np.ndarray, "bins digits"]:
        """How often each bin holds each base frequency; on a `torus`, each tone."""
        places, bins = [place for place, _ in self.lattice.digits], np.arange(len(self.grid.omega))
        units = (tuple((x, float(x == place)) for x in places) for place in sorted(places))
        return np.stack([Lattice(bins, unit).omega(bins) for unit in units], 1).astype(int)


@lru_cache(maxsize=16)
def _reached(sampling: Sampling, order: int) -> np.ndarray:
    present = np.zeros(len(sampling.grid.omega), bool)
    for keys in [np.zeros(1, int), *reach(np.unique(sampling.lattice.keys), order)]:
        present[keys] = True
    return np.flatnonzero(present)


def as_cosines(
    omega: np.ndarray, coefficients: Complex[AnyArray, "... lines"], dt: float | None
) -> tuple[np.ndarray, AnyArray]:
    """Ascending lines and their amplitudes, from bins at `omega`, the first of which is bin 0."""
    xp, slack, folded = namespace(coefficients), TOLERANCE * np.abs(omega).max(), fold(omega, dt)
    size = np.where(np.abs(folded) <= slack, 0.0, np.abs(folded))
    if dt is not None:
        size = np.where(np.pi / dt - size <= slack, np.pi / dt, size)
    sides = np.r_[1.0, np.full(len(omega) - 1, 2.0)]
    turn = np.where((size == 0) | (size == (np.pi / dt if dt else -1)), 0, np.sign(folded))
    amplitude = xp.asarray(coefficients) * sides
    if (turn[1:] == 1).all() and (np.diff(size) > slack).all():
        return size, amplitude
    return merged(size, amplitude.real + 1j * turn * amplitude.imag)


def _points(top: int, orders: int, tight: bool) -> int:
    """One of a few sizes that holds `orders` times the bin `top`."""
    least = 2 * orders * max(top, 1) + 2
    power = 1 << (least - 1).bit_length()
    if least <= limits.SMALL_GRID and not tight:
        return power << (power.bit_length() % 2 == 0)  # a power of four
    return min(n for size in _LARGE_SIZES if (n := size * max(power // 32, 2)) >= least)


def _on_torus(omega: np.ndarray, orders: int) -> Lattice:
    places = (2 * orders + 1) ** np.arange(len(omega))
    return Lattice(places, tuple(zip(places.tolist(), omega.tolist(), strict=True))[::-1])


def _exact_lattice(omega: np.ndarray, orders: int) -> Lattice | None:
    """The most compact keys on which sums of `orders` tones stay apart, if they are affordable."""
    options = [_on_torus(omega, orders)] if len(omega) <= 4 else []
    if (keys := harmonics(omega, TOLERANCE, _HIGHEST_HARMONIC)) is not None:
        step = float(omega.max()) / max(int(keys.max()), 1)
        options.insert(0, Lattice(keys, ((1, step),)))
        if keys.min() > 0:
            options.append(combs([keys - keys.min()], [float(omega.min())], step, -(-orders // 2)))
    best = min(options, key=lambda lattice: lattice.keys.max(), default=None)
    most = max(limits.SPARSE_GRID // (2 * orders), 16 * len(omega))
    return best if best is not None and best.keys.max() <= most else None


def _nearly(omega: np.ndarray, orders: int) -> tuple[Lattice, np.ndarray]:
    """The tones rounded to distinct bins, each at the frequency of the first line to reach it."""
    top = max(limits.SMALL_GRID // orders, 4 * len(omega))
    step, rank = float(omega.max()) / top, np.arange(len(omega)) + (omega[0] > 0)
    keys = np.maximum.accumulate(np.maximum(np.rint(omega / step).astype(int) - rank, 0)) + rank
    frequency = np.full(_points(int(keys[-1]), orders, False) // 2 + 1, np.nan)
    frequency[0], newest = 0.0, np.zeros(1, int)
    for _ in range(orders):
        if not 0 < len(newest) * len(keys) < 4e6:
            break
        bins, sums = (
            (a[:, None] + np.r_[b, -b]).ravel()
            for a, b in ((newest, keys), (frequency[newest], omega))
        )
        newest, first = np.unique(np.abs(bins), return_index=True)
        newest, first = (x[np.isnan(frequency[newest])] for x in (newest, first))
        frequency[newest] = (np.sign(bins) * sums)[first]
    rest = step * np.arange(len(frequency))
    return Lattice(keys, ((1, step),)), np.where(np.isnan(frequency), rest, frequency)


def _sampling(lattice: Lattice, order: int, orders: int, tight: bool) -> Sampling:
    points = _points(int(lattice.keys.max()), orders, tight)
    omega = lattice.omega(np.arange(points // 2 + 1))
    return Sampling(Grid(omega=omega, tone_bins=lattice.keys, points=points), lattice, order, True)


@lru_cache(maxsize=16)
def _sample(tones: bytes, order: int, tight: bool) -> Sampling:
    omega = np.frombuffer(tones)
    least = max(order + 2, 5) if order < _HEADROOM else order
    for orders in (order + _HEADROOM // (1 + tight), least):
        lattice = _exact_lattice(omega, orders)
        if lattice is not None and (
            orders == least or 2 * orders * lattice.keys.max() < limits.SMALL_GRID
        ):
            return _sampling(lattice, order, orders, tight)
    lattice, frequency = _nearly(omega, least)
    grid = Grid(omega=frequency, tone_bins=lattice.keys, points=2 * len(frequency) - 2)
    return Sampling(grid, lattice, order, False)


def sample(omega: Float[np.ndarray, " tones"], order: int, tight: bool = False) -> Sampling:
    """For ascending, distinct tones. Unless `tight`, similar inputs share one size of grid."""
    return _sample(omega.tobytes(), order, tight)


def torus(omega: Float[np.ndarray, " tones"], order: int) -> Sampling:
    """For a few tones that will move, each by itself: bins lie at ``multiples @ omega``."""
    orders = max(order + 2, 5)
    return _sampling(_on_torus(omega, orders), order, orders, True)
