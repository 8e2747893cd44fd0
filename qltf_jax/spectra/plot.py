"""The magnitude and phase of QLTFs, one column of panels per order."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qltf_jax.core.errors import optional
from qltf_jax.core.plotting import frequency_axis, on_host, phase_degrees
from qltf_jax.spectra.lines import Lines
from qltf_jax.spectra.table import leading_axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_STEMS = 40
_MOST_COLUMNS = 4
_MOST_IN_LEGEND = 10
_LOGARITHMIC = 300.0  # the ratio of magnitudes from which a linear axis hides the small ones


def _curve(panel: Any, x: np.ndarray, y: np.ndarray, breaks: np.ndarray, **style: Any) -> None:
    """A curve that is interrupted after each point marked in `breaks`."""
    after = 1 + np.flatnonzero(breaks)
    panel.plot(np.insert(x, after, np.nan), np.insert(y, after, np.nan), linewidth=1.3, **style)


def _draw(panels: Any, lines: Lines, row: tuple[int, ...], unit: float, **style: Any) -> None:
    """One output of one order."""
    x, G = unit * lines.omega, np.asarray(lines.G)[row]
    size, phase = np.abs(G), phase_degrees(G)
    if (bands := getattr(lines, "bands", None)) is not None:
        gaps = np.diff(np.searchsorted(bands[:, 0], lines.omega, side="right")) > 0
        _curve(panels[0], x, size, gaps, **style)
        _curve(panels[1], x, phase, gaps | (np.abs(np.diff(phase)) > 180), **style)
        return
    few = len(x) <= _MOST_STEMS
    for panel, y in zip(panels, (size, phase), strict=True):
        panel.plot(x, y, "o", markersize=5 if few else 2, rasterized=len(x) > 5000, **style)
        if few and lines.G.size <= 3 * len(x):  # the stems of many outputs would hide each other
            panel.vlines(x, 0, y, color=style["color"], linewidth=1.2)
    if (stderr := getattr(lines, "stderr", None)) is not None and not np.isnan(stderr).all():
        spread = np.broadcast_to(stderr, lines.G.shape)[row]
        with np.errstate(divide="ignore", invalid="ignore"):
            angle = np.degrees(np.where(spread >= size, np.pi, np.arcsin(spread / size)))
        bars = {"fmt": "none", "ecolor": style["color"], "alpha": 0.5, "capsize": 3 * few}
        panels[0].errorbar(x, size, spread, elinewidth=0.8, **bars)
        panels[1].errorbar(x, phase, angle, elinewidth=0.8, **bars)


def _mark_invalid(panel: Any, lines: Lines, unit: float) -> None:
    invalid = ~lines.valid.reshape(-1, len(lines.omega)).all(0)
    if invalid.any():
        x = unit * lines.omega[invalid]
        where = {"transform": panel.get_xaxis_transform(), "clip_on": False}
        size = 6 if len(lines.omega) <= _MOST_STEMS else 2.5  # large ones would merge into a bar
        panel.plot(x, np.zeros(len(x)), "x", ms=size, color="crimson", label="not valid", **where)


def _colour_scale(panels: Any, names: list[str], count: int) -> Any:
    """A bar that stands in for the legend, whose colours would repeat."""
    scale = optional("matplotlib.cm", "plot").ScalarMappable(cmap="viridis")
    scale.set_clim(0, count - 1)
    ticks = optional("matplotlib.ticker", "plot").MaxNLocator(integer=True)
    label = "output" if names == ["output"] else f"index over {', '.join(names)}"
    panels[0].figure.colorbar(scale, ax=panels, ticks=ticks, label=label, aspect=40)
    return scale


def _draw_order(panels: Any, result: Iterable[Lines], lines: Lines, hz: bool) -> None:
    magnitude, phase = panels
    unit, label = frequency_axis(hz)
    axes = leading_axes(result, lines.G.shape[:-1])
    rows = list(np.ndindex(lines.G.shape[:-1]))
    named = len(rows) <= _MOST_IN_LEGEND
    scale = None if named else _colour_scale(panels, list(axes), len(rows))
    for count, row in enumerate(rows):
        name = ", ".join(f"{k} {v[i]:g}" for (k, v), i in zip(axes.items(), row, strict=True))
        colour = f"C{count}" if scale is None else scale.to_rgba(count)
        _draw(panels, lines, row, unit, color=colour, label=name if named else "")
    _mark_invalid(magnitude, lines, unit)

    size = np.abs(lines.G[lines.valid])
    size = size[size > 0]
    if size.size and size.max() > _LOGARITHMIC * size.min():
        magnitude.set_yscale("log", nonpositive="clip")
        magnitude.set_ylim(size.min() / 3, size.max() * 3)
    else:
        magnitude.set_ylim(0, max(magnitude.get_ylim()[1], 1.1 * size.max(initial=0)))
        magnitude.ticklabel_format(axis="y", scilimits=(-3, 4), useMathText=True)
    if lines.valid.any() and not size.size:
        magnitude.set_yticks([0])
        magnitude.text(0.5, 0.5, "zero", transform=magnitude.transAxes, ha="center")
    title, index = lines._names()
    magnitude.set(title=title, ylabel=f"$|G_{{{index}}}|$")
    magnitude.tick_params(labelbottom=False)
    phase.sharex(magnitude)
    phase.set(xlabel=label, ylabel=f"phase of $G_{{{index}}}$ (deg)")
    phase.set(ylim=(-200, 200), yticks=range(-180, 181, 90))
    if len(lines.omega) == 1 and lines.omega[0] > 0:
        phase.set_xlim(0, 2 * unit * lines.omega[0])
    for panel in panels:
        panel.grid(alpha=0.3)


def plot_orders(
    result: Iterable[Lines], chosen: Sequence[Lines], hz: bool, two_sided: bool
) -> "Figure":
    """Draw the `chosen` orders of `result`.

    Few lines are stems, many are dots, and the QLTFs of a band-limited input are curves.
    """
    chosen = [on_host(lines) for lines in chosen]
    rows = -(-len(chosen) // _MOST_COLUMNS)
    count = -(-len(chosen) // rows)
    figure = optional("matplotlib.pyplot", "plot").figure(
        figsize=(2.4 + 3.2 * count, 4.8 * rows), layout="constrained"
    )
    grid = figure.add_gridspec(2 * rows, count)
    for position, lines in enumerate(chosen):
        row, column = divmod(position, count)
        panels = [figure.add_subplot(grid[2 * row + part, column]) for part in (0, 1)]
        _draw_order(panels, result, lines.two_sided() if two_sided else lines, hz)
    entries = {
        label: handle
        for panel in figure.axes
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if entries:  # one for all panels, where it hides no line
        figure.legend(entries.values(), entries, loc="outside right upper", fontsize="small")
    return figure
