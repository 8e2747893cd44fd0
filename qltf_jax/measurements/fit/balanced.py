"""Periodic records as a target for harmonic balance, which holds at any amplitude."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.balance.converge import Solver
from qltf_jax.balance.plan import Plan, make_plan
from qltf_jax.balance.search import FROM_GUESS, Attempt
from qltf_jax.balance.solve import Problem, Solution, differentiable
from qltf_jax.inputs.sampled import Sampled
from qltf_jax.measurements.fit.models import Model
from qltf_jax.measurements.fit.records import Signals
from qltf_jax.measurements.fit.targets import Target
from qltf_jax.simulation.excitation import periodic_samples
from qltf_jax.spectra.spectrum import sides
from qltf_jax.systems.base import System
from qltf_jax.systems.scalar import ScalarSystem

_STRONG = 0.01  # of an output's largest line
_FEWEST_HARMONICS = 32
# A trial step may lead where there is no solution; it is rejected sooner than searched through.
_NEARBY = FROM_GUESS._replace(last=Attempt.LINEAR_UNDAMPED.value, steps=150)


class _Solved(Model):
    """A solution that is known already, and needs only its derivatives."""

    _children = ("base", "u", "found")
    basis: Any
    samples: int
    base: Any
    u: Any
    found: Solution

    def predict(self, system: System, level: Any) -> Array:
        problem = Problem(system._with_bias(), self.basis, self.base, self.u)
        lines = jnp.atleast_2d(differentiable(problem, self.found).y) * self.basis.sides
        return jnp.asarray(periodic_samples(np.arange(self.basis.lines), lines, self.samples))


@dataclass(eq=False)
class Balanced:
    """One experiment. Of the solutions that coexist, it follows the one that was measured."""

    plan: Plan
    tones: np.ndarray
    measured: np.ndarray  # (outputs, lines): Fourier coefficients, zero but for the strong ones
    samples: int
    last: Solution | None = None

    def _guess(self, system: System) -> np.ndarray | None:
        """The last solution, with each strong line scaled to match the measured output."""
        if self.last is None:
            return _unknown(system, self.measured)
        count = min(self.measured.shape[1], self.last.z.shape[1])
        y, measured = np.atleast_2d(self.last.y)[:, :count], self.measured[:, :count]
        size = np.abs(self.measured).max(1, keepdims=True)
        y, measured = y / size * (measured != 0), measured / size
        power, z = (np.abs(y) ** 2).sum(0), np.array(self.last.z)
        z[:, :count] *= np.divide(
            (y.conj() * measured).sum(0), power, np.ones(count, complex), where=power > 1e-8
        )
        return z

    def solve(self, system: System, stability: bool = False) -> Solution:
        solver, guess = Solver(system, self.tones, stability), self._guess(system)
        strategy = _NEARBY if guess is not None else _NEARBY._replace(first=Attempt.LEVEL.value)
        found = solver.solve(self.plan, guess, strategy)
        if found.converged:
            self.last = found
            if guess is None:
                return self.solve(system, stability)
        return found

    def prepared(self, system: System) -> Model:
        plan, found = self.plan, self.solve(system)
        u = plan.input_lines(self.tones)
        return _Solved(basis=plan.basis, samples=self.samples, base=plan.base, u=u, found=found)


def _unknown(system: System, lines: np.ndarray) -> np.ndarray | None:
    """The lines of the equations' unknown, if the measured output is that very signal."""
    is_single = isinstance(system, ScalarSystem) and getattr(system, "_is_single", True)
    return lines if is_single else None


def _strong_lines(y: np.ndarray) -> np.ndarray:
    lines = np.fft.rfft(y, norm="forward")[..., : (y.shape[-1] + 1) // 2]
    lines[..., 0] = 0
    return lines * (np.abs(lines) >= _STRONG * np.abs(lines).max(-1, keepdims=True))


def _highest(lines: np.ndarray) -> int:
    return int(np.flatnonzero(lines.any((0, 1))).max(initial=1))


def out_of_range(system: System, signals: Signals, harmonics: int) -> str | None:
    """Why the system is not known on these harmonics, and those that judge their error."""
    omega = 2 * np.pi * 2 * harmonics / (signals.u.shape[-1] * signals.dt)
    reason = system._refusal(omega)
    return reason and f"with {harmonics} harmonics, the line at {omega:.6g} rad/s {reason}"


def first_harmonics(system: System, signals: Signals) -> int:
    """Room for the input and thrice the output's strong band, as far as the system is known."""
    least = _highest(signals.lines)
    need = max(least, 3 * _highest(_strong_lines(signals.y)), _FEWEST_HARMONICS)
    harmonics = 1 << (need - 1).bit_length()
    while reason := out_of_range(system, signals, harmonics):
        if harmonics == least:
            raise ValueError(f"{reason}; or fit the QLTFs from estimate")
        harmonics = max(3 * harmonics // 4, least)
    return harmonics


def balance_target(system: System, signals: Signals, harmonics: int, earlier: Any = ()) -> Target:
    """All experiments share one plan. They start from the solutions of the `earlier` models."""
    count, bins = signals.u.shape[-1], np.arange(_highest(signals.lines) + 1)
    comb = Sampled(np.fft.irfft(np.ones(len(bins)), count), signals.dt)
    plan = make_plan(system, [comb] * system._inputs if system._inputs > 1 else comb, harmonics)
    tones = signals.lines[..., bins] * sides(bins, count)
    parts = [
        Balanced(plan, amplitudes.ravel(), measured, count)
        for amplitudes, measured in zip(tones, _strong_lines(signals.y), strict=True)
    ]
    for part, old in zip(parts, earlier, strict=False):
        part.last = old.last
    return signals.target(parts, [0], precision=1e-8)


class _Equated(Model):
    """The measured output, plus what it leaves of the system's equation."""

    _children = ("omega", "u", "y", "scale")
    omega: Any
    u: Any
    y: Any
    scale: Any

    def predict(self, system: System, level: Any) -> Array:
        equations, count = system._equations(), self.y.shape[-1]
        z = jnp.fft.rfft(self.y - equations.output(equations.rest), norm="forward")
        lines = equations.filters(self.omega, z, self.u)
        terms = equations.rest[:, None] + jnp.fft.irfft(lines, count, norm="forward")
        return self.y + self.scale * jax.vmap(equations.residual, 1, 1)(terms)


def equation_target(system: System, signals: Signals) -> Target | None:
    """A target that needs no solution, and so has few false minima. Noise biases its result.

    It exists where the output is the equation's one unknown. The output's noise is first taken off
    the lines that do not stand out from it, since derivatives would magnify it.
    """
    if _unknown(system, signals.y) is None:
        return None
    count = signals.y.shape[-1]
    lines = np.fft.rfft(signals.y)
    size = np.abs(lines)
    least = np.minimum(4 * np.median(size, -1), _STRONG * size[..., 1:].max(-1))[..., None]
    y = np.fft.irfft(lines * (size > least), count)
    omega = 2 * np.pi * np.fft.rfftfreq(count, signals.dt)
    parts = [
        _Equated(omega=omega, u=u, y=row, scale=np.float64(1))
        for u, row in zip(signals.lines, y, strict=True)
    ]
    left = np.abs(np.asarray(parts[0].predict(system, 0)) - y[0]).max()
    scale = np.float64(y.std() / left if 0 < left < np.inf else 1)
    return signals._replace(y=y).target([part._replace(scale=scale) for part in parts], [0])
