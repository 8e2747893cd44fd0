"""Finding a solution, and if possible a stable one, in compiled code.

Every attempt follows one homotopy from position 0 to position 1:

    residual(z, level) - (1 - position) residual(origin, first level) + imperfection = 0

Raising the level from zero starts on the Volterra series: the first step is its first order. From
a guess, the level stays at 1 and the first step is Newton's method. The imperfection is a small
force that vanishes at both ends. It opens the points where a symmetry breaks or a period doubles,
so that the path turns onto the new branch.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qltf_jax.balance.continuation import (
    Path,
    Walk,
    select,
    step_along,
    stuck,
    to_point,
    to_unknowns,
)
from qltf_jax.balance.jacobian import Jacobian, contract, generic
from qltf_jax.balance.residual import Residual, Unknowns
from qltf_jax.core.types import AnyArray
from qltf_jax.simulation.orbit.floquet import grows

_IMPERFECTION = 3e-3
_SEED = 1e-24  # stands in for the size of a solution that is zero
_POSITIONS = (-1.0, 4.0)  # a path that leaves these is not expected back


class Attempt(IntEnum):
    """In the order in which they are made."""

    GUESS = 0
    GUESS_UNDAMPED = 1
    LEVEL = 2
    LINEAR = 3  # with the linear response as the guess: for a kink at the operating point
    LINEAR_UNDAMPED = 4
    IMPERFECT = 5  # those after it go on along its path, to where that comes back to position 1
    LAST = 9


class Strategy(NamedTuple):
    """Which attempts to make. These are traced, so that all strategies share compiled code."""

    first: int | Array = Attempt.LEVEL.value
    last: int = Attempt.LAST.value
    steps: int = 1000  # in one attempt
    wants_stable: bool | AnyArray = True


QUICK = Strategy(last=Attempt.LEVEL.value, steps=1)
FROM_GUESS = Strategy(first=Attempt.GUESS.value, wants_stable=False)


class Found(NamedTuple):
    z: Unknowns
    solved: Array
    multipliers: Array


class _State(NamedTuple):
    attempt: Array
    walk: Walk
    imperfection: Array
    best: Found


def _follow(path: Path, walk: Walk, attempt: Array, steps: int) -> tuple[Walk, Array]:
    """Walk to the next point at position 1, and say whether that was reached."""
    free = (attempt == Attempt.GUESS_UNDAMPED.value) | (attempt == Attempt.LINEAR_UNDAMPED.value)
    imperfect = attempt >= Attempt.IMPERFECT.value
    from_guess = ~imperfect & (attempt != Attempt.LEVEL.value)
    most = jnp.where(free, 1, jnp.where(from_guess, jnp.minimum(steps, 60), steps))

    def arrived(walk: Walk) -> Array:
        return (walk.point[-1] == 1) & (walk.moved > 0)

    def goes_on(state: tuple[Walk, Array]) -> Array:
        walk, count = state
        inside = (walk.point[-1] > _POSITIONS[0]) & (walk.point[-1] < _POSITIONS[1])
        return ~arrived(walk) & ~stuck(walk) & inside & (count < most)

    def step(state: tuple[Walk, Array]) -> tuple[Walk, Array]:
        walk, count = state
        longest = jnp.where(imperfect, 0.5, 1.0)
        return step_along(path, walk, 1.0, longest, free=free, oriented=imperfect), count + 1

    walk, _ = lax.while_loop(goes_on, step, (walk._replace(moved=jnp.zeros(())), jnp.array(0)))
    return walk, arrived(walk)


def search(
    residual: Residual,
    dense: bool,
    multipliers: Callable[[Unknowns], Array],
    states: int,
    guess: Unknowns,
    strategy: Strategy,
) -> Found:
    """The first stable solution that an attempt finds; failing that, the first of any kind."""
    basis, (forcing, linear_part) = residual.basis, residual.at_rest()
    linear = -linear_part.preconditioner()(forcing)
    pattern = basis.to_lines(jnp.asarray(generic(len(guess) * basis.size)).reshape(len(guess), -1))
    pattern *= jnp.sqrt(len(guess) * basis.size) / (1 + abs(basis.multiples).sum(1)) ** 2

    jumps = residual.jumps(jnp.where(guess.any(), guess, linear))

    def attempt(state: _State) -> _State:
        number, best = state.attempt, state.best
        imperfect, goes_on = number >= Attempt.IMPERFECT.value, number > Attempt.IMPERFECT.value
        raises = imperfect | (number == Attempt.LEVEL.value)
        origin = jnp.where(raises, 0, jnp.where(number < Attempt.LEVEL.value, guess, linear))
        offset = residual(origin, jnp.where(raises, 0.0, 1.0))
        size = jnp.abs(jnp.where(best.solved, best.z, linear)).max(1, keepdims=True)
        shift = _IMPERFECTION * jnp.where(size.any(), size, _SEED) * pattern
        imperfection = jnp.where(imperfect, contract(linear_part.blocks(), shift), 0)
        imperfection = jnp.where(goes_on, state.imperfection, imperfection)

        def linearised(z: Unknowns, position: Array) -> tuple[Array, Jacobian]:
            lines, jacobian = residual.linearised(z, jnp.where(raises, position, 1))
            return lines + (1 - position) * (position * imperfection - offset), jacobian

        path = Path(linearised, basis, dense, jumps)
        walk = Walk.start(basis, to_point(basis, origin, 0.0), jnp.where(imperfect, 1e-3, 1.0))
        walk, solved = _follow(path, select(goes_on, state.walk, walk), number, strategy.steps)

        z = to_unknowns(basis, walk.point)
        values = lax.cond(solved, multipliers, lambda _: best.multipliers, z)
        accepted = solved & ~(grows(values).any() & strategy.wants_stable)
        best = select(accepted | (solved & ~best.solved), Found(z, solved, values), best)
        after_unstable = jnp.where(
            number < Attempt.LEVEL.value,
            Attempt.LEVEL.value,
            jnp.maximum(number + 1, Attempt.IMPERFECT.value),
        )
        following = jnp.where(solved, after_unstable, number + 1)
        ends = accepted | (imperfect & ~solved)
        return _State(jnp.where(ends, Attempt.LAST + 1, following), walk, imperfection, best)

    nothing = Found(jnp.zeros_like(guess), jnp.array(False), jnp.full(states, jnp.nan, complex))
    unused = Walk.start(basis, to_point(basis, guess, 0.0), 1.0)
    start = _State(jnp.asarray(strategy.first, int), unused, jnp.zeros_like(guess), nothing)
    return lax.while_loop(lambda state: state.attempt <= strategy.last, attempt, start).best
