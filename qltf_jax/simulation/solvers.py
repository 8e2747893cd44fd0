"""What diffrax lacks for systems in any units: tolerances that follow each state's own size."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.simulation.excitation import Jumps

_SAFETY, _SHRINK, _GROW = 0.9, 0.2, 10.0  # of the step, from one to the next
_NEGLIGIBLE = 1e-2  # a Newton correction, relative to the tolerance


def _round_off(x: Array) -> Array:
    """What rounding leaves uncertain in any state. It is never zero."""
    return jnp.finfo(x.dtype).eps * jnp.abs(x).max() + jnp.finfo(x.dtype).tiny ** (1 / 3)


class SwingController(diffrax.AbstractAdaptiveStepSizeController):
    """Keeps each state's error per step below `rtol` of its largest swing so far, plus `atol`.

    Steps end on each of the times `stops`, and pass over each of the `jumps`. Diffrax's own
    controller for that searches all such times at every step, which long records cannot afford.
    """

    rtol: Any
    atol: Any
    norm: Callable[[Array], Array]
    longest_step: Array
    most_steps: Array
    stops: Array | None
    jumps: Jumps | None

    def wrap(self, direction: Any) -> "SwingController":
        return self

    def _end(self, begin: Array, length: Array) -> Array:
        """The next step's end, brought forward so that equal steps reach the next stop or jump."""
        limits = [] if self.jumps is None else [self.jumps.next_jump(begin)[0]]
        if self.stops is not None:
            following = self.stops[jnp.searchsorted(self.stops, begin, side="right")]
            limits.append(lax.stop_gradient(jnp.where(following > begin, following, jnp.inf)))
        if not limits:
            return begin + length
        limit = jnp.stack(limits).min()
        count = jnp.ceil(lax.stop_gradient((limit - begin) / length) - 1e-3)
        length = jnp.where(jnp.isfinite(count), (limit - begin) / count, length)
        return jnp.where(count > 1, begin + lax.stop_gradient(length), limit)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *_: Any) -> Any:
        state = lax.stop_gradient(y0), jnp.zeros_like(y0), jnp.zeros(())
        return self._end(t0, self.longest_step / 1024), state

    def adapt_step_size(
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, state: Any
    ) -> Any:
        start, swing, steps = state
        y0, y1, error, length, now = lax.stop_gradient((y0, y1, error, t1 - t0, t0))
        finite = jnp.isfinite(y1).all() & jnp.isfinite(error).all()
        y1, error = jnp.where(finite, y1, y0), jnp.where(finite, error, jnp.inf)
        wider = jnp.maximum(swing, jnp.abs(y1 - start))
        # Time is rounded too. Allowing for it lets a state at rest pass the edge of a dead zone.
        tick = 2 * jnp.finfo(y0.dtype).eps * (jnp.abs(now) + self.longest_step)
        jitter = jnp.abs(y1 - y0) * tick / jnp.maximum(length, tick)
        allowed = self.atol + self.rtol * wider + _round_off(wider + jnp.abs(start)) + jitter
        excess = self.norm(error / allowed)
        keep = excess < 1
        factor = jnp.clip(_SAFETY * excess ** (-1 / order), jnp.where(keep, 1, _SHRINK), _GROW)
        begin, length, jumped = jnp.where(keep, t1, t0), length * factor, False

        results = diffrax.RESULTS
        result = results.where(
            steps >= self.most_steps, results.max_steps_reached, results.successful
        )
        result = results.where(~keep & (length < tick), results.dt_min_reached, result)
        if self.jumps is not None:
            before, after = self.jumps.next_jump(t0)
            jumped = keep & (t1 >= before)
            # A step cut short by a jump says nothing about how long the next may be.
            length = jnp.where(jumped, jnp.maximum(length, self.longest_step / 64), length)
            begin = jnp.where(jumped, after, begin)
        end = self._end(begin, jnp.minimum(length, self.longest_step))
        return keep, begin, end, jumped, (start, jnp.where(keep, wider, swing), steps + 1), result


class EvenSteps(diffrax.ConstantStepSize):
    """The fewest equal steps that are no longer than `step`."""

    step: Array

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *others: Any) -> Any:
        span = jnp.maximum(t1 - t0, jnp.finfo(y0.dtype).tiny)
        count = jnp.ceil(lax.stop_gradient(span / self.step) * (1 - 1e-12))
        return diffrax.ConstantStepSize.init(self, terms, t0, t1, y0, span / count, *others)


class Unchecked(diffrax.AbstractAdjoint):
    """`inner`, saving at the times as they were given.

    `diffeqsolve` passes them through a check that calls back into Python, and JAX's disk cache
    stores no program with such a call. `simulate` has checked them; unused, that check is dropped.
    """

    inner: diffrax.AbstractAdjoint
    saveat: diffrax.SaveAt

    def loop(self, **arguments: Any) -> Any:
        return self.inner.loop(**arguments | {"saveat": self.saveat})


def _unless_negligible(correction: Array) -> Array:
    """A correction that is round-off never seems to shrink, so it counts as none."""
    size = jnp.abs(correction).max()
    return jnp.where(size < _NEGLIGIBLE, 0, size)


class Stiff(diffrax.Kvaerno5):
    """An implicit solver whose Newton iteration is as accurate as the state's size asks."""

    def __init__(self, rtol: Any, **options: Any) -> None:
        chord = diffrax.VeryChord(rtol, 0.0, _unless_negligible, _NEGLIGIBLE)
        diffrax.Kvaerno5.__init__(self, root_finder=chord, **options)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, *args: Any, **kwargs: Any) -> Any:
        # The iteration solves for the state's derivative.
        allowed = self.root_finder.rtol * jnp.abs(y0) + _round_off(y0)
        atol = allowed / jnp.maximum(t1 - t0, jnp.finfo(y0.dtype).tiny ** (1 / 3))
        scaled = eqx.tree_at(lambda solver: solver.root_finder.atol, self, lax.stop_gradient(atol))
        return diffrax.Kvaerno5.step(scaled, terms, t0, t1, y0, *args, **kwargs)


class Remembering(diffrax.AbstractAdaptiveSolver):
    """A solver that hands the past to the equation as its `args`, and adds each step to it.

    ``extend(past, t0, t1, x)`` gives the new past, where x is the state as a function of time.
    What is saved at a time is ``report(past, time, state)``, of the state's shape.
    """

    solver: diffrax.AbstractSolver
    extend: Callable[..., Any]
    report: Callable[..., Array]

    @property
    def term_structure(self) -> Any:
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        def interpolation(past: Any, **dense: Any) -> SimpleNamespace:
            x = self.solver.interpolation_cls(**dense).evaluate
            return SimpleNamespace(evaluate=lambda time: self.report(past, time, x(time)))

        return interpolation

    def order(self, terms: Any) -> Any:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.solver.init(terms, t0, t1, y0, args), args

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        own, past = solver_state
        y1, error, dense, own, result = self.solver.step(terms, t0, t1, y0, past, own, made_jump)
        x = self.solver.interpolation_cls(t0=t0, t1=t1, **dense).evaluate
        return y1, error, dense | {"past": past}, (own, self.extend(past, t0, t1, x)), result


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
