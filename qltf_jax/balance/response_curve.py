"""A branch of steady responses, followed through its folds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qltf_jax.balance.converge import Solver, pose
from qltf_jax.balance.curve import ResponseCurve
from qltf_jax.balance.family import FREQUENCY, LEVEL, Family, Span, Varied
from qltf_jax.balance.guess import read_guess
from qltf_jax.balance.harmonic_balance import check_tolerance, known, no_solution
from qltf_jax.balance.plan import amplitudes, check_inputs, make_plan
from qltf_jax.balance.search import FROM_GUESS, Strategy
from qltf_jax.balance.tracing import Piece, Tracer
from qltf_jax.core import checks
from qltf_jax.core.errors import warn
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.tree import is_traced
from qltf_jax.core.types import AnyArray, Numbers
from qltf_jax.inputs.base import Periodic
from qltf_jax.spectra.spectrum import TRUSTED, Spectrum
from qltf_jax.systems.base import System

_FIRST = Strategy(wants_stable=False)  # the solution that a rising level reaches first
_MOST_REFINEMENT = 8  # times the first count of harmonics: every point pays for more


def _check_over(varied: Varied) -> None:
    names = varied.system._with_bias()._params
    checks.one_of("quantity to vary", varied.over, [FREQUENCY, LEVEL, *names])
    if varied.over in (FREQUENCY, LEVEL) and varied.over in names:
        raise ValueError(f"{varied.over!r} is a parameter's name too: rename that parameter")
    if np.ndim(names.get(varied.over, 0)):
        raise ValueError(f"parameter {varied.over} is an array, but a curve varies one number")
    if not varied.plan.tones.any():
        raise ValueError("a response curve needs an input with a tone, not a constant alone")


def _check_span(span: Numbers, over: str) -> Span:
    ends = checks.fixed("span", span)
    if ends.shape != (2,) or ends[0] == ends[1]:
        raise ValueError(f"span must be two different numbers, (start, end); got {span!r}")
    if over == FREQUENCY and ends.min() <= 0:
        raise ValueError(f"a span of frequencies must lie above zero, got {span!r}")
    return Span(*ends)


def _limits(span: Span) -> tuple[float, float]:
    """The positions up to which a branch may leave the span and come back. No sign changes."""
    low, high = sorted(map(float, span))
    below, above = (max(high - low, abs(end) / 2) for end in (low, high))
    values = low / 2 if low >= 0 else low - below, high / 2 if high <= 0 else high + above
    first, last = sorted(map(span.position, values))
    return min(first, 0.0), max(last, 1.0)


def _trace(
    varied: Varied, span: Span, value: float, z: AnyArray, step: float, solver: Solver
) -> tuple[list[Piece], float | None]:
    """The branch through the solution z at `value`, and any position at which it was lost."""
    plan, family = varied.plan, Family.of(varied, span, span.position(value))
    repeats = len(plan.base) == 1 and (plan.dt is None or plan.period_samples is not None)
    tracer = Tracer(family, step, _limits(span), solver.stability, repeats, solver.largest_dense)
    return tracer.trace(z), tracer.lost


def _from_the_end(
    varied: Varied, span: Span, pieces: list[Piece], step: float, solver: Solver
) -> list[tuple[list[Piece], float | None]]:
    """The branch that a rising level reaches at the span's end, if it is not among `pieces`.

    The two flanks of a softening resonance, for one, need not meet.
    """
    last = varied.at(float(span.end))
    solver = replace(solver, system=last.system, tones=last.tones)
    found = solver.solve(last.plan, None, _FIRST)
    there = [point.z for piece in pieces for point in piece.points if point.walk.point[-1] == 1]
    if not found.converged or any(
        np.abs(z - found.z).max() <= 1e-4 * np.abs(z).max() for z in there
    ):
        return []
    return [_trace(varied, span, float(span.end), found.z, step, solver)]


@standard_promotion
def response_curve(
    system: System,
    input: Periodic | Sequence[Periodic],
    over: str,
    span: Numbers,
    *,
    guess: Spectrum | Periodic | Numbers | None = None,
    start: float | None = None,
    harmonics: int | None = None,
    tolerance: float = 1e-8,
    periods: int = 1,
    step: float = 0.03,
    stability: bool = True,
) -> ResponseCurve:
    """Follow a branch of steady responses through its folds, and locate its bifurcations.

    It needs known values, so it does not work under `jit`, `vmap` or `grad`.

    Parameters
    ----------
    system, input, harmonics, tolerance, periods, stability
        As for `harmonic_balance`.
    over : str
        What to vary: ``"base_frequency"``, the lowest tone in rad/s, to which the others keep their
        ratio; ``"level"``, a factor on the input; or the name of a parameter.
    span : (start, end)
        The values to cover. A branch that leaves them is followed a while, in case it comes back.
    guess : Balance, Spectrum or number, optional
        As for `harmonic_balance`: the solution at `start` whose branch is wanted.
    start : float, optional
        The value at which the branch is picked up. By default that is the span's start, and a
        separate branch at its end is added.
    step : float
        The most that the solution changes from point to point, relative to its size, and the
        value, relative to the span.

    Returns
    -------
    ResponseCurve

    Examples
    --------
    >>> system = qj.Equation("y'' + 0.05y' + y + 0.1y^3 = u")
    >>> c = qj.response_curve(system, qj.Multitone(1.0, 0.18), "base_frequency", (0.5, 1.6))
    >>> [(event.kind, round(event.value, 6)) for event in c.events]
    [('fold', 1.269602), ('fold', 1.1157)]
    """
    plan = make_plan(system, input, harmonics, periods, moving=over == FREQUENCY)
    given = system, amplitudes(check_inputs(system, input)), guess
    if is_traced(given) or known(given[:2]) is None:
        raise ValueError(
            "response_curve decides from the values where to go, so it cannot be traced by jit, "
            "vmap or grad: use harmonic_balance there, with a solution from the curve as its guess"
        )
    varied = Varied(system, plan, np.asarray(given[1]), over)
    _check_over(varied)
    ends, tolerance = _check_span(span, over), check_tolerance(tolerance)
    if (step := checks.positive("step", step)) > 0.5:
        raise ValueError(f"step is a relative change, of at most 0.5; got {step}")
    value = checks.fixed("start", ends.start if start is None else start)
    if value.ndim or not min(ends) <= value <= max(ends):
        raise ValueError(f"start must be one value within the span, got {start}")

    first, z = varied.at(float(value)), None
    if guess is not None:
        z = np.asarray(read_guess(guess, first.plan, pose(first.system, first.plan, first.tones)))
    solver = Solver(first.system, first.tones, bool(stability))
    primary = guess is None and start is None and periods == 1
    found = (
        solver.solve(first.plan, None, _FIRST)
        if primary
        else solver.converge(first.plan, z, None)[1]
    )
    if not found.converged:
        why = no_solution(first.system, first.plan)
        raise ValueError(f"at the curve's start, {over} = {value:.9g}, {why}")

    curve, lost = None, []
    while found.converged:
        traced = [_trace(varied, ends, float(value), found.z, step, solver)]
        if primary:
            traced += _from_the_end(varied, ends, traced[0][0], step, solver)
        if not (pieces := [piece for each, _ in traced for piece in each]):
            break
        lost = [position for _, position in traced if position is not None]
        curve = ResponseCurve(varied, ends, pieces, solver, not lost)
        error = float(curve.error.max())
        finer = None if harmonics or error <= tolerance else varied.plan.refined(error, tolerance)
        if not finer or finer.harmonics > _MOST_REFINEMENT * plan.harmonics:
            break
        varied = varied._replace(plan=finer)
        found = solver.solve(varied.at(float(value)).plan, found.z, FROM_GUESS)
    if curve is None:
        raise ValueError(
            f"no branch can be followed from {over} = {value:.9g}: the solution there is not "
            "isolated, or the equations jump. Start elsewhere"
        )
    if lost:
        warn(
            f"the branch could not be followed beyond {over} = {ends.value(lost[0]):.9g}: it may "
            "grow without bound or end there, or the equations jump. The curve is incomplete"
        )
    if (error := float(curve.error.max())) > (limit := max(tolerance, TRUSTED * bool(harmonics))):
        worst = curve.values[curve.error.reshape(len(curve.values), -1).max(1).argmax()]
        warn(
            f"with {curve.harmonics} harmonics the curve's error is up to {error:.2g}, at {over} = "
            f"{worst:.6g}, and so above {limit:.2g}: give more harmonics, or raise the tolerance"
        )
    return curve
