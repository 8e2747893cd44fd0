"""What harmonic balance returns."""

from typing import TYPE_CHECKING, Self

import numpy as np
from jaxtyping import Bool, Complex

from qltf_jax.balance.plan import Plan
from qltf_jax.balance.solve import Solution
from qltf_jax.core.plotting import on_host
from qltf_jax.core.tree import concrete, is_traced
from qltf_jax.core.types import AnyArray
from qltf_jax.spectra.spectrum import Spectrum

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _flag(flag: AnyArray) -> bool | AnyArray:
    return flag if is_traced(flag) or flag.ndim else bool(flag)


class Balance(Spectrum):
    """A periodic or quasi-periodic response, with its error and its stability.

    Attributes
    ----------
    omega, hz, amplitude
        As in any `Spectrum`. The amplitudes are NaN if no solution was found.
    error : number or (outputs,) array
        The estimated RMS distance from the true response, relative to that response's own RMS
        about the operating point.
    converged : bool
        Whether a solution was found, and unless `harmonics` was given, to the tolerance.
    stable : bool or None
        Whether no small disturbance grows. None where that cannot be told, or was not asked.
    multipliers : (states,) complex array or None
        The Floquet multipliers over the solution's period, largest first.
    harmonics : int
        The highest harmonic, or with incommensurate tones the highest order of mixing.

    Examples
    --------
    >>> system = qj.Equation("y'' + 0.05y' + y + 0.1y^3 = u")
    >>> s = qj.harmonic_balance(system, qj.Multitone(1.2, 0.18))
    >>> print(s.converged, s.stable, abs(s.multipliers).round(4))
    True True [0.8773 0.8773]
    """

    _children = (*Spectrum._children, "converged", "stable", "multipliers", "_unknowns")
    converged: bool | Bool[AnyArray, "..."]
    stable: bool | Bool[AnyArray, "..."] | None
    multipliers: Complex[AnyArray, "... states"] | None
    harmonics: int
    _unknowns: Complex[AnyArray, "... unknowns lines"]
    _periods: int
    _bases: int
    _duration: float  # that a plot shows

    @classmethod
    def _of(cls, plan: Plan, tones: AnyArray, solution: Solution) -> Self:
        """From a solution on the plan's basis, and the amplitudes of the plan's tones."""
        result = cls(
            omega=plan.omega,
            amplitude=plan.merged(solution.y),
            error=solution.error[()],
            converged=_flag(solution.converged),
            stable=None if solution.stable is None else _flag(solution.stable),
            multipliers=solution.multipliers,
            harmonics=plan.harmonics,
            _unknowns=solution.z,
            _periods=plan.periods,
            _bases=len(plan.base),
            _duration=float(2 * np.pi / plan.base.min() * len(plan.base) ** 2),
        )
        return result._driven_by(plan.tones, tones, plan.dt) if plan.inputs == 1 else result

    def plot(self, *, hz: bool = False) -> "Figure":
        """Draw the lines, and the waveform over one period or a few of the slowest tone.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from qltf_jax.simulation.plot import plot_lines

        seen = on_host(self)
        if seen.converged.ndim or np.isnan(seen.amplitude).any():
            raise ValueError("only one solution can be drawn, and only one that was found")
        t = np.linspace(0, seen._duration, int(np.clip(8 * len(self.omega), 500, 4000)))
        return plot_lines(self.omega, seen.amplitude, t, seen.waveform(t), self._verdict(), hz)

    def _verdict(self) -> str:
        seen = concrete((self.converged, self.stable))
        if seen is None or seen[0].ndim:
            return "Harmonic balance"
        if not seen[0]:
            return "Not converged"
        if seen[1] is None:
            return "Solution of unknown stability"
        return "Stable solution" if seen[1] else "Unstable solution"

    def __repr__(self) -> str:
        return super().__repr__().replace("Spectrum", self._verdict(), 1)
