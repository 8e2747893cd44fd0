"""The check of measured input and output records."""

from typing import Any, NamedTuple

import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.errors import warn
from qltf_jax.core.tree import is_traced

_LAYOUT = "(experiments, samples) or (experiments, periods, samples)"
_FEWEST_SAMPLES = 4


class Records(NamedTuple):
    """Input and output in float64, both of shape (experiments, periods, samples)."""

    u: np.ndarray
    y: np.ndarray
    dt: float


def as_periods(name: str, value: Any) -> np.ndarray:
    """One channel with shape (experiments, periods, samples); a single row is one experiment."""
    if is_traced(value):
        raise ValueError(f"{name} is measured data, and cannot be traced by jit, vmap or grad")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked samples; use records without gaps")
    array = checks.numbers(name, value)
    if not 1 <= array.ndim <= 3 or not array.size:
        raise ValueError(f"{name} must be one channel of shape {_LAYOUT}, got {array.shape}")
    if array.shape[-1] < _FEWEST_SAMPLES:
        raise ValueError(
            f"{name} has shape {array.shape}, too few samples on its last axis; "
            f"the layout is {_LAYOUT}"
        )
    return array if array.ndim == 3 else array.reshape(-1, 1, array.shape[-1])


def check_records(u: Any, y: Any, dt: Any) -> Records:
    """Checked records. One period of `u` may stand for all periods of `y`."""
    inputs, outputs = as_periods("u", u), as_periods("y", y)
    if inputs.shape not in (outputs.shape, (len(outputs), 1, outputs.shape[2])):
        raise ValueError(
            f"u has shape {np.shape(u)} and y {np.shape(y)}; both must be {_LAYOUT}, with the "
            "same experiments and samples and one output channel"
        )
    for name, array in (("u", inputs), ("y", outputs)):
        if not np.ptp(array, axis=-1).any():
            raise ValueError(f"{name} is constant in every record; is it the right channel?")
    return Records(np.broadcast_to(inputs, outputs.shape), outputs, checks.positive("dt", dt))


def check_steady(records: Records) -> None:
    """Refuse an input whose periods do not repeat, and warn of a transient in the output."""
    u, y = (array - array.mean(-1, keepdims=True) for array in (records.u, records.y))
    periods = u.shape[1]
    differing = np.flatnonzero(u.var(1).mean(-1) > 0.2 * u.var((1, 2)))
    if len(differing):
        raise ValueError(
            f"the periods of u[{differing[0]}] do not repeat; check that a period has "
            f"{u.shape[2]} samples, and that the axes are (experiments, periods, samples)"
        )
    if periods < 3:
        return
    first = (y[:, 0] - y[:, 1:].mean(1)).var(-1)
    others = y[:, 1:].var(1, ddof=1).mean(-1)
    unsettled = np.flatnonzero(first > 25 * others + 1e-12 * y.var((1, 2)))
    if len(unsettled):
        warn(
            f"the first period of y[{unsettled[0]}] differs from the others far more than they "
            "do among themselves: it holds a transient. Drop it, as in u[:, 1:], y[:, 1:]"
        )
