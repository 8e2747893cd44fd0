"""What diffrax lacks for systems in any units: tolerances that follow each state's own size."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array, lax

from qltf_jax.simulation.excitation import Held


def just_before(t: Array) -> Array:
    """The number before `t`; the one before zero would be flushed to zero."""
    t = lax.stop_gradient(t)
    return jnp.where(t == 0, -jnp.finfo(float).tiny, jnp.nextafter(t, -jnp.inf))


def _round_off(x: Array) -> Array:
    """What rounding leaves uncertain in any state. It is never zero."""
    return jnp.finfo(float).eps * jnp.abs(x).max() + jnp.finfo(float).tiny ** (1 / 3)


class SwingController(diffrax.AbstractAdaptiveStepSizeController):
    """Keeps each state's error per step below `rtol` of its largest swing so far, plus `atol`.

    Steps end on each of the times `stops`, and just before each jump of `held`. Diffrax's own
    controller for that searches all such times at every step, which long records cannot afford.
    """

    rtol: Any
    atol: Any
    norm: Callable[[Any], Any]
    longest_step: Array
    most_steps: Array
    stops: Array | None
    held: Held | None

    def wrap(self, direction: Any) -> "SwingController":
        return self

    def _end(self, begin: Any, end: Any) -> Array:
        """`end`, brought forward so that equal steps reach the next stop or jump."""
        limits = [] if self.held is None else [just_before(self.held.next_jump(begin))]
        if self.stops is not None:
            following = self.stops[jnp.searchsorted(self.stops, begin, side="right")]
            limits.append(jnp.where(following > begin, following, end))
        if not limits:
            return end
        limit = lax.stop_gradient(jnp.stack(limits).min())
        count = jnp.ceil(lax.stop_gradient((limit - begin) / (end - begin)) - 1e-3)
        return jnp.where(count > 1, begin + (limit - begin) / jnp.maximum(count, 1), limit)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *_: Any) -> Any:
        memory = jnp.ones(()), jnp.ones(()), jnp.array(False)
        start = lax.stop_gradient(y0)
        state = memory, start, jnp.zeros_like(y0), jnp.zeros(())
        return self._end(t0, t0 + self.longest_step / 1024), state

    def adapt_step_size(
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, state: Any
    ) -> Any:
        memory, start, swing, steps = state
        y0, y1, error = lax.stop_gradient((y0, y1, error))
        finite = jnp.isfinite(y1).all() & jnp.isfinite(error).all()
        y1, error = jnp.where(finite, y1, y0), jnp.where(finite, error, jnp.inf)
        wider = jnp.maximum(swing, jnp.abs(y1 - start))
        # Time is rounded too. Allowing for it lets a state at rest pass the edge of a dead zone.
        tick = 2 * jnp.finfo(float).eps * (jnp.abs(t0) + self.longest_step)
        jitter = jnp.abs(y1 - y0) * tick / jnp.maximum(t1 - t0, tick)
        allowed = self.atol + self.rtol * wider + _round_off(wider + jnp.abs(start)) + jitter
        inner = diffrax.PIDController(
            0.0, lax.stop_gradient(allowed), self.norm, dtmax=self.longest_step
        )
        keep, begin, end, jumped, memory, result = inner.adapt_step_size(
            t0, t1, y0, y1, args, error, order, memory
        )
        results = diffrax.RESULTS
        result = results.where(steps >= self.most_steps, results.max_steps_reached, result)
        result = results.where(~keep & (end - begin < tick), results.dt_min_reached, result)
        state = memory, start, jnp.where(keep, wider, swing), steps + 1
        if self.held is not None:
            jump = self.held.next_jump(lax.stop_gradient(t0))
            jumped = keep & (t1 >= just_before(jump))
            # A step cut short by a jump says nothing about how long the next may be.
            end = jnp.where(jumped, jump + jnp.maximum(end - begin, self.longest_step / 64), end)
            begin = jnp.where(jumped, jump, begin)
        return keep, begin, self._end(begin, end), jumped, state, result


class Chord(diffrax.VeryChord):
    """Stops at a negligible correction too: one that is round-off never seems to shrink."""

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        done, result = diffrax.VeryChord.terminate(self, fn, y, args, options, state, tags)
        negligible, results = state.diffsize < self.kappa, optimistix.RESULTS
        return done | negligible, results.where(negligible, results.successful, result)


class Stiff(diffrax.Kvaerno5):
    """An implicit solver whose Newton iteration is as accurate as the state's size asks."""

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, *args: Any, **kwargs: Any) -> Any:
        # The iteration solves for the state's derivative.
        allowed = lax.stop_gradient(self.root_finder.rtol * jnp.abs(y0) + _round_off(y0))
        atol = allowed / lax.stop_gradient(jnp.maximum(t1 - t0, jnp.finfo(float).tiny ** (1 / 3)))
        scaled = eqx.tree_at(lambda solver: solver.root_finder.atol, self, atol)
        return diffrax.Kvaerno5.step(scaled, terms, t0, t1, y0, *args, **kwargs)


class RK4(diffrax.AbstractERK):
    """The classical Runge-Kutta method. The fifth stage is the next step's first."""

    tableau: ClassVar[diffrax.ButcherTableau] = diffrax.ButcherTableau(
        a_lower=tuple(
            np.array(row) / 6 for row in ([3.0], [0.0, 3.0], [0.0, 0.0, 6.0], [1.0, 2.0, 2.0, 1.0])
        ),
        b_sol=np.array([1.0, 2.0, 2.0, 1.0, 0.0]) / 6,
        b_error=np.zeros(5),
        c=np.array([0.5, 0.5, 1.0, 1.0]),
    )
    interpolation_cls: ClassVar[Any] = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: Any) -> int:
        return 4
