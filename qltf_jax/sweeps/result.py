"""The answer of `sweep`."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

from qltf_jax.core.errors import optional
from qltf_jax.sweeps.data import UNSTABLE_SOLUTION, SweepData
from qltf_jax.sweeps.dataset import save_sweep, to_xarray
from qltf_jax.sweeps.plot import plot_sweep
from qltf_jax.sweeps.table import sweep_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from xarray import Dataset


class Sweep(SweepData):
    """Results at many points, in NumPy: ``r[n].G[*point, line]``, or ``r.value`` if reduced.

    `spectrum`, `harmonic_distortion` and `intermodulation` have the axes of the points too.
    ``r[n].U`` has them only if amplitudes, phases or single tones were swept. Where frequencies
    are swept, the lines keep the names that the input as given gives them, and `frequencies` says
    where they are.

    Attributes
    ----------
    axes : dict
        The swept values by name, in the order of the axes.
    paired : bool
        Whether all of `axes` run along one axis of samples.
    status : int array
        For each point, its position in `reasons`.
    reasons : tuple of str
        0 is fine, and the others are why a point is among the `failed`. Its values are NaN,
        unless they are only unstable or not accurate enough.
    study : dict
        The model, the input and the settings, as plain data.

    Examples
    --------
    >>> tones = qj.Multitone([2.5, 7.5], [0.001, 0.003])
    >>> r = qj.sweep(qj.Duffing(10, 0.1, 1e3, 5e5), tones, 3, {"zeta": [0.1, 0.2]})
    >>> r
    Sweep of 2 points over zeta (2); orders (1, 2, 3)
    >>> r.failed.tolist()
    [False, False]
    """

    def to_xarray(self) -> "Dataset":
        """The results with named axes.

        Returns
        -------
        xarray.Dataset
            G_n, Y_n, U_n, valid_n and error_n along omega_n; or what `reduce` returned; or for a
            sweep without orders, the spectrum along omega.
        """
        return to_xarray(self)

    def to_pandas(self) -> "DataFrame":
        """The results as a table.

        Returns
        -------
        pandas.DataFrame
            One row per point, order, output and line; per point if reduced.
        """
        return optional("pandas", "tables").DataFrame(sweep_columns(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file, which `load_sweep` and any netCDF tool read."""
        save_sweep(self, path)

    def plot(  # type: ignore[override]
        self,
        of: int | tuple[int, ...] | str | None = None,
        omega: float | None = None,
        *,
        kind: Literal["auto", "map", "curves"] = "auto",
        at: Mapping[str, int] | None = None,
        output: int | None = 0,
        hz: bool = False,
    ) -> "Figure":
        """Draw a heat map or a family of curves, without the points that failed.

        Parameters
        ----------
        of : int, tuple or str, optional
            The order or part whose |G| is drawn, by default the highest; "spectrum", "thd",
            "im2" or "im3"; or a name from the reduction.
        omega : float, optional
            The line. By default, every line over one axis, and the peak of the lines over two.
        kind : {"auto", "map", "curves"}
            By default a map, if there are two axes of at least 8 values.
        at : dict, optional
            An index for each axis that is to be held fixed.
        output : int or None
            Which of several outputs; None draws a curve for each.
        hz : bool
            Whether to show frequencies in Hz. `omega` is in rad/s all the same.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_sweep(self, of, omega, kind, dict(at or {}), output, bool(hz))

    def __repr__(self) -> str:
        axes = ", ".join(f"{name} ({len(values)})" for name, values in self.axes.items())
        held = f"orders {self.orders}" if self.orders else "the spectrum"
        held = f"reduced to {', '.join(self._arrays)}" if self._reduced else held
        rows = [f"Sweep of {self.status.size} {'paired ' * self.paired}points over {axes}; {held}"]
        if self.study.get("order", 0) is None and UNSTABLE_SOLUTION not in self.reasons:
            rows.append("  the stability of the solutions is not known")
        return "\n".join(rows + [f"  {n} points: {why}" for n, why in self._counts()])
