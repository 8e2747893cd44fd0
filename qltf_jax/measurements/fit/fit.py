"""`fit`: a system's parameters from measurements, by least squares."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.errors import TooLarge, warn
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.tree import is_traced
from qltf_jax.core.types import Numbers
from qltf_jax.measurements.fit import search, verdicts
from qltf_jax.measurements.fit.problem import Task, choose_unknowns
from qltf_jax.measurements.fit.qltfs import QLTFTarget, qltf_target
from qltf_jax.measurements.fit.records import check_signals, series_target, transient_target
from qltf_jax.measurements.fit.result import Fit, Method
from qltf_jax.measurements.fit.solver import Solution
from qltf_jax.measurements.fit.targets import Target, has_equations
from qltf_jax.measurements.records import Period
from qltf_jax.spectra.orders import ByOrder
from qltf_jax.systems.base import System, check_system

_LARGEST_JACOBIAN = 2e8


def _arranged(
    task: Task, solution: Solution, alone: bool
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
    predicted, residuals = arrays[:, 0] if alone else arrays
    return predicted, residuals, rms, offset


def _refuse_options(reason: str, **given: Any) -> None:
    if name := next((name for name, is_given in given.items() if is_given), None):
        raise ValueError(f"{name} has no meaning {reason}")


def _check_size(target: Target, count: int, offset: bool) -> None:
    numbers = target.data[..., target.skip :].size
    if numbers <= count + offset:
        raise ValueError(f"{numbers} measured numbers are too few for {count} parameters")
    if count * numbers > _LARGEST_JACOBIAN:
        remedy = "Fit fewer parameters, or use less data."
        raise TooLarge("too large a Jacobian", count * numbers, _LARGEST_JACOBIAN, remedy)


@standard_promotion
def fit(
    system: System,
    u: "Numbers | ByOrder",
    y: "Numbers | None" = None,
    dt: float | None = None,
    wrt: str | Sequence[str] | None = None,
    order: int | None = None,
    *,
    bounds: "Mapping[str, Sequence[Numbers | None]] | None" = None,
    offset: bool = False,
    periodic: bool = True,
    period: Period = None,
    method: Literal["auto", "series", "harmonic_balance"] = "auto",
    x0: "Numbers | None" = None,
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
    system : System
        Its parameters are the starting values.
    u, y : (samples,), (experiments, samples) or (experiments, periods, samples) arrays
        Several inputs, and several outputs, have an axis just before the samples. Each output is
        weighted by its own spread. Between samples, `u` is band-limited. In place of `u`, `y` and
        `dt`, give the result of `estimate` or of `qltf`.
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
        True for periods in steady state. Any other records are simulated, which is slower.
    period : float or "auto", optional
        The period of continuous records in seconds, or "auto" to find it, as for `estimate`.
    method : {"auto", "series", "harmonic_balance"}
        For periodic records. "auto" takes the series, and harmonic balance where that fails.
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
        If the fit does not converge, a parameter cannot be identified, the model's output is
        unstable or not accurate enough, or the residual is mostly a transient or an offset.

    Examples
    --------
    >>> u = np.random.default_rng(0).standard_normal(32)
    >>> f = qj.fit(qj.Kernels([np.zeros(2)], dt=1), u, 2 * u - np.roll(u, 1), 1)
    >>> f.params["h1"].round(6).tolist()
    [2.0, -1.0]
    """
    if is_traced(check_system(system)):
        raise ValueError("fit cannot be traced by jit, vmap or grad: call it with known values")
    unknowns, offset = choose_unknowns(system, wrt, bounds), bool(offset)
    max_steps = checks.whole("max_steps", max_steps)
    checks.one_of("method", method, ("auto", "series", "harmonic_balance"))
    simulation = {"x0": x0 is not None, "skip": skip, "hold": hold, "solver": solver != "adaptive"}
    steady = {"period": period is not None, "method": method != "auto"}
    used: Method
    if isinstance(u, ByOrder):
        records = {"y": y is not None, "dt": dt is not None, "periodic": not periodic}
        _refuse_options("for measured QLTFs", **records, offset=offset, **simulation, **steady)
        target: Target = qltf_target(system, u, order)
        used, signals = "qltf", None
    elif y is None or dt is None:
        raise ValueError("give records as fit(system, u, y, dt), or QLTFs as fit(system, measured)")
    elif not periodic:
        _refuse_options(
            "with periodic=False, which uses no series", order=order is not None, **steady
        )
        system._dynamics()
        signals = check_signals(system, u, y, dt, False, None)
        used, target = "simulation", transient_target(system, signals, x0, skip, hold, solver)
    else:
        _refuse_options("for periodic records: add periodic=False", **simulation)
        signals = check_signals(system, u, y, dt, True, period)
        if method == "harmonic_balance":
            _refuse_options("for harmonic balance, which uses no series", order=order is not None)
            system._equations()
            used, target = method, signals.target([], [0])
        else:
            used, target = "series", series_target(system, signals, order)
    _check_size(target, len(unknowns.start), offset)

    task, found = Task(unknowns, target, offset), None
    may_balance = used == "series" and method == "auto" and has_equations(system)
    if used != "harmonic_balance":
        found = search.directly(task, max_steps, may_balance, fixed_order=order is not None)
    if found is None or found.give_way:
        assert signals is not None
        balanced = search.by_balance(task, signals, found, max_steps)
        used, found = used if balanced is found else "harmonic_balance", balanced
    task, solution, errors, messages, _ = found
    messages = messages or verdicts.transient_warning(task, solution.residual)
    messages = messages or verdicts.offset_warning(task, solution, errors)
    messages += verdicts.parameter_warnings(task, solution, errors)
    for message in messages:
        warn(message)
    values = solution.values
    table = unknowns.labels, values, errors.stderr, unknowns.start
    alone = signals is None or (len(signals.u) == 1 and np.ndim(u) == 1 + (system._inputs > 1))  # type: ignore[arg-type]
    return Fit(
        unknowns.system_at(values),
        unknowns.by_name(values),
        unknowns.by_name(errors.stderr),
        errors.covariance,
        solution.converged,
        solution.steps,
        *_arranged(task, solution, alone),
        tuple(messages),
        used,
        task.target,
        list(zip(*table, verdicts.on_bound(task, values).tolist(), strict=True)),
    )
