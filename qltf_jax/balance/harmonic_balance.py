"""The steady response at any amplitude."""

from collections.abc import Sequence

import jax
import numpy as np

from qltf_jax.balance.converge import Solver, climb, ladder, pose
from qltf_jax.balance.guess import read_guess
from qltf_jax.balance.plan import Plan, amplitudes, check_inputs, make_plan
from qltf_jax.balance.result import Balance
from qltf_jax.balance.solve import Solution, differentiable
from qltf_jax.core import checks
from qltf_jax.core.errors import warn
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.rounding import float_info
from qltf_jax.core.tree import concrete, is_traced
from qltf_jax.core.types import Numbers
from qltf_jax.inputs.base import Periodic
from qltf_jax.spectra.spectrum import TRUSTED, Spectrum
from qltf_jax.systems.base import System

_differentiable = jax.jit(differentiable, static_argnums=2)


def check_tolerance(tolerance: float) -> float:
    """The tolerance; in 32-bit arithmetic, at least 1e-3."""
    if (tolerance := checks.positive("tolerance", tolerance)) >= 1:
        raise ValueError(f"tolerance is a relative error, so it must be below 1; got {tolerance}")
    return max(tolerance, 1e-3) if float_info().bits < 64 else tolerance


def known(values: tuple) -> tuple | None:
    """The values, if results computed from them will be known: under `jit`, none is."""
    return None if is_traced(jax.device_put(0.0)) else concrete(values)


def no_solution(system: System, plan: Plan) -> str:
    """Why nothing may have been found. A line on which the system is not known is an error."""
    chosen = np.unique(np.linspace(0, len(plan.omega) - 1, 64).astype(int))
    for omega in np.roll(plan.omega[chosen], -1):  # the mean last: it need not be at fault
        if refusal := system._refusal(float(omega)):
            fewer = ". Give fewer harmonics" * bool(omega > plan.tones.max())
            raise ValueError(
                f"with {plan.harmonics} harmonics, the line at {omega:.9g} rad/s {refusal}{fewer}"
            )
    faults = [message for message, applies in system._equations().faults.items() if applies]
    return (
        "harmonic balance found no solution. The system may have no periodic response to this "
        "input (it escapes, drifts or has no damping at a resonance), or the solution needs a "
        "guess, such as the result of steady_state" + "".join(f". Also, {x}" for x in faults[:1])
    )


def _doubt(system: System, plan: Plan, found: Solution, limit: float, guessed: bool) -> str | None:
    if np.isnan(found.error).any():
        return no_solution(system, plan)
    if (error := found.error.max()) > limit:
        remedy = (
            "give more harmonics, or leave the choice to the tolerance"
            if found.converged
            else "raise the tolerance, or give more harmonics; a kink or a jump needs very many"
        )
        return (
            f"harmonic balance has not converged: with {plan.harmonics} harmonics its error is "
            f"about {error:.2g}, above {limit:.2g}; {remedy}"
        )
    if found.stable is None or found.stable or guessed:
        return None
    reason = ""
    if found.multipliers is not None:
        largest = found.multipliers[0]
        reason = f" (a Floquet multiplier has size {abs(largest):.6g})"
        if largest.real < 0 and largest.imag == 0:
            return (
                f"the solution is unstable{reason}: the period doubles, so look for the stable "
                f"motion with periods={2 * plan.periods}"
            )
    return (
        f"the solution is unstable{reason}, and no stable one was found: the real motion may have "
        "subharmonics (see periods), beat, be chaotic or grow"
    )


@standard_promotion
def harmonic_balance(
    system: System,
    input: Periodic | Sequence[Periodic],
    guess: Spectrum | Periodic | Numbers | None = None,
    harmonics: int | None = None,
    tolerance: float = 1e-8,
    periods: int = 1,
    *,
    stability: bool = True,
) -> Balance:
    """The steady response at any amplitude, from the system's own equations.

    Without a guess, the input's level is raised from zero through any folds, and a stable solution
    is preferred. `jit`, `vmap` and `grad` work through it. A failure is a warning; under `jit` and
    `vmap` it is NaN, with ``converged`` false.

    Parameters
    ----------
    system : System
        Any that has equations, continuous or discrete. They may have kinks.
    input : Multitone or Sampled, or a list with one for each input
        Up to three of the tones may have no common period.
    guess : Balance, Spectrum or number, optional
        An earlier result, the output's lines, or the complex amplitude of its lowest line. The
        solution near it is returned, stable or not.
    harmonics : int, optional
        The highest harmonic of the tones' common frequency, or without one the highest order of
        mixing. By default as many as `tolerance` needs. Give it under `jit` to compile less.
    tolerance : float
        The relative RMS error that the choice of harmonics aims for.
    periods : int
        After how many periods of the input the response repeats: 2 or more for subharmonics.
    stability : bool
        Whether to compute the Floquet multipliers. Without them, the first solution is returned.

    Returns
    -------
    Balance
        A `Spectrum` with ``error``, ``converged``, ``stable`` and ``multipliers``.

    Examples
    --------
    >>> system = qj.Equation("y'' + 0.05y' + y + 0.1y^3 = u")
    >>> s = qj.harmonic_balance(system, qj.Multitone(1.0, 0.18))
    >>> print(abs(s.at([1.0, 3.0])).round(4), s.stable, s.error < 1e-8)
    [1.3053 0.0072] True True
    """
    plan, tolerance = make_plan(system, input, harmonics, periods), check_tolerance(tolerance)
    tones, automatic = amplitudes(check_inputs(system, input)), harmonics is None
    start = None if guess is None else read_guess(guess, plan, pose(system, plan, tones))
    if (seen := known((system, tones, start))) is None:
        plans = ladder(plan) if automatic else [plan]
        problems = [pose(system, each, tones) for each in plans]
        found = climb(problems, start, tolerance if automatic else np.inf, bool(stability))
        return Balance._of(plans[-1], tones, found)

    solver = Solver(seen[0], seen[1], bool(stability))
    plan, found = solver.converge(plan, seen[2], tolerance if automatic else None)
    if automatic:
        found = found._replace(converged=found.converged & (found.error <= tolerance).all())
    limit = tolerance if automatic else max(tolerance, TRUSTED)
    if message := _doubt(seen[0], plan, found, limit, guess is not None):
        warn(message)
    if is_traced((system, tones)):
        traced = _differentiable(pose(system, plan, tones), found, solver.largest_dense)
        found = found._replace(y=traced.y)
    return Balance._of(plan, tones, found)
