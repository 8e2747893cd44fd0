"""`plot_gfrf`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.errors import optional
from qltf_jax.core.plotting import frequency_axis, on_host, phase_degrees
from qltf_jax.core.types import Numbers
from qltf_jax.systems.base import System
from qltf_jax.volterra.gfrf import gfrf

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RANGE_DB = 120  # shown below the peak; a zero of H_2 would stretch the axis without end


def _axis(name: str, omega: Numbers) -> np.ndarray:
    values = checks.fixed(name, omega)
    if values.ndim != 1 or len(values) < 2 or (np.diff(values) <= 0).any():
        raise ValueError(f"{name} must be a row of two or more ascending frequencies, in rad/s")
    return values


def _one_output(values: np.ndarray, output: int | None) -> np.ndarray:
    values = values.reshape(*values.shape[:2], -1)
    count = values.shape[-1]
    if output is None and count == 1:
        return values[..., 0]
    if output is None or checks.whole("output", output, 0) >= count:
        raise ValueError(f"choose one of the system's outputs with output=0 to {count - 1}")
    return values[..., output]


def plot_gfrf(
    system: System,
    omega: Numbers,
    omega2: Numbers | None = None,
    *,
    hz: bool = False,
    output: int | None = None,
    inputs: Sequence[int] | None = None,
) -> "Figure":
    """Draw the symmetric H_2: its magnitude as a surface, and its phase as a map.

    Parameters
    ----------
    system : System
    omega, omega2 : (points,) arrays
        The first and the second frequency, ascending, in rad/s; by default the same.
    hz : bool
        Whether the axes show Hz. `omega` stays in rad/s.
    output : int, optional
        Which output, if there are several.
    inputs : (int, int), optional
        The input of each frequency, if there are several.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = qj.plot_gfrf(qj.Duffing(10, 0.1, 1e3, 5e5), np.linspace(-20, 20, 21))
    """
    first = _axis("omega", omega)
    second = first if omega2 is None else _axis("omega2", omega2)
    H = _one_output(on_host(gfrf(system, first, second[:, None], inputs=inputs)), output)
    if not H.any():
        raise ValueError("H_2 is zero at all of these frequencies, so there is no surface to draw")
    size = np.abs(H)
    decibels = 20 * np.log10(np.maximum(size, size.max() * 10 ** (-_RANGE_DB / 20)))
    (unit, xlabel), (_, ylabel) = frequency_axis(hz, "_1"), frequency_axis(hz, "_2")
    x, y = np.meshgrid(unit * first, unit * second)

    figure = optional("matplotlib.pyplot", "plot").figure(figsize=(11.5, 4.8), layout="constrained")
    surface = figure.add_subplot(1, 2, 1, projection="3d")
    surface.plot_surface(x, y, decibels, cmap="viridis", rcount=150, ccount=150, antialiased=False)
    surface.set_title("Magnitude of $H_2$")
    surface.set_xlabel(xlabel, labelpad=10)
    surface.set_ylabel(ylabel, labelpad=10)
    surface.locator_params(nbins=5)
    surface.set_zlabel("$|H_2|$ (dB)", labelpad=12)
    surface.tick_params(axis="z", pad=6)
    surface.view_init(elev=35, azim=-60)
    surface.set_box_aspect(None, zoom=0.92)
    phase = figure.add_subplot(1, 2, 2)
    colours = {"cmap": "twilight", "vmin": -180, "vmax": 180, "rasterized": True}
    mesh = phase.pcolormesh(x, y, phase_degrees(H), **colours)
    phase.set(title="Phase of $H_2$", xlabel=xlabel, ylabel=ylabel, box_aspect=1)
    figure.colorbar(mesh, label="phase (deg)", ticks=range(-180, 181, 90))
    return figure
