"""What a simulation returns."""

from typing import Any

import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.tree import Node, concrete, namespace
from qltf_jax.spectra.spectrum import Spectrum


class Trajectory(Node):
    """A system's motion.

    Attributes
    ----------
    t : (times,) array
    y : (times,) or (outputs, times) array
    x : (states, times) array
        For an equation, y and its derivatives, or y[k-1], y[k-2], ...
    """

    _children = ("t", "y", "x")
    t: Any
    y: Any
    x: Any

    def __init__(self, t: Any, y: Any, x: Any) -> None:
        self._set(t=t, y=y, x=x)

    def plot(self, *, states: bool = False) -> Any:
        """Draw each output, or each state, against time; returns the figure."""
        from qltf_jax.simulation.plot import plot_trajectory

        return plot_trajectory(self, states)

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
        Whether the response came to repeat with the input.
    period : float
        The time in seconds after which the lines repeat.
    duration : float
        How long the system was simulated, in seconds.
    """

    settled: bool
    period: float
    duration: float
    _unbounded: bool  # whether there are harmonics past the last line, too small to list

    def __init__(self, omega: np.ndarray, amplitude: Any, **fields: Any) -> None:
        self._set(omega=omega, amplitude=amplitude, **fields)

    def at(self, omega: Any) -> Any:
        """The amplitude at the given lines (rad/s); zero at harmonics past the last one."""
        wanted = checks.fixed("omega", omega)
        number = np.abs(wanted) * self.period / (2 * np.pi)
        harmonic = np.abs(number - np.rint(number)) <= 1e-9 * number
        past = self._unbounded & harmonic & (number > len(self.omega) - 0.5)
        values = super().at(np.where(past, 0, wanted))
        return namespace(values).where(past, 0, values)[()]

    def plot(self, *, hz: bool = False) -> Any:
        """Draw the lines and one period of the waveform; returns the figure."""
        from qltf_jax.simulation.plot import plot_steady_state

        return plot_steady_state(self, hz)

    def __repr__(self) -> str:
        verdict = "Steady state" if self.settled else "Not settled"
        return self._table(f"{verdict} after {self.duration:.4g} s", "amplitude", self.amplitude)
