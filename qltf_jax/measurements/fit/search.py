"""From a start to the best parameters, with a model that is accurate enough for the data."""

from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

from qltf_jax.core.tree import concrete
from qltf_jax.measurements.fit import balanced, verdicts
from qltf_jax.measurements.fit.models import Integrated, Iterated, OrderSum, Quotients, Summed
from qltf_jax.measurements.fit.problem import Task
from qltf_jax.measurements.fit.records import Signals
from qltf_jax.measurements.fit.solver import ROUGH, Solution, cost, norm, solve
from qltf_jax.measurements.fit.verdicts import Uncertainty
from qltf_jax.volterra.growth import divergence, radius
from qltf_jax.volterra.qltf import qltf
from qltf_jax.volterra.verdicts import raise_faults

_FINEST = 32  # points of the series' grid per sample
_MOST_FLIPPED = 6
_MOST_HARMONICS = 4  # times the samples of a period, or the count below
_ALWAYS_AFFORDABLE = 512
_COARSE = 1e-5  # the cost of a sample that the first, few harmonics may leave
_BALANCE_ERROR = 1e-7  # of the data: never worth more harmonics


class Found(NamedTuple):
    task: Task
    solution: Solution
    errors: Uncertainty
    warnings: list[str]  # about the model's own output
    give_way: bool = False  # whether harmonic balance should take over


def _with_signs_of_start(task: Task, solution: Solution) -> Solution:
    """Undo changes of sign that make no difference, as in a frequency that is only squared."""
    unknowns, problem = task.unknowns, task.problem(task.target.levels[-1])
    flipped = np.flatnonzero(solution.values * unknowns.start < 0)[:_MOST_FLIPPED]
    for count in range(len(flipped), 0, -1):
        for chosen in combinations(flipped, count):
            signs = np.where(np.isin(np.arange(len(unknowns.start)), chosen), -1.0, 1.0)
            values = signs * solution.values
            if ((values < unknowns.lower) | (values > unknowns.upper)).any():
                continue
            if (
                norm(problem.residual(values) - solution.residual)
                <= problem.precision * problem.size
            ):
                jacobian = (solution.jacobian.T * signs).T
                return solution._replace(values=values, jacobian=jacobian)
    return solution


def _finish(task: Task, starts: list[np.ndarray], max_steps: int) -> Found | None:
    """The result from the first start at which the model has an output."""
    for start in starts:
        if (solution := task.finish(start, max_steps)) is not None:
            solution = _with_signs_of_start(task, solution)
            return Found(task, solution, verdicts.uncertainty(task, solution), [])
    return None


def _faults(task: Task) -> Any:
    return concrete(jax.jit(lambda s: s._expand()[1].faults)(task.unknowns.system))


def _refuse_start(task: Task) -> NoReturn:
    """Say why the model has no finite output at the starting values."""
    system, model = task.unknowns.system, task.target.models[0]
    if isinstance(model, Integrated | Iterated):
        raise ValueError(
            "with the starting values the simulation blows up or runs out of steps. Start from "
            'a stable system with a weaker nonlinearity, or use solver="stiff" if it is stiff'
        )
    if isinstance(model, Quotients | Summed):
        qltf(system, model.input, model.order)  # raises, if it knows the cause
    else:
        try:
            raise_faults(_faults(task))
        except ValueError as error:
            raise ValueError(
                f'{error}. With method="harmonic_balance", fit needs no series'
            ) from None
        if reason := _gap(task):
            raise ValueError(f'a line {reason}; or use method="harmonic_balance"')
    raise ValueError(
        "with the starting values the series is not finite: a line falls on a pole, or the orders "
        "overflow. Start with some damping and a weaker nonlinearity, or use periodic=False"
    )


def _gap(task: Task) -> str | None:
    """A measured frequency response may not cover the series' grid."""
    model = task.target.models[0]
    assert isinstance(model, OrderSum)
    return task.unknowns.system._refusal(model.oversampling * np.pi / task.target.dt)


def _audited(found: Found, max_steps: int, may_balance: bool, fixed_order: bool) -> Found:
    """Refine the series' grid until nothing aliases, and say what else it lacks."""
    while True:
        task, solution, errors = found[:3]
        audit, model = verdicts.audit(task, solution.values), task.target.models[0]
        assert isinstance(model, OrderSum)
        lack = verdicts.series_shortfall(task, audit, solution, errors)
        found = found._replace(warnings=[lack.message] if lack else [])
        if lack and may_balance and not (lack.curable and fixed_order):
            return found._replace(give_way=True)
        if not verdicts.aliased(task, audit, solution, errors):
            if (verdict := verdicts.stability(audit)).undecided:
                found.warnings.append(f"the fitted system's stability is unknown: {verdict.reason}")
            return found._replace(give_way=may_balance and verdicts.misses(task, solution))
        finer = replace(task, target=task.target.refined())
        hopeless = model.oversampling >= (4 if lack else _FINEST)
        if hopeless or (better := _finish(finer, [solution.values], max_steps)) is None:
            aliasing = (
                f"the model's harmonics still alias on a grid {model.oversampling} times as fine "
                "as the samples, enough to change the fit; use periodic=False"
            )
            return found._replace(warnings=found.warnings or [aliasing])
        found = better


def directly(task: Task, max_steps: int, may_balance: bool, fixed_order: bool) -> Found | None:
    """The fit with the task's own models; None if only harmonic balance can begin."""
    found, model = _finish(task, task.approach(), max_steps), task.target.models[0]
    if found is None:
        if may_balance and isinstance(model, OrderSum):
            has_no_series = sum(_faults(task).values()) > 0 or _gap(task)
            if has_no_series or np.isfinite(task.predict(task.unknowns.start, 1)).all():
                return None
        _refuse_start(task)
    if isinstance(model, OrderSum):
        return _audited(found, max_steps, may_balance, fixed_order)
    if isinstance(model, Summed) and model.order > 2:
        inputs = [m.input for m in task.target.models if isinstance(m, Summed)]
        input = max(inputs, key=lambda input: np.linalg.norm(input.amplitude))
        response = qltf(task.unknowns.system_at(found.solution.values), input, model.order)
        if (reach := radius(np.asarray(response._sizes()))) <= 1:
            found.warnings.append(divergence(reach))
    return found


def _starts(task: Task, signals: Signals, series: Found | None) -> list[np.ndarray]:
    """The user's start, the series' result and that of the equation's error, the best first."""
    unknowns = task.unknowns
    starts = [unknowns.start] + ([series.solution.values] if series else [])
    if (target := balanced.equation_target(unknowns.system, signals)) is not None:
        equated = solve(replace(task, target=target).problem(0), unknowns.start, ROUGH / 100, 100)
        starts += [equated.values] if equated else []
    costs = [cost(task.problem(0).residual(start)) for start in starts[::-1]][::-1]
    return [starts[i] for i in np.argsort(costs) if np.isfinite(costs[i])]


def by_balance(task: Task, signals: Signals, series: Found | None, max_steps: int) -> Found:
    """The fit by harmonic balance, or that of the `series` if this does no better."""
    system = task.unknowns.system
    harmonics = balanced.first_harmonics(system, signals)
    task = replace(task, target=balanced.balance_target(system, signals, harmonics))
    starts = _starts(task, signals, series)
    found = _finish(task, starts, max_steps)
    if series is not None:
        bar = cost(series.solution.residual) * (2 if series.warnings else 0.99)
        if (
            found is None
            or cost(found.solution.residual) > bar + _COARSE * found.solution.residual.size
        ):
            return series
    if found is None:
        if reason := system._refusal(0.0):
            raise ValueError(f"the line at 0 rad/s {reason}; or fit the QLTFs from estimate")
        raise ValueError(
            "with the starting values harmonic balance finds no periodic response. Start with "
            "some damping and a weaker nonlinearity, or use periodic=False"
        )
    most = max(_MOST_HARMONICS * signals.u.shape[-1], _ALWAYS_AFFORDABLE)
    while True:
        parts: list[Any] = found.task.target.models
        fitted = task.unknowns.system_at(found.solution.values)
        error = max(part.solve(fitted).error.max() for part in parts)
        # The weights give the data a spread of 1.
        enough = error <= max(0.05 * np.sqrt(np.mean(found.solution.residual**2)), _BALANCE_ERROR)
        harmonics *= 4 if harmonics < _ALWAYS_AFFORDABLE else 2  # each count is compiled
        if enough or harmonics > most or balanced.out_of_range(system, signals, harmonics):
            break
        finer = replace(task, target=balanced.balance_target(system, signals, harmonics, parts))
        if (better := _finish(finer, [found.solution.values], max_steps)) is None:
            break
        found = better
    if not error <= 1e-4 and not enough:
        found.warnings.append(
            f"with {parts[0].plan.harmonics} harmonics the model's output is still off by "
            f"{error:.2g} of its size, which may bias the fit; use periodic=False"
        )
    verdict = [part.solve(fitted, stability=True).stable for part in parts]
    if unstable := [i for i, stable in enumerate(verdict) if stable is not None and not stable]:
        found.warnings.append(
            f"the fitted response to record {unstable[0]} is unstable, so this system would not "
            "stay on it as the measured one did. Give bounds or a better start"
        )
    return found
