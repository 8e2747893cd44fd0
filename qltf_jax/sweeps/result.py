"""The answer of `sweep`."""

import os
from typing import Any

import numpy as np

from qltf_jax.spectra.lines import ARRAYS, Lines
from qltf_jax.spectra.orders import ByOrder

FINE, UNSTABLE = 0, 1  # values of `status`; any higher one is a failure


class Sweep(ByOrder):
    """QLTFs at many points, in NumPy: ``r[n].G[*point, line]``, or ``r.value`` if reduced.

    ``r[n].U`` has the axes of the points only if the amplitudes or phases were swept. In a sweep
    of the base frequency, ``r[n].omega`` holds the lines of the input as given, and
    `frequencies` those at each base frequency.

    Attributes
    ----------
    axes : dict
        The swept values by name, in the order of the axes.
    paired : bool
        Whether all of `axes` run along one axis of samples.
    status : int array
        For each point, its position in `reasons`.
    reasons : tuple of str
        0 is fine, 1 an unstable linear part (the numbers are formal), the rest are failures.
    study : dict
        The model and the input, as plain data.
    """

    _children = ("_arrays", "status")
    _arrays: dict[str, np.ndarray]  # G_n, Y_n, U_n and valid_n, or the results of the reduction
    _omega: tuple[np.ndarray, ...]  # by order; empty if reduced
    axes: dict[str, np.ndarray]
    paired: bool
    status: np.ndarray
    reasons: tuple[str, ...]
    study: dict[str, Any]

    @property
    def failed(self) -> np.ndarray:
        """Which points have no result; their values are NaN."""
        return self.status > UNSTABLE

    @property
    def value(self) -> Any:
        """What `reduce` returned at each point: an array, or a dict of them."""
        if self._omega:
            raise ValueError("this sweep was not reduced: its results are r[n].G, r[n].Y, ...")
        return self._arrays["value"] if list(self._arrays) == ["value"] else dict(self._arrays)

    def _lines(self, position: int) -> Lines:
        if not self._omega:
            raise ValueError("this sweep was reduced, so it kept no lines: its result is r.value")
        n = self.orders[position]
        return Lines(n, self._omega[position], *(self._arrays[f"{x}_{n}"] for x in ARRAYS))

    def frequencies(self, order: int) -> np.ndarray:
        """The lines of `order` at each swept base frequency, shape (base frequencies, lines)."""
        if not self.study["swept_base"]:
            raise ValueError(f"the base frequency was not swept: the lines are r[{order}].omega")
        return np.outer(self.axes["base_frequency"] / self.study["swept_base"], self[order].omega)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` with named axes: G_n, Y_n, U_n and valid_n along omega_n."""
        from qltf_jax.sweeps.netcdf import to_xarray

        return to_xarray(self)

    def to_pandas(self) -> Any:
        """A pandas table with one row per point, order, output and line; per point if reduced."""
        from qltf_jax.core.errors import optional
        from qltf_jax.sweeps.netcdf import sweep_columns

        return optional("pandas", "tables").DataFrame(sweep_columns(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file, which `load_sweep` and any netCDF tool read."""
        from qltf_jax.sweeps.netcdf import save_sweep

        save_sweep(self, path)

    def plot(  # type: ignore[override]
        self,
        of: int | str | None = None,
        omega: float | None = None,
        *,
        kind: str = "auto",
        at: dict[str, int] | None = None,
        output: int = 0,
    ) -> Any:
        """Draw a heat map or a family of curves; returns the figure.

        Parameters
        ----------
        of : int or str, optional
            The order whose |G| is drawn, by default the highest; or a name from the reduction.
        omega : float, optional
            The line. By default, every line over one axis, and the peak of the lines over two.
        kind : {"auto", "map", "curves"}
        at : dict, optional
            An index for each axis that is to be held fixed.
        output : int
            Which of several outputs.
        """
        from qltf_jax.sweeps.plot import plot_sweep

        return plot_sweep(self, of, omega, kind, at or {}, output)

    def __repr__(self) -> str:
        axes = ", ".join(f"{name} ({len(values)})" for name, values in self.axes.items())
        held = f"orders {self.orders}" if self._omega else f"reduced to {', '.join(self._arrays)}"
        rows = [f"Sweep of {self.status.size} {'paired ' * self.paired}points over {axes}; {held}"]
        counts = np.bincount(self.status.ravel(), minlength=len(self.reasons))
        rows += [
            f"  {n} points: {why}" for n, why in zip(counts[1:], self.reasons[1:], strict=True) if n
        ]
        return "\n".join(rows)
