"""A simulated motion, and a steady state."""

from typing import TYPE_CHECKING, Any

import numpy as np

from qltf_jax.core.errors import optional
from qltf_jax.core.plotting import frequency_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 6
_MOST_OVERLAID = 3
_MOST_NAMED = 24
_SHOWN = 1e-8  # of the largest line; below it lies the solver's error


def _labels(name: str, values: np.ndarray) -> list[str]:
    return [name] if values.ndim == 1 else [f"{name}[{i}]" for i in range(len(values))]


def _stacked(panel: Any, t: np.ndarray, rows: np.ndarray, labels: list[str]) -> None:
    """Many signals, one below the other, each scaled to its own range."""
    low, high = rows.min(1, keepdims=True), rows.max(1, keepdims=True)
    scaled = (rows - (low + high) / 2) / np.where(high > low, high - low, 1)
    panel.plot(t, (np.arange(len(rows))[:, None] - 0.85 * scaled).T, color="C0", linewidth=1)
    named = range(0, len(rows), -(-len(rows) // _MOST_NAMED))
    panel.set_yticks(named, [labels[i] for i in named])
    panel.set_ylim(len(rows) - 0.4, -0.6)
    ranges = [f"{low[i, 0]:.3g} to {high[i, 0]:.3g}" for i in named]
    panel.secondary_yaxis("right").set_yticks(named, ranges, fontsize="small")


def plot_motion(t: np.ndarray, values: np.ndarray, name: str) -> "Figure":
    """One panel for each output or state; many are stacked in one."""
    rows, labels = np.atleast_2d(values), _labels(name, values)
    count = len(rows) if len(rows) <= _MOST_PANELS else 1
    height = 1.8 + (1.6 * count if count == len(rows) else 0.4 * min(len(rows), _MOST_NAMED))
    figure, panels = optional("matplotlib.pyplot", "plot").subplots(
        count, sharex=True, squeeze=False, figsize=(8, height), layout="constrained"
    )
    for panel, row, label in zip(panels[:, 0], rows, labels, strict=False):
        if count < len(rows):
            _stacked(panel, t, rows, labels)
        else:
            panel.plot(t, row, linewidth=1)
            panel.set_ylabel(label)
        panel.grid(True, alpha=0.3)
    panels[-1, 0].set_xlabel("$t$ (s)")
    return figure


def _stems(panel: Any, x: np.ndarray, sizes: np.ndarray, labels: list[str]) -> None:
    largest = np.where(sizes.any(1), sizes.max(1), sizes.max() or 1)
    floor = _SHOWN * largest.min()
    for i, (size, label) in enumerate(zip(sizes, labels, strict=True)):
        shown = size > _SHOWN * largest[i]
        few, style = shown.sum() <= 60, {"color": f"C{i}"}
        panel.plot(
            x[shown], size[shown], "osD"[i], markersize=4 if few else 1.5, label=label, **style
        )
        if few:
            panel.vlines(x[shown], floor, size[shown], linewidth=1, **style)
    panel.set(yscale="log", ylabel="amplitude", ylim=(floor, 3 * largest.max()))
    if len(labels) > 1:
        panel.legend()


def _dots(panel: Any, x: np.ndarray, sizes: np.ndarray) -> None:
    """A row of dots for each output, coloured by level."""
    largest = sizes.max(1, keepdims=True)
    row, line = np.nonzero(sizes > _SHOWN * largest)
    level = 20 * np.log10(sizes[row, line] / largest[row, 0])
    dots = panel.scatter(x[line], row, c=level, marker="s", cmap="viridis_r", vmax=0)
    panel.figure.colorbar(dots, ax=panel, label="dB relative to each output's largest line")


def plot_lines(
    omega: np.ndarray, amplitude: np.ndarray, t: np.ndarray, y: np.ndarray, title: str, hz: bool
) -> "Figure":
    """The lines that stand above the solver's error, beside one period in time."""
    sizes, labels = np.abs(np.atleast_2d(amplitude)), _labels("y", amplitude)
    many = len(labels) > _MOST_OVERLAID
    height = max(3.8, 1.4 + 0.35 * min(len(labels), _MOST_NAMED))
    figure, (lines, wave) = optional("matplotlib.pyplot", "plot").subplots(
        1, 2, figsize=(10 + many, height), sharey=many, layout="constrained"
    )
    unit, label = frequency_axis(hz)
    if many:
        _dots(lines, unit * omega, sizes)
        _stacked(wave, t, y, labels)
    else:
        _stems(lines, unit * omega, sizes, labels)
        wave.plot(t, y.T, linewidth=1)
        wave.set_ylabel("y")
    for panel, name in ((lines, label), (wave, "$t$ (s)")):
        panel.set_xlabel(name)
        panel.grid(alpha=0.3)
    figure.suptitle(title)
    return figure
