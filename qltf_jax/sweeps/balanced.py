"""Harmonic balance at a batch of points.

All points first get a few steps of Newton's method together. Those that this does not settle go on
one at a time, since under `vmap` all would wait for the slowest: first through the whole search,
and then with more harmonics.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.balance.plan import Plan, make_plan
from qltf_jax.balance.search import FROM_GUESS, QUICK, Strategy
from qltf_jax.balance.solve import Problem, Solution, find, shapes
from qltf_jax.core.errors import TooLarge
from qltf_jax.expansion.form import Faults
from qltf_jax.planning import batches
from qltf_jax.simulation.orbit.basis import Basis
from qltf_jax.sweeps.data import UNSTABLE_SOLUTION
from qltf_jax.sweeps.points import Points
from qltf_jax.sweeps.program import Batch, Program, Values, Work
from qltf_jax.sweeps.spectrum import SweptSpectrum
from qltf_jax.sweeps.sums import Analyser
from qltf_jax.systems.base import System
from qltf_jax.volterra.engine.quotient import allowed

_NO_SOLUTION = "harmonic balance found no solution"
_INACCURATE = "the error is above the tolerance (raise harmonics=, or tolerance=)"
_UNDECIDED = "the stability of the solution cannot be judged"
_SAME_SOLUTION = 1e-3  # below this error, more harmonics are not expected to change the verdict


class _Start(NamedTuple):
    """What one pass tells the next about a point."""

    z: Array
    strategy: Strategy


@dataclass(frozen=True)
class Balanced(Program):
    """Shares (system, amplitude, tolerance). The spectrum has the lines of the basis `shown`."""

    analyser: Analyser
    basis: Basis
    shown: Basis
    input_of: tuple[int, ...]
    stage: int  # how many passes came before
    plan: Plan = field(compare=False)

    def __call__(self, shared: Any, points: Values) -> Batch:
        system, amplitude, tolerance = shared
        amplitude = points.amplitudes(amplitude)
        if self.stage == 0:
            found = points.map(self._find, system, amplitude)
        else:
            found = lax.map(lambda x: self._find(x[1].vary(system)[0], *x), (amplitude, points))
        error = found.error.reshape(points.size, -1).max(1)
        cautions = Faults({_INACCURATE: error > allowed(tolerance)})
        retry = cautions[_INACCURATE] | ~found.converged & (self.stage < 2)
        stable = found.converged
        if found.stable is not None and found.multipliers is not None:
            cautions[_UNDECIDED] = found.converged & jnp.isnan(found.multipliers).any(1)
            stable = found.stable | cautions[_UNDECIDED]
            cautions[UNSTABLE_SOLUTION] = ~stable
        # The analyser takes every line but the first for one with a mirror image.
        y = self.shown.padded(found.y) * np.r_[1, self.shown.sides[1:] / 2]
        arrays = self.analyser(y, amplitude, points)._replace(error=found.error)._arrays()

        goes_on = stable if self.stage == 0 else found.converged
        onward = FROM_GUESS._replace(wants_stable=stable | (error > _SAME_SOLUTION))
        strategy = jax.tree.map(partial(jnp.where, goes_on), onward, Strategy())
        return Batch(
            arrays,
            {},
            Faults({_NO_SOLUTION: ~found.converged}),
            cautions,
            retry=retry | ~goes_on & (self.stage == 0),
            start=_Start(jnp.nan_to_num(found.z), strategy),
        )

    def _find(self, system: System, amplitude: Array, point: Values) -> Solution:
        base = self.plan.base if point.omega is None else self.plan.base_for(point.omega)
        base = base if point.stretch is None else base * point.stretch
        problem = Problem(system, self.basis, base, self.plan.input_lines(amplitude))
        return find(problem, *point.start or (None, QUICK))


def _ladder(plan: Plan) -> list[Plan]:
    """The plans with more and more harmonics that a point may need."""
    plans = [plan]
    try:
        while finer := plans[-1].refined(1.0, 0.5):
            if finer.basis.lines > batches.MOST_BALANCED_LINES and len(plans) > 1:
                break
            plans.append(finer)
    except TooLarge:
        pass
    return plans


def balancing(
    system: System, points: Points, harmonics: int | None, periods: int, tolerance: float
) -> tuple[Work, SweptSpectrum]:
    """The work of harmonic balance, and the spectrum that its arrays go into."""
    free, moving = bool(points.tones), points.base is not None
    first = make_plan(system, points.inputs, harmonics, periods, moving=moving, free_tones=free)
    plans = [first, *([first] if harmonics else _ladder(first))]
    shown, unknowns = plans[-1].basis, shapes(system)[0]
    if free and periods > 1:
        raise ValueError("with omega, periods must be 1: for one tone, use base_frequency")
    keys = shown.multiples if free else None
    analyser = Analyser(points, system.dt, None, shown.multiples @ first.base, keys)

    points.mark_aliased([analyser.blank.omega[: first.basis.lines]], system.dt)

    def work(stage: int) -> Work:
        plan = plans[stage]
        return Work(
            Balanced(analyser, plan.basis, shown, points.input_of, stage, plan),
            (system, points.input.amplitude, tolerance),
            *batches.balance_cost(unknowns * plan.basis.size, unknowns * plan.basis.samples),
            harder=partial(work, stage + 1) if stage + 1 < len(plans) else None,
            is_uneven=stage > 0,
        )

    return work(0), analyser.blank
