"""A sweep as a table in long format."""

import numpy as np

from qltf_jax.spectra.table import columns
from qltf_jax.sweeps.data import SweepData

Columns = dict[str, np.ndarray]


def sweep_columns(sweep: SweepData) -> Columns:
    """Real columns of one length. An axis of rows or of complex values is given by its index."""
    places = np.indices(sweep.status.shape).reshape(sweep.status.ndim, -1)
    table = {}
    for axis, (name, values) in enumerate(sweep.axes.items()):
        index = places[0 if sweep.paired else axis]
        plain = values.ndim == 1 and values.dtype.kind != "c"
        table[name if plain else f"{name}_index"] = values[index] if plain else index
    table["status"] = sweep.status.ravel()
    if sweep._reduced:
        own = _of_reduction(sweep)
    else:
        own = _of_orders(sweep, table) if sweep.orders else _of_spectrum(sweep, table)
    point = own.pop("#point")
    if clash := own.keys() & table.keys():
        raise ValueError(f"the name {clash.pop()!r} clashes with a column of the table: rename it")
    return {name: values[point] for name, values in table.items()} | own


def _of_orders(sweep: SweepData, axes: Columns) -> Columns:
    rank, count = sweep.status.ndim, sweep.status.size
    arrays = {
        k: x.reshape(count, *x.shape[rank:]) if x.ndim > 1 else x for k, x in sweep._arrays.items()
    }
    flat = sweep._replace(_arrays=arrays, axes={"#point": np.arange(count)})
    own, parts = columns(flat), []
    for lines, multiples in zip(flat, sweep._multiples, strict=True):
        omega = sweep._frequencies(lines.omega, multiples, axes)
        parts.append(_spread(omega, lines.G.shape))
    omega = np.concatenate(parts)
    return own | {"omega": omega, "hz": omega / (2 * np.pi)}


def _spread(omega: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Frequencies by line, or by point and line, for every entry of (points, ..., lines)."""
    return np.broadcast_to(omega.reshape(-1, *[1] * (len(shape) - 2), shape[-1]), shape).ravel()


def _of_spectrum(sweep: SweepData, axes: Columns) -> Columns:
    spectrum = sweep._sum()
    values = spectrum.amplitude.reshape(-1, *spectrum.amplitude.shape[sweep.status.ndim :])
    index = np.indices(values.shape).reshape(values.ndim, -1)
    omega = _spread(sweep._frequencies(spectrum.omega, spectrum._multiples, axes), values.shape)
    table = {"#point": index[0]} | ({"output": index[1]} if values.ndim > 2 else {})
    table |= {"omega": omega, "hz": omega / (2 * np.pi)}
    values = values.ravel()
    parts = {"re": values.real, "im": values.imag, "abs": np.abs(values)}
    parts["phase_deg"] = np.angle(values + 0j, deg=True)
    table |= {f"amplitude_{part}": column for part, column in parts.items()}
    return table | {"error": np.repeat(spectrum.error, len(spectrum.omega))}


def _of_reduction(sweep: SweepData) -> Columns:
    table = {"#point": np.arange(sweep.status.size)}
    for name, values in sweep._arrays.items():
        rows = values.reshape(sweep.status.size, -1).T
        for i, column in enumerate(rows):
            label = name if values.ndim == sweep.status.ndim else f"{name}[{i}]"
            parts = {f"{label}_re": column.real, f"{label}_im": column.imag}
            table |= parts if column.dtype.kind == "c" else {label: column}
    return table
