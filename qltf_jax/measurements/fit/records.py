"""Records in time as least-squares targets, for the series or for simulation."""

from typing import Any, NamedTuple

import jax
import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.errors import TooLarge
from qltf_jax.inputs.sampled import Sampled
from qltf_jax.measurements.fit import models
from qltf_jax.measurements.fit.targets import Target, continuation, output_shape
from qltf_jax.measurements.records import (
    Period,
    check_records,
    check_steady,
    cut_records,
    equal_lengths,
)
from qltf_jax.simulation.driving import drive_each
from qltf_jax.simulation.excitation import Held, Spline
from qltf_jax.simulation.integrate import longest_lag, longest_lead
from qltf_jax.simulation.simulate import check_method, first_past, initial_state
from qltf_jax.spectra.spectrum import cosines
from qltf_jax.systems.base import System
from qltf_jax.volterra.jobs import check_order

_DEFAULT_ORDER = 25
_MOST_STORED = 2e8  # numbers that the series keeps for one experiment and one derivative
_MARGIN = 128  # samples that lead a non-periodic input smoothly to zero on each side
_SOLVER_TOLERANCE = 1e-9
_MORE_MEMORY = 4  # times the steps that the starting delays are expected to take


class Signals(NamedTuple):
    """Checked records, averaged over their periods."""

    u: np.ndarray  # (experiments, inputs, samples)
    y: np.ndarray  # (experiments, outputs, samples)
    dt: float

    def target(self, parts: list[Any], levels: list[int], **more: Any) -> Target:
        """Each output is weighted by its own spread."""
        spread = np.sqrt(self.y.var(-1).mean(0))[:, None]
        return Target(parts, self.y, 1 / np.where(spread > 0, spread, 1), levels, self.dt, **more)

    @property
    def lines(self) -> np.ndarray:
        """The inputs' Fourier coefficients, without the round-off that would force a pole."""
        lines = np.fft.rfft(self.u, norm="forward")
        return lines * (np.abs(lines) > 1e-14 * np.abs(self.u).max(-1, keepdims=True))


def check_signals(
    system: System, u: Any, y: Any, dt: float, periodic: bool, period: Period
) -> Signals:
    if period is not None:
        u, y = equal_lengths(u), equal_lengths(y)
    outputs, inputs = output_shape(system), (system._inputs,) * (system._inputs > 1)
    if outputs == (1,) and np.shape(y)[-2:-1] != outputs:
        outputs = ()
    for name, role, x, shape in (("u", "inputs", u, inputs), ("y", "outputs", y, outputs)):
        if shape and np.shape(x)[-2:-1] != shape:
            raise ValueError(
                f"the system has {shape[0]} {role}, so {name} needs an axis of that length just "
                f"before its samples; its shape is {np.shape(x)}"
            )
    records = check_records(u, y, dt, bool(outputs), bool(inputs))
    Sampled(np.ones(1), records.dt)._check_system(system.dt)
    if period is not None:
        records = cut_records(records, period, system.dt is not None)
    if periodic:
        check_steady(records)
    elif records.y.shape[2] > 1:
        raise ValueError("with periodic=False, u and y must have shape (experiments, samples)")
    return Signals(records.u.mean(2).swapaxes(0, 1), records.y.mean(2).swapaxes(0, 1), records.dt)


def _first_oversampling(data: np.ndarray) -> int:
    """Room for the cube of the output's main band. The audit of the result may ask for more."""
    power = np.cumsum(np.square(np.abs(np.fft.rfft(data)[..., 1:])).sum(0), -1)
    band = 1 + (power < 0.99 * power[:, -1:]).sum(-1).max()
    return 1 if 4 * band <= data.shape[-1] else 2


def series_target(system: System, signals: Signals, order: int | None) -> Target:
    u, count, dt = signals.u, signals.u.shape[-1], signals.dt
    if system._series_ends and order is None:  # it has no state, so the samples are exact
        past = np.arange(-longest_lag(system), count) % count
        return signals.target([models.Iterated(u=row[0, past], x0=None) for row in u], [count])
    if order is None:
        order = _DEFAULT_ORDER if system._has_expansion else system._last_order()
    levels = continuation(order := check_order(order))
    if not system._has_expansion:
        parts = [models.Summed(input=Sampled(row[0], dt), order=order) for row in u]
        return signals.target(parts, levels)
    oversampling = 1 if system.dt is not None else _first_oversampling(signals.y)
    if (stored := 2 * order * system._product_count() * oversampling * count) > _MOST_STORED:
        remedy = 'Lower the order, or use method="harmonic_balance" or periodic=False.'
        raise TooLarge("too many numbers in the series of one record", stored, _MOST_STORED, remedy)
    lines = signals.lines if system._inputs > 1 else signals.lines[:, 0]
    shared = {"dt": np.float64(dt), "samples": count, "oversampling": oversampling, "order": order}
    return signals.target([models.OrderSum(u=jax.device_put(x), **shared) for x in lines], levels)


def _band_limited(u: np.ndarray, dt: float, terms: tuple[int, ...]) -> Spline:
    """A record that is not periodic, continued at both ends so that its wrap does not ring."""
    margin = min(_MARGIN, len(u) - 1)
    fade = np.cos(np.pi / 2 * np.sin(np.linspace(0, np.pi / 2, margin + 2)[1:-1]) ** 2) ** 2
    after, before = 2 * u[-1] - u[-2::-1][:margin], 2 * u[0] - u[1 : margin + 1]
    whole = np.r_[u, after * fade, (before * fade)[::-1]]
    return Spline(np.arange(len(whole) // 2 + 1), len(whole) * dt, cosines(whole), terms)


def transient_target(
    system: System, signals: Signals, x0: Any, skip: int, hold: bool, solver: str
) -> Target:
    u, count, dt, parts = signals.u, signals.u.shape[-1], signals.dt, list[models.Model]()
    if checks.whole("skip", skip, 0) >= count - 1:
        raise ValueError(f"skip={skip} leaves nothing of the {count} samples")
    if np.ndim(x0) == 2 and len(x0) != len(u):
        raise ValueError(f"x0 has {len(x0)} rows, but there are {len(u)} experiments")
    if longest_lead(system):
        raise ValueError("the system reads its input ahead, so only periodic records can be fitted")
    step, t = dt / 8 if solver == "rk4" else None, dt * np.arange(count)
    # A trial step may make the system very stiff; it is rejected sooner than waited for.
    limit = 10_000 + 300 * count
    method = check_method(system, solver, _SOLVER_TOLERANCE, 0.0, step, limit, hold)
    for row, state in zip(u, x0 if np.ndim(x0) == 2 else [x0] * len(u), strict=True):
        state = None if state is None else initial_state(system, state)
        if system.dt is not None:
            padded = np.pad(row, ((0, 0), (longest_lag(system), 0)))
            parts.append(models.Iterated(u=padded, x0=state))
            continue
        drive = drive_each(
            system, row, lambda x, terms: (Held if hold else _band_limited)(x, dt, terms)
        )
        past = None
        if system._dynamics().delays is not None:
            past = first_past(system, drive, initial_state(system, state), t[0])
        memory = 0 if past is None else _MORE_MEMORY * len(past.begins)
        model = models.Integrated(drive=drive, t=t, x0=state, method=method, memory=memory)
        parts.append(jax.device_put(model))
    lengths = [(count - skip) // 4**n for n in (3, 2, 1)]
    levels = [skip + length for length in lengths if length >= 32] + [count]
    precision = 1e-10 if system.dt is not None else 1000 * _SOLVER_TOLERANCE
    return signals.target(parts, levels, skip=skip, precision=precision)
