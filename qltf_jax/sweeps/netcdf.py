"""A sweep as an xarray dataset, a table and a netCDF file."""

import json
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from qltf_jax.core.errors import optional
from qltf_jax.files.write import atomic
from qltf_jax.spectra.lines import ARRAYS
from qltf_jax.sweeps.result import Sweep

FORMAT, VERSION = "qltf_jax sweep", 1
_RESERVED = re.compile(r"(G|Y|U|valid|omega)_\d+|status|sample|output|.*_(re|im|values|dim\d+)")


def check_names(names: Iterable[str]) -> None:
    """The names of axes and reductions share one namespace with the dataset's own."""
    names = list(names)
    for name in names:
        if _RESERVED.fullmatch(name) or names.count(name) > 1 or "/" in name:
            raise ValueError(f"the name {name!r} clashes with another in the dataset: rename it")


def _own_dims(name: str, count: int) -> list[str]:
    return [f"{name}_dim{i}" for i in range(count)]


def to_xarray(sweep: Sweep) -> Any:
    xarray = optional("xarray", "netcdf")
    check_names([*sweep.axes, *(() if sweep._omega else sweep._arrays)])
    dims = ["sample"] if sweep.paired else list(sweep.axes)
    coords: dict[str, Any] = {}
    for name, values in sweep.axes.items():
        along = "sample" if sweep.paired else name
        plain = values.ndim == 1 and values.dtype.kind != "c"
        coords[name if plain else f"{name}_values"] = (
            [along, *_own_dims(name, values.ndim - 1)],
            values,
        )
    variables: dict[str, Any] = {"status": (dims, sweep.status)}
    for lines in sweep if sweep._omega else ():
        omega = f"omega_{lines.order}"
        coords[omega] = (omega, lines.omega, {"units": "rad/s"})
        for name in ARRAYS:
            values = getattr(lines, name)
            leading = [*dims, "output"][: values.ndim - 1]
            variables[f"{name}_{lines.order}"] = ([*leading, omega], values)
    for name, values in ({} if sweep._omega else sweep._arrays).items():
        variables[name] = ([*dims, *_own_dims(name, values.ndim - len(dims))], values)
    layout = {"axes": list(sweep.axes), "paired": sweep.paired, "orders": sweep.orders}
    layout |= {"reduced": not sweep._omega, "arrays": list(sweep._arrays)}
    described = {"layout": layout, "reasons": sweep.reasons, "study": sweep.study}
    attrs = {"format": FORMAT, "format_version": VERSION}
    return xarray.Dataset(
        variables, coords, attrs | {k: json.dumps(v) for k, v in described.items()}
    )


def sweep_columns(sweep: Sweep) -> dict[str, np.ndarray]:
    """Real columns of one length. An axis of rows or of complex values is given by its index."""
    from qltf_jax.spectra.table import columns

    places = np.indices(sweep.status.shape).reshape(sweep.status.ndim, -1)
    table = {}
    for axis, (name, values) in enumerate(sweep.axes.items()):
        index = places[0 if sweep.paired else axis]
        plain = values.ndim == 1 and values.dtype.kind != "c"
        table[name if plain else f"{name}_index"] = values[index] if plain else index
    table["status"] = sweep.status.ravel()
    if sweep._omega:
        own = columns(_flat(sweep))
        point = own.pop("point")
        if sweep.study["swept_base"]:
            stretch = table["base_frequency"][point] / sweep.study["swept_base"]
            own |= {"omega": own["omega"] * stretch, "hz": own["hz"] * stretch}
    else:
        own, point = _reduced_columns(sweep), np.arange(sweep.status.size)
    if clash := own.keys() & table.keys():
        raise ValueError(f"the name {clash.pop()!r} clashes with a column of the table: rename it")
    return {name: values[point] for name, values in table.items()} | own


def _flat(sweep: Sweep) -> Sweep:
    """The same with a single axis, which numbers the points."""
    rank, count = sweep.status.ndim, sweep.status.size
    arrays = {
        k: x.reshape(count, *x.shape[rank:]) if x.ndim > 1 else x for k, x in sweep._arrays.items()
    }
    return sweep._replace(_arrays=arrays, axes={"point": np.arange(count)})


def _reduced_columns(sweep: Sweep) -> dict[str, np.ndarray]:
    table: dict[str, np.ndarray] = {}
    for name, values in sweep._arrays.items():
        rows = values.reshape(sweep.status.size, -1).T
        for i, column in enumerate(rows):
            label = name if values.ndim == sweep.status.ndim else f"{name}[{i}]"
            parts = {f"{label}_re": column.real, f"{label}_im": column.imag}
            table |= parts if column.dtype.kind == "c" else {label: column}
    return table


def require_netcdf() -> Any:
    """xarray, once everything that it needs for a file is known to be there."""
    for module in ("h5py", "h5netcdf"):
        optional(module, "netcdf")
    return optional("xarray", "netcdf")


def save_sweep(sweep: Sweep, path: str | os.PathLike[str]) -> None:
    """netCDF has no complex numbers, so each becomes a pair NAME_re, NAME_im."""
    require_netcdf()
    data = to_xarray(sweep)
    for name, variable in list(data.variables.items()):
        if variable.dtype.kind == "c":
            data = data.drop_vars(name).assign(
                {f"{name}_re": variable.real, f"{name}_im": variable.imag}
            )
    with atomic(path) as temporary:
        data.to_netcdf(temporary, engine="h5netcdf")


def load_sweep(path: str | os.PathLike[str]) -> Sweep:
    """Read a sweep that `sweep(path=...)` or its `save` wrote."""
    xarray, path = require_netcdf(), Path(path).expanduser()
    path.stat()  # a missing file is reported as one
    try:
        data = xarray.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(f"{path} is not a netCDF file, or it is damaged: {error}") from None
    if data.attrs.get("format") != FORMAT:
        raise ValueError(f"{path} is a netCDF file, but not a sweep of qltf_jax")
    if data.attrs.get("format_version") != VERSION:
        raise ValueError(
            f"{path} has format version {data.attrs.get('format_version')}, and this release "
            f"reads version {VERSION}: upgrade qltf_jax"
        )
    try:
        return _from_dataset(data)
    except (KeyError, ValueError, TypeError) as error:
        raise ValueError(f"{path} is damaged or was edited: it lacks {error}") from None


def _from_dataset(data: Any) -> Sweep:
    layout, reasons, study = (json.loads(data.attrs[key]) for key in ("layout", "reasons", "study"))
    dims = ["sample"] if layout["paired"] else layout["axes"]

    def array(name: str) -> np.ndarray:
        if f"{name}_re" in data.variables:
            return array(f"{name}_re") + 1j * array(f"{name}_im")
        return data[name].transpose(*dims, "output", ..., missing_dims="ignore").values

    return Sweep(
        _arrays={name: array(name) for name in layout["arrays"]},
        _omega=() if layout["reduced"] else tuple(array(f"omega_{n}") for n in layout["orders"]),
        orders=tuple(layout["orders"]),
        axes={x: array(x if x in data.variables else f"{x}_values") for x in layout["axes"]},
        paired=layout["paired"],
        status=array("status"),
        reasons=tuple(reasons),
        study=study,
    )
