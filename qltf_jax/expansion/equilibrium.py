"""A damped Newton iteration whose root can be differentiated.

It is written out because equilibria need what general solvers lack. A singular Jacobian at the
root is normal (any integrator has one), each unknown is judged against its own round-off whatever
its unit, and the root's error is needed. Optimistix's Newton fails on an integrator, on x^3 = 8
from 0 and on arctan(x - 1) from 30, and importing it takes over a third of a second.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qltf_jax.core.rounding import float_info
from qltf_jax.expansion.interpreter import NoRule
from qltf_jax.expansion.lifting import ROUND_OFF, Function, Rounding, interpret

_MOST_STEPS = 400
_SHARP = 0.38  # a root is uncertain by more than this power of eps only if it is not isolated


class Root(NamedTuple):
    value: Array
    uncertainty: Array  # the deviation of each component's error; zero if it is exact
    found: Array


class _Point(NamedTuple):
    """What Newton's method knows at x."""

    x: Array
    residual: Array
    inverse: Array  # of the Jacobian
    noise: Array  # the part of a step that round-off can explain
    solved: Array

    def excess(self, residual: Array) -> Array:
        """The size of the step for a residual. Being in x, it ignores the equations' units."""
        return jnp.maximum(jnp.abs(self.inverse @ residual) - self.noise, 0).max()


def _solver(jacobian: Array, zero_pivot: float) -> Callable[..., Array]:
    """Solves with the Jacobian or its transpose, with a stand-in for pivots that are zero."""
    if len(jacobian) == 1:
        pivot = jnp.where(jacobian[0] == 0, zero_pivot, jacobian[0])
        return lambda b, trans=0: b / pivot
    from jax.scipy.linalg import lu_factor, lu_solve

    lu, pivots = lu_factor(jacobian)
    lu += jnp.diag(jnp.where(jnp.diag(lu) == 0, zero_pivot, 0))
    return lambda b, trans=0: lu_solve((lu, pivots), b, trans)


def _inspect(f: Function, rounding: Rounding, x: Array) -> _Point:
    jacobian, residual = jax.jacfwd(lambda x: (f(x),) * 2, has_aux=True)(x)
    # An unknown that the equations leave free stays where it is.
    inverse = _solver(jacobian, jnp.inf)(jnp.eye(len(x)))
    error = rounding(x, residual)[0] + ROUND_OFF * float_info().eps * jnp.abs(jacobian) @ jnp.abs(x)
    noise = jnp.nan_to_num(jnp.abs(inverse) @ error, posinf=0)
    small = jnp.abs(residual) <= error + jnp.abs(jacobian) @ noise
    small &= jnp.isfinite(residual) & (jnp.abs(inverse @ residual) <= noise)
    return _Point(x, residual, inverse, noise, small.all() | (residual == 0).all())


def _newton(rounding: Rounding, f: Function, guess: Array) -> tuple[Array, tuple[Array, Array]]:
    """The root, its uncertainty, and 1 if it was found."""
    eps = float(float_info().eps)

    def iterate(state: Any) -> Any:
        at, damping, floor, count = state
        step = -at.inverse @ at.residual
        trial = at.x + damping * step
        # Try zero for what shrinks into round-off: a multiple root would never get there.
        vanishes = (jnp.abs(trial) < jnp.abs(at.x)) & (jnp.abs(trial) <= at.noise + floor)
        trial, floor = jnp.where(vanishes, 0, trial), jnp.where(vanishes, 0, floor)
        # A flat or undefined point gives no direction: move off it.
        stuck = ~jnp.isfinite(step).all() | (step == 0).all() | (damping < (ROUND_OFF * eps) ** 4)
        new = _inspect(f, rounding, jnp.where(stuck, at.x + 0.5 * (count > 0), trial))
        better = at.excess(new.residual) <= (1 - damping / 4) * at.excess(at.residual)
        at = jax.tree.map(partial(jnp.where, better | stuck), new, at)
        damping = jnp.where(stuck, 1, jnp.where(better, jnp.minimum(4 * damping, 1), damping / 4))
        return at, damping, floor, count + 1

    zero = jnp.zeros_like(guess)
    start = _Point(guess, zero, jnp.diag(zero), zero, jnp.array(False))
    at, _, _, count = lax.while_loop(
        lambda state: ~state[0].solved & (state[3] < _MOST_STEPS),
        iterate,
        (start, jnp.ones(()), ROUND_OFF * eps * jnp.abs(guess), 0),
    )
    sharp = at.noise.max() <= eps**_SHARP * jnp.maximum(jnp.abs(at.x), jnp.abs(guess)).max(
        initial=1
    )
    # A root that is zero but for round-off is zero: kinks and poles there must be seen.
    last = jnp.where(jnp.abs(at.x) <= at.noise, 0, at.x - jnp.nan_to_num(at.inverse @ at.residual))
    # The step that a float cannot take, and what the residual's rounding may hide.
    residual = f(last)
    error = jnp.abs(at.inverse @ residual) + jnp.abs(at.inverse) @ rounding(last, residual)[1]
    # A guess that is one of a family of roots stands as it is.
    error = jnp.where(sharp, jnp.nan_to_num(error), eps * jnp.abs(at.x))
    found = at.solved & (sharp | (count == 1))
    return jnp.where(sharp & found, last, at.x), (error, found.astype(float))


def _tangent_solve(linear: Function, b: Array) -> Array:
    jacobian = jax.jacfwd(linear)(jnp.zeros(b.shape))
    tiny = float(float_info().tiny) ** (1 / 3)  # so that 0 / 0 gives 0
    solve = _solver(lax.stop_gradient(jacobian), tiny)
    return lax.custom_linear_solve(
        partial(jnp.matmul, jacobian), b, lambda _, r: solve(r), lambda _, r: solve(r, 1)
    )


def find_root(function: Function, guess: Any) -> Root:
    """A root near the (unknowns,) `guess`, differentiable in what `function` closes over."""
    guess = lax.stop_gradient(jnp.asarray(guess, float))

    def search(f: Function, rounding: Rounding) -> Any:
        return lax.custom_root(f, guess, partial(_newton, rounding), _tangent_solve, has_aux=True)

    try:
        x, verdict = search(*interpret(function, guess))
    except NoRule:  # a model without a series can still be simulated from its equilibrium
        x, verdict = search(function, lambda x, _: (jnp.zeros_like(x),) * 2)
    uncertainty, found = lax.stop_gradient(verdict)
    return Root(x, uncertainty, found > 0)
