"""Tell a uniform time column that was rounded in print from one with gaps or uneven steps.

A column is uniform if one straight line passes through every time to within the rounding of its
last printed digit, plus a hundredth of a step.
"""

from collections.abc import Callable
from decimal import Decimal

import numpy as np

from qltf_jax.core.errors import warn

_JITTER = 0.01
_REMEDY = (
    "cut the file there, pass resample=True to interpolate onto even steps, or pass time=False to "
    "read the samples without a dt"
)


def uniform_step(t: np.ndarray, place: Callable[[int], str]) -> float:
    """The step of the times `t`, shape (samples,). `place` names a sample's position for errors."""
    refuse_envelope(t, place)
    n = len(t)
    third = max(n // 3, 1)
    step = float(np.mean(t[-third:] - t[:third])) / (n - third)
    slack = _half_digit(t)
    if not 0 < step < np.inf:
        raise ValueError(_first_fault(t, slack, place))
    spread = np.ptp(_off_line(t, step))
    if spread > 2 * (_JITTER * step + np.min(slack)):
        fitting = _fitting_step(t, slack + _JITTER * step, step)
        if fitting is None:
            raise ValueError(_first_fault(t, slack, place))
        step = fitting
    if spread > 2 * _JITTER * step and np.max(slack) > step / 5:
        _check_coarse(t, step, place)
    return _roundest(t, step, spread)


def refuse_envelope(t: np.ndarray, place: Callable[[int], str]) -> None:
    """An instrument that keeps each interval's extremes writes every time twice."""
    if len(t) > 3 and t[0] == t[1] < t[2] and np.array_equal(t[:-1:2], t[1::2]):
        raise ValueError(
            f"{place(1)}: time repeats, and every time stands twice, as in a record of minima and "
            "maxima (peak detect); record plain samples, or pass time=False to read it without a dt"
        )


def _off_line(t: np.ndarray, step: float) -> np.ndarray:
    residual = np.arange(len(t), dtype=float)
    residual *= -step
    residual += t
    return residual


def _half_digit(t: np.ndarray) -> np.ndarray | float:
    """Half a unit of the last digit that each time was printed or stored with."""
    middle = len(t) // 2
    sample = np.concatenate([t[:200], t[middle : middle + 200], t[-200:]])
    sample = sample[sample != 0]
    if not sample.size:
        return 0.0
    printed = [Decimal(f"{value:.15g}").normalize().as_tuple() for value in sample]
    last_decimal = 10.0 ** min(int(number.exponent) for number in printed)
    digits = max(3, *(len(number.digits) for number in printed))
    largest = np.abs(sample).max()
    half = last_decimal / 2 + np.spacing(largest)
    if 10.0 ** (np.floor(np.log10(largest)) + 1 - digits) > 2 * last_decimal:  # %g, not %f
        decade = np.floor(np.log10(np.maximum(np.abs(t), last_decimal)))
        half = np.maximum(half, 10.0 ** (decade + 1 - digits) / 2)
    if digits > 6 and np.all(np.abs(sample - sample.astype(np.float32)) <= _print_error(sample)):
        half = half + np.spacing(np.abs(t).astype(np.float32))
    return half


def _print_error(values: np.ndarray) -> np.ndarray:
    """How far each value may lie from the number that was printed as it."""
    exponents = [Decimal(f"{value:.15g}").normalize().as_tuple().exponent for value in values]
    return 0.51 * 10.0 ** np.array(exponents, dtype=float)


def _fitting_step(t: np.ndarray, slack: np.ndarray | float, step: float) -> float | None:
    """A step whose line stays within `slack` of every time, or None if there is none.

    The worst miss is convex and piecewise linear in the step. Newton's method reaches its zero
    from one side, so a turn of direction shows that there is no zero.
    """
    direction = 0
    for _ in range(100):
        residual = _off_line(t, step)
        low, high = residual - slack, residual + slack
        i, j = int(low.argmax()), int(high.argmin())
        miss = low[i] - high[j]
        if miss <= 1e-6 * step:
            return step
        if direction * (i - j) < 0:
            break
        direction = 1 if i > j else -1
        step += float(miss) / (i - j)
    return None


def _check_coarse(t: np.ndarray, step: float, place: Callable[[int], str]) -> None:
    """Where the last digit is as large as a step, one lost or repeated row also fits a line."""
    steps = np.diff(t)
    if steps.min() < 0:
        raise ValueError(_first_fault(t, 0.0, place))
    smallest = steps[steps > 0].min()
    if steps.min() > 0 and steps.max() < 1.75 * smallest:
        return
    odd = np.count_nonzero(np.abs(steps - smallest) > smallest / 4)
    if odd < max(5, len(steps) / 100):
        raise ValueError(_first_fault(t, 0.0, place))
    if np.ptp(steps[:200]) > 0.9 * smallest:  # else the first times, printed finer, pin the step
        warn(
            f"the time column is printed so coarsely (to {smallest:g}, for a step of {step:g}) "
            "that rows lost or repeated at regular intervals would look the same; "
            "check dt against the instrument's setting"
        )


def _first_fault(t: np.ndarray, slack: np.ndarray | float, place: Callable[[int], str]) -> str:
    """Say where and how the times first stop being uniform."""
    steps = np.diff(t)
    forward = np.sort(steps[steps > 0])
    usual = forward[(len(forward) - 1) // 2] if forward.size else 0.0
    half = np.broadcast_to(slack, t.shape)
    allowed = np.minimum(half[1:] + half[:-1] + 2 * _JITTER * usual, 0.75 * usual)
    wrong = np.flatnonzero((np.abs(steps - usual) > allowed) | (steps <= 0))
    if not wrong.size:
        drift = _off_line(t - t[0], (t[-1] - t[0]) / len(steps))
        k = int(np.abs(drift).argmax())
        return (
            f"{place(k)}: the steps in time are uneven, and here the time {t[k]:.12g} is "
            f"{abs(drift[k]) / usual:.2g} steps off a uniform grid; {_REMEDY}"
        )
    k = int(wrong[0])
    if steps[k] <= 0:
        cause = "time repeats" if steps[k] == 0 else "time runs backwards"
    else:
        cause = "there is a gap in time" if steps[k] > 1.5 * usual else "the step in time is uneven"
    return (
        f"{place(k + 1)}: {cause}, from {t[k]:.12g} to {t[k + 1]:.12g} where the usual step is "
        f"{usual:.6g}; {_REMEDY}"
    )


def _roundest(t: np.ndarray, step: float, spread: float) -> float:
    """The step, or rate, of fewest digits whose line fits `t` as well as that of `step` does."""
    noise = 4 * np.spacing(max(abs(t[0]), abs(t[-1])))
    for decimals in range(12):
        candidates = float(f"{step:.{decimals}e}"), 1 / float(f"{1 / step:.{decimals}e}")
        candidate = min(candidates, key=lambda rounded: abs(rounded - step))
        drift = abs(candidate - step) * (len(t) - 1)
        if drift <= 0.1 * spread + noise:
            return candidate
        if drift <= spread and np.ptp(_off_line(t, candidate)) <= 1.1 * spread + noise:
            return candidate
    return step
