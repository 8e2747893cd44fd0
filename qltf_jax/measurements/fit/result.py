"""What a fit returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np
from jaxtyping import Float, Inexact

from qltf_jax.measurements.fit.plot import plot_fit
from qltf_jax.measurements.fit.qltfs import QLTFTarget
from qltf_jax.measurements.fit.targets import Target
from qltf_jax.systems.base import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Method = Literal["series", "harmonic_balance", "simulation", "qltf"]
_MOST_ROWS = 30


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """Fitted parameters, and how well they are known.

    Attributes
    ----------
    system
        The system with the fitted values.
    params, stderr : dict
        The fitted values and their standard errors, by name. An error is infinite for a
        parameter that the data cannot determine.
    covariance : (parameters, parameters) array
        In the order of `params`, with array parameters flattened.
    converged : bool
    steps : int
        The steps tried at the full order or length.
    predicted, residuals : arrays
        The model's output, and the data minus it. For records their shape is that of `y`, with
        the periods averaged; for QLTFs they hold the valid lines of all orders in turn.
    rms : float or (outputs,) array
        Of the residuals that were fitted.
    offset : float or (outputs,) array
        The constant added to the output; zero unless it was fitted.
    warnings : tuple of str
        Everything that the fit warned of.
    method : {"series", "harmonic_balance", "simulation", "qltf"}
        What gave the model's output.

    Examples
    --------
    >>> u = np.random.default_rng(0).standard_normal(32)
    >>> f = qj.fit(qj.Kernels([np.zeros(2)], dt=1), u, 2 * u - np.roll(u, 1), 1)
    >>> f.converged, f.system.params["h1"].round(6).tolist()
    (True, [2.0, -1.0])
    """

    system: System
    params: dict[str, float | Float[np.ndarray, "..."]]
    stderr: dict[str, float | Float[np.ndarray, "..."]]
    covariance: Float[np.ndarray, "parameters parameters"]
    converged: bool
    steps: int
    predicted: Inexact[np.ndarray, "... samples"]
    residuals: Inexact[np.ndarray, "... samples"]
    rms: float | Float[np.ndarray, " outputs"]
    offset: float | Float[np.ndarray, " outputs"]
    warnings: tuple[str, ...]
    method: Method
    _target: Target
    _rows: list[tuple[str, float, float, float, bool]] = field(repr=False)

    def plot(self) -> "Figure":
        """Draw the data, the model and the residuals.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_fit(repr(self).partition("\n")[0], self._target, self.predicted, self.residuals)

    def __repr__(self) -> str:
        target = self._target
        if isinstance(target, QLTFTarget):
            data = f"{len(target.omega)} lines of orders 1 to {target.levels[-1]}"
        else:
            data = f"{len(target.data)} record(s) of {target.data.shape[-1]} samples"
        data += ", by harmonic balance" * (self.method == "harmonic_balance")
        verdict = "converged" if self.converged else "NOT converged"
        width = max(9, *(len(row[0]) for row in self._rows))
        lines = [
            f"Fit of {type(self.system).__name__} to {data}: {verdict}",
            f"{'parameter':<{width}} {'value':>14} {'stderr':>10} {'start':>12}",
        ]
        for label, value, error, start, on_bound in self._rows[:_MOST_ROWS]:
            note = "  on its bound" * on_bound
            lines.append(f"{label:<{width}} {value:14.7g} {error:10.2g} {start:12.6g}{note}")
        if len(self._rows) > _MOST_ROWS:
            lines.append(f"... and {len(self._rows) - _MOST_ROWS} more")
        for name, values in (("output offset", self.offset), ("RMS residual", self.rms)):
            if np.any(values) or values is self.rms:
                lines.append(f"{name} " + ", ".join(f"{x:.4g}" for x in np.ravel(values)))
        return "\n".join(lines + [f"warning: {message}" for message in self.warnings])
