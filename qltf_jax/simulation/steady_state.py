"""The periodic response, found by simulating until it repeats."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.errors import warn
from qltf_jax.core.tree import concrete, is_traced
from qltf_jax.inputs.base import Periodic
from qltf_jax.inputs.sampled import Sampled
from qltf_jax.planning.lattice import TOLERANCE, harmonics
from qltf_jax.simulation.excitation import periodic_samples
from qltf_jax.simulation.integrate import Method, Motion, integrate, iterate, longest_lag
from qltf_jax.simulation.simulate import (
    check_method,
    check_motion,
    check_simulated,
    initial_state,
    make_drive,
)
from qltf_jax.simulation.trajectory import SteadyState
from qltf_jax.systems.base import System

_HIGHEST_HARMONIC = 10**4  # of a few tones; more tones may reach higher
_LONGEST_SUBHARMONIC = 16
_MOST_CYCLES = 200_000  # of the highest tone, by default
_PATIENCE = 2000  # cycles of the highest tone before a response must be seen to approach a limit
_MOST_POINTS = 2**16  # per period, unless the input itself needs more
_BLOCK = 64  # samples that stand in for a period where the samples never repeat

_iterate_each = jax.jit(jax.vmap(iterate, (None, 0, 0)))


class _Lap(NamedTuple):
    """One period of the motion."""

    y: np.ndarray  # (..., points), evenly spaced over the period
    x: np.ndarray  # the state to go on from
    mark: np.ndarray  # (..., states): what is the same after every period of a steady state
    swing: np.ndarray  # (states,)


# From a state, the number of periods gone by, and the points to sample.
_Run = Callable[[np.ndarray, int, int], _Lap]


def _lap(motion: Motion, t: np.ndarray, method: Method) -> _Lap:
    """From a motion that includes both ends of the period."""
    check_motion(motion, t, method)
    y, x = np.asarray(motion.y), np.asarray(motion.x)
    return _Lap(y[..., :-1], x[:, -1], x[:, -1], np.ptp(x, axis=1))


def _continuous(system: System, input: Periodic, period: float, method: Method, hold: bool) -> _Run:
    drive = jax.device_put(make_drive(system, input, hold))

    def run(x: np.ndarray, done: int, points: int) -> _Lap:
        t = np.linspace(0, period, points + 1)
        return _lap(integrate(system, drive, x, t[0], t, method), t + done * period, method)

    return run


def _discrete(system: System, samples: np.ndarray, method: Method) -> _Run:
    count = len(samples)
    u = samples[np.arange(-longest_lag(system), count + 1) % count]

    def run(x: np.ndarray, done: int, points: int) -> _Lap:
        return _lap(
            iterate(system, u, x), (done * count + np.arange(count + 1)) * system.dt, method
        )

    return run


def _sliding(
    system: System, input: Periodic, bins: np.ndarray, period: float, method: Method
) -> _Run:
    """For a discrete system whose sampling slides along the input's period and never repeats.

    The steady output is still a periodic function of the input's phase. Copies of the system
    whose inputs are shifted by even steps sample that function.
    """
    assert system.dt is not None
    t = np.arange(-longest_lag(system), _BLOCK + 1) * system.dt

    def run(x: np.ndarray, done: int, points: int) -> _Lap:
        turns = t / period  # each block is timed from its own start
        lines = input.amplitude * np.exp(2j * np.pi * turns[:, None] * bins)
        x = np.broadcast_to(x, (points, x.shape[-1])) if x.ndim == 1 else _resampled(x, points, 0)
        each = concrete(_iterate_each(system, periodic_samples(bins, lines, points).T, x))
        worst = Motion(each.y.sum(0), each.x, np.inf, False)  # type: ignore[arg-type]
        check_motion(worst, t[-_BLOCK - 1 :] + done * t[-1], method)
        x = _resampled(each.x[..., -1], points, -turns[-1])
        return _Lap(np.moveaxis(each.y[..., 0], 0, -1), x, x, np.ptp(each.x, axis=(0, 2)))

    return run


def _resampled(values: np.ndarray, points: int, turns: float) -> np.ndarray:
    """A periodic function, given along the first axis, at `points` phases shifted by `turns`."""
    lines = np.fft.rfft(values, axis=0, norm="forward")[:-1]
    shift = np.exp(2j * np.pi * turns * np.arange(len(lines)))[:, None]
    return np.fft.irfft(lines * shift, points, axis=0, norm="forward")


def _distance(a: _Lap, b: np.ndarray, tolerance: float) -> float:
    """How far the mark `b` is from that of `a`, relative to the swing."""
    round_off = 256 * np.finfo(float).eps * (np.abs(a.mark) + a.swing).max(initial=0) + 1e-300
    return float((np.abs(a.mark - b) / (a.swing + round_off / tolerance)).max(initial=0))


def _settle(
    run: _Run, x: np.ndarray, points: int, tolerance: float, most: int, patience: int
) -> tuple[np.ndarray, int, int, float]:
    """The last state, the periods it took, after how many it repeats (or 0), and its change."""
    marks: list[np.ndarray] = []
    changes: list[float] = []
    for done in range(1, most + 1):
        lap = run(x, done - 1, points)
        x, change = lap.x, _distance(lap, marks[-1], tolerance) if marks else np.inf
        marks.append(lap.mark)
        changes.append(float(np.linalg.norm(marks[-1] - marks[max(done - 2, 0)])))
        for multiple in range(1, min(_LONGEST_SUBHARMONIC + 1, done)):
            if multiple > 1 and (done % 8 or change < tolerance ** (1 / 3)):
                break
            # A slow transient changes little in one period, so look far back as well.
            lags = multiple, multiple * max(1, done // (5 * multiple))
            if all(_distance(lap, marks[-1 - lag], tolerance) <= tolerance for lag in lags):
                return x, done, multiple, change
        if done >= patience and done % patience == 0:
            earlier, later = np.array_split(changes[1:], 2)
            if later.mean() > 0.95 * earlier.mean():
                break
    return x, done, 0, change


def _lines(y: np.ndarray) -> np.ndarray:
    bins = np.arange(y.shape[-1] // 2 + 1)
    return np.fft.rfft(y, norm="forward") * np.where((bins == 0) | (2 * bins == y.shape[-1]), 1, 2)


def _tail(lines: np.ndarray) -> float:
    """The largest line in the upper half, relative to the largest of all: a bound on aliasing."""
    size = np.abs(lines)
    scale = size[..., 1:].max(-1, initial=0) + 1e-4 * size[..., 0] + 1e-300
    return float((size[..., size.shape[-1] // 2 :].max(-1) / scale).max())


def _record(run: _Run, x: np.ndarray, done: int, periods: int, points: int) -> np.ndarray:
    pieces = []
    for period in range(periods):
        y, x, *_ = run(x, done + period, points)
        pieces.append(y)
    return _lines(np.concatenate(pieces, -1))


def _harmonics(omega: np.ndarray) -> np.ndarray | None:
    return harmonics(omega, TOLERANCE, max(_HIGHEST_HARMONIC, 100 * len(omega)))


def _period(input: Periodic, dt: float | None) -> tuple[np.ndarray, float, int | None]:
    """The tones' harmonic numbers, the period, and its samples if a discrete system has such."""
    if isinstance(input, Sampled):
        return input._bins, input._samples * input.dt, None if dt is None else input._samples
    omega = input.omega
    if dt is not None and (bins := _harmonics(np.r_[omega, 2 * np.pi / dt])) is not None:
        return bins[:-1], bins[-1] * dt, int(bins[-1])
    if (bins := _harmonics(omega)) is None:
        raise ValueError(
            "the tones have no common period (or one of over 10,000 cycles), so the response "
            "never repeats. Round them to multiples of one frequency, or compare simulate with "
            "waveform in time"
        )
    return bins, 2 * np.pi * bins.max() / omega.max() if bins.any() else 1.0, None


def _warn_unsettled(repeats: int, done: int, change: float) -> None:
    if repeats:
        warn(
            f"the response does not settle to the input's period: it repeats only after {repeats} "
            "periods. The lines include these subharmonics, which no Volterra series has"
        )
    else:
        warn(
            f"the response does not settle: after {done} periods a state still changes by "
            f"{change:.2g} of its swing in one. It may be chaotic, oscillate by itself, drift, or "
            "be too lightly damped for max_periods. The lines are those of the last period"
        )


def steady_state(
    system: System,
    input: Any,
    *,
    x0: Any = None,
    solver: str = "adaptive",
    rtol: float = 1e-10,
    step: float | None = None,
    hold: bool = False,
    max_periods: int | None = None,
) -> SteadyState:
    """The lines of the periodic response, by simulation: valid beyond the series' radius too.

    The system runs until its state repeats, and then exactly one period is transformed, so
    nothing leaks. Subharmonics, chaos and drift give a warning and ``settled=False``; a blow-up
    raises ValueError. It needs known values, so it does not work under `jit`, `vmap` or `grad`.

    Parameters
    ----------
    system, input, x0, solver, step, hold
        As for `simulate`. The tones must have a common period.
    rtol : float
        The solver's tolerance. The state must repeat to ten times this, relative to its swing.
    max_periods : int, optional
        When to give up. By default it goes on while the response approaches a limit, for up to
        200,000 cycles of the highest tone.

    Returns
    -------
    SteadyState
        A spectrum like that of ``qltf(...).spectrum()``, on every harmonic of the period.
    """
    check_simulated(system, input)
    if is_traced((system, input, x0)):
        raise ValueError(
            "steady_state decides from the values how long to run, so it cannot be traced by jit, "
            "vmap or grad: use simulate there"
        )
    method = check_method(system, solver, rtol, step=step, hold=hold)
    x, input = np.asarray(initial_state(system, x0)), concrete(input)
    bins, period, samples = _period(input, system.dt)
    cycles, lap_time = max(int(bins.max()), 1), period
    points = 1 << (max(128, 8 * cycles) - 1).bit_length()
    if system.dt is None:
        run = _continuous(system, input, period, method, hold)
    elif samples is not None:
        run = _discrete(system, periodic_samples(bins, input.amplitude, samples), method)
    else:
        run, lap_time = _sliding(system, input, bins, period, method), _BLOCK * system.dt
    sliding = system.dt is not None and samples is None

    most, patience = max(40, _MOST_CYCLES // cycles), max(20, _PATIENCE // cycles)
    if max_periods is not None:
        most = patience = checks.whole("max_periods", max_periods, 2)
    finest, done = max(_MOST_POINTS // (16 if sliding else 1), 4 * points), 0
    while True:
        if sliding or not done:  # only there does the motion itself depend on the points
            x, more, repeats, change = _settle(run, x, points, 10 * rtol, most, patience)
            done += more
        periods = 1 if sliding else max(repeats, 1)
        lines = _record(run, x, done, periods, points)
        if samples or not repeats or _tail(lines) <= 10 * rtol or points >= finest:
            break
        points = min(finest, points * (4 if sliding else 16))  # each size compiles anew
    if repeats != 1:
        _warn_unsettled(0 if sliding else repeats, done, change)
    elif not samples and _tail(lines) > max(1e-6, 10 * rtol):
        warn(
            f"the output has harmonics beyond the {lines.shape[-1]} computed, as it does when it "
            f"jumps; they change the lines by about {_tail(lines):.1g} of the largest"
        )

    omega = 2 * np.pi / (periods * period) * np.arange(lines.shape[-1])
    if sliding:
        omega, lines = _folded(omega, lines, 2 * np.pi / system.dt)  # type: ignore[operator]
    return SteadyState(
        omega,
        lines,
        settled=repeats == 1,
        period=float(periods * period),
        duration=float((done + periods) * lap_time),
        _unbounded=system.dt is None,
    )


def _folded(omega: np.ndarray, lines: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Lines moved below Nyquist, (45), where none of them meet."""
    omega = (omega + rate / 2) % rate - rate / 2
    ascending = np.argsort(np.abs(omega))
    return np.abs(omega)[ascending], np.where(omega < 0, lines.conj(), lines)[..., ascending]
