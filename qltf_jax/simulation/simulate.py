"""`simulate`, and the checks of its arguments that `steady_state` and `fit` share."""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.core import checks
from qltf_jax.core.errors import TooLarge
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.tree import concrete, is_traced, namespace
from qltf_jax.core.types import Numbers, Scalar
from qltf_jax.inputs.base import Periodic
from qltf_jax.simulation.driving import check_simulated, input_samples, make_drive
from qltf_jax.simulation.excitation import Excitation
from qltf_jax.simulation.history import History
from qltf_jax.simulation.integrate import (
    MEMORY,
    SOLVERS,
    Method,
    Motion,
    integrate,
    iterate,
    longest_lag,
    longest_lead,
    past_at_rest,
)
from qltf_jax.simulation.trajectory import Trajectory
from qltf_jax.systems.base import System

Solver = Literal["adaptive", "stiff", "rk4"]

_PAPER_STEP = 0.005
_MOST_SAMPLES = 1e8
_ON_A_SAMPLE = 1e-6  # of the sample time
_MOST_REMEMBERED = 2**14  # steps within the longest delay


def check_method(
    system: System,
    solver: str = "adaptive",
    rtol: float = 1e-9,
    atol: Any = 0.0,
    step: float | None = None,
    max_steps: int | None = None,
    hold: bool = False,
    forward: bool = True,
) -> Method:
    checks.one_of("solver", solver, SOLVERS)
    if system.dt is not None and solver != "adaptive":
        raise ValueError("a discrete system is computed sample by sample: leave solver out")
    if step is not None and solver != "rk4":
        raise ValueError('step is the fixed step of solver="rk4"; the others choose their own')
    if hold and solver == "rk4":
        raise ValueError('solver="rk4" would step across the jumps of a held input: use another')
    if (delays := system._dynamics().delays) is not None:
        if hold or solver == "rk4":
            raise ValueError(
                'a system with delays cannot be simulated with hold or with solver="rk4", whose '
                "steps would cross the delayed jumps: leave that option out"
            )
        if (seen := concrete(delays.of_signals)) is not None and not seen.all():
            raise ValueError(
                "a delay is zero, and no step of a simulation may be longer than the shortest: "
                "write that term without the delay"
            )
    if not 1e-15 <= checks.positive("rtol", rtol) < 1:
        raise ValueError(f"rtol must be from 1e-15 to below 1, got {rtol}")
    if ((atol := checks.fixed("atol", atol)) < 0).any():
        raise ValueError(f"atol must not be negative, got {atol}")
    return Method(
        solver=solver,
        forward=forward,
        rtol=np.float64(rtol),
        atol=atol,
        step=np.float64(_PAPER_STEP if step is None else checks.positive("step", step)),
        max_steps=np.float64(0 if max_steps is None else checks.whole("max_steps", max_steps)),
    )


@jax.jit
def equilibrium(system: System) -> tuple[Array, Any]:
    """The state at rest, and whether there is none. The system need not have a series there."""
    rest = system._equilibrium()
    return rest.value, ~rest.found


def initial_state(system: System, x0: Any) -> Any:
    """`x0` checked, or the equilibrium; under `jit`, NaN if there is none."""
    if x0 is None:
        state, missing = equilibrium(system._with_bias())
        if concrete(missing):
            raise ValueError(
                "no equilibrium was found to start from: give the system a better guess of it, "
                "or give the initial state as x0="
            )
        return jnp.where(missing, jnp.nan, state) if is_traced(missing) else state
    x0, shape = checks.numbers("x0", x0), equilibrium.eval_shape(system)[0].shape
    if x0.ndim > 1 or x0.size != shape[0]:
        raise ValueError(f"x0 must hold the system's {shape[0]} states, but has shape {x0.shape}")
    return x0.reshape(shape)


def first_past(system: System, drive: Excitation, x0: Any, start: Any) -> History | None:
    """What a system with delays starts from, with room for the steps that it is likely to need."""
    if (delays := system._dynamics().delays) is None:
        return None
    steps, seen = MEMORY, concrete((delays.of_signals, drive.longest_step))
    if seen is not None:
        likely = seen[0].max(initial=0) / seen[0].min(initial=seen[1] / 8)
        while steps < min(1.1 * likely, _MOST_REMEMBERED):
            steps *= 8
    return past_at_rest(system, x0, start, steps)


def follow(
    system: System,
    drive: Excitation,
    x0: Any,
    start: Any,
    t: Any,
    method: Method,
    past: History | None,
) -> Motion:
    """`integrate`, again with a longer memory if the delays turn out to need one."""
    while True:
        motion = integrate(system, drive, x0, start, t, method, past)
        if past is None or len(past.begins) >= _MOST_REMEMBERED or not concrete(motion.forgot):
            return motion
        past = past.widened(8 * len(past.begins))


def check_motion(motion: Motion, t: Any, method: Method) -> None:
    """Raise if the motion at the times `t` could not be followed, where that can be seen."""
    if (seen := concrete((motion.y, motion.reached, motion.exhausted, motion.forgot, t))) is None:
        return
    y, reached, exhausted, forgot, t = seen
    lost = ~np.isfinite(y).reshape(-1, len(t)).all(0)
    if not lost.any():
        return
    when = f"t = {min(reached, t[lost.argmax()]):.6g} s"
    if forgot:
        raise ValueError(
            f"at {when} the longest delay spans over {_MOST_REMEMBERED} steps, more than a "
            "simulation remembers: raise rtol, or use harmonic_balance"
        )
    if exhausted:
        remedy = "" if method.solver == "stiff" else 'If the system is stiff, use solver="stiff". '
        remedy += "No step is longer than the shortest delay. " * (motion.past is not None)
        raise ValueError(
            f"the solver ran out of steps at {when}. {remedy}If it chatters at a jump, as dry "
            "friction does, smooth the jump; otherwise raise max_steps"
        )
    remedy = "; a smaller step may cure it" if method.solver == "rk4" else ""
    if lost[0]:
        remedy += ". A coefficient of a highest derivative, such as a mass, must not be zero"
    raise ValueError(
        f"the response blows up at {when}: it grows without bound, or leaves the range where "
        f"the model is defined. Lower the amplitude, or check the model{remedy}"
    )


def _times(t: Any, t0: Any) -> tuple[Any, Any]:
    t = checks.numbers("t", t)
    if t.ndim != 1 or not t.size:
        raise ValueError(f"t must be the times to report, in a row; got shape {t.shape}")
    start = t[0] if t0 is None else checks.numbers("t0", t0)
    if start.ndim:
        raise ValueError(f"t0 must be one time, but has shape {start.shape}")
    if (seen := concrete((t, start))) is not None:
        if (np.diff(seen[0]) < 0).any():
            raise ValueError("t must ascend")
        if seen[0][0] < seen[1]:
            raise ValueError(f"t begins at {seen[0][0]:g} s, before the start t0 = {seen[1]:g} s")
    return t, start


def _sample_numbers(t: Any, start: Any, dt: float) -> np.ndarray:
    """Which samples the start and then `t` are."""
    if is_traced((t, start)):
        raise ValueError(
            "t decides how many samples a discrete system takes, so it cannot be traced: "
            "make it with NumPy"
        )
    times = np.r_[start, t]
    if (count := (times[-1] - times[0]) / dt) > _MOST_SAMPLES:
        raise TooLarge("too many samples to simulate", count, _MOST_SAMPLES, "Shorten t.")
    number = np.rint(times / dt)
    if (between := np.abs(times / dt - number) > _ON_A_SAMPLE).any():
        raise ValueError(
            f"a discrete system exists only at multiples of its dt = {dt:g} s, and "
            f"t = {times[between.argmax()]:.9g} is not one: use t = dt * np.arange(count)"
        )
    return number.astype(int)


def _discrete(
    system: System, inputs: list[Periodic], x0: Any, start: Any, t: Any, method: Method
) -> Trajectory:
    assert system.dt is not None
    k, lead = _sample_numbers(t, start, system.dt), longest_lead(system)
    every = np.arange(k[0], k[-1] + 1 + lead)
    u = input_samples(inputs, every, system.dt)
    motion = iterate(system, namespace(u).pad(u, ((0, 0), (longest_lag(system), 0))), x0)
    if lead:
        motion, every = motion.until(-lead), every[:-lead]
    check_motion(motion, every * system.dt, method)
    return Trajectory(t, motion.y[..., k[1:] - k[0]], motion.x[..., k[1:] - k[0]])


@standard_promotion
def simulate(
    system: System,
    input: Periodic | Sequence[Periodic],
    t: Numbers,
    *,
    x0: "Numbers | None" = None,
    t0: Scalar | None = None,
    solver: Solver = "adaptive",
    rtol: float = 1e-9,
    atol: Numbers = 0.0,
    step: float | None = None,
    hold: bool = False,
    max_steps: int | None = None,
    autodiff: Literal["reverse", "forward"] = "reverse",
) -> Trajectory:
    """The system's motion in time, with no series involved.

    `jax.jit`, `vmap` and `grad` work through it. A blow-up raises ValueError; under `jit` and
    `vmap` the result is NaN from there on.

    Parameters
    ----------
    system : System
        One with equations in time: not `GFRFs`, or a `Feedback` with no state-space form.
    input : Multitone or Sampled, or a list with one for each input
        It adds to the system's bias, and is zero before the start. A Sampled input repeats.
    t : (times,) array
        The times to report, ascending, in seconds; for a discrete system, multiples of its dt.
    x0 : (states,) array, optional
        The state at the start; by default the equilibrium. An equation's states are y and its
        derivatives, or y[k-1], y[k-2], ...; those of several unknowns follow each other. Before
        the start, a delayed signal stays at its value in this state.
    t0 : float, optional
        The start; by default ``t[0]``.
    solver : {"adaptive", "stiff", "rk4"}
        Dormand-Prince of order 8, Kvaerno's implicit method of order 5, or the classical
        Runge-Kutta method with a fixed `step` and no control of its error.
    rtol, atol : float
        Each step's error in a state stays below `rtol` times that state's largest distance
        from its start so far, plus `atol`. So the defaults suit any units.
    step : float, optional
        For "rk4"; by default the paper's 0.005 s. It shrinks to divide the span evenly.
    hold : bool
        Hold each sample of a Sampled input until the next, in place of band-limited interpolation.
    max_steps : int, optional
        Where an adaptive solver gives up; by default a million, and more for a long span.
    autodiff : {"reverse", "forward"}
        "reverse" serves `jax.grad`, and "forward" serves `jax.jacfwd` and `jax.jvp`.

    Returns
    -------
    Trajectory
        With `t`, `y` and `x`; time is the last axis.

    Examples
    --------
    >>> system, tones = qj.Duffing(10, 0.1, 1e3, 5e5), qj.Multitone([2.5, 7.5], [0.25, 0.75])
    >>> run = qj.simulate(system, tones, np.linspace(0, 10, 2001))
    >>> print(f"{abs(run.y).max():.4f}", run.x.shape)
    0.0047 (2, 2001)
    """
    inputs, system = check_simulated(system, input), system._with_bias()
    forward = checks.one_of("autodiff", autodiff, ("reverse", "forward")) == "forward"
    times, start = _times(t, t0)
    state = initial_state(system, x0)
    forward |= not is_traced((system, inputs, times, start, state))  # that loop is the quicker one
    method = check_method(system, solver, rtol, atol, step, max_steps, hold, forward)
    if method.atol.shape not in ((), state.shape):
        raise ValueError(f"atol must be one number or one for each of the {len(state)} states")
    if system.dt is not None:
        return _discrete(system, inputs, state, start, times, method)
    drive = make_drive(system, inputs, hold)
    past = first_past(system, drive, state, start)
    motion = follow(system, drive, state, start, times, method, past)
    check_motion(motion, times, method)
    return Trajectory(times, motion.y, motion.x)
