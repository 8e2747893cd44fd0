"""Measured data as a least-squares target: its models, its weights, and its noise."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.errors import TooLarge
from qltf_jax.core.tree import concrete
from qltf_jax.inputs.multitone import Multitone
from qltf_jax.inputs.sampled import Sampled
from qltf_jax.measurements.fit import models
from qltf_jax.measurements.records import (
    Period,
    check_records,
    check_steady,
    cut_records,
    equal_lengths,
)
from qltf_jax.planning.lattice import nearest
from qltf_jax.planning.layout import lay_out
from qltf_jax.simulation.excitation import Held, Spline
from qltf_jax.simulation.integrate import longest_lag
from qltf_jax.simulation.simulate import check_method, initial_state
from qltf_jax.spectra.orders import ByOrder
from qltf_jax.systems.base import System
from qltf_jax.volterra.jobs import check_order

_DEFAULT_ORDER = 25
_MOST_STORED = 2e8  # numbers that the series keeps for one experiment and one derivative
_SMOOTHED = 33  # the fewest DFT bins over which the noise's power is averaged
_MARGIN = 128  # samples that lead a non-periodic input smoothly to zero on each side
_SOLVER_TOLERANCE = 1e-9


def _running_mean(values: np.ndarray, width: int) -> np.ndarray:
    """Along the last axis. A direct sum, since the values may span many decades."""
    from scipy.ndimage import convolve1d

    return convolve1d(values, np.full(width, 1 / width), mode="reflect")


def _colour(power: np.ndarray, count: int) -> np.ndarray:
    """The shape of one record's power spectrum: the autoregression with the least BIC."""
    from scipy.linalg import solve_toeplitz

    correlation = np.fft.irfft(power / (power.max() or 1) + 1e-9, count)
    best, taps = 0.0, np.ones(1)
    for lags in (n for n in (1, 2, 4, 8, 16) if 16 * n <= count):
        found = np.r_[1, -solve_toeplitz(correlation[:lags], correlation[1 : lags + 1])]
        left = found @ correlation[: lags + 1] / correlation[0]
        if (score := count * np.log(left) + lags * np.log(count)) < best:
            best, taps = score, found
    return 1 / np.abs(np.fft.rfft(taps, count)) ** 2


@dataclass(frozen=True)
class Target:
    """Records in time. Residuals are ``weight * (prediction - data)``."""

    models: list[models.Model]  # one for each experiment
    data: np.ndarray  # (experiments, outputs, samples)
    weight: np.ndarray  # broadcasts against one experiment
    levels: list[int]
    dt: float
    skip: int = 0
    precision: float = 1e-10

    def window(self, level: int) -> Any:
        """The samples that count at `level`."""
        in_time = isinstance(self.models[0], models.Integrated | models.Iterated)
        return slice(self.skip, level if in_time else None)

    def covariance(self, influence: np.ndarray, columns: np.ndarray, residual: np.ndarray) -> Any:
        """Of the parameters, whose error is `influence` applied to the noise.

        The noise may be coloured, and differ between records: its spectrum is the residual's,
        smoothed around its broad shape, and raised where the fit itself has taken some of it away.
        """
        count = residual.shape[-1]
        influence, columns, noise = (
            np.fft.rfft(x, norm="ortho") for x in (influence, columns, residual)
        )
        bins = np.arange(noise.shape[-1])
        width = max(_SMOOTHED, len(bins) // 128 | 1)
        left = 1 - (influence.conj() * columns).real.sum(0)
        power = np.abs(noise) ** 2
        colour = np.apply_along_axis(_colour, -1, power / left.clip(0.3), count)
        power = (
            colour * _running_mean(power / colour, width) / _running_mean(left, width).clip(1e-3)
        )
        sides = np.where((bins == 0) | (2 * bins == count), 1, 2)
        spread = (influence * np.sqrt(sides * power)).reshape(len(influence), -1)
        return (spread @ spread.conj().T).real

    def refined(self) -> Self:
        """The same on a grid that is twice as fine."""
        finer = [m._replace(oversampling=2 * m.oversampling) for m in self.models]  # type: ignore[attr-defined]
        return replace(self, models=finer)


@dataclass(frozen=True, kw_only=True)
class QLTFTarget(Target):
    """Measured G_n, as one experiment whose samples are the real and then the imaginary parts."""

    omega: np.ndarray  # (lines,)
    orders: np.ndarray  # (lines,)
    stderr: np.ndarray | None  # (outputs, lines)

    def window(self, level: int) -> Any:
        return np.tile(self.orders <= level, 2)

    def covariance(self, influence: np.ndarray, columns: np.ndarray, residual: np.ndarray) -> Any:
        """Orders that were separated on one line share its noise, so the worst case is taken."""
        power = np.square(residual[0]).reshape(len(residual[0]), 2, -1).mean(1)
        power *= residual.size / (residual.size - len(influence))
        if self.stderr is None:
            same = self.orders[:, None] == np.unique(self.orders)
            variance = (power @ same / same.sum(0)) @ same.T
        else:
            variance = (self.stderr * self.weight[..., : len(self.omega)]) ** 2 / 2
            variance *= max(1, power.sum() / variance.sum())
        spread = influence.reshape(len(influence), len(power), 2, -1) * np.sqrt(variance)[:, None]
        flat = spread.reshape(len(spread), -1)
        covariance = flat @ flat.T
        line = np.unique(np.round(self.omega / (self.omega.max() or 1), 11), return_inverse=True)[1]
        sizes = np.linalg.norm(spread, axis=2).reshape(-1, len(line))
        summed = np.array([np.bincount(line, row) for row in sizes]).reshape(len(spread), -1)
        own = np.sqrt(np.diag(covariance))
        factor = np.linalg.norm(summed, axis=1) / np.where(own > 0, own, 1)
        return covariance * np.outer(factor, factor)


def output_shape(system: System, x0: Any = None) -> tuple[int, ...]:
    if system._kernel(1) is not None:
        return ()
    dynamics = system._dynamics()
    x = initial_state(system, x0 if x0 is None or np.ndim(x0) < 2 else x0[0])
    return jax.eval_shape(dynamics.output, x, np.zeros(len(dynamics.input_terms))).shape


def _records(
    system: System, u: Any, y: Any, dt: Any, periodic: bool, x0: Any = None, period: Period = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """u (experiments, samples), y (experiments, outputs, samples), the outputs' weights, dt."""
    shape = output_shape(system, x0)
    if period is not None:
        u, y = equal_lengths(u), equal_lengths(y)
    if shape and np.shape(y)[-2:-1] != shape:
        raise ValueError(
            f"the system has {shape[0]} outputs, so y needs an axis of that length just "
            f"before its samples; its shape is {np.shape(y)}"
        )
    records = check_records(u, y, dt, bool(shape))
    Sampled(np.ones(1), records.dt)._check_system(system.dt)
    if period is not None:
        records = cut_records(records, period, system.dt is not None)
    if periodic:
        check_steady(records)
    elif records.y.shape[2] > 1:
        raise ValueError("with periodic=False, u and y must have shape (experiments, samples)")
    data = records.y.mean(2).swapaxes(0, 1)
    spread = np.sqrt(data.var(-1).mean(0))[:, None]
    return records.u[0].mean(1), data, 1 / np.where(spread > 0, spread, 1), records.dt


def _orders(order: int) -> list[int]:
    """The steps of continuation: each doubles the order."""
    return sorted({min(n, order) for n in (1, 2, 3, 7, 15, 31, 63, order)})


def _first_oversampling(data: np.ndarray) -> int:
    """Room for the cube of the output's main band. The audit of the result may ask for more."""
    power = np.cumsum(np.square(np.abs(np.fft.rfft(data)[..., 1:])).sum(0), -1)
    band = 1 + (power < 0.99 * power[:, -1:]).sum(-1).max()
    return 1 if 4 * band <= data.shape[-1] else 2


def periodic_target(
    system: System, u: Any, y: Any, dt: Any, order: int | None, period: Period
) -> Target:
    u, data, weight, dt = _records(system, u, y, dt, True, period=period)
    count = u.shape[-1]
    if system._series_ends and order is None:  # it has no state, so the samples are exact
        past = np.arange(-longest_lag(system), count) % count
        return Target(
            [models.Iterated(u=row[past], x0=None) for row in u], data, weight, [count], dt
        )
    if order is None:
        order = _DEFAULT_ORDER if system._has_expansion else system._last_order()
    order, parts = check_order(order), list[models.Model]()
    if not system._has_expansion:
        parts += [models.Summed(input=Sampled(row, dt), order=order) for row in u]
        return Target(parts, data, weight, _orders(order), dt)
    oversampling = 1 if system.dt is not None else _first_oversampling(data)
    if (stored := 2 * order * system._product_count() * oversampling * count) > _MOST_STORED:
        remedy = "Lower the order, or use periodic=False."
        raise TooLarge("too many numbers in the series of one record", stored, _MOST_STORED, remedy)
    lines = np.fft.rfft(u, norm="forward")
    lines *= np.abs(lines) > 1e-14 * np.abs(u).max(-1, keepdims=True)  # round-off forces no pole
    shared = {"dt": np.float64(dt), "samples": count, "oversampling": oversampling, "order": order}
    parts += [models.Series(u=jax.device_put(row), **shared) for row in lines]
    return Target(parts, data, weight, _orders(order), dt)


def _band_limited(u: np.ndarray, dt: float, terms: tuple[int, ...]) -> Spline:
    """A record that is not periodic, continued at both ends so that its wrap does not ring."""
    margin = min(_MARGIN, len(u) - 1)
    fade = np.cos(np.pi / 2 * np.sin(np.linspace(0, np.pi / 2, margin + 2)[1:-1]) ** 2) ** 2
    after, before = 2 * u[-1] - u[-2::-1][:margin], 2 * u[0] - u[1 : margin + 1]
    whole = np.r_[u, after * fade, (before * fade)[::-1]]
    bins = np.arange(len(whole) // 2 + 1)
    sides = np.where((bins == 0) | (2 * bins == len(whole)), 1, 2)
    return Spline(bins, len(whole) * dt, np.fft.rfft(whole, norm="forward") * sides, terms)


def transient_target(
    system: System, u: Any, y: Any, dt: Any, x0: Any, skip: int, hold: bool, solver: str
) -> Target:
    terms = system._dynamics().input_terms
    u, data, weight, dt = _records(system, u, y, dt, False, x0)
    count, parts = u.shape[-1], list[models.Model]()
    if checks.whole("skip", skip, 0) >= count - 1:
        raise ValueError(f"skip={skip} leaves nothing of the {count} samples")
    if np.ndim(x0) == 2 and len(x0) != len(u):
        raise ValueError(f"x0 has {len(x0)} rows, but there are {len(u)} experiments")
    step = dt / 8 if solver == "rk4" else None
    # A trial step may make the system very stiff; it is rejected sooner than waited for.
    limit = 10_000 + 300 * count
    method = check_method(system, solver, _SOLVER_TOLERANCE, 0.0, step, limit, hold)
    for row, state in zip(u, x0 if np.ndim(x0) == 2 else [x0] * len(u), strict=True):
        state = None if state is None else initial_state(system, state)
        if system.dt is not None:
            parts.append(models.Iterated(u=np.pad(row, (longest_lag(system), 0)), x0=state))
            continue
        drive = Held(row, dt, terms) if hold else _band_limited(row, dt, terms)
        model = models.Integrated(drive=drive, t=dt * np.arange(count), x0=state, method=method)
        parts.append(jax.device_put(model))
    lengths = [(count - skip) // 4**n for n in (3, 2, 1)]
    levels = [skip + length for length in lengths if length >= 32] + [count]
    precision = 1e-10 if system.dt is not None else 1000 * _SOLVER_TOLERANCE
    return Target(parts, data, weight, levels, dt, skip, precision)


def _line_weights(measured: ByOrder, lines: Any, has_errors: bool) -> np.ndarray:
    """Weights on G that even out the noise in Y, or else the sizes of the orders."""
    size = np.where(lines.valid, np.abs(lines.U), 0)
    if has_errors:  # few periods give rough standard errors, so neighbours are pooled
        variance = _running_mean(np.where(lines.valid, lines.stderr * size, 0) ** 2, 7)
        share = _running_mean(1.0 * lines.valid, 7)
        return size * np.sqrt(share / np.where(variance > 0, variance, np.inf))
    if (levels := getattr(measured, "levels", None)) is not None:
        return size * np.abs(levels).max() ** lines.order
    typical = np.linalg.norm(np.where(lines.valid, lines.Y, 0), axis=-1, keepdims=True)
    return size / np.where(typical > 0, typical, np.inf)


def qltf_target(system: System, measured: ByOrder, order: int | None) -> QLTFTarget:
    order = measured.order if order is None else check_order(order)
    by_order = [concrete(measured[n]) for n in range(1, order + 1)]
    first = by_order[0]
    if first is None or hasattr(first, "bands") or first.U.ndim > 1:
        raise ValueError(
            "measured QLTFs must be one result of estimate, or of qltf for a Multitone or a "
            "Sampled input"
        )
    if first.G.shape[:-1] != (shape := output_shape(system)):
        raise ValueError(
            f"the system's output has shape {shape}, but the QLTFs have {first.G.shape[:-1]}"
        )
    single = (first.omega == 0) | np.isclose(first.omega * (system.dt or 0), np.pi, rtol=1e-12)
    input = Multitone(first.omega, first.U * np.where(single, 1, 2) / np.abs(first.U).max())
    layout = lay_out(input.omega, order, system.dt)
    starts = np.cumsum([0, *layout.counts])
    errors = [getattr(lines, "stderr", np.zeros(lines.G.shape)) for lines in by_order]
    has_errors = all((e[x.valid] > 0).all() for e, x in zip(errors, by_order, strict=True))
    columns = []
    for n, (lines, error) in enumerate(zip(by_order, errors, strict=True), 1):
        own, valid = layout.reported[starts[n - 1] : starts[n]], np.atleast_2d(lines.valid)
        place, used = nearest(own, lines.omega), valid.any(0)
        if (missed := used & (np.abs(own[place] - lines.omega) > 1e-9 * own.max())).any():
            raise ValueError(
                f"order {n} was measured at {lines.omega[missed][0]:.6g} rad/s, where the system "
                "has no line; are both continuous, or both discrete with one dt?"
            )
        weight = _line_weights(measured, lines, has_errors)
        values = [np.where(valid, x, 0) for x in (lines.G, weight, error)]
        labels = [starts[n - 1] + place, lines.omega, np.full(len(place), n)]
        columns.append([x[..., used] for x in (*values, *labels)])
    G, weight, stderr, places, omega, orders = (
        np.concatenate(x, -1) for x in zip(*columns, strict=True)
    )
    # An order that is zero throughout has no size of its own, and is weighted as order 1 is.
    for n in range(2, order + 1):
        if not weight[:, orders == n].any():
            weight[:, orders == n] = weight[:, orders == 1].mean()
    return QLTFTarget(
        [models.Quotients(input=input, lines=places, order=order)],
        np.concatenate([G.real, G.imag], -1)[None],
        np.tile(weight, 2),
        _orders(order),
        dt=np.nan,
        omega=omega,
        orders=orders,
        stderr=stderr if has_errors else None,
    )
