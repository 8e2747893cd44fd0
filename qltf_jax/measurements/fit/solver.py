"""Levenberg-Marquardt with bounds, from Optimistix's damped Newton descent and trust region.

The loop is on the host, and Optimistix sees only the triangular factor of the Jacobian. So the
model is compiled once, a rejected step costs no Jacobian, and a Jacobian that still predicts
well is used again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

ROUND_OFF = 1e-13  # of the data's norm: what a residual cannot resolve
ROUGH = 0.3  # a tolerance that only has to lead towards the answer
_DAMPING = 1e-3  # at the first step, relative to the Jacobian's squared columns
_UNDAMPED = 1e24
_STILL_LINEAR = 0.05  # the relative error of prediction up to which a Jacobian is kept


class Problem(NamedTuple):
    """Functions of the (parameters,) vector. Residuals may have any shape."""

    residual: Callable[[np.ndarray], np.ndarray]
    linearised: Callable[[np.ndarray], np.ndarray]  # the residual, then each parameter's column
    lower: np.ndarray
    upper: np.ndarray
    size: float  # the norm of the data
    precision: float  # the model's own error, relative to `size`


class Solution(NamedTuple):
    values: np.ndarray
    residual: np.ndarray
    jacobian: np.ndarray
    converged: bool
    steps: int


@jax.jit
def _damped_step(triangle: jax.Array, residual: jax.Array, step_size: jax.Array) -> jax.Array:
    import lineax
    import optimistix

    info = optimistix.FunctionInfo.ResidualJac(residual, lineax.MatrixLinearOperator(triangle))
    descent: Any = optimistix.DampedNewtonDescent(lineax.QR())
    return descent.step(step_size, descent.query(residual, info, descent.init(residual, info)))[0]


@jax.jit
def _judge(triangle: Any, residual: Any, step: Any, gain: Any, step_size: Any) -> Any:
    """The factor on the step size, and whether to accept a step that lowered the cost by `gain`."""
    import equinox
    import lineax
    import optimistix

    info = optimistix.FunctionInfo.ResidualJac(residual, lineax.MatrixLinearOperator(triangle))
    search: Any = optimistix.ClassicalTrustRegion(0.75, 0.01, 10.0, 0.1)
    state = equinox.tree_at(lambda s: s.step_size, search.init(step, info), step_size)
    after = optimistix.FunctionInfo.Eval(info.as_min() - gain)
    return search.step(jax.numpy.array(False), 0 * step, step, info, after, state)[:2]


def cost(residual: np.ndarray) -> float:
    """Half the sum of squares; infinite where the model failed."""
    with np.errstate(over="ignore", invalid="ignore"):
        total = float(np.square(residual).sum() / 2)
    return np.inf if np.isnan(total) else total


def norm(values: np.ndarray) -> float:
    return (2 * cost(values)) ** 0.5


def _reduced(columns: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A square problem with the same cost, up to a constant."""
    count = len(columns)
    rows = np.vstack([columns, residual]).T
    # Blocks that fit the cache are factorised several times faster than one tall matrix.
    blocks = np.array_split(rows, 1 + len(rows) // max(1000, 20 * count))
    triangle: Any = np.linalg.qr(np.vstack([np.linalg.qr(x, mode="r") for x in blocks]), mode="r")
    return triangle[:count, :count], triangle[:count, count]


def _reachable(triangle: np.ndarray, residual: np.ndarray) -> float:
    """The norm of the part of the residual that the parameters can still remove."""
    norms = np.linalg.norm(triangle, axis=0)
    basis, singular, _ = np.linalg.svd(triangle / np.where(norms > 0, norms, 1))
    return float(np.linalg.norm(residual @ basis[:, singular > 1e-9]))


class _Descent:
    """The state of one minimisation."""

    def __init__(self, problem: Problem, start: np.ndarray) -> None:
        self.problem, self.start, self.values = problem, start, start
        self.step_size, self.steps = 1 / _DAMPING, 0
        self.renew()

    def renew(self) -> None:
        both = self.problem.linearised(self.values)
        self.residual, self.jacobian, self.anchor = both[0], both[1:], self.values

    def linearise(self) -> float:
        """Set up the steps from here; returns how much of the residual they can remove."""
        values, problem, residual = self.values, self.problem, self.residual.ravel()
        columns = self.jacobian.reshape(len(values), -1)
        norms, slope = np.linalg.norm(columns, axis=1), np.inner(columns, residual)
        pinned = np.where(slope > 0, values <= problem.lower, values >= problem.upper)
        # A step is measured by its effect, or by the relative change if that is larger.
        typical = np.maximum(np.abs(values), np.abs(self.start))
        units = np.maximum(norms, norm(residual) / np.where(typical > 0, typical, np.inf))
        self.units = np.where(pinned | (norms == 0), np.inf, units)
        self.triangle, self.target = _reduced(columns / self.units[:, None], residual)
        return _reachable(self.triangle, self.target)

    def try_step(self, reachable: float, slack: float) -> bool:
        """Whether a step was taken. A Jacobian that predicts it within `slack` is kept."""
        self.steps += 1
        step = np.asarray(_damped_step(self.triangle, self.target, self.step_size))
        while self.steps == 1 and self.step_size < _UNDAMPED:  # too short a step cannot be judged
            if norm(self.triangle @ step) > reachable / 100:
                break
            self.step_size *= 100
            step = np.asarray(_damped_step(self.triangle, self.target, self.step_size))
        trial = np.clip(self.values + step / self.units, self.problem.lower, self.problem.upper)
        step = (trial - self.values) * np.where(np.isfinite(self.units), self.units, 0)
        found = self.problem.residual(trial)
        gain = cost(self.residual) - cost(found)
        size, accepted = _judge(self.triangle, self.target, step, gain, self.step_size)
        self.step_size = min(float(size), _UNDAMPED)
        if not (accepted and gain > 0):
            return False
        expected = np.einsum("i,i...", trial - self.values, self.jacobian)
        surprise = norm(found - self.residual - expected)
        self.values, self.residual = trial, found
        # Each parameter has changed little, for its own size or in its effect.
        reach = np.maximum(np.abs(self.anchor), _STILL_LINEAR * self.problem.size / self.units)
        near = (np.abs(trial - self.anchor) <= _STILL_LINEAR * reach).all()
        linear = near and surprise <= _STILL_LINEAR * norm(expected)
        if not linear and surprise > slack * norm(found):
            self.renew()
        return True


def solve(
    problem: Problem, start: np.ndarray, tolerance: float, most_steps: int
) -> Solution | None:
    """The least squares from `start`, or None if the model fails there.

    It has converged when the parameters can remove less than `tolerance` of the residual.
    """
    state, converged, moved = _Descent(problem, start), False, True
    if np.isinf(cost(state.residual)):
        return None
    while np.isfinite(cost(state.jacobian)):
        if moved:
            reachable = state.linearise()
        converged = reachable <= tolerance * norm(state.residual) + ROUND_OFF * problem.size
        if converged or state.steps >= most_steps or state.step_size < 1 / _UNDAMPED:
            break
        moved = state.try_step(reachable, tolerance if tolerance >= ROUGH else 0)
        if not moved and state.anchor is not state.values:
            state.renew()
            moved = True
        elif converged := not moved and reachable <= problem.precision * problem.size:
            break
    return Solution(state.values, state.residual, state.jacobian, bool(converged), state.steps)
