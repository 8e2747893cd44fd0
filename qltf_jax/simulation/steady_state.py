"""The periodic response, found by simulating until it repeats."""

from collections.abc import Sequence

import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.errors import warn
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.tree import concrete, is_traced
from qltf_jax.core.types import Numbers
from qltf_jax.inputs.base import Periodic, gather
from qltf_jax.planning.layout import fold
from qltf_jax.simulation.driving import check_simulated, make_drive
from qltf_jax.simulation.excitation import periodic_samples
from qltf_jax.simulation.laps import (
    Continuous,
    Discrete,
    Laps,
    Sliding,
    State,
    common_period,
    harmonic_numbers,
)
from qltf_jax.simulation.settling import Limits, Outcome, settle
from qltf_jax.simulation.simulate import Solver, check_method, first_past, initial_state
from qltf_jax.simulation.trajectory import SteadyState
from qltf_jax.spectra.spectrum import cosines
from qltf_jax.systems.base import System

_MOST_CYCLES = 200_000  # of the highest tone, by default
_PATIENCE = 2000  # cycles of the highest tone before a response must be seen to approach a limit
_MOST_POINTS = 2**16  # per period, unless the input itself needs more


def _tail(lines: np.ndarray) -> float:
    """The largest line in the upper half, relative to the largest of all: a bound on aliasing."""
    size = np.abs(lines)
    scale = size[..., 1:].max(-1, initial=0) + 1e-4 * size[..., 0] + 1e-300
    return float((size[..., size.shape[-1] // 2 :].max(-1) / scale).max())


def _record(laps: Laps, state: State, periods: int) -> np.ndarray:
    pieces = []
    for _ in range(periods):
        y, state, *_ = laps.run(state)
        pieces.append(y)
    return cosines(np.concatenate(pieces, -1))


def _resolved(laps: Laps, state: State, limits: Limits) -> tuple[Outcome, np.ndarray]:
    """How the run ends, and its lines, sampled finely enough that none aliases."""
    sliding = isinstance(laps, Sliding)
    finest = max(_MOST_POINTS // (16 if sliding else 1), 4 * laps.points)
    outcome = settle(laps, state, limits)
    while True:
        lines = _record(laps, outcome.lap.end, 1 if sliding else max(outcome.repeats, 1))
        enough = not laps.refines or laps.points >= finest or _tail(lines) <= limits.tolerance
        if enough or not outcome.repeats:
            return outcome, lines
        laps.points = min(finest, laps.points * (4 if sliding else 16))  # each size compiles anew
        if sliding:  # only there does the motion itself depend on the points
            again = settle(laps, outcome.lap.end, limits)
            outcome = again._replace(left=again.left or outcome.left)


def _verdict(outcome: Outcome, repeats: int, done: int) -> str:
    """What there is to warn about."""
    said = []
    if multiplier := outcome.stuck or outcome.left:
        said.append(
            "the motion from this start repeats, but it is unstable: a disturbance grows by "
            f"{multiplier:.5g} in each period (its largest Floquet multiplier). "
            + (
                "No stable motion was found near it, so the lines are those of the unstable one"
                if outcome.stuck
                else "The result is what the system does once it is disturbed"
            )
        )
    if repeats > 1:
        said.append(
            f"the response does not settle to the input's period: it repeats only after {repeats} "
            "periods. The lines include these subharmonics, which no Volterra series has"
        )
    elif not repeats:
        said.append(
            f"the response does not settle: after {done} periods a state still changes by "
            f"{outcome.change:.2g} of its swing in one. It may be chaotic, oscillate by itself, "
            "drift, or be too lightly damped for max_periods. The lines are the last period's"
        )
    return "; ".join(said)


@standard_promotion
def steady_state(
    system: System,
    input: Periodic | Sequence[Periodic],
    *,
    x0: "Numbers | None" = None,
    solver: Solver = "adaptive",
    rtol: float = 1e-10,
    step: float | None = None,
    hold: bool = False,
    max_periods: int | None = None,
) -> SteadyState:
    """The lines of the periodic response, by simulation: valid beyond the series' radius too.

    The system runs until its state repeats, and then exactly one period is transformed, so
    nothing leaks. Subharmonics, chaos and drift give a warning and ``settled=False``; a blow-up
    raises ValueError. A periodic motion that is unstable is left, with a warning, for the one that
    follows a disturbance. It needs known values, so it does not work under `jit`, `vmap` or `grad`.

    Parameters
    ----------
    system, input, x0, solver, step, hold
        As for `simulate`. The tones must have a common period.
    rtol : float
        The solver's tolerance. The state must repeat to ten times this, relative to its swing.
    max_periods : int, optional
        When to give up. By default it goes on while the response approaches a limit, for up to
        200,000 cycles of the highest tone.

    Returns
    -------
    SteadyState
        A spectrum like that of ``qltf(...).spectrum()``, on every harmonic of the period.

    Examples
    --------
    >>> state = qj.steady_state(qj.Duffing(10, 0.1, 1e3, 5e5), qj.Multitone(2.5, 0.25))
    >>> print(state.settled, f"{abs(state.at(2.5)):.5f}")
    True 0.00177
    """
    inputs, system = check_simulated(system, input), system._with_bias()
    if is_traced((system, inputs, x0)):
        raise ValueError(
            "steady_state decides from the values how long to run, so it cannot be traced by jit, "
            "vmap or grad: use simulate there"
        )
    method = check_method(system, solver, rtol, step=step, hold=hold)
    start, inputs = State(np.asarray(initial_state(system, x0))), concrete(inputs)
    tones, (period, samples) = gather(inputs, system), common_period(inputs, system.dt)
    bins = harmonic_numbers(tones, period)
    cycles = max(int(bins.max()), 1)
    points = 1 << (max(128, 8 * cycles) - 1).bit_length()
    laps: Laps
    if system.dt is None:
        drive = make_drive(system, inputs, hold)
        laps = Continuous(system, drive, period, points, method)
        start = State(start.x, concrete(first_past(system, drive, start.x, np.float64(0))))
    elif samples is not None:
        laps = Discrete(system, periodic_samples(bins, tones.amplitude, samples), method)
    else:
        laps = Sliding(system, tones, period, points, method)
    most, patience = max(40, _MOST_CYCLES // cycles), max(20, _PATIENCE // cycles)
    if max_periods is not None:
        most = patience = checks.whole("max_periods", max_periods, 2)

    outcome, lines = _resolved(laps, start, Limits(10 * rtol, most, patience))
    repeats = int(outcome.repeats == 1) if isinstance(laps, Sliding) else outcome.repeats
    if message := _verdict(outcome, repeats, laps.done - 1):
        warn(message)
    elif not samples and _tail(lines) > max(1e-6, 10 * rtol):
        warn(
            f"the output has harmonics beyond the {lines.shape[-1]} computed, as it does when it "
            f"jumps or the step is too long; they change the lines by about {_tail(lines):.1g} of "
            "the largest"
        )

    period *= max(repeats, 1)
    omega = 2 * np.pi / period * np.arange(lines.shape[-1])
    if isinstance(laps, Sliding):
        omega, lines = _folded(omega, lines, laps.dt)
    state = SteadyState(
        omega=omega,
        amplitude=lines,
        settled=repeats == 1 and not outcome.stuck,
        period=float(period),
        duration=float(laps.done * laps.duration),
        _unbounded=system.dt is None,
    )
    return state._driven_by(tones.omega, tones.amplitude.sum(0), system.dt)


def _folded(omega: np.ndarray, lines: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Lines moved below Nyquist, (45), where none of them meet."""
    omega = fold(omega, dt)
    ascending = np.argsort(np.abs(omega))
    return np.abs(omega)[ascending], np.where(omega < 0, lines.conj(), lines)[..., ascending]
