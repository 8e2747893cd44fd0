"""How far a sum of orders is from the true steady state, by the model's own equations.

The sum is put into the equations, and what is left over goes through the linear part. That sees
whatever the sum left out, be it the next order or a far higher one. Near the radius one such
correction falls short, so a few are combined by Anderson's acceleration.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from qltf_jax.core.rounding import float_info, power, scale
from qltf_jax.expansion.form import Expansion
from qltf_jax.systems.equations import Equations
from qltf_jax.volterra.engine.evaluate import with_batch
from qltf_jax.volterra.totals.grid import Grid
from qltf_jax.volterra.totals.recursion import through_states, without_round_off

_MOST_PASSES = 7
_SETTLED = 0.02  # a correction this small, relative to all before it, ends the passes
_NEGLIGIBLE, _HOPELESS = 1e-7, 0.7  # first estimates that no more passes would make matter


class _Pass(NamedTuple):
    """The equations at one value of the unknowns, and the linear part's answer to them."""

    z: Complex[Array, "unknowns bins"]
    step: Complex[Array, "unknowns bins"]
    y: Complex[Array, "outputs bins"]  # with that step taken


class _State(NamedTuple):
    passes: Array | int
    done: Array | bool
    next: Array  # the unknowns for the next pass
    last: _Pass
    steps: Array  # (passes, unknowns, bins) how the step changed from pass to pass
    targets: Array  # the same for z + step
    first: Array  # the first pass's estimate of the error
    best: Array  # y of the pass with the least step
    least: Array


def _largest(lines: Array) -> Array:
    return (jnp.abs(lines.real) + jnp.abs(lines.imag)).max(-1, keepdims=True)


def _distance(y: Array, true: Array) -> Array:
    """The RMS of the difference over that of `true`, from their Fourier coefficients."""
    size = jnp.maximum(_largest(y), _largest(true))
    unit = 1 / jnp.where(size > 0, size, 1)  # the squares of the user's units could underflow
    sides = 2.0 - (jnp.arange(y.shape[-1]) == 0)
    apart, whole = (power(scale(x, unit)) @ sides for x in (y - true, true))
    ratio = jnp.sqrt(jnp.where(apart == 0, 0, apart / whole))
    return jnp.where(jnp.isnan(ratio), jnp.inf, ratio)


def correct(
    equations: Equations,
    model: Expansion,
    grid: Grid,
    u: Complex[Array, "inputs bins"],
    y: Complex[Array, "outputs bins"],
    z: Complex[Array, "unknowns bins"],
) -> tuple[Complex[Array, "outputs bins"], Float[Array, " outputs"]]:
    """An estimate of the true outputs, and the relative distance of the sum `y` from it.

    `z` is the sum for the unknowns, and the outputs of `model` are y followed by z.
    """
    model, rest, count = with_batch(model), equations.rest, len(z)
    omega = jnp.asarray(grid.omega)

    def both(terms: Array) -> Array:
        return jnp.concatenate([equations.residual(terms), jnp.ravel(equations.output(terms))])

    at_rest, slopes = both(rest)[:, None], jnp.abs(jax.jacfwd(both)(rest))

    def one_pass(z: Array) -> _Pass:
        moved = jnp.fft.irfft(equations.filters(omega, z, u), grid.points, norm="forward")
        left = jax.vmap(both, 1, 1)(rest[:, None] + moved) - at_rest
        left = left.at[count:].add(-jnp.fft.irfft(y, grid.points, norm="forward"))
        # What round-off can explain is no evidence: a tiny signal may sit on a large bias.
        sizes = slopes @ (jnp.abs(rest) + jnp.abs(moved).max(1)) + jnp.abs(at_rest[:, 0])
        noise = 32 * float_info().eps * sizes[:, None]
        lines = jnp.fft.rfft(left, norm="forward")
        lines = jnp.where(jnp.abs(lines.real) + jnp.abs(lines.imag) <= noise, 0, lines)
        forcing = jnp.pad(-lines[:count], ((0, len(model.forcing) - count), (0, 0)))
        response = through_states(model, omega, without_round_off(forcing))[0]
        return _Pass(z, response[-count:], y + lines[count:] + response[: len(y)])

    return _accelerated(one_pass, y, z)


def _accelerated(one_pass: Callable[[Array], _Pass], y: Array, z: Array) -> tuple[Array, Array]:
    size = _largest(z)
    unit = 1 / jnp.where(size > 0, size, jnp.inf)

    def inner(a: Array, b: Array) -> Array:
        return ((a * unit).conj() * (b * unit)).real.sum((-2, -1))

    def combine(weights: Array, history: Array) -> Array:
        return (weights[:, None, None] * history).sum(0)

    def iterate(state: _State) -> _State:
        k, new = state.passes, one_pass(state.next)
        # The changes of the step are kept orthonormal, so their best mixture is a projection.
        steps, targets = state.steps, state.targets
        step, target = new.step - state.last.step, new.z + new.step - state.last.z - state.last.step
        shared = inner(steps, step)
        step, target = step - combine(shared, steps), target - combine(shared, targets)
        length = jnp.sqrt(inner(step, step))
        factor = jnp.where((k > 0) & (length > 0), 1 / length, 0)
        steps, targets = steps.at[k].set(step * factor), targets.at[k].set(target * factor)
        following = new.z + new.step - combine(inner(steps, new.step), targets)

        error, left = _distance(y, new.y), inner(new.step, new.step)
        first = jnp.where(k == 0, error, state.first)
        settled = (k > 0) & (left <= _SETTLED**2 * inner(new.z - z, new.z - z))
        clear = (k == 0) & ((error < _NEGLIGIBLE) | (error > _HOPELESS)).all()
        better = (k == 0) | (left < state.least)
        best, least = jnp.where(better, new.y, state.best), jnp.where(better, left, state.least)
        return _State(k + 1, settled | clear, following, new, steps, targets, first, best, least)

    history = jnp.zeros((_MOST_PASSES, *z.shape), z.dtype)
    start = _State(
        0, False, z, _Pass(z, z, y), history, history, jnp.zeros(len(y)), y, jnp.zeros(())
    )
    end = lax.while_loop(
        lambda s: jnp.logical_not(s.done) & (s.passes < _MOST_PASSES), iterate, start
    )
    error = _distance(y, end.best)
    return end.best, jnp.maximum(error, jnp.where(end.done, float_info().eps, end.first))
