"""A system's motion, one period of its input at a time."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from qltf_jax.core.tree import concrete
from qltf_jax.inputs.base import Periodic, Tones
from qltf_jax.inputs.sampled import Sampled
from qltf_jax.planning.lattice import TOLERANCE, harmonics
from qltf_jax.simulation.excitation import Excitation, periodic_samples
from qltf_jax.simulation.history import History
from qltf_jax.simulation.integrate import Method, Motion, iterate, longest_lag, longest_lead
from qltf_jax.simulation.simulate import check_motion, follow
from qltf_jax.systems.base import System

_HIGHEST_HARMONIC = 10**4  # of a few tones; more tones may reach higher
_BLOCK = 64  # samples that stand in for a period where the samples never repeat

_iterate_each = jax.jit(jax.vmap(iterate, (None, 0, 0)))
_sampled = jax.jit(History.sampled)


class State(NamedTuple):
    """All that the further motion depends on."""

    x: np.ndarray  # (..., states)
    past: History | None = None

    def values(self, like: "State") -> np.ndarray:
        """As one row, with the past at the times at which `like` holds its own."""
        if self.past is None:
            return self.x.ravel()
        return np.r_[self.x, np.nan_to_num(_sampled(self.past, like.past)).ravel()]

    def plus(self, change: np.ndarray) -> "State":
        """With a row like that of `values` added."""
        x, past = self.x + change[: self.x.size].reshape(self.x.shape), self.past
        return State(x, past and past.plus(change[x.size :].reshape(past.coefficients.shape)))


class Lap(NamedTuple):
    """One period of the motion."""

    y: np.ndarray  # (..., points), evenly spaced over the period
    end: State
    mark: np.ndarray  # (..., states): what is the same after every period of a steady state
    swing: np.ndarray  # (states,)


class Laps:
    """Runs one lap after another, and counts them.

    Attributes
    ----------
    points : int
        How finely a lap's output is sampled.
    duration : float
        Of one lap, in seconds.
    """

    system: System
    points: int
    duration: float
    method: Method
    done = 0
    silence = 0.0  # for how many seconds a change may stay unseen in the delays
    refines = True  # whether more points tell more

    def run(self, state: State) -> Lap:
        raise NotImplementedError

    def memory(self, state: State) -> float:
        """How long, in seconds, a change of the state may take to come round."""
        return state.x.shape[-1] * (self.system.dt or 0.0)

    def _checked(self, motion: Motion, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        check_motion(motion, t + self.done * self.duration, self.method)
        self.done += 1
        return np.asarray(motion.y), np.asarray(motion.x)

    def after(self, state: State, count: int) -> State:
        """The state `count` laps later."""
        for _ in range(count):
            state = self.run(state).end
        return state


class Continuous(Laps):
    def __init__(
        self, system: System, drive: Excitation, period: float, points: int, method: Method
    ) -> None:
        self.system, self.drive, self.duration = system, jax.device_put(drive), period
        self.points, self.method, self.delays = points, method, system._dynamics().delays
        if self.delays is not None:
            self.silence = float(np.max(self.delays.of_inputs, initial=0))
            self.silence += float(np.sum(self.delays.of_signals))
        if method.solver == "rk4":
            # Between fixed steps, the interpolation's error would show as lines at their rate.
            steps = math.ceil(period / method.step * (1 - 1e-12))
            if period / steps >= drive.longest_step:
                raise ValueError(
                    f"the step of {method.step:g} s is too long to sample the input: it must be "
                    f"well below {drive.longest_step:g} s, half a cycle of the highest tone"
                )
            self.points, self.refines = math.ceil(steps / math.ceil(steps / 64 / points)), False
            self.method = method._replace(
                step=period / self.points / math.ceil(steps / self.points)
            )

    def memory(self, state: State) -> float:
        return 0.0 if self.delays is None else float(np.max(self.delays.of_signals, initial=0))

    def run(self, state: State) -> Lap:
        t = np.linspace(0, self.duration, self.points + 1)
        motion = follow(self.system, self.drive, state.x, t[0], t, self.method, state.past)
        y, x = self._checked(motion, t)
        past = motion.past and concrete(motion.past).earlier(self.duration)
        if past is None:
            return Lap(y[..., :-1], State(x[:, -1]), x[:, -1], np.ptp(x, axis=1))
        # The state at one time does not show that the past repeats; the output over the lap does.
        rows = np.concatenate([x, np.atleast_2d(y)])
        mark = rows[:, :: -math.ceil(len(t) / 64)].T
        return Lap(y[..., :-1], State(x[:, -1], past), mark, np.ptp(rows, axis=1))


class Discrete(Laps):
    refines = False

    def __init__(self, system: System, samples: np.ndarray, method: Method) -> None:
        assert system.dt is not None
        self.system, self.method, self.points = system, method, samples.shape[-1]
        self.dt, self.duration = system.dt, self.points * system.dt
        k = np.arange(-longest_lag(system), self.points + 1 + longest_lead(system))
        self.u = samples[:, k % self.points]

    def run(self, state: State) -> Lap:
        motion = concrete(iterate(self.system, self.u, state.x)).until(self.points + 1)
        y, x = self._checked(motion, np.arange(self.points + 1) * self.dt)
        return Lap(y[..., :-1], State(x[:, -1]), x[:, -1], np.ptp(x, axis=1))


class Sliding(Laps):
    """For a discrete system whose sampling slides along the input's period and never repeats.

    The steady output is still a periodic function of the input's phase. Copies of the system
    whose inputs are shifted by even steps sample that function.
    """

    def __init__(
        self, system: System, tones: Tones, period: float, points: int, method: Method
    ) -> None:
        assert system.dt is not None
        self.system, self.method, self.points = system, method, points
        self.dt, self.duration, self.period = system.dt, _BLOCK * system.dt, period
        self.bins = harmonic_numbers(tones, period)
        # Each block is timed from its own start.
        t = np.arange(-longest_lag(system), _BLOCK + 1 + longest_lead(system)) * system.dt
        self.lines = tones.amplitude[:, None] * np.exp(2j * np.pi * t[:, None] / period * self.bins)

    def run(self, state: State) -> Lap:
        x, points = state.x, self.points
        x = np.broadcast_to(x, (points, x.shape[-1])) if x.ndim == 1 else _resampled(x, points, 0)
        u = np.moveaxis(periodic_samples(self.bins, self.lines, points), -1, 0)
        each = concrete(_iterate_each(self.system, u, x)).until(_BLOCK + 1)
        worst = Motion(each.y.sum(0), each.x, np.inf, False)  # type: ignore[arg-type]
        self._checked(worst, np.arange(_BLOCK + 1) * self.dt)
        x = _resampled(each.x[..., -1], points, -self.duration / self.period)
        return Lap(np.moveaxis(each.y[..., 0], 0, -1), State(x), x, np.ptp(each.x, axis=(0, 2)))


def _resampled(values: np.ndarray, points: int, turns: float) -> np.ndarray:
    """A periodic function, given along the first axis, at `points` phases shifted by `turns`."""
    lines = np.fft.rfft(values, axis=0, norm="forward")[:-1]
    shift = np.exp(2j * np.pi * turns * np.arange(len(lines)))[:, None]
    return np.fft.irfft(lines * shift, points, axis=0, norm="forward")


def harmonic_numbers(tones: Tones, period: float) -> np.ndarray:
    """Which harmonics of the period the tones are."""
    return np.rint(tones.omega * period / (2 * np.pi)).astype(int)


def _harmonics(omega: np.ndarray) -> Any:
    return harmonics(omega, TOLERANCE, max(_HIGHEST_HARMONIC, 100 * len(omega)))


def common_period(inputs: list[Periodic], dt: float | None) -> tuple[float, int | None]:
    """The inputs' period, and its samples if a discrete system has a whole number of them."""
    records = {(one._samples, one.dt) for one in inputs if isinstance(one, Sampled)}
    if len(records) == 1 and all(isinstance(one, Sampled) for one in inputs):
        count, step = records.pop()
        return count * step, None if dt is None else count
    lowest = [2 * np.pi / (count * step) for count, step in records]
    omega = np.concatenate([lowest, *(one.omega for one in inputs)])
    if dt is not None and (bins := _harmonics(np.r_[omega, 2 * np.pi / dt])) is not None:
        return bins[-1] * dt, int(bins[-1])
    if (bins := _harmonics(omega)) is None:
        raise ValueError(
            "the tones have no common period (or one of over 10,000 cycles), so the response "
            "never repeats. Round them to multiples of one frequency, or use harmonic_balance"
        )
    return 2 * np.pi * bins.max() / omega.max() if bins.any() else 1.0, None
