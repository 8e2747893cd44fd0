"""A simulated motion, and a steady state."""

from typing import Any

import numpy as np

from qltf_jax.core.errors import optional
from qltf_jax.core.plotting import frequency_axis
from qltf_jax.core.tree import concrete
from qltf_jax.simulation.trajectory import SteadyState, Trajectory

_MOST_PANELS = 6
_SHOWN = 1e-8  # of the largest line; below it lies the solver's error


def _labels(name: str, values: np.ndarray) -> list[str]:
    return [name] if values.ndim == 1 else [f"{name}[{i}]" for i in range(len(values))]


def plot_trajectory(trajectory: Trajectory, states: bool) -> Any:
    """One panel for each output or state; many share one panel."""
    seen = concrete(trajectory)
    if seen is None or seen.t.ndim != 1:
        raise ValueError("only one trajectory can be drawn: pick it from the batch, outside jit")
    name, values = ("x", seen.x) if states else ("y", seen.y)
    if not values.size:
        raise ValueError("this system has no states to draw")
    rows = np.atleast_2d(values)
    count = len(rows) if len(rows) <= _MOST_PANELS else 1
    figure, panels = optional("matplotlib.pyplot", "plot").subplots(
        count, sharex=True, squeeze=False, figsize=(8, 1.8 + 1.6 * count), layout="constrained"
    )
    for i, (row, label) in enumerate(zip(rows, _labels(name, values), strict=True)):
        panel = panels[i % count, 0]
        panel.plot(seen.t, row, linewidth=1)
        panel.set_ylabel(label if count == len(rows) else name)
        panel.grid(True, alpha=0.3)
    panels[-1, 0].set_xlabel("$t$ (s)")
    return figure


def plot_steady_state(state: SteadyState, hz: bool) -> Any:
    """The lines that stand above the solver's error, beside one period in time."""
    figure, (lines, wave) = optional("matplotlib.pyplot", "plot").subplots(
        1, 2, figsize=(10, 3.8), layout="constrained"
    )
    unit, label = frequency_axis(hz)
    amplitude = np.asarray(state.amplitude)
    t = np.linspace(0, state.period, int(np.clip(4 * len(state.omega), 500, 4000)))
    waves, floor = np.atleast_2d(state.waveform(t)), _SHOWN * (np.abs(amplitude).max() or 1)
    for i, name in enumerate(_labels("y", amplitude)):
        size = np.abs(np.atleast_2d(amplitude)[i])
        x, size = unit * state.omega[size > floor], size[size > floor]
        few = len(x) <= 60
        lines.plot(x, size, "o", markersize=4 if few else 1.5, color=f"C{i}", label=name)
        if few:
            lines.vlines(x, floor, size, color=f"C{i}", linewidth=1)
        wave.plot(t, waves[i], linewidth=1)
    lines.set(yscale="log", xlabel=label, ylabel="amplitude", ylim=(floor, 3 * floor / _SHOWN))
    wave.set(xlabel="$t$ (s)", ylabel="y")
    if amplitude.ndim > 1:
        lines.legend()
    for panel in (lines, wave):
        panel.grid(alpha=0.3)
    figure.suptitle("Steady state" if state.settled else "Not settled to the input's period")
    return figure
