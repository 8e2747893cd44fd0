"""Tracing a branch across a span, and locating what happens along it. On the host."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from qltf_jax.balance.continuation import Walk, stuck, weights
from qltf_jax.balance.family import BLOCK, Family, Point, walk_on
from qltf_jax.core.compiling import Compiled, Effort
from qltf_jax.core.types import AnyArray, Scalar
from qltf_jax.simulation.orbit.floquet import grows, margin

_MOST_POINTS, _MOST_OUTSIDE = 20_000, 256
_STEP_OUTSIDE = 0.25
_HAIR = 1e-17  # a first step that only finds the tangent
_HALVINGS, _SECANTS = 24, 8

Kind = Literal["fold", "torus", "flip", "branch"]

_walk_on = Compiled(walk_on, static_argnums=(5, 6))


class Piece(NamedTuple):
    """A stretch of the branch within the span, and the kind of event at some of its points."""

    points: list[Point]
    events: dict[int, Kind]


def _rows(points: Point, count: int) -> list[Point]:
    walks = map(Walk._make, zip(*(x[:count] for x in points.walk), strict=True))
    others = ([None] * count if x is None else x[:count] for x in points[1:])
    return list(map(Point._make, zip(walks, *others, strict=True)))


def _changed(walk: Walk, **fields: Scalar) -> Walk:
    """With the dtypes that it has, so that nothing is compiled again."""
    changed: dict[str, Any] = {k: np.asarray(x, getattr(walk, k).dtype) for k, x in fields.items()}
    return walk._replace(**changed)


def _reversed(point: Point) -> Point:
    walk = point.walk
    return point._replace(walk=walk._replace(tangent=-walk.tangent, orientation=-walk.orientation))


def _position(point: Point) -> float:
    return float(point.walk.point[-1])


def _growing(point: Point) -> np.ndarray:
    multipliers = np.asarray([] if point.multipliers is None else point.multipliers)
    return multipliers[grows(multipliers)]


def _sharpened(point: Point) -> Point:
    if point.multipliers is None:
        return point
    return point._replace(multipliers=point.multipliers * (1 + margin(point.multipliers)))


def _slope(point: Point) -> float:
    return float(point.walk.tangent[-1])


def _heading(point: Point) -> bool:
    return _slope(point) > 0


def _orientation(point: Point) -> bool:
    """Without a determinant, each real multiplier above 1 stands for a change of its sign."""
    if point.walk.orientation:
        return bool(point.walk.orientation > 0)
    return point.multipliers is not None and (_growing(point).real > 0).sum() % 2 == _heading(point)


def _flipped(point: Point) -> bool:
    return bool((_growing(point).real < 0).sum() % 2)


def _beating(point: Point) -> int:
    return int(np.count_nonzero(_growing(point).imag))


@dataclass
class Tracer:
    """Follows the branch of one family. Positions 0 and 1 are the ends of the span."""

    family: Family
    longest: float
    limits: tuple[float, float]  # how far outside the span the branch is followed
    stability: bool
    repeats: bool  # whether the motion is periodic, so that multipliers have angles
    largest_dense: int
    lost: float | None = None  # the position at which the branch could not be followed

    def _steps(
        self, walk: Walk, between: tuple[float, float], longest: float, most: int
    ) -> tuple[Walk, list[Point]]:
        walk = _changed(walk, step=min(float(walk.step), longest))
        effort: Effort = "serial" if len(walk.point) <= self.largest_dense else "full"
        settings = between, longest, most, self.stability, self.largest_dense
        walk, count, points = jax.device_get(_walk_on(effort, self.family, walk, *settings))
        return walk, _rows(points, int(count))

    def _step(self, walk: Walk, length: float) -> Point | None:
        walk = _changed(walk, step=length)
        return next(iter(self._steps(walk, (-np.inf, np.inf), float(length), 1)[1]), None)

    def _follow(self, start: Point) -> tuple[list[list[Point]], bool]:
        """The stretches within the span, from `start` on, and whether they lead back to it."""
        marks = sorted({*self.limits, 0.0, _position(start), 1.0})
        # From a solution that is zero, the tangent gives no scale.
        walk = _changed(start.walk, step=self.longest, fresh=~start.walk.scale[:-1].any())
        stretches, outside, total = [[start]], 0, 0
        while total < _MOST_POINTS and outside < _MOST_OUTSIDE:
            index = np.searchsorted(
                marks, walk.point[-1], "right" if walk.tangent[-1] > 0 else "left"
            )
            if not 0 < index < len(marks):
                return stretches, False
            low, high = marks[index - 1 : index + 1]
            inside = low >= 0 and high <= 1
            longest = self.longest if inside else max(self.longest, _STEP_OUTSIDE)
            walk, points = self._steps(walk, (low, high), longest, BLOCK)
            total, outside = total + len(points), 0 if inside else outside + len(points)
            if inside:
                stretches[-1] += points
            elif 0 <= walk.point[-1] <= 1 and points:
                stretches.append(points[-1:])
            if stuck(walk):
                break
            apart = np.abs(walk.point - start.walk.point).max()
            if apart <= 1e-6 * np.abs(start.walk.point[:-1]).max() and _heading(start) == (
                walk.tangent[-1] > 0
            ):
                return stretches, True
        if 0 <= walk.point[-1] <= 1 and not outside and inside:
            self.lost = float(walk.point[-1])
        return stretches, False

    def _distance(self, left: Point, right: Point) -> float:
        """How long a step from `left` is, if it ends level with `right`."""
        walk, basis = left.walk, self.family.problem.basis
        across = walk.tangent * weights(basis, walk.scale) ** 2
        return float((right.walk.point - walk.point) @ across)

    def _fold(self, left: Point, right: Point, length: float) -> Point | None:
        """By the secant method on the position's slope; None where that is not smooth."""
        last, now = (0.0, _slope(left)), (length, _slope(right))
        for _ in range(_SECANTS):
            step = now[0] - now[1] * (now[0] - last[0]) / (now[1] - last[1] or np.nan)
            if not 0 < step <= length or (point := self._step(left.walk, step)) is None:
                return None
            if abs(step - now[0]) < 1e-7 * length:
                return point
            last, now = now, (step, _slope(point))
        return None

    def _locate(self, left: Point, right: Point, test: Callable[[Point], int]) -> Point:
        """By bisection, the last point from `left` on at which `test` is as it is there."""
        length = self._distance(left, right)
        if test is _heading and (fold := self._fold(left, right, length)):
            return fold
        # Where a multiplier really crosses 1, the verdict's margin must not shift the event.
        view = _sharpened if test(_sharpened(left)) != test(_sharpened(right)) else lambda x: x
        for _ in range(_HALVINGS):
            length /= 2
            if length < 1e-9 or (middle := self._step(left.walk, length)) is None:
                break
            if test(view(middle)) == test(view(left)):
                left = middle
        return left

    def _events(self, left: Point, right: Point) -> list[tuple[Kind, Point]]:
        tests: dict[Kind, Callable[[Point], int]] = {}
        if _orientation(left) != _orientation(right):
            tests["branch"] = _orientation  # a branch that ends on another one turns there too
        elif _heading(left) != _heading(right):
            tests["fold"] = _heading
        if self.repeats and len(_growing(left)) != len(_growing(right)):
            if _flipped(left) != _flipped(right):
                tests["flip"] = _flipped
            change = len(_growing(right)) - len(_growing(left))
            if _beating(left) != _beating(right) and abs(change) > len(tests):
                tests["torus"] = _beating
            elif not tests and change % 2 == 0:  # the pair has met on the real axis as well
                tests["torus"] = lambda point: len(_growing(point))
        found = [(kind, self._locate(left, right, test)) for kind, test in tests.items()]
        return sorted(found, key=lambda event: self._distance(left, event[1]))

    def _with_events(self, stretch: list[Point]) -> Piece:
        piece = Piece(stretch[:1], {})
        marks = ((_heading(x), _orientation(x), len(_growing(x))) for x in stretch)
        for (left, before), (right, after) in pairwise(zip(stretch, marks, strict=True)):
            for kind, point in self._events(left, right) if before != after else ():
                piece.events[len(piece.points)] = kind
                # At a fixed value, a bifurcation's own error has no bound; along the curve it has.
                piece.points.append(point._replace(error=np.maximum(left.error, right.error)))
            piece.points.append(right)
        return piece

    def trace(self, z: AnyArray) -> list[Piece]:
        """The branch through the solution z at the family's anchor, heading for position 1."""
        basis, anchor = self.family.problem.basis, float(self.family.anchor)
        point = np.append(basis.to_real(z), anchor).astype(z.real.dtype)
        first = Walk.start(basis, point, _HAIR, 1.0)
        if (start := self._step(first, _HAIR)) is None:
            self.lost = anchor
            return []
        walk = _changed(start.walk, point=np.append(start.walk.point[:-1], point[-1]))
        if not z.any():  # the hair's breadth that it has moved is no scale
            walk = _changed(walk, scale=first.scale, largest=first.largest, tangent=first.tangent)
        start = start._replace(walk=walk)
        ahead, closed = self._follow(start)
        behind = [[start]] if closed else self._follow(_reversed(start))[0]
        behind = [[_reversed(point) for point in stretch[::-1]] for stretch in behind[::-1]]
        stretches = [*behind[:-1], behind[-1][:-1] + ahead[0], *ahead[1:]]
        return [self._with_events(stretch) for stretch in stretches if len(stretch) > 1]
