"""A sweep as an xarray dataset, and that as a netCDF file."""

import json
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from types import ModuleType
from typing import Any

import numpy as np

from qltf_jax.core.errors import optional
from qltf_jax.files.write import atomic
from qltf_jax.sweeps.data import LINE_ARRAYS, SweepData, label
from qltf_jax.sweeps.spectrum import SPECTRUM, SweptSpectrum

FORMAT, VERSION = "qltf_jax sweep", 2
_RESERVED = re.compile(r"(G|Y|U|valid|omega)_\d+|status|sample|output|.*_(re|im|values|dim\d+)")


def _clash(name: str) -> ValueError:
    return ValueError(f"the name {name!r} clashes with another in the dataset: rename it")


def check_names(names: Iterable[str]) -> None:
    """The names of axes and reductions share one namespace with the dataset's own."""
    names = list(names)
    for name in names:
        if _RESERVED.fullmatch(name) or names.count(name) > 1 or "/" in name:
            raise _clash(name)


def _own_dims(name: str, count: int) -> list[str]:
    return [f"{name}_dim{i}" for i in range(count)]


def to_xarray(sweep: SweepData, spectrum: SweptSpectrum | None = None) -> Any:
    check_names([*sweep.axes, *(sweep._arrays if sweep._reduced else ())])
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
    layout = {"axes": list(sweep.axes), "paired": sweep.paired, "orders": sweep._keys}
    layout |= {"reduced": sweep._reduced, "arrays": list(sweep._arrays)}
    layout["multiples"] = [np.asarray(rows).tolist() for rows in sweep._multiples]
    for lines in () if sweep._reduced else sweep:
        key = label(lines.degrees or lines.order)
        omega = f"omega_{key}"
        coords[omega] = (omega, lines.omega, {"units": "rad/s"})
        for name in LINE_ARRAYS:
            values = getattr(lines, name)
            leading = [*dims, "output"][: values.ndim - 1]
            variables[f"{name}_{key}"] = ([*leading, omega], values)
    for name, values in (sweep._arrays if sweep._reduced else {}).items():
        variables[name] = ([*dims, *_own_dims(name, values.ndim - len(dims))], values)
    if spectrum := spectrum or (None if sweep.orders else sweep._sum.found):
        omega, layout[SPECTRUM] = f"{SPECTRUM}_omega", spectrum._facts()
        coords[omega] = (omega, spectrum.omega, {"units": "rad/s"})
        leading = [*dims, "output"][: spectrum.amplitude.ndim - 1]
        for name, values in spectrum._arrays().items():
            own = {SPECTRUM: [*leading, omega], f"{SPECTRUM}_levels": [*dims, f"{SPECTRUM}_tone"]}
            variables[name] = (own.get(name, leading[: values.ndim]), values)
    if shared := variables.keys() & sweep.axes.keys():
        raise _clash(shared.pop())
    described = {"layout": layout, "reasons": sweep.reasons, "study": sweep.study}
    attrs = {k: json.dumps(v) for k, v in (described | {"warnings": sweep._notes}).items()}
    version = {"format": FORMAT, "format_version": VERSION}
    return optional("xarray", "netcdf").Dataset(variables, coords, version | attrs)


def require_netcdf() -> ModuleType:
    """xarray, once everything that it needs for a file is known to be there."""
    for module in ("h5py", "h5netcdf"):
        optional(module, "netcdf")
    return optional("xarray", "netcdf")


def save_sweep(sweep: SweepData, path: str | os.PathLike[str]) -> None:
    """netCDF has no complex numbers, so each becomes a pair NAME_re, NAME_im."""
    require_netcdf()
    if sweep.study.get("keeps_all"):  # else the spectrum could be far larger than what was kept
        with suppress(ValueError):  # the lines are stored even if they have no sum
            sweep._sum()
    data = to_xarray(sweep, sweep._sum.found)
    for name, variable in list(data.variables.items()):
        if variable.dtype.kind == "c":
            data = data.drop_vars(name).assign(
                {f"{name}_re": variable.real, f"{name}_im": variable.imag}
            )
    with atomic(path) as temporary:
        data.to_netcdf(temporary, engine="h5netcdf")
