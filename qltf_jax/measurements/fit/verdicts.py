"""How far a fit can be trusted: its standard errors, and what to warn of."""

from typing import NamedTuple

import jax
import numpy as np

from qltf_jax.files.records.contents import some
from qltf_jax.linear.base import Stability
from qltf_jax.measurements.fit.models import Audit, Integrated, Iterated
from qltf_jax.measurements.fit.problem import Task, each
from qltf_jax.measurements.fit.solver import ROUND_OFF, Solution
from qltf_jax.volterra.growth import radius

_SINGULAR = 1e-8  # of the Jacobian with unit columns
_NEGLIGIBLE = 1e-6  # of the data: an error of the model that is never worth a warning
_MISSED = 0.03  # of the data
_MOST_NAMED = 6


class Uncertainty(NamedTuple):
    influence: np.ndarray  # (parameters, *residual's shape): the Jacobian's pseudo-inverse
    covariance: np.ndarray
    stderr: np.ndarray  # infinite for what the data cannot determine


def uncertainty(task: Task, solution: Solution) -> Uncertainty:
    values, residual, jacobian = solution[:3]
    jacobian = np.nan_to_num(jacobian, nan=0, posinf=0, neginf=0)
    columns, size = jacobian.reshape(len(values), -1), task.problem(task.target.levels[-1]).size
    norms, start = np.linalg.norm(columns, axis=1), np.abs(task.unknowns.start)
    only_round_off = (start > 0) & (norms * np.maximum(start, np.abs(values)) < ROUND_OFF * size)
    norms = np.where(only_round_off | (norms == 0), np.inf, norms)[:, None]
    basis, singular, directions = np.linalg.svd((columns / norms).T, full_matrices=False)
    seen = singular > _SINGULAR
    influence = (directions[seen].T / singular[seen] / norms) @ basis[:, seen].T
    influence = influence.reshape(jacobian.shape)
    covariance = task.target.covariance(influence, jacobian, residual)
    hidden = np.linalg.norm(directions[~seen], axis=0) > 1e-4
    covariance[hidden], covariance[:, hidden] = np.nan, np.nan
    covariance[hidden, hidden] = np.inf
    return Uncertainty(influence, covariance, np.sqrt(np.diag(covariance)))


def _named(task: Task, flags: np.ndarray) -> str:
    return some(np.array(task.unknowns.labels)[flags].tolist(), _MOST_NAMED)


def on_bound(task: Task, values: np.ndarray) -> np.ndarray:
    return (values <= task.unknowns.lower) | (values >= task.unknowns.upper)


def parameter_warnings(task: Task, solution: Solution, errors: Uncertainty) -> list[str]:
    found, start, hidden = [], np.abs(task.unknowns.start), np.isinf(errors.stderr)
    if not solution.converged:
        found.append(
            f"the fit did not converge in {solution.steps} steps. Start from its result with more "
            "max_steps, from a better guess, or with bounds"
        )
    if hidden.any():
        found.append(
            f"{_named(task, hidden)} cannot be identified from these data: alone or together they "
            "can change without changing the output. Leave one out of wrt, or use a richer input"
        )
    vague = ~hidden & (start > 0) & (errors.stderr > np.maximum(start, np.abs(solution.values) / 3))
    if vague.any():
        found.append(
            f"{_named(task, vague)} cannot be identified above the noise: the value does not "
            "stand out from its standard error. Use a stronger or longer input, or fit fewer "
            "parameters"
        )
    return found


def transient_warning(task: Task, residual: np.ndarray) -> list[str]:
    """A residual that is far larger at the start is a transient that the model does not have."""
    power, head = np.square(residual).mean((0, 1)), max(8, residual.shape[-1] // 32)
    if len(power) < 4 * head or np.isnan(task.target.dt):
        return []
    elsewhere = max(power[head:].mean(), power[-head:].mean(), 1e-4**2)
    # Noise may be in proportion to the signal, and that may peak at the start.
    data = (task.target.data * task.target.weight)[..., task.target.skip :]
    signal = np.square(data + residual).mean((0, 1))
    louder = max(1, signal[:head].mean() / (signal.mean() or 1))
    if power[:head].mean() < 6 * louder * elsewhere:
        return []
    start = (
        "the residual is far larger at the start of the records than later, which biases the fit"
    )
    if isinstance(task.target.models[0], Integrated | Iterated):
        return [f"{start}. If they do not start at rest, give x0=, or leave samples out with skip="]
    return [f"{start}. If they are not whole periods in steady state, use periodic=False"]


def offset_warning(task: Task, solution: Solution, errors: Uncertainty) -> list[str]:
    """Whether a constant in the outputs would remove most of the residual, after a new fit."""
    residual = solution.residual
    if task.offset or np.isnan(task.target.dt) or residual.shape[-1] < 32:
        return []
    if not solution.converged or on_bound(task, solution.values).any():  # which may be the cause
        return []
    jacobian, influence = np.nan_to_num(solution.jacobian), errors.influence
    gained = 0.0
    for output in range(residual.shape[1]):
        taken = np.tensordot(influence[:, :, output].sum((1, 2)), jacobian, 1)
        free = residual[:, output].size - taken[:, output].sum()  # of a constant's energy
        gained += residual[:, output].sum() ** 2 / max(free, 1e-6 * residual[:, output].size)
    if not gained > max(np.square(residual).sum() / 2, _NEGLIGIBLE**2 * residual.size):
        return []
    return [
        "most of the residual is a constant, which biases the fit. If the sensor has an offset, "
        "use offset=True"
    ]


def audit(task: Task, values: np.ndarray) -> Audit:
    """The audits of all experiments, stacked."""
    system = task.unknowns.system_at(values)
    audits = each(lambda model: model.audit(system), task.target.models)
    return jax.tree.map(lambda *xs: np.stack(xs), *audits)


def _matters(
    change: np.ndarray, solution: Solution, errors: Uncertainty, share: float, floor: float
) -> bool:
    """Whether `change` is `share` of the residual, or moves a parameter by that of its error."""
    size = np.linalg.norm(change)
    if size <= floor * np.sqrt(change.size):  # the weights give the data a spread of 1
        return False
    moved = np.abs(errors.influence.reshape(len(errors.stderr), -1) @ change.ravel())
    harmless = (moved <= share * errors.stderr).all()
    return not (harmless and size <= share * np.linalg.norm(solution.residual))


def aliased(task: Task, found: Audit, solution: Solution, errors: Uncertainty) -> bool:
    shifted = task.weigh(found.shifted - task.target.data, task.target.levels[-1])
    return _matters(shifted - solution.residual, solution, errors, 0.1, 1e-10)


class Shortfall(NamedTuple):
    """Why a summed series is not the model's output."""

    message: str
    curable: bool = False  # by a higher order


def series_shortfall(
    task: Task, found: Audit, solution: Solution, errors: Uncertainty
) -> Shortfall | None:
    order = task.target.levels[-1]
    remedy = 'fit records of lower amplitude, or use method="harmonic_balance" or periodic=False'
    if (verdict := stability(found)).unstable:
        pole = f" (it has a pole at {verdict.pole:.4g})" * bool(np.isfinite(verdict.pole))
        return Shortfall(
            f"the fitted system is unstable{pole}, so it has no steady state like the data's. "
            "Give bounds or a better start"
        )
    if found.nearest_kink.min() <= -1:
        return Shortfall(
            "the fitted response reaches a kink of the model (abs, max, a comparison), and the "
            f"series knows only one side of it; {remedy}"
        )
    omitted = task.weigh(found.omitted, order)
    share = np.sqrt(np.square(omitted).mean())
    # Data beyond the radius push the fit to where its own series is about to diverge, and
    # leave a residual so large that the omitted orders look harmless beside it.
    diverges = share > _NEGLIGIBLE and radius(np.sqrt(found.energy).swapaxes(1, 2)) <= 1
    if not (diverges or _matters(omitted, solution, errors, 0.25, _NEGLIGIBLE)):
        return None
    return Shortfall(
        f"the series has not converged at the data's amplitude: the next two orders after {order} "
        f"are {share:.2g} of the output, so the parameters may be far off. "
        + (f"Its orders grow, so {remedy}" if diverges else f"Raise the order, {remedy}"),
        curable=not diverges,
    )


def misses(task: Task, solution: Solution) -> bool:
    """Whether the strong lines are far off, as if the data were on a branch beyond the series."""
    data, left = (
        np.abs(np.fft.rfft(x)[..., 1:]) ** 2
        for x in (task.target.data * task.target.weight, solution.residual)
    )
    strong = data > 1e-4 * data.max()
    noise = 30 * np.median(left[~strong]) * strong.sum() if not strong.all() else 0
    return bool(left[strong].sum() > _MISSED**2 * data.sum() + noise)


def stability(found: Audit) -> Stability:
    return jax.tree.map(lambda x: x[0], found.linear).stability()
