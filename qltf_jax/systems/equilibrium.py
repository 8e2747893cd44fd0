"""A damped Newton iteration whose root can be differentiated.

It is written out because equilibria need two things that general solvers lack: a singular
Jacobian at the root is normal (any integrator has one), and a root's uncertainty is needed to
tell whether it lies on a kink.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

_MOST_STEPS = 400


class Root(NamedTuple):
    value: Array
    uncertainty: Array  # of each component
    found: Array


def _solver(jacobian: Array) -> Callable[..., Array]:
    """Solves with the Jacobian or its transpose. Zero pivots become tiny, so 0 / 0 gives 0."""
    tiny = jnp.finfo(float).tiny ** (1 / 3)
    if len(jacobian) == 1:
        pivot = jnp.where(jacobian[0] == 0, tiny, jacobian[0])
        return lambda b, trans=0: b / pivot
    from jax.scipy.linalg import lu_factor, lu_solve

    lu, pivots = lu_factor(jacobian)
    lu += jnp.diag(jnp.where(jnp.diag(lu) == 0, tiny, 0))
    return lambda b, trans=0: lu_solve((lu, pivots), b, trans)


def _largest(x: Array) -> Array:
    return jnp.abs(x).max()


def _newton(f: Callable[[Array], Array], guess: Array) -> tuple[Array, Array]:
    """The root, and the step that remains there."""
    eps = jnp.finfo(float).eps

    def iterate(state: Any) -> Any:
        x, _, damping, count, _ = state
        residual, solve = f(x), _solver(jax.jacfwd(f)(x))
        step = jnp.where((residual == 0).all(), 0, -solve(residual))
        trial = x + damping * step
        # Progress is measured in x, through the Jacobian, so the equations' units do not matter.
        better = _largest(solve(f(trial))) <= (1 - damping / 4) * _largest(step)
        usable = _largest(step) < eps**-4
        done = (jnp.abs(step) <= 2 * eps * jnp.abs(x)).all() | (damping < eps)
        moved = jnp.where(better & ~done, trial, x)
        damping = jnp.where(better | ~usable, jnp.minimum(4 * damping, 1), damping / 4)
        # A flat or undefined start gives no direction: move off it.
        return jnp.where(usable, moved, x + 0.5), step, damping, count + 1, done

    start = (guess, jnp.zeros_like(guess), jnp.ones(()), 0, False)
    x, step, *_ = lax.while_loop(lambda s: ~s[4] & (s[3] < _MOST_STEPS), iterate, start)
    # A root that is zero but for round-off is zero: kinks and poles there must be seen.
    noise = 64 * eps * jnp.maximum(_largest(x), _largest(guess))
    snapped = jnp.where(jnp.abs(x) <= noise, 0, x)
    return jnp.where(_largest(f(snapped)) <= _largest(f(x)), snapped, x), step


def _tangent_solve(linear: Callable[[Array], Array], b: Array) -> Array:
    solve = _solver(lax.stop_gradient(jax.jacfwd(linear)(jnp.zeros(b.shape))))
    return lax.custom_linear_solve(linear, b, lambda _, r: solve(r), lambda _, r: solve(r, 1))


def find_root(f: Callable[[Array], Array], guess: Any) -> Root:
    """A root of `f` near the (unknowns,) `guess`, differentiable in what `f` closes over."""
    guess = lax.stop_gradient(jnp.asarray(guess, float))
    x, step = lax.custom_root(f, guess, _newton, _tangent_solve, has_aux=True)
    size, step, eps = jnp.abs(lax.stop_gradient(x)), jnp.abs(step), jnp.finfo(float).eps
    noise = 64 * eps * jnp.maximum(size.max(), _largest(guess))
    found = (step <= eps ** (2 / 3) * size + 16 * noise + 4 * eps).all()
    return Root(x, lax.stop_gradient(8 * step + noise), found)
