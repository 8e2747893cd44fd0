"""Measured harmonics: stems for a tone, curves and the THD for a sweep."""

from typing import TYPE_CHECKING

import numpy as np

from qltf_jax.core.errors import optional
from qltf_jax.core.plotting import frequency_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DEPTH = 1e-8  # how far below the largest harmonic the axis may reach


def plot_harmonics(
    omega: np.ndarray,
    amplitude: np.ndarray,
    stderr: np.ndarray,
    valid: np.ndarray,
    thd: np.ndarray,
    hz: bool,
) -> "Figure":
    """One column for each channel of (count, channels, points); `thd` is (channels, points)."""
    swept, channels = len(omega) > 1, len(thd)
    figure, panels = optional("matplotlib.pyplot", "plot").subplots(
        1 + swept, channels, figsize=(1.5 + 5 * channels, 3.6 + 2.4 * swept), sharex=True,
        squeeze=False, layout="constrained", height_ratios=[2, 1][: 1 + swept],
    )  # fmt: skip
    unit, label = frequency_axis(hz)
    for channel, column in enumerate(panels.T):
        size, error = np.abs(amplitude[:, channel]), stderr[:, channel]
        title = [f"output {channel}"] * (channels > 1)
        if swept:
            _curves(column[0], unit * omega, size, error, valid[:, channel])
            _distortion(column[1], unit * omega, 100 * thd[channel])
            column[1].set(xlabel=f"the drive's {label}", ylabel="THD (%)")
        else:
            _stems(column[0], size[:, 0], error[:, 0], valid[:, channel, 0])
            column[0].set_xlabel(f"harmonic of {unit * omega[0]:.6g} {'Hz' if hz else 'rad/s'}")
            title += [f"THD {100 * thd[channel, 0]:.3g}%"] * bool(np.isfinite(thd[channel, 0]))
        top = np.nanmax(size)
        bottom = max(np.nanquantile(np.maximum(size, error), 0.02) / 10, _DEPTH * top)
        column[0].set(
            yscale="log", ylim=(bottom, 3 * top), ylabel="amplitude", title=", ".join(title)
        )
        column[0].legend(fontsize="small", ncols=1 + len(size) // 4)
        for panel in column:
            panel.grid(alpha=0.3)
    return figure


def _curves(
    panel: "Axes", x: np.ndarray, size: np.ndarray, error: np.ndarray, valid: np.ndarray
) -> None:
    for k, (y, spread, sound) in enumerate(zip(size, error, valid, strict=True)):
        colour = f"C{k}"
        panel.plot(x, np.where(sound, y, np.nan), color=colour, linewidth=1.3, label=f"k = {k + 1}")
        panel.plot(x, y, ":", color=colour, linewidth=1)
        panel.fill_between(x, y - spread, y + spread, color=colour, alpha=0.2, linewidth=0)
    if (~valid & np.isfinite(size)).any():
        panel.plot([], [], ":", color="grey", label="not valid")


def _distortion(panel: "Axes", x: np.ndarray, percent: np.ndarray) -> None:
    """An axis that fitted itself to a steady THD would show nothing but its noise."""
    panel.semilogx(x, percent, color="black", linewidth=1.3)
    known = percent[percent > 0]
    if known.size and known.max() > 10 * known.min():
        panel.set_yscale("log")
    elif known.size:
        panel.set_ylim(0, 1.2 * known.max())


def _stems(panel: "Axes", size: np.ndarray, error: np.ndarray, valid: np.ndarray) -> None:
    k = np.arange(1, len(size) + 1)
    panel.vlines(k, 0, size, color="C0", linewidth=1.2)
    for chosen, face, name in (
        (valid, "C0", "measured"),
        (~valid & np.isfinite(size), "white", "not valid"),
    ):
        if chosen.any():
            panel.errorbar(
                k[chosen],
                size[chosen],
                error[chosen],
                fmt="o",
                color="C0",
                mfc=face,
                capsize=4,
                label=name,
            )
    panel.plot(k, error, "_", color="grey", markersize=18, label="standard error")
    panel.set(xticks=k[:: 1 + len(k) // 16], xlim=(0.5, len(k) + 0.5))
