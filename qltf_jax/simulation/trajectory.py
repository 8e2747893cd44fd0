"""What a simulation returns."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Complex, Float

from qltf_jax.core import checks
from qltf_jax.core.tree import Node, concrete, namespace
from qltf_jax.core.types import AnyArray, Numbers
from qltf_jax.simulation.plot import plot_lines, plot_motion
from qltf_jax.spectra.spectrum import Spectrum

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Trajectory(Node):
    """A system's motion.

    Attributes
    ----------
    t : (times,) array
    y : (times,) or (outputs, times) array
    x : (states, times) array
        For an equation, y and its derivatives, or y[k-1], y[k-2], ...

    Examples
    --------
    >>> system, tones = qj.Duffing(10, 0.1, 1e3, 5e5), qj.Multitone([2.5, 7.5], [0.25, 0.75])
    >>> qj.simulate(system, tones, np.linspace(0, 10, 2001))
    Trajectory(2001 times from 0 to 10 s, 2 states, y from -0.004694 to 0.003435)
    """

    _children = ("t", "y", "x")
    t: Float[AnyArray, " times"]
    y: Float[AnyArray, "*outputs times"]
    x: Float[AnyArray, "states times"]

    def __init__(self, t: AnyArray, y: AnyArray, x: AnyArray) -> None:
        self._set(t=t, y=y, x=x)

    def plot(self, *, states: bool = False) -> "Figure":
        """Draw each output, or each state, against time.

        Returns
        -------
        matplotlib.figure.Figure
        """
        seen = concrete(self)
        if seen is None or seen.t.ndim != 1:
            raise ValueError(
                "only one trajectory can be drawn: pick it from the batch, outside jit"
            )
        if states and not seen.x.size:
            raise ValueError("this system has no states to draw")
        return plot_motion(seen.t, *((seen.x, "x") if states else (seen.y, "y")))

    def __repr__(self) -> str:
        seen = concrete(self)
        if seen is None or seen.t.ndim != 1:
            return f"Trajectory(y of shape {np.shape(self.y)}, x of shape {np.shape(self.x)})"
        return (
            f"Trajectory({len(seen.t)} times from {seen.t[0]:g} to {seen.t[-1]:g} s, "
            f"{len(seen.x)} states, y from {seen.y.min():.4g} to {seen.y.max():.4g})"
        )


class SteadyState(Spectrum):
    """The lines of a simulated periodic response.

    Attributes
    ----------
    omega, hz, amplitude
        As in any `Spectrum`.
    settled : bool
        Whether the response came to repeat with the input, and is stable.
    period : float
        The time in seconds after which the lines repeat.
    duration : float
        How long the system was simulated, in seconds.

    Examples
    --------
    >>> state = qj.steady_state(qj.Duffing(10, 0.1, 1e3, 5e5), qj.Multitone(2.5, 0.25))
    >>> print(f"{state.period:.3f} s, THD {state.harmonic_distortion().thd:.2f}")
    2.513 s, THD 0.30
    """

    settled: bool
    period: float
    duration: float
    _unbounded: bool  # whether there are harmonics past the last line, too small to list

    def at(self, omega: Numbers) -> Complex[AnyArray, "..."]:
        """The amplitude at the given lines (rad/s).

        Returns
        -------
        (..., *omega.shape) complex array
            Zero at harmonics past the last line.
        """
        wanted = checks.fixed("omega", omega)
        number = np.abs(wanted) * self.period / (2 * np.pi)
        harmonic = np.abs(number - np.rint(number)) <= 1e-9 * number
        past = self._unbounded & harmonic & (number > len(self.omega) - 0.5)
        values = super().at(np.where(past, 0, wanted))
        return namespace(values).where(past, 0, values)[()]

    def plot(self, *, hz: bool = False) -> "Figure":
        """Draw the lines, against Hz or rad/s, and one period of the waveform.

        Returns
        -------
        matplotlib.figure.Figure
        """
        t = np.linspace(0, self.period, int(np.clip(4 * len(self.omega), 500, 4000)))
        title = "Steady state" if self.settled else "Not settled to the input's period"
        amplitude, y = np.asarray(self.amplitude), np.asarray(self.waveform(t))
        return plot_lines(self.omega, amplitude, t, y, title, hz)

    def __repr__(self) -> str:
        verdict = "Steady state" if self.settled else "Not settled"
        return self._table(f"{verdict} after {self.duration:.4g} s", "amplitude", self.amplitude)
