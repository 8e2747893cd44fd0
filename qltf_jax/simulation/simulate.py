"""`simulate`, and the checks of its arguments that `steady_state` and `fit` share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.core import checks
from qltf_jax.core.errors import TooLarge
from qltf_jax.core.tree import concrete, is_traced, namespace
from qltf_jax.inputs.base import Periodic
from qltf_jax.inputs.sampled import Sampled
from qltf_jax.planning.lattice import TOLERANCE, harmonics
from qltf_jax.simulation.excitation import Drive, Held, Spline, Tones, periodic_samples
from qltf_jax.simulation.integrate import SOLVERS, Method, Motion, integrate, iterate, longest_lag
from qltf_jax.simulation.trajectory import Trajectory
from qltf_jax.spectra.spectrum import Spectrum
from qltf_jax.systems.base import System, check_system

_PAPER_STEP = 0.005
_MOST_SUMMED = 16  # more tones than this are quicker to read from a table
_MOST_SAMPLES = 1e8
_ON_A_SAMPLE = 1e-6  # of the sample time


def check_simulated(system: Any, input: Any) -> None:
    check_system(system)._dynamics()
    if not isinstance(input, Periodic):
        raise ValueError(
            f"only a Multitone or a Sampled input can be simulated, not a {type(input).__name__}. "
            "Give samples as Sampled(u, dt), and a band as a Multitone with tones across it"
        )
    input._check_system(system.dt)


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
        state, missing = equilibrium(system)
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


def make_drive(system: System, input: Periodic, hold: bool) -> Drive:
    """The input of a continuous system."""
    terms, omega = system._dynamics().input_terms, input.omega
    if hold:
        if not isinstance(input, Sampled):
            raise ValueError("only samples can be held: give the input as Sampled(u, dt)")
        samples = periodic_samples(input._bins, input.amplitude, input._samples)
        return Held(samples, input.dt, terms)
    if len(omega) > _MOST_SUMMED:
        if isinstance(input, Sampled):
            return Spline(input._bins, input._samples * input.dt, input.amplitude, terms)
        bins = harmonics(omega, TOLERANCE / 100, 100 * len(omega))
        if bins is not None and bins.any():
            return Spline(bins, 2 * np.pi * bins.max() / omega.max(), input.amplitude, terms)
    return Tones(omega, input.amplitude, terms)


def check_motion(motion: Motion, t: Any, method: Method) -> None:
    """Raise if the motion at the times `t` could not be followed, where that can be seen."""
    if (seen := concrete((motion, t))) is None:
        return
    (y, _, reached, exhausted), t = seen
    lost = ~np.isfinite(y).reshape(-1, len(t)).all(0)
    if not lost.any():
        return
    when = f"t = {min(reached, t[lost.argmax()]):.6g} s"
    if exhausted:
        remedy = "" if method.solver == "stiff" else 'If the system is stiff, use solver="stiff". '
        raise ValueError(
            f"the solver ran out of steps at {when}. {remedy}If it chatters at a jump, as dry "
            "friction does, smooth the jump; otherwise raise max_steps"
        )
    remedy = "; a smaller step may cure it" if method.solver == "rk4" else ""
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


def _input_samples(input: Periodic, k: np.ndarray, dt: float) -> Any:
    """The input of a discrete system at the samples `k`."""
    if isinstance(input, Sampled):
        return periodic_samples(input._bins, input.amplitude, input._samples)[k % input._samples]
    return Spectrum(input.omega, input.amplitude).waveform(k * dt)


def _discrete(system: System, input: Periodic, x0: Any, start: Any, t: Any, method: Method) -> Any:
    assert system.dt is not None
    k = _sample_numbers(t, start, system.dt)
    every = np.arange(k[0], k[-1] + 1)
    u = _input_samples(input, every, system.dt)
    motion = iterate(system, namespace(u).pad(u, (longest_lag(system), 0)), x0)
    check_motion(motion, every * system.dt, method)
    return Trajectory(t, motion.y[..., k[1:] - k[0]], motion.x[..., k[1:] - k[0]])


def simulate(
    system: System,
    input: Any,
    t: Any,
    *,
    x0: Any = None,
    t0: Any = None,
    solver: str = "adaptive",
    rtol: float = 1e-9,
    atol: Any = 0.0,
    step: float | None = None,
    hold: bool = False,
    max_steps: int | None = None,
    autodiff: str = "reverse",
) -> Trajectory:
    """The system's motion in time, with no series involved.

    `jax.jit`, `vmap` and `grad` work through it. A blow-up raises ValueError; under `jit` and
    `vmap` the result is NaN from there on.

    Parameters
    ----------
    system : Duffing, Equation, StateSpace or Kernels
    input : Multitone or Sampled
        It adds to the system's bias. A Sampled input repeats. For a discrete system the input
        is zero before the start.
    t : (times,) array
        The times to report, ascending, in seconds; for a discrete system, multiples of its dt.
    x0 : (states,) array, optional
        The state at the start; by default the equilibrium. An equation's states are y and its
        derivatives, or y[k-1], y[k-2], ...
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
    """
    check_simulated(system, input)
    forward = checks.one_of("autodiff", autodiff, ("reverse", "forward")) == "forward"
    t, start = _times(t, t0)
    x0 = initial_state(system, x0)
    forward |= not is_traced((system, input, t, start, x0))  # that loop is the quicker one
    method = check_method(system, solver, rtol, atol, step, max_steps, hold, forward)
    if method.atol.shape not in ((), x0.shape):
        raise ValueError(f"atol must be one number or one for each of the {len(x0)} states")
    if system.dt is not None:
        return _discrete(system, input, x0, start, t, method)
    motion = integrate(system, make_drive(system, input, hold), x0, start, t, method)
    check_motion(motion, t, method)
    return Trajectory(t, motion.y, motion.x)
