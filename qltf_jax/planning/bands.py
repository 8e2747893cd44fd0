"""A band as a comb of tones, and the way back from the comb's lines to densities.

The tones a + (j + 1/2) h turn the integrals (14) and (18) into midpoint sums. Order n has n + 1
clusters, Proposition 6.1; cluster k sums k positive tones and n - k negative ones, and keeps a
uniform grid of its own however the clusters overlap. Its density is a B-spline, the volume of
the domain of integration, times the *mean* of the integrand. The B-spline is known exactly, and
takes with it the steep fall towards a band's edge. The mean is smooth between the multiples of
b - a, so it is what gets interpolated, and its error is a series in h^2.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qltf_jax.core.errors import TooLarge
from qltf_jax.planning import intervals
from qltf_jax.planning.lattice import TOLERANCE, combs
from qltf_jax.planning.layout import Layout, fold, lay_out_keys

STRIDES = (1, 3, 5)  # every third tone, and every fifth, is again a comb of midpoints
_STENCIL = 8
_FEWEST_POINTS = 240  # of the output grid, per b - a
_MOST_NODES = 5e6


class Stencil(NamedTuple):
    """Interpolation of the means, by target and by each cluster or alias that covers it."""

    line: np.ndarray  # (targets, covers, points) in the joined clusters
    weight: np.ndarray  # (targets, covers, points)
    remainder: np.ndarray  # (targets, covers) the factor on the highest difference in the error


def _points(low: float, high: float, density: float) -> np.ndarray:
    return np.linspace(low, high, 1 + math.ceil((high - low) * density))


@dataclass(frozen=True)
class Comb:
    """`count` tones on the band (a, b), for a system with the sample time `dt`."""

    a: float
    b: float
    count: int
    dt: float | None

    @property
    def width(self) -> float:
        return self.b - self.a

    @property
    def nyquist(self) -> float:
        return np.inf if self.dt is None else np.pi / self.dt

    @property
    def tones(self) -> np.ndarray:
        return self.a + (np.arange(self.count) + 0.5) * (self.width / self.count)

    def slack(self, n: int) -> float:
        return TOLERANCE * n * self.b

    def clusters(self, n: int) -> list[tuple[int, float]]:
        """Each k with the lower end (52) of its cluster, or of an alias, that passes zero."""
        period = 0.0 if self.dt is None else 2 * self.nyquist
        turns = math.ceil(n * self.b / period) if period else 0
        shifted = [
            (k, k * self.a - (n - k) * self.b + turn * period)
            for k in range(n + 1)
            for turn in range(-turns, turns + 1)
        ]
        lowest, highest = -n * self.width - self.slack(n), self.nyquist + self.slack(n)
        return [(k, low) for k, low in shifted if lowest <= low <= highest]

    def bands(self, n: int) -> np.ndarray:
        """Where order n lives, from zero up to Nyquist: Proposition 6.2, with aliases."""
        ends = np.array([[low, low + n * self.width] for _, low in self.clusters(n)])
        ends[ends <= self.slack(n)] = 0
        ends[ends >= self.nyquist - self.slack(n)] = self.nyquist
        return intervals.merge(ends, self.slack(n))

    def grid(self, bands: np.ndarray) -> np.ndarray:
        """Even points on each of `bands`, ends included, about as dense as the tones."""
        density = max(self.count, _FEWEST_POINTS) / self.width
        return np.concatenate([_points(low, high, density) for low, high in bands])

    def quadrature(self, n: int, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights for an order's density times exp(j omega t), for |t| up to `time`."""
        ends = np.array([k * self.a - (n - k) * self.b for k in range(n + 1)])
        knots = np.abs(fold((ends[:, None] + self.width * np.arange(n + 1)).ravel(), self.dt))
        bands = self.bands(n)
        knots = np.unique(np.r_[knots, bands.ravel()])
        pieces = np.stack([knots[:-1], knots[1:]], axis=1)
        inside = intervals.contains(bands, pieces.mean(1)) & (np.diff(knots) > self.slack(n))
        density = max(self.count / (8 * self.width), time / 6)  # panels per rad/s
        if (size := 8 * density * np.diff(bands).sum()) > _MOST_NODES:
            remedy = "Ask for times nearer to zero, around which the pulse lies."
            raise TooLarge("too many points in the Fourier integral", size, _MOST_NODES, remedy)
        edges = [_points(low, high, density) for low, high in pieces[inside]]
        low = np.concatenate([x[:-1] for x in edges])[:, None]
        half = np.concatenate([np.diff(x) for x in edges])[:, None] / 2
        nodes, weights = np.polynomial.legendre.leggauss(8)
        return (low + half * (1 + nodes)).ravel(), (half * weights).ravel()


def usable_count(count: int, order: int) -> int:
    """At least `count` tones, such that every stride has a few lines in every smooth piece."""
    multiple = math.lcm(*STRIDES)
    return multiple * math.ceil(max(count, STRIDES[-1] * (4 + (order - 1) // 2)) / multiple)


@lru_cache(maxsize=16)
def lay_out_comb(comb: Comb, order: int) -> Layout:
    """The lines of the clusters k >= n / 2, in ascending k; the others mirror them."""
    step = comb.width / comb.count
    lattice = combs([np.arange(comb.count)], [comb.a + step / 2], step, order)
    return lay_out_keys(lattice, order, comb.dt, merge=False)


@lru_cache(maxsize=64)
def _line_shares(count: int, n: int) -> np.ndarray:
    """The share of a cluster's terms that falls on each of its lines: a discrete B-spline."""
    if n == 1:
        return np.full(count, 1 / count)
    total = np.cumsum(np.r_[np.zeros(count), _line_shares(count, n - 1), np.zeros(count - 1)])
    shares = (total[count:] - total[:-count]) / count
    line = np.arange(len(shares))
    return shares[np.minimum(line, line[::-1])]  # the falling half has lost digits


def cluster_lines(count: int, n: int, stride: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lines of all clusters that every `stride`-th tone reaches, joined in ascending k.

    Returns their positions in an order of `lay_out_comb`, which of them are conjugated, and the
    Fourier coefficients that they have when the integrand is 1 and the amplitudes sum to 1.
    """
    length, shares = n * (count - 1) + 1, _line_shares(count // stride, n)
    line = stride * np.arange(len(shares)) + n * (stride - 1) // 2
    # Twice the distance from the middle of all lines, about which they mirror.
    offset = 2 * (length * np.arange(n + 1)[:, None] + line).ravel() - ((n + 1) * length - 1)
    return np.abs(offset) // 2, offset < 0, np.outer(_cluster_shares(n), shares).ravel()


def _cluster_shares(n: int) -> np.ndarray:
    return np.array([math.comb(n, k) / 2**n for k in range(n + 1)])


def _log_spline(x: np.ndarray, n: int) -> np.ndarray:
    """The logarithm of the density of a sum of n uniform numbers, which lives on [0, n]."""
    from scipy.interpolate import BSpline

    x = np.maximum(np.minimum(x, n - x), 1e-300)
    inner = BSpline.basis_element(np.arange(n + 1))(np.maximum(x, min(1, n / 2)))
    return np.where(x < 1, (n - 1) * np.log(x) - math.lgamma(n), np.log(inner))


def _stencil(count: int, n: int, k: np.ndarray, x: np.ndarray, share: np.ndarray) -> Stencil:
    """Lagrange interpolation at `x` widths into cluster `k`, within one smooth piece."""
    points, length = min(_STENCIL, count - (n - 1) // 2), n * (count - 1) + 1
    piece, line = np.minimum(x.astype(int), n - 1), x * count - n / 2
    lowest = np.maximum(piece * count - n // 2, 0)
    highest = np.minimum((piece + 1) * count - (n - 1) // 2, length) - points
    first = np.clip(np.floor(line).astype(int) + 1 - points // 2, lowest, highest)
    distance = (line - first)[..., None] - np.arange(points)
    weight = np.empty(distance.shape)
    for i in range(points):
        others = np.delete(np.arange(points), i)
        weight[..., i] = share * distance[..., others].prod(-1) / (i - others).prod()
    # The last Newton term, but not vanishing at the nodes: it speaks for the points between.
    nearest = np.sort(np.maximum(np.abs(distance), 0.5))[..., :-1]
    remainder = share * nearest.prod(-1) / math.factorial(points - 1)
    return Stencil((k * length + first)[..., None] + np.arange(points), weight, remainder)


def stencils(comb: Comb, n: int, omega: np.ndarray) -> tuple[tuple[Stencil, ...], np.ndarray]:
    """A stencil per stride for the mean over all clusters at `omega` >= 0, and the B-splines' sum.

    The targets must lie in ``comb.bands(n)``.
    """
    k, low = map(np.array, zip(*comb.clusters(n), strict=True))
    x = (omega[:, None] - low) / comb.width
    covers = np.abs(x - n / 2) <= n / 2 + 2 * comb.slack(n) / comb.width
    chosen = np.argsort(~covers, axis=1, kind="stable")[:, : covers.sum(1).max(initial=1)]
    x, covers = (np.take_along_axis(values, chosen, 1) for values in (x, covers))
    k, x = k[chosen], np.clip(x, 0, n)
    logs = np.where(covers, _log_spline(x, n) + np.log(_cluster_shares(n))[k], -np.inf)
    top = logs.max(1, keepdims=True)
    share = np.exp(logs - top)
    total = share.sum(1, keepdims=True)
    # Order 1 jumps at its ends; where two ends meet, at zero or Nyquist, it takes their mean.
    volume = np.exp(top) * (1 if n == 1 else total)
    return tuple(_stencil(comb.count // s, n, k, x, share / total) for s in STRIDES), volume[:, 0]
