"""The stability of coupled linear equations: where their determinant vanishes. NumPy, on the host.

Column p of the (unknowns, terms) `equations` multiplies one derivative or lag of one unknown.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qltf_jax.linear.base import Stability, judge_poles
from qltf_jax.linear.winding import phase_change
from qltf_jax.planning import limits

_MOST_SAMPLES = 200_000
_SINGULAR = 1e8  # a determinant this sensitive to its terms is not divided by
_LOST = 1e13  # and one this sensitive is round-off


class _Terms(NamedTuple):
    """One set of equations, or with leading axes on `matrix` and `delay`, many."""

    matrix: np.ndarray
    unknown: np.ndarray
    order: np.ndarray
    delay: np.ndarray

    def owner(self) -> np.ndarray:
        return self.unknown[:, None] == np.arange(self.matrix.shape[-2])

    def degrees(self) -> np.ndarray:
        return np.where(self.owner(), self.order[:, None], 0).max(0, initial=0)

    def part(self, chosen: np.ndarray) -> "_Terms":
        return _Terms(*(x[..., chosen] for x in self))

    def at(self, s: np.ndarray, absolute: bool = False) -> np.ndarray:
        """The matrices at each s, or the sums of their terms' sizes."""
        terms = self.matrix * (s[:, None] ** self.order * np.exp(-s[:, None] * self.delay))[:, None]
        return (np.abs(terms) if absolute else terms) @ self.owner()


def each_distinct(
    judge: Callable[..., tuple[float, complex]], reason: str, *rows: np.ndarray
) -> Stability:
    """The verdicts on many points, from arrays of shape (..., numbers).

    `judge` takes one row of each array and is asked once for equal points. It returns how many
    poles grow, NaN if it cannot tell, and one of them or NaN.
    """
    shape = np.broadcast_shapes(*(x.shape[:-1] for x in rows))
    joined = np.concatenate([np.broadcast_to(x, (*shape, x.shape[-1])) for x in rows], -1)
    distinct, place = np.unique(joined.reshape(-1, joined.shape[-1]), axis=0, return_inverse=True)
    stops = np.cumsum([x.shape[-1] for x in rows[:-1]], dtype=int)
    found = [judge(*np.split(x, stops)) if np.isfinite(x).all() else (0, np.nan) for x in distinct]
    count, pole = np.array(found, complex).reshape(-1, 2)[place.ravel()].T.reshape(2, *shape)
    return Stability(count.real > 0, np.isnan(count.real), pole, reason)


def term_stability(
    equations: np.ndarray,
    sources: Sequence[int],
    orders: Sequence[int],
    delays: np.ndarray | None,
    dt: float | None,
) -> Stability:
    """The verdict on (..., unknowns, terms) `equations`.

    Each term is a derivative, or with `dt` a lag, of the signal that `sources` gives, after its
    entry of the (..., terms) `delays`. Signals beyond the unknowns are inputs, and do not matter.
    """
    n, shape = equations.shape[-2], equations.shape[:-2]
    equations = np.where(np.isfinite(equations), equations, 0)
    delays = np.broadcast_to(0.0 if delays is None else delays, (*shape, len(sources)))
    terms = _Terms(equations, np.array(sources), np.array(orders), delays)
    terms = terms.part((terms.unknown < n) & equations.reshape(-1, len(sources)).any(0))
    if dt is not None and terms.order.max(initial=0) > limits.MOST_POLES:
        judge, reason = _count_with_lags, "its poles cannot be counted along the unit circle"
    elif terms.delay.any():
        judge = _count_with_delays
        reason = "a highest derivative is delayed, or the delays are very long for its time scales"
    else:
        if dt is not None:  # times a power of z, each column is a polynomial in z
            terms = terms._replace(order=terms.degrees()[terms.unknown] - terms.order)
        return _judge(terms, dt)

    def one(matrix: np.ndarray, delay: np.ndarray) -> tuple[float, complex]:
        own = terms._replace(matrix=matrix.reshape(n, -1), delay=delay)
        return judge(own.part(np.flatnonzero(own.matrix.any(0)))), np.nan

    return each_distinct(one, reason, terms.matrix.reshape(*shape, -1), terms.delay)


def _equilibrated(terms: _Terms) -> tuple[_Terms, np.ndarray]:
    """The equations in units where their coefficients are near 1, and the unit of frequency."""
    present, owner = terms.matrix != 0, terms.owner().astype(float)
    logs = np.log2(np.abs(np.where(present, terms.matrix, 1)))
    in_rows = np.maximum(present.sum(-1, keepdims=True), 1)
    in_columns = np.maximum(present.sum(-2, keepdims=True) @ owner, 1)

    def centred(x: np.ndarray) -> np.ndarray:
        for _ in range(10):
            x = x - (x * present).sum(-1, keepdims=True) / in_rows
            x = x - ((x * present).sum(-2, keepdims=True) @ owner / in_columns) @ owner.T
        return x

    slope, level = centred(terms.order + 0 * logs), centred(logs)
    spread = (present * slope**2).sum((-2, -1), keepdims=True)
    rate = -(present * slope * level).sum((-2, -1), keepdims=True) / np.maximum(spread, 0.1)
    matrix = np.sign(terms.matrix) * np.exp2(np.where(present, level + rate * slope, 0))
    unit = np.exp2(rate[..., 0])
    return terms._replace(matrix=matrix, delay=terms.delay * unit), unit


def _sensitivity(matrix: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The relative change of a determinant per relative change of its terms; free of units."""
    regular = np.linalg.slogdet(matrix)[0] != 0
    inverse = np.linalg.inv(np.where(regular[..., None, None], matrix, np.eye(matrix.shape[-1])))
    return np.where(regular, (np.abs(inverse).swapaxes(-1, -2) * size).sum((-2, -1)), np.inf)


def _first_order(terms: _Terms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With x the lower derivatives and h the highest: ``lead h + rest x = 0, x' = step (x, h)``."""
    degrees = terms.degrees()
    count, starts = degrees.sum(), np.cumsum(degrees) - degrees

    def place(unknown: np.ndarray, order: np.ndarray) -> np.ndarray:
        column = np.where(order == degrees[unknown], count + unknown, starts[unknown] + order)
        return column[:, None] == np.arange(count + len(degrees))

    whole = terms.matrix @ place(terms.unknown, terms.order)
    owners = np.repeat(np.arange(len(degrees)), degrees)
    step = place(owners, np.arange(count) - starts[owners] + 1)
    return whole[..., count:], whole[..., :count], step.astype(float)


def _poles(terms: _Terms) -> np.ndarray:
    """Shape (points, poles), for (points, unknowns, terms) equations; zero where there is none."""
    lead, rest, step = _first_order(terms)
    count, regular = len(step), _sensitivity(lead, np.abs(lead)) < _SINGULAR
    poles = np.zeros((len(lead), count), complex)
    highest = np.linalg.solve(lead[regular], -rest[regular])
    poles[regular] = np.linalg.eigvals(step[:, :count] + step[:, count:] @ highest)
    for i in np.flatnonzero(~regular):
        from scipy.linalg import eigvals

        pencil = np.block([[step], [rest[i], lead[i]]])
        top, bottom = eigvals(
            pencil, np.diag(1.0 * (np.arange(len(pencil)) < count)), homogeneous_eigvals=True
        )
        finite = np.abs(bottom) * _LOST > np.abs(top)
        poles[i, : finite.sum()] = (top[finite] / bottom[finite])[:count]
    return poles


def _judge(terms: _Terms, dt: float | None) -> Stability:
    shape, flat = terms.matrix.shape[:-2], terms.matrix.reshape(-1, *terms.matrix.shape[-2:])
    flat, place = np.unique(flat, axis=0, return_inverse=True)
    terms, unit = _equilibrated(terms._replace(matrix=flat, delay=np.zeros(flat.shape[-1])))
    poles = _poles(terms)
    # Round-off moves multiple poles off the boundary, and brings infinite ones back. Such a pole
    # lies where the determinant is lost in its terms, as does the point halfway to the boundary.
    for i in np.flatnonzero(judge_poles(poles * unit, dt).unstable):
        one, p = terms._replace(matrix=terms.matrix[i], delay=terms.delay[i]), poles[i]
        grows = p.real > 0 if dt is None else np.abs(p) * unit[i] > 1
        p = p[grows]
        halfway = p - 0.45 * (p.real if dt is None else p - p / np.abs(p) / unit[i])
        lost = _sensitivity(one.at(halfway), one.at(halfway, absolute=True)) > _LOST
        poles[i, np.flatnonzero(grows)[lost]] = 0
    return judge_poles((poles * unit)[place.ravel()].reshape(*shape, poles.shape[-1]), dt)


def _turns(terms: _Terms, path: Callable[[np.ndarray], np.ndarray], grid: np.ndarray) -> float:
    """The change in the angle of the determinant at ``path(t)``, over the `grid` of t."""

    def direction(t: np.ndarray) -> np.ndarray:
        pieces = np.array_split(path(t), 1 + len(t) * terms.matrix.size // limits.MATRIX_WORKSPACE)
        return np.concatenate([np.linalg.slogdet(terms.at(s))[0] for s in pieces])

    return phase_change(direction, np.unique(grid))


def _count_with_lags(terms: _Terms) -> float:
    """The zeros outside the unit circle, by the turns along a path just outside it."""
    newest = terms.part(terms.order == 0).at(np.ones(1))
    if not _sensitivity(newest, np.abs(newest))[0] < _SINGULAR:
        return np.nan
    grid = np.linspace(0, np.pi, 8 * terms.degrees().sum())
    margin = 1e-7 / terms.order.max(initial=1)
    as_delays = terms._replace(order=0 * terms.order, delay=1.0 * terms.order)
    return np.round(-_turns(as_delays, lambda t: margin + 1j * t, np.r_[grid, np.pi]) / np.pi)


def _radius(matrix: np.ndarray) -> np.ndarray:
    return np.abs(np.linalg.eigvals(matrix)).max(-1)


def _count_with_delays(terms: _Terms) -> float:
    """The zeros in the right half-plane, by the turns up to where the highest derivatives rule."""
    terms = _equilibrated(terms)[0]
    if not terms.delay.any():
        return float(_judge(terms, None).unstable)
    degrees, late = terms.degrees(), terms.delay > 0
    below = degrees[terms.unknown] - terms.order
    lead = terms.part((below == 0) & ~late).at(np.ones(1))[0].real
    if not _sensitivity(lead, np.abs(lead)) < _SINGULAR:
        return np.nan
    terms = terms._replace(matrix=np.linalg.solve(lead, terms.matrix))
    # The equations over their highest derivatives are the identity plus `rest`.
    rest = terms._replace(order=-below).part((below > 0) | late)
    bound = rest._replace(delay=0 * rest.delay)
    neutral = _radius(bound.part(bound.order == 0).at(np.ones(1), absolute=True))[0]
    if neutral >= 1:
        return 1 if neutral > 1 and (bound.order == 0).sum() == 1 else np.nan
    sizes = 2.0 ** np.arange(-20, 80)
    top = sizes[np.argmax(_radius(bound.at(sizes, absolute=True)) < (1 + neutral) / 2)]
    margin = 1e-7 * min(top, 1 / terms.delay.max())

    def path(t: np.ndarray) -> np.ndarray:
        return margin + t * (1e-7 + 1j)

    # The delays need fine steps only as far as the delayed terms can rival the others.
    prompt = terms.part(~late)
    resonances = np.abs(_poles(prompt._replace(matrix=prompt.matrix[None]))[0].imag)
    grid = np.r_[0, np.geomspace(margin, top, int(20 * np.log10(top / margin))), resonances]
    grid = grid[grid <= top]
    gain = np.abs(np.linalg.pinv(prompt.at(path(grid)))) @ terms.part(late).at(path(grid), True)
    reach = min(1.2 * grid[_radius(gain) > 0.1].max(initial=0), top)
    longest = np.where(terms.owner(), terms.delay[:, None], 0).max(0).sum()
    if (steps := 2 * reach * longest) > _MOST_SAMPLES:
        return np.nan
    end = path(np.array([top]))
    arc = degrees.sum() * np.angle(end[0]) + np.angle(1 + np.linalg.eigvals(rest.at(end))).sum()
    turned = _turns(terms, path, np.r_[grid, np.linspace(0, reach, int(steps) + 2)])
    return np.round((arc - turned) / np.pi)
