"""A system's motion in time: by diffrax, or sample by sample. Pure functions of arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.tree import Node
from qltf_jax.simulation.excitation import Drive, Held
from qltf_jax.systems.base import System

SOLVERS = ("adaptive", "stiff", "rk4")
_CHECKPOINTS = 256  # reverse mode computes a step again about log(steps) / log(this) times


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


def _motion(y: Array, x: Array, reached: Any = np.inf, exhausted: Any = False) -> Motion:
    """From arrays whose first axis is time."""
    lost = ~jnp.isfinite(x).all(1)
    y, x = (jnp.where(lost, jnp.nan, jnp.moveaxis(values, 0, -1)) for values in (y, x))
    return Motion(y, x, jnp.asarray(reached), jnp.asarray(exhausted))


def _stepping(method: Method, drive: Drive, span: Array, t: Array) -> dict[str, Any]:
    """The solver and its control of the step, as `diffeqsolve` takes them."""
    import diffrax
    from optimistix import max_norm

    from qltf_jax.simulation.solvers import RK4, Chord, Stiff, SwingController

    if method.solver == "rk4":
        return {"solver": RK4(), "dt0": method.step}
    longest = jnp.minimum(drive.longest_step, span)
    most = jnp.where(method.max_steps > 0, method.max_steps, 1e6 + 100 * (span / longest + len(t)))
    stiff = method.solver == "stiff"
    stops = t if stiff else None  # the stiff solver interpolates far worse than it steps
    held = drive if isinstance(drive, Held) else None
    control = SwingController(method.rtol, method.atol, max_norm, longest, most, stops, held)
    solver = Stiff(root_finder=Chord(method.rtol, 0.0)) if stiff else diffrax.Dopri8()
    return {"solver": solver, "dt0": None, "stepsize_controller": control}


@jax.jit
def integrate(
    system: System, drive: Drive, x0: Array, start: Any, t: Array, method: Method
) -> Motion:
    """A continuous system at the ascending times `t`, from the state `x0` at the time `start`."""
    import diffrax

    from qltf_jax.simulation.solvers import just_before

    dynamics = system._dynamics()

    def rates(time: Any, x: Array, _: None) -> Array:
        if isinstance(drive, Held):  # a jump at the very end has no effect on the state
            time = jnp.minimum(time, just_before(t[-1]))
        return dynamics.advance(x, drive(time))

    def outputs(x: Array) -> Array:
        return jax.vmap(lambda x, time: dynamics.output(x, drive(time)))(x, t)

    if isinstance(drive, Held):
        start, t = drive.snap(start), drive.snap(t)
    if not len(x0):
        return _motion(outputs(jnp.zeros((len(t), 0))), jnp.zeros((len(t), 0)))
    span = lax.stop_gradient(jnp.where(t[-1] > start, t[-1] - start, 1.0))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        t0=start,
        t1=t[-1],
        y0=x0,
        saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=t), diffrax.SubSaveAt(t1=True)]),
        adjoint=diffrax.ForwardMode()
        if method.forward
        else diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS),
        max_steps=None,
        throw=False,
        **_stepping(method, drive, span, t),
    )
    x, stopped = solution.ys[0], solution.result != diffrax.RESULTS.successful
    reached = jnp.where(stopped, solution.ts[1][0], jnp.inf)
    return _motion(outputs(x), x, reached, solution.result == diffrax.RESULTS.max_steps_reached)


def longest_lag(system: System) -> int:
    """How many past samples of the input a discrete system reads."""
    return max(system._dynamics().input_terms, default=0)


@jax.jit
def iterate(system: System, u: Array, x0: Array) -> Motion:
    """A discrete system from the state `x0`; `u` starts `longest_lag` samples before it."""
    dynamics, past = system._dynamics(), longest_lag(system)
    offsets = past - np.array(dynamics.input_terms, int)

    def step(x: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        terms = u[k + offsets]
        return dynamics.advance(x, terms), (dynamics.output(x, terms), x)

    return _motion(*lax.scan(step, x0, jnp.arange(len(u) - past))[1])
