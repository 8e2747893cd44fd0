"""A fit: the data, the model, and what is left."""

from typing import TYPE_CHECKING, Any

import numpy as np

from qltf_jax.core.errors import optional
from qltf_jax.measurements.fit.qltfs import QLTFTarget
from qltf_jax.measurements.fit.targets import Target

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAMPLES_SHOWN = 300
_MOST_ROWS = 4
_DATA, _MODEL, _RESIDUAL = "0.65", "C0", "C3"


def _draw_records(
    panels: Any, model: np.ndarray, residual: np.ndarray, target: Target, name: str
) -> None:
    """One output, shape (experiments, samples): its largest stretch, and its mean spectrum."""
    (wave, spectrum), dt, skip = panels, target.dt, target.skip
    model, residual = model[:, skip:], residual[:, skip:]
    data, count = model + residual, model.shape[-1]
    record, peak = np.unravel_index(np.abs(data - data.mean()).argmax(), data.shape)
    first = max(0, min(peak - _SAMPLES_SHOWN // 2, count - _SAMPLES_SHOWN))
    shown = np.arange(first, min(first + _SAMPLES_SHOWN, count))
    hz, largest = np.fft.rfftfreq(count, dt)[1:], 0.0
    dots = {"linestyle": "none", "marker": ".", "rasterized": len(hz) > 2000}
    for values, color, label, width in (
        (data, _DATA, "data", 2.5),
        (model, _MODEL, "model", 1),
        (residual, _RESIDUAL, "residual", 1),
    ):
        wave.plot(dt * (skip + shown), values[record, shown], color=color, lw=width, label=label)
        size = 2 * np.sqrt(np.square(np.abs(np.fft.rfft(values, norm="forward"))).mean(0))[1:]
        spectrum.semilogy(hz, size, color=color, ms=width * (1.5 if len(hz) > 300 else 4), **dots)
        largest = max(largest, size.max())
    floor = max(np.quantile(size, 0.02) / 10, 1e-12 * largest)
    wave.set(xlabel=f"$t$ (s) in record {record}", ylabel=name)
    spectrum.set(xlabel="$f$ (Hz)", ylabel=f"amplitude of {name}", ylim=(floor, 3 * largest))


def _draw_order(
    panel: Any, model: np.ndarray, residual: np.ndarray, hz: np.ndarray, n: int
) -> None:
    """One order, shape (outputs, lines)."""
    size = 7 if len(hz) <= 60 else 3
    for values, color, label, marker in (
        (model + residual, _DATA, "data", "o"),
        (model, _MODEL, "model", "+"),
        (residual, _RESIDUAL, "residual", "."),
    ):
        x = np.broadcast_to(hz, values.shape).ravel()
        panel.plot(x, np.abs(values).ravel(), marker, color=color, ms=size, label=label)
    if (model + residual).any():
        panel.set_yscale("log", nonpositive="mask")
    panel.set(xlabel="$f$ (Hz)", ylabel=f"$|G_{{{n}}}|$")


def plot_fit(title: str, target: Target, predicted: np.ndarray, residuals: np.ndarray) -> "Figure":
    """For records, time and spectrum for each of the first outputs; for QLTFs, each order."""
    pyplot = optional("matplotlib.pyplot", "plot")
    experiments, outputs, _ = target.data.shape
    model, residual = (x.reshape(experiments, outputs, -1) for x in (predicted, residuals))
    if isinstance(target, QLTFTarget):
        orders = np.unique(target.orders)
        rows = -(-len(orders) // 3)
        columns = -(-len(orders) // rows)
        figure = pyplot.figure(figsize=(1.5 + 3.3 * columns, 0.8 + 3 * rows), layout="constrained")
        for place, n in enumerate(orders, 1):
            panel, mine = figure.add_subplot(rows, columns, place), target.orders == n
            hz = target.omega[mine] / (2 * np.pi)
            _draw_order(panel, model[0][:, mine], residual[0][:, mine], hz, n)
    else:
        rows = min(outputs, _MOST_ROWS)
        title += f" (the first {rows} of {outputs} outputs)" * (rows < outputs)
        figure, panels = pyplot.subplots(
            rows, 2, squeeze=False, figsize=(11, 1 + 3 * rows), layout="constrained"
        )
        for i in range(rows):
            _draw_records(
                panels[i], model[:, i], residual[:, i], target, f"y[{i}]" if rows > 1 else "y"
            )
    for panel in figure.axes:
        panel.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle(title)
    return figure
