"""`fit`: a system's parameters from measurements, by least squares."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import jax
import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.errors import TooLarge, warn
from qltf_jax.core.tree import concrete, is_traced
from qltf_jax.measurements.fit import verdicts
from qltf_jax.measurements.fit.models import Integrated, Iterated, Quotients, Series, Summed
from qltf_jax.measurements.fit.problem import Task, choose_unknowns
from qltf_jax.measurements.fit.result import Fit
from qltf_jax.measurements.fit.solver import Solution
from qltf_jax.measurements.fit.targets import (
    QLTFTarget,
    periodic_target,
    qltf_target,
    transient_target,
)
from qltf_jax.measurements.fit.verdicts import Uncertainty
from qltf_jax.measurements.records import Period
from qltf_jax.spectra.orders import ByOrder
from qltf_jax.systems.base import System, check_system
from qltf_jax.volterra.convergence import doubt
from qltf_jax.volterra.qltf import qltf
from qltf_jax.volterra.verdicts import raise_faults

_FINEST = 32  # points of the series' grid per sample
_LARGEST_JACOBIAN = 2e8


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
            raise_faults(concrete(jax.jit(lambda s: s._expand()[1].faults)(system)))
        except ValueError as error:
            raise ValueError(f"{error}. With periodic=False, fit needs no series") from None
    raise ValueError(
        "with the starting values the series is not finite: a line falls on a pole, or the orders "
        "overflow. Start with some damping and a weaker nonlinearity, or use periodic=False"
    )


def _solve(task: Task, max_steps: int) -> tuple[Task, Solution, Uncertainty, list[str]]:
    """The last task, its solution, and the doubts about the model's own accuracy."""
    attempts = (task.finish(start, max_steps) for start in task.approach())
    solution = next((found for found in attempts if found is not None), None)
    if solution is None:
        _refuse_start(task)
    errors = verdicts.uncertainty(task, solution)
    while isinstance(model := task.target.models[0], Series):
        audit = verdicts.audit(task, solution.values)
        doubts = verdicts.series_doubts(task, audit, solution, errors)
        if not verdicts.aliased(task, audit, solution, errors):
            return task, solution, errors, doubts
        finer = replace(task, target=task.target.refined())
        hopeless = model.oversampling >= (4 if doubts else _FINEST)
        if hopeless or (better := finer.finish(solution.values, max_steps)) is None:
            aliasing = (
                f"the model's harmonics still alias on a grid {model.oversampling} times as fine "
                "as the samples, enough to change the fit; use periodic=False"
            )
            return task, solution, errors, doubts or [aliasing]
        task, solution, errors = finer, better, verdicts.uncertainty(finer, better)
    if isinstance(model, Summed) and model.order > 2:
        system = task.unknowns.system_at(solution.values)
        inputs = [m.input for m in task.target.models if isinstance(m, Summed)]
        input = max(inputs, key=lambda input: np.linalg.norm(input.amplitude))
        if reason := doubt(system, input, concrete(qltf(system, input, model.order))):
            return task, solution, errors, [reason]
    return task, solution, errors, []


def _arranged(
    task: Task, solution: Solution, y: Any, u: Any
) -> tuple[np.ndarray, np.ndarray, Any, Any]:
    """The prediction and the residuals in the user's layout, their RMS value, and the offset."""
    target, level = task.target, task.target.levels[-1]
    if task.offset or target.skip or isinstance(target, QLTFTarget):
        residuals = target.data - task.predict(solution.values, level)
    else:
        residuals = -solution.residual / target.weight
    offset = residuals[..., target.skip :].mean((0, 2)) * task.offset
    residuals = residuals - offset[:, None]
    arrays = np.stack([target.data - residuals, residuals])
    if isinstance(target, QLTFTarget):
        real, imaginary = np.split(arrays, 2, -1)
        arrays = real + 1j * imaginary
    rms = np.sqrt(np.square(np.abs(arrays[1, ..., target.skip :])).mean((0, 2)))
    if len(rms) == 1:
        arrays, rms, offset = arrays[:, :, 0], float(rms[0]), float(offset[0])
    predicted, residuals = arrays[:, 0] if y is None or np.ndim(u) == 1 else arrays
    return predicted, residuals, rms, offset


def _refuse_options(reason: str, **given: Any) -> None:
    if name := next((name for name, is_given in given.items() if is_given), None):
        raise ValueError(f"{name} has no meaning {reason}")


def fit(
    system: System,
    u: Any,
    y: Any = None,
    dt: float | None = None,
    wrt: str | Sequence[str] | None = None,
    order: int | None = None,
    *,
    bounds: Mapping[str, Any] | None = None,
    offset: bool = False,
    periodic: bool = True,
    period: Period = None,
    x0: Any = None,
    skip: int = 0,
    hold: bool = False,
    solver: str = "adaptive",
    max_steps: int = 200,
) -> Fit:
    """Fit parameters by least squares, with Jacobians from automatic differentiation.

    Call it as ``fit(system, u, y, dt)`` for records, or ``fit(system, measured)`` for QLTFs.
    A rough start is improved first at low orders, or on short stretches of the records.

    Parameters
    ----------
    system : Duffing, Equation, StateSpace, Kernels or GFRFs
        Its parameters are the starting values.
    u, y : (samples,), (experiments, samples) or (experiments, periods, samples) arrays
        Several outputs have an axis just before the samples of `y`; each is weighted by its own
        spread. Between samples, `u` is band-limited. In place of `u`, `y` and `dt`, give the
        result of `estimate` or of `qltf`.
    dt : float
        The sample time in seconds.
    wrt : str or sequence of str, optional
        The parameters to fit; by default all. ``"u0"`` is the input's bias.
    order : int, optional
        Where the series stops: by default at 25, or at the last order there is.
    bounds : dict, optional
        ``{name: (low, high)}``, with None for no bound.
    offset : bool
        Whether to fit a constant in each output as well, such as a sensor's offset.
    periodic : bool
        True for whole periods in steady state, which are fitted through the series. Any other
        records are simulated: that is slower, but needs no series.
    x0 : (states,) or (experiments, states) array, optional
        Where simulated records start; by default at the equilibrium.
    skip : int
        The first samples of each simulated record to leave out, while a wrong start dies away.
    hold, solver
        As for `simulate`; "rk4" takes eight steps a sample.
    max_steps : int
        The most steps at the full order or length.

    Returns
    -------
    Fit
        With `system`, `params`, `stderr`, `residuals` and `converged`.

    Warns
    -----
    QLTFWarning
        If the fit does not converge, a parameter cannot be identified, or the series has not
        converged at the data's amplitude.
    """
    if is_traced(check_system(system)):
        raise ValueError("fit cannot be traced by jit, vmap or grad: call it with known values")
    unknowns = choose_unknowns(system, wrt, bounds)
    max_steps = checks.whole("max_steps", max_steps)
    simulation = {"x0": x0 is not None, "skip": skip, "hold": hold, "solver": solver != "adaptive"}
    if isinstance(u, ByOrder):
        records = {"y": y is not None, "dt": dt is not None, "periodic": not periodic}
        _refuse_options("for measured QLTFs", **records, offset=offset, **simulation)
        target: Any = qltf_target(system, u, order)
    elif y is None or dt is None:
        raise ValueError("give records as fit(system, u, y, dt), or QLTFs as fit(system, measured)")
    elif periodic:
        _refuse_options("for periodic records: add periodic=False", **simulation)
        target = periodic_target(system, u, y, dt, order, period)
    else:
        _refuse_options("with periodic=False, which uses no series", order=order is not None)
        target = transient_target(system, u, y, dt, x0, skip, hold, solver)
    count, numbers = len(unknowns.start), target.data[..., target.skip :].size
    if numbers <= count + offset:
        raise ValueError(f"{numbers} measured numbers are too few for {count} parameters")
    if count * numbers > _LARGEST_JACOBIAN:
        remedy = "Fit fewer parameters, or use less data."
        raise TooLarge("too large a Jacobian", count * numbers, _LARGEST_JACOBIAN, remedy)

    task, solution, errors, doubts = _solve(Task(unknowns, target, bool(offset)), max_steps)
    doubts = doubts or verdicts.transient_doubt(task, solution.residual)
    doubts += verdicts.parameter_doubts(task, solution, errors)
    for message in doubts:
        warn(message)
    values = solution.values
    table = unknowns.labels, values, errors.stderr, unknowns.start
    return Fit(
        unknowns.system_at(values),
        unknowns.by_name(values),
        unknowns.by_name(errors.stderr),
        errors.covariance,
        solution.converged,
        solution.steps,
        *_arranged(task, solution, y, u),
        tuple(doubts),
        task.target,
        list(zip(*table, verdicts.on_bound(task, values).tolist(), strict=True)),
    )
