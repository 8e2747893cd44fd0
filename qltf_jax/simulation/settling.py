"""Running a system until its motion repeats, and until that motion is a stable one."""

import math
from typing import NamedTuple

import numpy as np

from qltf_jax.simulation.floquet import instability
from qltf_jax.simulation.laps import Lap, Laps, State

_LONGEST_SUBHARMONIC = 16
_MOST_ESCAPES = 3


class Outcome(NamedTuple):
    """Where a run has ended."""

    lap: Lap  # the last
    repeats: int  # after how many laps; 0 if it does not
    change: float  # of the state in the last lap, relative to its swing
    left: float = 0.0  # the multiplier of an unstable solution that was left on the way
    stuck: float = 0.0  # the multiplier of this solution, if it is unstable


class Limits(NamedTuple):
    """When a motion repeats, and after how many laps to give up."""

    tolerance: float
    most: int
    patience: int  # by then, it must be seen to approach a limit


def _distance(a: Lap, b: np.ndarray, tolerance: float) -> float:
    """How far the mark `b` is from that of `a`, relative to the swing."""
    round_off = 256 * np.finfo(float).eps * (np.abs(a.mark) + a.swing).max(initial=0) + 1e-300
    return float((np.abs(a.mark - b) / (a.swing + round_off / tolerance)).max(initial=0))


def _repeats(lap: Lap, marks: list[np.ndarray], tolerance: float, echo: int) -> int:
    """The least number of laps after which the marks repeat, or 0."""
    done, near = len(marks), list[int]()
    for count in range(1, min(_LONGEST_SUBHARMONIC + 1, done) if done % 8 == 0 else min(2, done)):
        # A motion that spirals in on a period can match a multiple of it first.
        if any(count % shorter == 0 for shorter in near):
            continue
        # A slow transient changes little in one period, and between two echoes of a delay not at
        # all, so look far back as well.
        lags = count, count * max(1, done // (5 * count), math.ceil(echo / count))
        if lags[1] >= done:
            break
        distances = [_distance(lap, marks[-1 - lag], tolerance) for lag in lags]
        if max(distances) <= tolerance:
            return count
        if distances[0] < tolerance ** (1 / 3):
            near.append(count)
    return 0


def _approaches_a_limit(marks: list[np.ndarray]) -> bool:
    every = np.reshape(marks, (len(marks), -1))
    for lag in range(1, min(_LONGEST_SUBHARMONIC, len(marks) // 4) + 1):
        earlier, later = np.array_split(np.linalg.norm(every[lag:] - every[:-lag], axis=1), 2)
        if later.mean() <= (0.95 if lag == 1 else 0.5) * earlier.mean():
            return True
    return False


def _settle(laps: Laps, state: State, limits: Limits) -> Outcome:
    marks: list[np.ndarray] = []
    echo = math.ceil(laps.silence / laps.duration)
    for done in range(1, limits.most + 1):
        lap = laps.run(state)
        state, change = lap.end, _distance(lap, marks[-1], limits.tolerance) if marks else np.inf
        marks.append(lap.mark)
        if repeats := _repeats(lap, marks, limits.tolerance, echo):
            return Outcome(lap, repeats, change)
        if done % limits.patience == 0 and done > 8 * echo and not _approaches_a_limit(marks):
            break
    return Outcome(lap, 0, change)


def settle(laps: Laps, state: State, limits: Limits) -> Outcome:
    """Run until the motion repeats. If that solution is unstable, push the system off it.

    A simulation that starts exactly on a periodic solution stays there, stable or not.
    """
    outcome = _settle(laps, state, limits)
    for escapes in range(_MOST_ESCAPES + 1):
        if not outcome.repeats:
            return outcome
        done = laps.done
        multiplier, pushed = instability(laps, outcome.lap, outcome.repeats)
        laps.done = done
        if not multiplier:
            return outcome
        if pushed is None or escapes == _MOST_ESCAPES:
            break
        growing = min(limits.most, math.ceil(8 * outcome.repeats / math.log(multiplier)))
        try:
            after = _settle(laps, laps.after(pushed, growing), limits)
        except ValueError:  # it blows up
            laps.done = done
            break
        if _distance(outcome.lap, after.lap.mark, limits.tolerance) <= limits.tolerance**0.5:
            return outcome  # it came back, so the multiplier was too rough an estimate
        outcome = after._replace(left=multiplier)
    return outcome._replace(stuck=multiplier)
