"""A system's motion in time: by diffrax, or sample by sample. Pure functions of arrays."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.tree import Node
from qltf_jax.planning import limits
from qltf_jax.simulation.excitation import Excitation, Jumps, just_before
from qltf_jax.simulation.history import Echoes, History
from qltf_jax.systems.base import System
from qltf_jax.systems.dynamics import Dynamics

SOLVERS = ("adaptive", "stiff", "rk4")
MEMORY = 256  # the steps that a system with delays can look back, at first


class Method(Node):
    """How to integrate. `forward` trades reverse-mode derivatives for forward-mode ones."""

    _children = ("rtol", "atol", "step", "max_steps")
    solver: str
    forward: bool
    rtol: Any
    atol: Any
    step: Any
    max_steps: Any  # 0 for a number that suits the span


class Motion(NamedTuple):
    """Time is the last axis. Values are NaN from where the motion could not be followed."""

    y: Array  # (times,) or (outputs, times)
    x: Array  # (states, times)
    reached: Array  # the time at which the solver stopped; infinite if it cannot tell
    exhausted: Array  # whether it stopped for lack of steps
    past: History | None = None  # of a system with delays, where the solver stopped
    forgot: Any = False  # whether it stopped because the past held too few steps

    def until(self, count: int) -> "Motion":
        """The first `count` times."""
        return self._replace(y=self.y[..., :count], x=self.x[..., :count])


def _motion(y: Array, x: Array, reached: Any = np.inf, exhausted: Any = False) -> Motion:
    """From arrays whose first axis is time."""
    lost = ~jnp.isfinite(x).all(1)
    y, x = (jnp.where(lost, jnp.nan, jnp.moveaxis(values, 0, -1)) for values in (y, x))
    return Motion(y, x, jnp.asarray(reached), jnp.asarray(exhausted))


class _Prompt:
    """The equation that the solver gets for a system without delays."""

    def __init__(self, dynamics: Dynamics, drive: Excitation, end: Array) -> None:
        self.dynamics, self.drive = dynamics, drive
        self.jumps: Jumps | None = drive.held()
        self.longest_step = drive.longest_step
        # A jump at the very end has no effect on the state.
        self.last = None if self.jumps is None else just_before(end)

    def rates(self, time: Array, x: Array, past: Any) -> Array:
        return self.dynamics.evolve(x, self.drive(self.before_end(time)))

    def reading(self, time: Array, saved: Array) -> tuple[Array, Array]:
        """The output and the system's state, from what the solver has saved."""
        return self.dynamics.output(saved, self.drive(time)), saved

    def before_end(self, time: Array) -> Array:
        return time if self.last is None else jnp.minimum(time, self.last)


class _Delayed(_Prompt):
    """The method of steps: none is longer than the shortest delay of a signal.

    A low-pass copy of each delayed signal joins the states, so that the control of the error makes
    the steps short enough for the polynomials of the `History` too.
    """

    def __init__(self, dynamics: Dynamics, drive: Excitation, end: Array, origin: Array) -> None:
        super().__init__(dynamics, drive, end)
        assert dynamics.delays is not None
        self.origin, self.delays = origin, (delays := dynamics.delays)
        self.jumps = Echoes(origin, jnp.concatenate([delays.of_inputs, delays.of_signals]))
        self.last = end - self.jumps.margin(end)
        self.lags = lax.stop_gradient(jnp.where(delays.of_signals > 0, delays.of_signals, jnp.inf))
        self.longest_step = jnp.append(self.lags, drive.longest_step).min()

    def inputs(self, time: Array) -> Array:
        delays = self.delays.of_inputs
        values = jnp.diagonal(jax.vmap(self.drive)(time - delays))
        return jnp.where(time - delays < self.origin, 0, values)

    def terms(self, time: Array, past: History) -> Array:
        return jnp.concatenate([self.inputs(time), past.at(time - self.delays.of_signals)])

    def own(self, x: Array) -> Array:
        return x[: len(x) - len(self.lags)]

    def rates(self, time: Array, x: Array, past: History) -> Array:
        terms, own = self.terms(self.before_end(time), past), self.own(x)
        copies = (self.delays.signals(own, terms) - x[len(own) :]) / self.lags
        return jnp.concatenate([self.dynamics.evolve(own, terms), copies])

    def extend(self, past: History, begin: Array, end: Array, x: Any) -> History:
        return past.extended(
            begin, end, lambda time: self.delays.signals(self.own(x(time)), self.terms(time, past))
        )

    def report(self, past: History, time: Array, x: Array) -> Array:
        """The state, with the delayed signals in place of their copies: an output may need them."""
        return jnp.concatenate([self.own(x), past.at(time - self.delays.of_signals)])

    def reading(self, time: Array, saved: Array) -> tuple[Array, Array]:
        own = self.own(saved)
        terms = jnp.concatenate([self.inputs(time), saved[len(own) :]])
        return self.dynamics.output(own, terms), own


def _stepping(method: Method, equation: _Prompt, span: Array, t: Array) -> tuple[Any, Any]:
    """The solver, and its control of the step."""
    import diffrax
    from optimistix import max_norm

    from qltf_jax.simulation.solvers import RK4, EvenSteps, Stiff, SwingController

    if method.solver == "rk4":
        return RK4(), EvenSteps(method.step)
    longest = jnp.minimum(equation.longest_step, span)
    cycles = span / jnp.minimum(equation.drive.longest_step, span)
    most = jnp.where(method.max_steps > 0, method.max_steps, 1e6 + 100 * (cycles + len(t)))
    stiff = method.solver == "stiff"
    stops = t if stiff else None  # the stiff solver interpolates far worse than it steps
    control = SwingController(
        method.rtol, method.atol, max_norm, longest, most, stops, equation.jumps
    )
    stages: Any = "lax" if method.forward else None
    solver = partial(Stiff, method.rtol) if stiff else diffrax.Dopri8
    return solver(scan_kind=stages), control


@partial(jax.jit, static_argnums=3)
def past_at_rest(system: System, x0: Array, start: Array, steps: int) -> History:
    """The past of a system with delays that has always been in the state `x0`."""
    delays = system._dynamics().delays
    assert delays is not None
    return History.constant(delays.at_rest(x0), start, steps)


@jax.jit
def integrate(
    system: System,
    drive: Excitation,
    x0: Array,
    start: Any,
    t: Array,
    method: Method,
    past: History | None = None,
) -> Motion:
    """A continuous system at the ascending times `t`, from the state `x0` at the time `start`.

    A system with delays has been at rest before the start, unless it is given another `past`.
    """
    dynamics, start = system._dynamics(), jnp.asarray(start, t.dtype)
    if (held := drive.held()) is not None:
        start, t = held.snap(start), held.snap(t)
    if (delays := dynamics.delays) is None:
        return _solve(_Prompt(dynamics, drive, t[-1]), x0, start, t, method, None)
    if past is None:
        past = past_at_rest(system, x0, start, MEMORY)
    copies = lax.stop_gradient(past.at(start - delays.of_signals))
    if method.atol.ndim:
        method = method._replace(atol=jnp.pad(method.atol, (0, len(copies))))
    equation = _Delayed(dynamics, drive, t[-1], past.origin)
    # A delay of zero leaves no room for a step.
    x0 = jnp.where((delays.of_signals > 0).all(), jnp.concatenate([x0, copies]), jnp.nan)
    return _solve(equation, x0, start, t, method, past)


def _solve(
    equation: _Prompt, x0: Array, start: Array, t: Array, method: Method, past: History | None
) -> Motion:
    import diffrax

    from qltf_jax.simulation.solvers import Remembering, Unchecked

    if not len(x0):
        return _motion(*jax.vmap(equation.reading)(t, jnp.zeros((len(t), 0))))._replace(past=past)
    span = lax.stop_gradient(jnp.where(t[-1] > start, t[-1] - start, 1.0))
    solver, control = _stepping(method, equation, span, t)
    if isinstance(equation, _Delayed):
        solver = Remembering(solver, equation.extend, equation.report)
    times = [diffrax.SubSaveAt(ts=t), diffrax.SubSaveAt(t1=True)]
    saveat = diffrax.SaveAt(subs=times, solver_state=past is not None)
    adjoint: diffrax.AbstractAdjoint = diffrax.ForwardMode()
    if not method.forward:
        adjoint = diffrax.RecursiveCheckpointAdjoint(limits.CHECKPOINTS)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(equation.rates),  # type: ignore[arg-type]
        solver,
        t0=start,
        t1=t[-1],
        dt0=None,
        y0=x0,
        args=past,
        saveat=saveat,
        stepsize_controller=control,
        adjoint=Unchecked(adjoint, saveat),
        max_steps=None,
        throw=False,
    )
    stopped = solution.result != diffrax.RESULTS.successful
    motion = _motion(
        *jax.vmap(equation.reading)(t, solution.ys[0]),
        jnp.where(stopped, solution.ts[1][0], jnp.inf),
        solution.result == diffrax.RESULTS.max_steps_reached,
    )
    if not isinstance(equation, _Delayed):
        return motion
    past = lax.stop_gradient(solution.solver_state[1])
    needed = solution.ts[1][0] - equation.lags.max(initial=0) - equation.longest_step
    return motion._replace(past=past, forgot=stopped & (past.begins[0] > needed))


def longest_lag(system: System) -> int:
    """How many past samples of the input a discrete system reads."""
    return max((0, *system._dynamics().input_terms))


def longest_lead(system: System) -> int:
    """How many samples of the input it reads ahead; so many of `iterate`'s last are wrong."""
    return -min((0, *system._dynamics().input_terms))


@jax.jit
def iterate(system: System, u: Array, x0: Array) -> Motion:
    """A discrete system from the state `x0`.

    `u` is (samples,) or (inputs, samples), and starts `longest_lag` samples before that state.
    """
    dynamics, past, u = system._dynamics(), longest_lag(system), jnp.atleast_2d(u)
    offsets = past - np.array(dynamics.input_terms, int)
    rows = np.array(dynamics.input_of) if dynamics.input_of else 0

    def step(x: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        terms = u[rows, k + offsets]
        return dynamics.evolve(x, terms), (dynamics.output(x, terms), x)

    return _motion(*lax.scan(step, x0, jnp.arange(u.shape[1] - past))[1])
