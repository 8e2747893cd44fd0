"""A baseline on disk: an NPZ archive of plain arrays, described in docs/fault-detection.md."""

import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from qltf_jax.files.records.contents import check_size
from qltf_jax.files.write import atomic
from qltf_jax.measurements.estimate.estimate import HIGHEST_ORDER
from qltf_jax.measurements.estimate.separation import Outputs, Separation
from qltf_jax.measurements.estimate.waveform import Placement, Waveform

_FORMAT = "qltf_jax baseline"
_VERSION = 1
# Each array's kind of number, and its axes: (e)xperiments, input (l)ines, all (b)ins, (o)ptional.
_ARRAYS = {
    "dt": ("f", ""),
    "order": ("i", ""),
    "samples": ("i", ""),
    "periods": ("i", ""),
    "discrete": ("b", ""),
    "tolerance": ("f", ""),
    "turns": ("i", ""),
    "bias": ("f", ""),
    "offset": ("f", "o"),
    "bins": ("i", "l"),
    "U": ("c", "l"),
    "U_variance": ("f", ""),
    "levels": ("c", "e"),
    "delays": ("f", "e"),
    "input_variance": ("f", "e"),
    "Y": ("c", "eb"),
    "Y_variance": ("f", "eb"),
}


def write_baseline(path: str | os.PathLike[str], parts: Separation) -> None:
    """Write all that the QLTFs and their covariance follow from."""
    waveform, outputs = parts.waveform, parts.outputs
    arrays: dict[str, Any] = {
        "format": _FORMAT,
        "version": _VERSION,
        "dt": parts.dt,
        "order": parts.order,
        "samples": waveform.samples,
        "periods": outputs.periods,
        "discrete": waveform.discrete,
        "tolerance": waveform.tolerance,
        "turns": waveform.turns,
        "bias": waveform.bias,
        "offset": [] if parts.offset is None else [parts.offset],
        "bins": waveform.bins,
        "U": waveform.U,
        "U_variance": waveform.variance,
        "levels": outputs.placement.level,
        "delays": outputs.placement.delay,
        "input_variance": outputs.placement.noise,
        "Y": outputs.Y,
        "Y_variance": outputs.variance,
    }
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def read_baseline(path: str | os.PathLike[str]) -> Separation:
    """Read a baseline; a damaged, foreign or newer file is a ValueError that says which."""
    file = Path(path).expanduser()
    try:
        arrays = _read_arrays(file)
        _check_layout(arrays)
        return _assemble({name: a if a.ndim else a.item() for name, a in arrays.items()})
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None


def _damaged(reason: object) -> ValueError:
    return ValueError(f"the baseline is damaged ({reason}); restore it, or measure it again")


def _read_arrays(file: Path) -> dict[str, np.ndarray]:
    foreign = ValueError("it is not a baseline; make one with Baseline.from_data(...).save(path)")
    file.stat()
    if not file.is_file():
        raise foreign
    with file.open("rb") as stream:
        if stream.read(2) != b"PK":
            raise foreign
        try:
            with zipfile.ZipFile(stream) as archive:
                size = sum(entry.file_size for entry in archive.infolist())
                ours = "format.npy" in archive.namelist()
        except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
            raise _damaged("its archive is cut short or corrupt") from None
        if not ours:
            raise foreign
        check_size(size, "unpacked, its size is")
        stream.seek(0)
        with np.load(stream, allow_pickle=False) as stored:
            if _entry(stored, "format").tolist() != _FORMAT:
                raise foreign
            _check_version(_entry(stored, "version").tolist())
            return {name: _entry(stored, name) for name in _ARRAYS}


def _entry(stored: Any, name: str) -> np.ndarray:
    try:
        # Only reading an entry to its end verifies its checksum.
        stored.zip.read(f"{name}.npy")
        return np.asarray(stored[name])
    except KeyError:
        raise _damaged(f"{name} is missing") from None
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, RuntimeError, OSError):
        raise _damaged(f"{name} cannot be read") from None


def _check_version(version: Any) -> None:
    if not isinstance(version, int) or version < 1:
        raise _damaged("it has no valid version")
    if version > _VERSION:
        raise ValueError(
            f"it is a baseline of format version {version}, and this qltf_jax reads up to "
            f"version {_VERSION}; upgrade qltf_jax"
        )


def _check_layout(arrays: dict[str, np.ndarray]) -> None:
    sizes: dict[str, int] = {}
    for name, (kind, axes) in _ARRAYS.items():
        array = arrays[name]
        shape = tuple(sizes.setdefault(*pair) for pair in zip(axes, array.shape, strict=False))
        if array.dtype.kind != kind or array.ndim != len(axes) or array.shape != shape:
            raise _damaged(f"{name} has the wrong type or shape")
        if not np.isfinite(array).all() or ("variance" in name and (array < 0).any()):
            raise _damaged(f"{name} holds an impossible value")
    bins, turns = arrays["bins"], arrays["turns"]
    possible = {
        "dt": arrays["dt"] > 0,
        "order": 1 <= arrays["order"] <= HIGHEST_ORDER,
        "samples": arrays["samples"] >= 4 and arrays["samples"] // 2 + 1 == sizes["b"],
        "periods": arrays["periods"] >= 2,
        "tolerance": 0 < arrays["tolerance"] < 1,
        "turns": 0 <= turns <= 2 * arrays["order"] and turns % 2 == 0,
        "offset": sizes["o"] <= 1,
        "bins": bins.any() and (np.diff(np.r_[-1, bins, sizes["b"]]) > 0).all(),
        "U": arrays["U"].all(),
        "levels": sizes["e"] and arrays["levels"].all(),
    }
    for name, holds in possible.items():
        if not holds:
            raise _damaged(f"{name} holds an impossible value")


def _assemble(stored: dict[str, Any]) -> Separation:
    plain = ("samples", "discrete", "tolerance", "bins", "U", "bias", "turns")
    waveform = Waveform(variance=stored["U_variance"], **{name: stored[name] for name in plain})
    placement = Placement(stored["levels"], stored["delays"], stored["input_variance"])
    outputs = Outputs(placement, stored["Y"], stored["Y_variance"], stored["periods"])
    offset = float(stored["offset"][0]) if len(stored["offset"]) else None
    parts = Separation(waveform, outputs, stored["dt"], stored["order"], offset)
    if np.isinf(parts.conditions[1:]).any():
        raise _damaged("its levels cannot separate its orders")
    return parts
