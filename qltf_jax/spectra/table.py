"""A result as a table in long format: one row per order, output and line."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from qltf_jax.core.errors import optional
from qltf_jax.core.plotting import on_host
from qltf_jax.spectra.lines import Lines

if TYPE_CHECKING:
    from pandas import DataFrame


def leading_axes(result: Iterable[Lines], shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """The name and the values of each axis of `shape`, which is that of G without its lines.

    A sweep names its axes. Of the others, the last counts the outputs.
    """
    axes = {name: np.asarray(values) for name, values in getattr(result, "axes", {}).items()}
    for axis in range(len(axes), len(shape)):
        axes["output" if axis == len(shape) - 1 else f"axis_{axis}"] = np.arange(shape[axis])
    return axes


def _one_order(result: Iterable[Lines], lines: Lines) -> dict[str, np.ndarray]:
    shape = lines.G.shape
    table: dict[str, Any] = {"order": lines.order}
    table |= {f"degree_{i}": degree for i, degree in enumerate(lines.degrees or ())}
    for axis, (name, values) in enumerate(leading_axes(result, shape[:-1]).items()):
        table[name] = values.reshape(-1, *[1] * (len(shape) - axis - 1))
    table |= {"omega": lines.omega, "hz": lines.hz, "G_re": lines.G.real, "G_im": lines.G.imag}
    table |= {"G_abs": np.abs(lines.G), "G_phase_deg": np.angle(lines.G, deg=True)}
    # U has no axis for the outputs, but it has those of a sweep or a batch, which come first.
    U = lines.U.reshape(*lines.U.shape[:-1], *[1] * (len(shape) - lines.U.ndim), -1)
    table |= {"Y_re": lines.Y.real, "Y_im": lines.Y.imag, "U_re": U.real, "U_im": U.imag}
    table["valid"] = lines.valid
    for name in ("stderr", "error", "bias"):
        if getattr(lines, name, None) is not None:
            table[name] = getattr(lines, name)
    return {name: np.broadcast_to(values, shape).ravel() for name, values in table.items()}


def columns(result: Iterable[Lines]) -> dict[str, np.ndarray]:
    """The table's columns, all real and of one length.

    They are ``order``, ``degree_0``, ... for several inputs, ``output`` if there are several,
    ``omega``, ``hz``, ``G_re``, ``G_im``, ``G_abs``, ``G_phase_deg``, ``Y_re``, ``Y_im``, ``U_re``,
    ``U_im`` and ``valid``; then ``error``, or for an estimate ``stderr`` and ``bias``.
    """
    orders = [_one_order(result, on_host(lines)) for lines in result]
    return {name: np.concatenate([order[name] for order in orders]) for name in orders[0]}


def to_pandas(result: Iterable[Lines]) -> "DataFrame":
    """The `columns` as a `pandas.DataFrame`."""
    return optional("pandas", "tables").DataFrame(columns(result))
