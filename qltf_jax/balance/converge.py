"""Choosing the number of harmonics: from known values on the host, or within compiled code."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.balance.jacobian import LARGEST_DENSE
from qltf_jax.balance.plan import Plan
from qltf_jax.balance.search import FROM_GUESS, Attempt, Strategy
from qltf_jax.balance.solve import Problem, Solution, differentiable, find, is_dense, shapes
from qltf_jax.core.compiling import Compiled, Effort
from qltf_jax.core.errors import TooLarge
from qltf_jax.core.types import AnyArray
from qltf_jax.systems.base import System

_LARGEST_FALLBACK = 4200  # unknowns that are still factorised where GMRES fails
_LARGEST_QUICK = 600
_SAME_SOLUTION = 1e-3  # below this error, more harmonics are not expected to change the verdict
_KICKS = (1.0, 0.5, 2.0, 4.0, 8.0, 16.0)
NEAR_GUESS = FROM_GUESS._replace(last=Attempt.GUESS_UNDAMPED.value)

_find = Compiled(find, static_argnums=(3, 4))


def effort(unknowns: int, plan: Plan) -> Effort:
    """Optimising takes seconds, and saves a small problem only milliseconds."""
    return (
        "quick"
        if unknowns * max(plan.basis.size, plan.basis.samples // 16) <= _LARGEST_QUICK
        else "full"
    )


def pose(system: System, plan: Plan, tones: AnyArray) -> Problem:
    """The problem for the amplitudes of the plan's tones."""
    return Problem(system._with_bias(), plan.basis, plan.base, plan.input_lines(tones))


@dataclass
class Solver:
    """Solves one system under one input, whose values are known, on any plan."""

    system: System
    tones: np.ndarray
    stability: bool = True
    largest_dense: int = LARGEST_DENSE

    def solve(self, plan: Plan, guess: AnyArray | None, strategy: Strategy) -> Solution:
        """Where GMRES fails, it factorises from then on, as far as that is affordable."""
        problem = pose(self.system, plan, self.tones)
        count = shapes(problem.system)[0]
        start = np.zeros((count, plan.basis.lines), complex)
        if guess is not None:
            start[:, : guess.shape[1]] = guess[:, : plan.basis.lines]
        dense = is_dense(count, plan.basis, self.largest_dense)
        can_fall_back = not dense and is_dense(count, plan.basis, _LARGEST_FALLBACK)
        tried = strategy
        if can_fall_back:  # a short try will do
            tried = strategy._replace(steps=min(strategy.steps, 60))
            if guess is not None:
                tried = tried._replace(last=Attempt.GUESS.value, steps=4)
        limit = max(LARGEST_DENSE, dense * count * plan.basis.size)
        found = jax.device_get(
            _find(effort(count, plan), problem, start, tried, self.stability, limit)
        )
        if can_fall_back and not found.converged:
            self.largest_dense = _LARGEST_FALLBACK
            return self.solve(plan, guess, strategy)
        if found.converged and found.multipliers is not None and np.isnan(found.multipliers).any():
            return found._replace(stable=None, multipliers=None)
        return found

    def refine(
        self, plan: Plan, found: Solution, tolerance: float, wants_stable: bool
    ) -> tuple[Plan, Solution]:
        """Add harmonics until the error meets the tolerance, or stops falling."""
        while (error := float(found.error.max())) > tolerance and (
            finer := plan.refined(error, tolerance)
        ):
            picky = wants_stable and bool(found.stable or error > _SAME_SOLUTION)
            strategy = FROM_GUESS._replace(wants_stable=picky)
            if error <= _SAME_SOLUTION and not picky:
                strategy = NEAR_GUESS
            try:
                better = self.solve(finer, found.z, strategy)
            except TooLarge:
                break
            if not better.converged or (error < _SAME_SOLUTION and better.error.max() > error):
                break
            plan, found = finer, better
        return plan, found

    def _kicked(self, plan: Plan, found: Solution, lines: np.ndarray) -> Iterator[Solution]:
        """Solutions near `found` with a large motion added on one of `lines`."""
        shape = found.z[:, 1 + np.abs(found.z[:, 1:]).max(0).argmax()]
        for size in _KICKS:
            for line in lines:
                for phase in np.exp(2j * np.pi * np.arange(5) / 5):
                    guess = np.array(found.z)
                    guess[:, line] += size * phase * shape
                    yield self.solve(plan, guess, NEAR_GUESS._replace(steps=8))

    def explore(self, plan: Plan, found: Solution) -> Solution:
        """Look for what no branch leads to: a stable solution, and with periods a subharmonic."""

        def rank(solution: Solution) -> tuple[bool, bool]:
            size = np.abs(solution.z)
            between = size[:, np.arange(plan.basis.lines) % plan.periods > 0]
            subharmonic = (between.max(1, initial=0) > 1e-6 * size.max(1)).any()
            return solution.stable is None or bool(solution.stable), bool(subharmonic)

        wanted = (True, plan.periods > 1)
        if rank(found) == wanted or not is_dense(len(found.z), plan.basis, LARGEST_DENSE // 4):
            return found
        driven = np.abs(plan.input_lines(self.tones)[:, 1:]).max(0).argmax() + 1
        lines = np.unique([1, driven // plan.periods]) if plan.periods > 1 else np.array([driven])
        for other in self._kicked(plan, found, lines):
            if other.converged and rank(other)[0] and rank(other) > rank(found):
                found = other
            if rank(found) == wanted:
                break
        return found

    def converge(
        self, plan: Plan, guess: AnyArray | None, tolerance: float | None
    ) -> tuple[Plan, Solution]:
        """The solution on `plan`, or with a tolerance on the first plan that meets it."""
        strategy = Strategy() if guess is None else FROM_GUESS
        found = self.solve(plan, guess, strategy)
        # With too few harmonics there may be no solution at all.
        finer = None if found.converged or tolerance is None else plan.refined(1.0, tolerance)
        if finer and is_dense(len(found.z), finer.basis):
            again = self.solve(finer, guess, strategy)
            plan, found = (finer, again) if again.converged else (plan, found)
        if found.converged and tolerance is not None:
            plan, found = self.refine(plan, found, tolerance, guess is None)
        if found.converged and guess is None and (other := self.explore(plan, found)) is not found:
            return (
                (plan, other) if tolerance is None else self.refine(plan, other, tolerance, False)
            )
        return plan, found


@jax.custom_batching.custom_vmap
def _anywhere(flag: Array) -> Array:
    """Under `vmap`, whether the flag is set in any member: a branch on it stays a branch."""
    return flag


@_anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _anywhere(flag.any()), False


def ladder(plan: Plan) -> list[Plan]:
    """The plans that compiled code holds ready, when it cannot choose from known values."""
    finer = plan.refined(1.0, 0.5)
    return [plan, finer] if finer else [plan]


@partial(jax.jit, static_argnums=3)
def climb(
    problems: list[Problem], guess: Array | None, tolerance: float, stability: bool
) -> Solution:
    """The solution of the first problem that meets the tolerance, on the last one's basis."""
    padded, strategy = problems[-1].basis.padded, Strategy() if guess is None else FROM_GUESS

    def rung(index: int, guess: Array | None, strategy: Strategy) -> Solution:
        found = find(problems[index], guess, strategy, stability)

        def accept() -> Solution:
            solution = differentiable(problems[index], found)
            return solution._replace(z=padded(solution.z), y=padded(solution.y))

        if index + 1 == len(problems):
            return accept()
        misses = _anywhere((found.error > tolerance).any())
        # A member of a batch that has failed is not tried again, at the cost of all.
        first = jnp.where(found.converged, Attempt.GUESS.value, Attempt.LAST + 1)
        may_change = (found.error > _SAME_SOLUTION).any()
        wants_stable = strategy.wants_stable & (found.stable is None or found.stable | may_change)
        again = Strategy(first, wants_stable=wants_stable)
        return lax.cond(misses, lambda: rung(index + 1, jnp.nan_to_num(found.z), again), accept)

    found = rung(0, guess, strategy)
    good = found.converged & (found.error <= tolerance).all()
    return found._replace(
        y=found.y * jnp.where(good, 1, jnp.nan),
        converged=good,
        stable=None if found.stable is None else found.stable & good,
    )
