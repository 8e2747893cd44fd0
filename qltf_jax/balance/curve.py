"""What `response_curve` returns."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from qltf_jax.balance.converge import NEAR_GUESS, Solver, pose
from qltf_jax.balance.family import FREQUENCY, LEVEL, Span, Varied
from qltf_jax.balance.guess import linear_output
from qltf_jax.balance.result import Balance
from qltf_jax.balance.search import Attempt
from qltf_jax.balance.solve import Solution
from qltf_jax.balance.tracing import Kind, Piece
from qltf_jax.core import checks
from qltf_jax.core.errors import warn
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.simulation.orbit.floquet import grows
from qltf_jax.spectra.figures import HarmonicDistortion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SERIES_POINTS = 160


class Event(NamedTuple):
    """A bifurcation: its kind, the value at which it lies, and its place among the points.

    Examples
    --------
    >>> system = qj.Equation("y'' + 0.05y' + y + 0.1y^3 = u")
    >>> c = qj.response_curve(system, qj.Multitone(1.0, 0.18), "base_frequency", (0.5, 1.6))
    >>> [(event.kind, round(event.value, 4)) for event in c.events]
    [('fold', 1.2696), ('fold', 1.1157)]
    """

    kind: Kind
    value: float
    point: int


class ResponseCurve:
    """The solutions along a branch, in the branch's own order: the values turn back at a fold.

    Attributes
    ----------
    over : str
        What is varied.
    values : (points,) array
    stable : (points,) bool array, or None
        None where stability cannot be told, or was not asked.
    multipliers : (points, states) complex array, or None
    error : (points,) or (points, outputs) array
        As in a `Balance`.
    events : tuple
        The bifurcations in order, each with a ``kind``, a ``value`` and its ``point``, an index.
        At a "fold" the branch turns back, at a "torus" the motion starts to beat, at a "flip" its
        period doubles, and at a "branch" point another branch crosses.
    breaks : tuple of int
        The points at which a new stretch begins: the branch comes back into the span, or it is
        the separate one from the span's end.
    complete : bool
        False if the branch was lost within the span.
    harmonics : int

    Examples
    --------
    >>> system = qj.Equation("y'' + 0.05y' + y + 0.1y^3 = u")
    >>> c = qj.response_curve(system, qj.Multitone(1.0, 0.18), "base_frequency", (0.5, 1.6))
    >>> [(round(float(abs(s.at(1.2))), 4), s.stable) for s in c.at(1.2)]
    [(2.5092, True), (2.2605, False), (0.4175, True)]
    """

    def __init__(
        self, varied: Varied, span: Span, pieces: list[Piece], solver: Solver, complete: bool
    ) -> None:
        points = [point for piece in pieces for point in piece.points]
        starts = np.cumsum([0] + [len(piece.points) for piece in pieces]).tolist()
        self._varied, self._span, self._solver = varied, span, solver
        self._z: np.ndarray = np.array([point.z for point in points])
        self._y: np.ndarray = np.array([point.y for point in points])
        self.over, self.harmonics, self.complete = varied.over, varied.plan.harmonics, complete
        self.breaks: tuple[int, ...] = tuple(starts[1:-1])
        positions = np.array([point.walk.point[-1] for point in points], float)
        self.values: Float[np.ndarray, " points"] = np.asarray(span.value(positions))
        self.error: Float[np.ndarray, ...] = np.array([p.error for p in points])
        self.multipliers: Complex[np.ndarray, "points states"] | None = None
        self.stable: Bool[np.ndarray, " points"] | None = None
        if all(p.multipliers is not None and not np.isnan(p.multipliers).any() for p in points):
            self.multipliers = np.array([point.multipliers for point in points])
            self.stable = np.asarray(~grows(self.multipliers).any(1))
        self.events: tuple[Event, ...] = tuple(
            Event(kind, float(self.values[start + i]), start + i)
            for start, piece in zip(starts, pieces, strict=False)
            for i, kind in piece.events.items()
        )

    def _line(self, k: float | Sequence[float]) -> tuple[int, bool]:
        """The line of harmonic k in the basis, and whether it is that line's mirror image."""
        plan = self._varied.plan
        wanted, multiples = checks.fixed("k", k).ravel() * plan.periods, plan.basis.multiples
        if len(wanted) != len(plan.base):
            raise ValueError(
                "k must be one multiple for each of the input's base frequencies, which are: "
                + ", ".join(f"{x * plan.periods:.6g} rad/s" for x in plan.base)
            )
        for mirrored in (False, True):
            if (found := np.abs(multiples - (-wanted if mirrored else wanted)).max(1) < 1e-9).any():
                return int(found.argmax()), mirrored
        raise ValueError(
            f"there is no harmonic {k}: the curve has those up to {self.harmonics}, "
            f"in steps of 1{f'/{plan.periods}' * (plan.periods > 1)}"
        )

    def _lowest_tone(self) -> list[float]:
        plan = self._varied.plan
        return (plan.multiples[plan.tones == self._varied.lowest][0] / plan.periods).tolist()

    def _main_line(self) -> list[float]:
        periods = self._varied.plan.periods
        return [1 / periods] if periods > 1 else self._lowest_tone()

    def harmonic(self, k: float | Sequence[float] = 1) -> Complex[np.ndarray, "points ..."]:
        """The complex amplitude of one harmonic of the tones' common frequency, at each point.

        Parameters
        ----------
        k : number, or a whole number for each tone
            0 is the mean, and 1/2 a subharmonic. Without a common frequency, ``(2, -1)`` is the
            line at twice the lower tone less the higher.

        Returns
        -------
        (points,) or (points, outputs) complex array
        """
        line, mirrored = self._line(k)
        values = self._y[..., line] * self._varied.plan.basis.sides[line]
        return values.conj() if mirrored else values

    def _solution(self, index: int | slice) -> Solution:
        stable, multipliers = (
            x if x is None else x[index] for x in (self.stable, self.multipliers)
        )
        converged = np.ones(len(self.values), bool)[index]
        return Solution(
            self._z[index], self._y[index], self.error[index], converged, stable, multipliers
        )

    def _between(self, index: int, value: float) -> Balance:
        """The solution at `value`, which lies between the points `index` and the next."""
        at, (first, last) = self._varied.at(value), self.values[index : index + 2]
        if value in (first, last):
            return Balance._of(at.plan, at.tones, self._solution(index + (value != first)))
        share = (value - first) / (last - first)
        guess = (1 - share) * self._z[index] + share * self._z[index + 1]
        solver = replace(self._solver, system=at.system, tones=at.tones)
        found = solver.solve(
            at.plan, guess, NEAR_GUESS._replace(first=Attempt.GUESS_UNDAMPED.value)
        )
        if not found.converged:
            warn(f"the solution at {value:.9g} lies too close to a bifurcation to be found")
        return Balance._of(at.plan, at.tones, found)

    def _segments(self) -> list[tuple[int, float, float]]:
        pairs = enumerate(pairwise(self.values.tolist()))
        return [(i, a, b) for i, (a, b) in pairs if i + 1 not in self.breaks]

    @standard_promotion
    def at(self, value: float) -> list[Balance]:
        """Every solution of the branch at one value, solved there and not interpolated.

        Returns
        -------
        list of Balance
            In order along the branch.
        """
        wanted, (low, high) = checks.fixed("value", value), sorted(map(float, self._span))
        if wanted.ndim or not low <= wanted <= high:
            raise ValueError(f"value must be one number from {low:.9g} to {high:.9g}, got {value}")
        value, starts = float(wanted), (0, *self.breaks)
        closed = np.allclose(self._z[0], self._z[-1], 0, 1e-6 * np.abs(self._z).max())
        if closed and self.values[0] == self.values[-1]:
            starts = starts[1:]
        return [
            self._between(i, value)
            for i, a, b in self._segments()
            if min(a, b) < value < max(a, b) or (value == b != a) or (value == a and i in starts)
        ]

    @standard_promotion
    def harmonic_distortion(self) -> HarmonicDistortion:
        """For one tone: the THD and each harmonic's ratio to the fundamental, at every point.

        Returns
        -------
        HarmonicDistortion
            Each figure has the points as its first axis.
        """
        plan = self._varied.plan
        if self.over == FREQUENCY:  # the harmonics keep their numbers, wherever they fold to
            plan = plan.unfolded()
        return Balance._of(
            plan, self._varied.tones, self._solution(slice(None))
        ).harmonic_distortion()

    @standard_promotion
    def compression_point(self, db: float = 1.0, *, output: int | None = None) -> float:
        """The first level at which the gain at the lowest tone is `db` below the linear gain.

        Parameters
        ----------
        db : float
        output : int, optional
            Which output, if there are several.

        Returns
        -------
        float
            A factor on the input, like the curve's values. With ``Multitone(omega, 1.0)`` it is
            the input's amplitude.
        """
        from scipy.optimize import brentq

        if self.over != LEVEL:
            raise ValueError('the compression point needs a curve over "level"')
        varied, row = self._varied, self._output(output)
        k = self._lowest_tone()
        line = self._line(k)[0]
        linear = np.asarray(linear_output(pose(varied.system, varied.plan, varied.tones)))
        gain = 2 * abs(linear[(*row, line)]) * 10 ** (-checks.positive("db", db) / 20)
        if not 0 < gain < np.inf:
            raise ValueError("the system has no linear gain at this tone, so it cannot compress")
        spare = np.abs(self.harmonic(k).T[row]) - gain * np.abs(self.values)
        for i, a, b in self._segments():
            if spare[i] > 0 >= spare[i + 1]:

                def excess(level: float, i: int = i) -> float:
                    return abs(self._between(i, level).at(varied.lowest)[row]) - gain * abs(level)

                return float(brentq(excess, a, b, xtol=1e-12 * abs(b)))
        raise ValueError(
            f"the gain does not come to {db:g} dB below the linear gain within the span: "
            f"{'lower its start' if spare[0] < 0 else 'raise its end'}"
        )

    def _output(self, output: int | None) -> tuple[int, ...]:
        """The index of one output."""
        count = self._y.shape[1] if self._y.ndim > 2 else 1
        if (output is None and count > 1) or checks.whole("output", output or 0, 0) >= count:
            raise ValueError(f"output must be a number from 0 to {count - 1}, got {output}")
        return (output or 0,) * (self._y.ndim > 2)

    def _series(self, k: float | Sequence[float], order: int) -> tuple[np.ndarray, np.ndarray]:
        """Values across the span, and harmonic k of the orders up to `order` summed."""
        values, line = (
            np.asarray(self._span.value(np.linspace(0, 1, _SERIES_POINTS))),
            self._line(k)[0],
        )
        return values, np.abs([self._varied.at(x).summed(order, line) for x in values])

    @standard_promotion
    def plot(
        self,
        k: float | Sequence[float] | Literal["thd"] | None = None,
        *,
        orders: int | Sequence[int] = (),
        output: int | None = None,
        hz: bool = False,
    ) -> "Figure":
        """Draw the curve: stable solid, unstable dashed, and the events marked.

        Parameters
        ----------
        k : as for `harmonic`, or "thd"
            What to draw; by default the amplitude at the lowest tone, or of a subharmonic.
        orders : int or sequence of int
            For each, draw the Volterra series summed to that order as well.
        output : int, optional
            One output; by default all.
        hz : bool
            Whether frequencies are shown in Hz.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from qltf_jax.balance.plot import Drawing, plot_curve

        k, wanted = self._main_line() if k is None else k, np.ravel(orders).tolist()
        if isinstance(k, str):
            checks.one_of("figure", k, ["thd"])
            if wanted:
                raise ValueError("the series is drawn beside a harmonic, not beside the THD")
            label, size, series = "THD", np.asarray(self.harmonic_distortion().thd), {}
        else:
            numbers = ", ".join(f"{x:g}" for x in np.ravel(k))
            label = "amplitude of " + (
                f"line ({numbers})" if np.size(k) > 1 else f"harmonic {numbers}"
            )
            size, series = np.abs(self.harmonic(k)), {n: self._series(k, n) for n in wanted}
        pick = () if output is None else self._output(output)
        series = {order: (values, sums.T[pick].T) for order, (values, sums) in series.items()}
        marks = [(event.kind, event.point) for event in self.events]
        drawing = Drawing(self.values, size.T[pick].T, self.stable, self.breaks, marks, series)
        return plot_curve(drawing, self.over, label, hz, self._span.logarithmic)

    def __repr__(self) -> str:
        head = (
            f"Response curve over {self.over}, {len(self.values)} points with {self.harmonics} "
            f"harmonics, error at most {self.error.max():.1g}{', incomplete' * (not self.complete)}"
        )
        return "\n".join([head, *(f"{x.kind:>8} at {x.value:.9g}" for x in self.events)])
