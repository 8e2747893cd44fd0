"""`load_sweep`, for every version of the format."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from qltf_jax.sweeps.data import Later, label
from qltf_jax.sweeps.dataset import FORMAT, VERSION, require_netcdf
from qltf_jax.sweeps.result import Sweep
from qltf_jax.sweeps.spectrum import SPECTRUM, SweptSpectrum


def promised_error(valid: np.ndarray) -> np.ndarray:
    """Version 1 stored no errors. What it promised of a valid line stands in for them."""
    return np.where(valid, 1e-8, np.inf)


def load_sweep(path: str | os.PathLike[str]) -> Sweep:
    """Read a sweep that `sweep(path=...)` or its `save` wrote.

    Returns
    -------
    Sweep

    Examples
    --------
    >>> tones = qj.Multitone([2.5, 7.5], [0.001, 0.003])
    >>> qj.sweep(qj.Duffing(10, 0.1, 1e3, 5e5), tones, 3, {"zeta": [0.1, 0.2]}).save("study.nc")
    >>> qj.load_sweep("study.nc")[3].G.shape
    (2, 5)
    """
    xarray, path = require_netcdf(), Path(path).expanduser()
    path.stat()  # a missing file is reported as one
    try:
        data = xarray.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(f"{path} is not a netCDF file, or it is damaged: {error}") from None
    if data.attrs.get("format") != FORMAT:
        raise ValueError(f"{path} is a netCDF file, but not a sweep of qltf_jax")
    if data.attrs.get("format_version") not in (1, VERSION):
        raise ValueError(
            f"{path} has format version {data.attrs.get('format_version')}, and this release "
            f"reads versions 1 to {VERSION}: upgrade qltf_jax"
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

    arrays, reduced = {name: array(name) for name in layout["arrays"]}, layout["reduced"]
    for n in () if reduced or data.attrs["format_version"] > 1 else layout["orders"]:
        arrays[f"error_{n}"] = promised_error(arrays[f"valid_{n}"])
    spectrum = SweptSpectrum._restore(layout[SPECTRUM], array) if SPECTRUM in layout else None
    keys = tuple(x if isinstance(x, int) else tuple(x) for x in layout["orders"])
    return Sweep(
        _arrays=arrays,
        _omega=() if reduced else tuple(array(f"omega_{label(key)}") for key in keys),
        _multiples=tuple(x and np.array(x) for x in layout.get("multiples", [None] * len(keys))),
        _reduced=reduced,
        _sum=Later(None, spectrum),
        _notes=tuple(json.loads(data.attrs.get("warnings", "[]"))),
        _keys=keys,
        axes={x: array(x if x in data.variables else f"{x}_values") for x in layout["axes"]},
        paired=layout["paired"],
        status=array("status"),
        reasons=tuple(reasons),
        study=study,
    )
