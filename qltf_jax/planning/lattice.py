"""Keys for tones, such that the key of a sum of tones is the sum of their keys.

Integer keys make "these frequencies meet" exact, and let dense inputs use FFTs. Tones without
such structure are their own, floating-point keys, and meet within a tolerance.
"""

import math
from dataclasses import dataclass

import numpy as np

TOLERANCE = 1e-12  # frequencies this close, relative to their size, are one frequency
_LARGEST_HARMONIC = 10**7
_MOST_COMBS = 3
_FEWEST_TONES_IN_COMBS = 24


@dataclass(frozen=True)
class Lattice:
    """The tones' keys, and the way back from a key to its frequency.

    A key is a number with balanced digits. `digits` gives each digit's place value and the
    frequency it stands for, highest place first; it is empty for floating-point keys.
    """

    keys: np.ndarray  # (tones,), not negative; repeated tones repeat their key
    digits: tuple[tuple[int, float], ...] = ()

    def omega(self, keys: np.ndarray) -> np.ndarray:
        """The frequencies of `keys`. With several digits they can be negative, or coincide."""
        if not self.digits:
            return keys
        omega = np.zeros(len(keys))
        for place, frequency in self.digits:
            digit = (keys + place // 2) // place
            omega += digit * frequency
            keys = keys - digit * place
        return omega


def cluster(values: np.ndarray, tolerance: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group values that meet: the position of each group's least value, and each value's group."""
    order = np.argsort(values, kind="stable")
    gaps = np.diff(values[order], prepend=-np.inf)
    starts = gaps > (tolerance[order] if isinstance(tolerance, np.ndarray) else tolerance)
    group = np.empty(len(values), np.int64)
    group[order] = np.cumsum(starts) - 1
    return order[starts], group


def nearest(lines: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The position in the sorted `lines` that is closest to each of `values`."""
    return np.searchsorted((lines[1:] + lines[:-1]) / 2, values)


def _denominator(ratio: float, tolerance: float, limit: int) -> int:
    """The first continued-fraction denominator that fits `ratio`, or one above `limit`."""
    numerator, denominator = ratio.as_integer_ratio()
    (p, q), (last_p, last_q) = (1, 0), (0, 1)
    while denominator:
        term, rest = divmod(numerator, denominator)
        (p, q), (last_p, last_q) = (term * p + last_p, term * q + last_q), (p, q)
        if q > limit or abs(p - ratio * q) <= tolerance * ratio * q:
            break
        numerator, denominator = denominator, rest
    return q


def harmonics(omega: np.ndarray, tolerance: float, limit: int) -> np.ndarray | None:
    """Each tone's harmonic number on the coarsest common grid, if none exceeds `limit`."""
    ratio, top = omega / (omega.max() or 1.0), 1
    while True:
        number = np.rint(ratio * top)
        off = np.flatnonzero(np.abs(ratio * top - number) > tolerance * ratio * top)
        if not len(off):
            return number.astype(np.int64)
        finer = math.lcm(top, _denominator(float(ratio[off[0]]), tolerance, limit))
        if finer == top or finer > limit:
            return None
        top = finer


def combs(teeth: list[np.ndarray], offsets: list[float], step: float, order: int) -> Lattice:
    """Keys for the tones ``offsets[c] + step * teeth[c]``, comb after comb.

    Each offset gets a digit of its own, with room for sums of `order` tones.
    """
    place = 4 * order * (max(int(numbers.max()) for numbers in teeth) + 1)
    keys, digits = [], [(1, step)]
    for numbers, offset in zip(teeth, offsets, strict=True):
        keys.append(numbers + (place if offset else 0))
        if offset:
            digits.insert(0, (place, offset))
            place *= 2 * order + 1
    return Lattice(np.concatenate(keys), tuple(digits))


def _as_combs(omega: np.ndarray, order: int) -> Lattice | None:
    """Keys for many tones that lie on a few shifted copies of one grid."""
    tones, slack = np.unique(omega), 4 * TOLERANCE * omega.max()
    gaps = np.diff(tones)
    _, group = cluster(gaps, slack)
    step = float(gaps[group == np.bincount(group).argmax()].mean())
    if tones[-1] - tones[0] > step * _LARGEST_HARMONIC / 10:
        return None
    left, members, teeth = np.arange(len(omega)), [], []
    offsets: list[float] = []
    while len(left) and len(offsets) < _MOST_COMBS:
        offset = float(omega[left].min())
        number = np.rint((omega[left] - offset) / step)
        inside = np.abs(offset + number * step - omega[left]) <= TOLERANCE * omega[left]
        members.append(left[inside])
        teeth.append(number[inside].astype(np.int64))
        whole = round(offset / step)
        if abs(offset - whole * step) <= TOLERANCE * offset and whole <= teeth[-1].max():
            teeth[-1], offset = teeth[-1] + whole, 0.0
        offsets.append(offset)
        left = left[~inside]
    if len(left):
        return None
    lattice = combs(teeth, offsets, step, order)
    return Lattice(lattice.keys[np.argsort(np.concatenate(members))], lattice.digits)


def find_lattice(omega: np.ndarray, order: int) -> Lattice:
    """The most structured keys for the tones `omega` (not negative), up to `order`."""
    first, group = cluster(omega, TOLERANCE * omega)
    # Any two numbers are close to some large harmonics: only more tones make that evidence.
    numbers = harmonics(omega, TOLERANCE, _LARGEST_HARMONIC if len(first) > 2 else 10**4)
    if numbers is not None:
        return Lattice(numbers, ((1, float(omega.max()) / max(int(numbers.max()), 1)),))
    if len(first) >= _FEWEST_TONES_IN_COMBS and (lattice := _as_combs(omega, order)):
        return lattice
    gap = np.diff(np.unique(np.r_[0.0, omega[first]])).min()
    if gap <= 4 * order * TOLERANCE * omega.max():
        raise ValueError(
            f"the tones are spread too widely: {gap:.3g} rad/s separates two of them (or the "
            f"lowest from zero), which sums of {order} tones up to {omega.max():.3g} rad/s "
            "cannot resolve. Make them equal, or move them apart"
        )
    return Lattice(omega[first][group])
