"""A diagnosis: each QLTF before and after, and each line's change in standard errors."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qltf_jax.core.errors import optional
from qltf_jax.core.plotting import frequency_axis
from qltf_jax.measurements.diagnosis.changes import LineChanges

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEW = 40
_MOST_COLUMNS = 5
_LOGARITHMIC = 30  # the ratio of magnitudes from which a linear axis hides the small ones


def _draw_scores(panel: Any, x: np.ndarray, score: np.ndarray, moved: np.ndarray) -> None:
    style = {"markersize": 6 if len(x) <= _FEW else 2.5, "rasterized": len(x) > 5000}
    panel.plot(x[~moved], score[~moved], "o", color="0.55", label="no change found", **style)
    panel.plot(x[moved], score[moved], "D", color="crimson", label="moved", **style)
    panel.axhline(1, color="0.3", linestyle=":", linewidth=1, label="one standard error")
    panel.set_yscale("symlog", linthresh=1, linscale=0.4)
    panel.set_ylabel("change / standard error")


def _draw_sizes(panel: Any, x: np.ndarray, n: int, lines: LineChanges) -> None:
    size = 9 if len(x) <= _FEW else 4
    style: dict[str, Any] = {"rasterized": len(x) > 5000}
    panel.plot(x, abs(lines.healthy), "o", mfc="none", ms=size, mew=0.8, label="baseline", **style)
    panel.plot(x, abs(lines.G), "o", ms=size / 2, label="now", **style)
    if (invalid := np.isnan(lines.healthy)).any():  # its output is tested all the same
        style |= {"transform": panel.get_xaxis_transform(), "clip_on": False, "color": "0.3"}
        panel.plot(x[invalid], 0 * x[invalid], "x", ms=size / 1.5, label="G not valid", **style)
    panel.set_ylabel(f"$|G_{{{n}}}|$")
    known = abs(lines.healthy[abs(lines.healthy) > 0])
    if known.size and known.max() > _LOGARITHMIC * known.min():
        panel.set_yscale("log")
    else:
        panel.set_ylim(0, 1.1 * panel.get_ylim()[1])


def plot_diagnosis(
    title: str,
    together: Sequence[np.ndarray],
    by_order: Mapping[int, LineChanges],
    orders: Sequence[int],
    hz: bool,
) -> "Figure":
    """One column for each order that could be tested, above the change in all orders together.

    `together` holds the frequencies, the scores and the marks of that change.
    """
    omega, score, moved = together
    unit, label = frequency_axis(hz)
    tested = {n: lines for n, lines in by_order.items() if len(lines.omega)}
    rows = -(-len(tested) // _MOST_COLUMNS)
    count = -(-len(tested) // rows) if rows else 1
    figure = optional("matplotlib.pyplot", "plot").figure(
        figsize=(max(7, 1.5 + 2.9 * count), 2.8 + 4.4 * rows), layout="constrained"
    )
    grid = figure.add_gridspec(2 * rows + 1, count)
    whole = figure.add_subplot(grid[-1, :])
    _draw_scores(whole, unit * omega, score, moved)
    whole.set(title="All orders together", xlabel=label)
    highest = np.concatenate([score, *(lines.score for lines in tested.values())]).max()
    whole.set_ylim(0, max(10, 2 * highest))
    for position, (n, lines) in enumerate(tested.items()):
        row, column = divmod(position, count)
        sizes = figure.add_subplot(grid[2 * row, column])
        scores = figure.add_subplot(grid[2 * row + 1, column], sharex=sizes, sharey=whole)
        _draw_sizes(sizes, unit * lines.omega, n, lines)
        _draw_scores(scores, unit * lines.omega, lines.score, lines.moved)
        sizes.set_title(f"Order {n}: {'moved' if n in orders else 'no change found'}")
        sizes.tick_params(labelbottom=False)
        scores.set_xlabel(label)
    entries: dict[str, Any] = {}
    for panel in figure.axes:
        panel.grid(alpha=0.3)
        handles, names = panel.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=2, fontsize="small")
    figure.suptitle(title, parse_math=False)
    return figure
