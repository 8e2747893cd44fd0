"""Counting zeros without finding them: how far a function turns along a path. NumPy, on the host.

By the argument principle, a function that is analytic inside a closed path turns by 2 pi for each
of its zeros there. The cost grows with the number of turns, not with its cube as eigenvalues do.
"""

from collections.abc import Callable

import numpy as np

_MOST_SAMPLES = 2**24
_MOST_HALVINGS = 60


def phase_change(
    function: Callable[[np.ndarray], np.ndarray],
    grid: np.ndarray,
    curvature: float | None = None,
    rounding: float = 0.0,
    drift: float = 0.0,
) -> float:
    """The continuous change in the angle of `function` from the first point of `grid` to the last.

    A step is halved until the function stays closer to its chord than the chord comes to zero.

    Parameters
    ----------
    function
        From an array of real numbers to as many complex values.
    grid
        Rising, with at least two points.
    curvature
        A bound on the size of the second derivative, which makes the result certain. Without it,
        each step is judged by its midpoint, so `grid` needs a few points for each oscillation.
    rounding, drift
        The error of the value at t is at most ``rounding + drift * abs(t)``.

    Returns
    -------
    float
        In radians. NaN if the path meets a zero or a pole, as far as rounding can tell.
    """
    values = function(grid)
    start, end, first, last = grid[:-1], grid[1:], values[:-1], values[1:]
    total, samples = 0.0, len(grid)
    for _ in range(_MOST_HALVINGS):
        middle = (start + end) / 2
        between, samples = function(middle), samples + len(middle)
        error = rounding + drift * np.abs(middle)
        if samples > _MOST_SAMPLES or not (np.abs(between) > error).all():
            break
        if curvature is None:
            bulge = 4 * np.abs(between - (first + last) / 2)
        else:
            bulge = curvature * (end - start) ** 2 / 32
        done = np.minimum(_clearance(first, between), _clearance(between, last)) > bulge + error
        total += np.angle(between[done] / first[done]).sum()
        total += np.angle(last[done] / between[done]).sum()
        if done.all():
            return total
        start, end, first, last = (
            np.concatenate([a[~done], b[~done]])
            for a, b in ((start, middle), (middle, end), (first, between), (between, last))
        )
    return np.nan


def _clearance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The distance from zero to the segment between a and b."""
    with np.errstate(all="ignore"):
        along = np.clip(np.nan_to_num((a / (a - b)).real), 0, 1)
        return np.abs(a + along * (b - a))
