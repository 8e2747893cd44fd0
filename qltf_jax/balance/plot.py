"""The textbook picture of a response curve."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qltf_jax.balance.family import FREQUENCY, LEVEL
from qltf_jax.core.errors import optional
from qltf_jax.core.plotting import frequency_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARKERS = {"fold": "o", "torus": "D", "flip": "v", "branch": "s"}
_STYLES = {"stable": "-", "unstable": "--", "stability unknown": "-."}


class Drawing(NamedTuple):
    values: np.ndarray  # (points,)
    size: np.ndarray  # (points,) or (points, outputs)
    stable: np.ndarray | None
    breaks: tuple[int, ...]
    events: Sequence[tuple[str, int]]
    series: dict[int, tuple[np.ndarray, np.ndarray]]  # by order, its own values and sizes


def _stretches(drawing: Drawing) -> list[tuple[slice, str]]:
    """Runs of points with one verdict. An event's own verdict is a toss-up, so it has no say."""
    count, stable = len(drawing.values), drawing.stable
    verdicts = np.full(count - 1, "stability unknown")
    if stable is not None:
        at_event = np.isin(np.arange(count - 1), [point for _, point in drawing.events])
        verdicts = np.where(np.where(at_event, stable[1:], stable[:-1]), "stable", "unstable")
    verdicts[np.array(drawing.breaks, int) - 1] = ""
    edges = [0, *(1 + np.flatnonzero(verdicts[1:] != verdicts[:-1])), count - 1]
    return [(slice(a, b + 1), str(verdicts[a])) for a, b in pairwise(edges) if verdicts[a]]


def plot_curve(drawing: Drawing, over: str, label: str, hz: bool, logarithmic: bool) -> "Figure":
    figure, panel = optional("matplotlib.pyplot", "plot").subplots(
        figsize=(7.2, 4.4), layout="constrained"
    )
    unit, name = 1.0, "level (factor on the input)" if over == LEVEL else over
    if over == FREQUENCY:
        unit, name = frequency_axis(hz)
    x, rows = unit * drawing.values, drawing.size.reshape(len(drawing.values), -1).T
    for output, y in enumerate(rows):
        prefix = f"y[{output}], " * (len(rows) > 1)
        for run, verdict in _stretches(drawing):
            panel.plot(x[run], y[run], _STYLES[verdict], color=f"C{output}", label=prefix + verdict)
        for kind, point in drawing.events:
            style = {"color": "black", "markerfacecolor": "white", "zorder": 3}
            panel.plot(x[point], y[point], _MARKERS[kind], label=kind, **style)
    positive = logarithmic and x[0] > 0
    panel.set(xlabel=name, ylabel=label, xscale="log" if positive else "linear")
    if positive and (rows > 0).all():
        panel.set_yscale("log")
    else:
        panel.set_ylim(0, 1.12 * np.nanmax(rows) or 1)
    panel.set_ylim(panel.get_ylim())  # a series that diverges must not set the scale
    for count, (order, (values, size)) in enumerate(drawing.series.items(), len(rows)):
        panel.plot(
            unit * values,
            size,
            color=f"C{count}",
            linewidth=0.9,
            zorder=1,
            label=f"series to order {order}",
        )
    handles, labels = panel.get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))
    panel.legend(once.values(), once.keys(), fontsize="small")
    panel.margins(x=0)
    panel.grid(alpha=0.3)
    return figure
