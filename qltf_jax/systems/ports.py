"""From what a user gives as the linear block of a `Feedback` to a `Block`."""

from typing import Any

import numpy as np

from qltf_jax.core import checks
from qltf_jax.linear.responses import Block, Function, Measured, Model, Ratios
from qltf_jax.systems import blocks
from qltf_jax.systems.functions import static


def as_block(linear: Any, dt: float | None) -> Block:
    """`linear` in whichever form it has, with its own sample time if `dt` is None."""
    if isinstance(linear, tuple | list) and len(linear) == 2:
        return _measured(linear[0], linear[1], dt)
    if not hasattr(linear, "dt"):
        if not callable(linear):
            raise ValueError(
                "linear must be a function linear(omega, params), a measured pair (omega, values) "
                f"or a linear system of python-control, got {type(linear).__name__}"
            )
        return Function(function=static("linear(omega, params)", linear), dt=dt)
    dt = blocks.sample_time(dt, linear)
    if hasattr(linear, "omega"):
        values = linear.frdata if hasattr(linear, "frdata") else linear.fresp
        return _measured(linear.omega, values, dt)
    if hasattr(linear, "A"):
        return _state_space(linear, dt)
    if hasattr(linear, "ninputs") and hasattr(linear, "num"):
        return _ratios(linear.num, linear.den, dt)
    raise ValueError(
        "linear must have several inputs and outputs: give python-control's ss, tf or frd, or "
        f"SciPy's StateSpace, not a {type(linear).__name__}"
    )


def _measured(omega: Any, values: Any, dt: float | None) -> Measured:
    from scipy.interpolate import CubicSpline

    omega = checks.fixed("the measured frequencies", omega)
    values = checks.numbers("the measured response", values, allow_complex=True)
    if omega.ndim != 1 or len(omega) < 2 or omega[0] < 0 or (np.diff(omega) <= 0).any():
        raise ValueError("the measured frequencies must be a rising row of at least two, from 0 up")
    if not isinstance(values, np.ndarray):
        raise ValueError("a measured response cannot be traced: give linear as a function instead")
    if values.ndim != 3 or len(omega) not in (len(values), values.shape[-1]):
        raise ValueError(
            f"the measured response must have shape (rows, columns, {len(omega)}) or "
            f"({len(omega)}, rows, columns), a matrix for each frequency, not {values.shape}"
        )
    spline = CubicSpline(omega, values + 0j, axis=2 if values.shape[-1] == len(omega) else 0)
    return Measured(knots=omega, pieces=spline.c, dt=dt)


def _state_space(linear: Any, dt: float | None) -> Model:
    a, b, c, d = (checks.fixed("linear", getattr(linear, x)) for x in "ABCD")
    if not len(a):  # a matrix of gains
        a, b, c = np.full((1, 1), -0.5), np.zeros((1, d.shape[1])), np.zeros((len(d), 1))
    return Model(a=a, b=b, c=c, d=d, dt=dt)


def _ratios(numerators: Any, denominators: Any, dt: float | None) -> Ratios:
    """The state-space form gives each entry states of its own."""
    from scipy.linalg import block_diag

    rows, columns = len(numerators), len(numerators[0])
    pairs = [
        [np.trim_zeros(checks.fixed("linear", p[i][j]), "f") for p in (numerators, denominators)]
        for i, j in np.ndindex(rows, columns)
    ]
    count = max(len(p) for pair in pairs for p in pair)
    padded = np.array([[np.pad(p, (count - len(p), 0)) for p in pair] for pair in pairs])
    top, bottom = padded.transpose(1, 2, 0).reshape(2, count, rows, columns)
    if any(len(p) > len(q) for p, q in pairs):
        return Ratios(a=None, b=top[:0], c=top[:0], d=top[:0], top=top, bottom=bottom, dt=dt)
    a, b, c, d = zip(*(blocks.companion("linear", *pair) for pair in pairs), strict=True)
    return Ratios(
        a=block_diag(*a),
        b=block_diag(*(x[:, None] for x in b)) @ np.tile(np.eye(columns), (rows, 1)),
        c=np.eye(rows).repeat(columns, 1) @ block_diag(*(x[None] for x in c)),
        d=np.reshape(d, (rows, columns)),
        top=top,
        bottom=bottom,
        dt=dt,
    )
