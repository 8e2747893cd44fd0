"""A baseline on disk: an NPZ archive of plain arrays, described in docs/fault-detection.md."""

import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from qltf_jax.files.records.contents import check_size
from qltf_jax.files.write import atomic
from qltf_jax.measurements.estimate.measurement import Measurement
from qltf_jax.measurements.estimate.separation import Outputs, Separation
from qltf_jax.measurements.estimate.terms import HIGHEST_ORDER
from qltf_jax.measurements.estimate.waveform import Placement, Waveform

_FORMAT = "qltf_jax baseline"
_VERSION = 2
# Each array's kind of number, and its axes: (c)hannels, (e)xperiments, input (l)ines, all (b)ins.
_ARRAYS = {
    "dt": ("f", ""),
    "order": ("i", ""),
    "samples": ("i", ""),
    "periods": ("i", ""),
    "discrete": ("b", ""),
    "tolerance": ("f", ""),
    "turns": ("i", ""),
    "bias": ("f", ""),
    "offset": ("f", "c"),
    "bins": ("i", "l"),
    "U": ("c", "l"),
    "U_variance": ("f", ""),
    "levels": ("c", "e"),
    "delays": ("f", "e"),
    "input_variance": ("f", "e"),
    "Y": ("c", "ceb"),
    "Y_variance": ("f", "ceb"),
}
_SINCE_2 = {
    "record_dt": ("f", ""),
    "continuous": ("b", ""),
    "several": ("b", ""),
    "hits": ("b", ""),
    "pooled": ("i", ""),
    "offset_known": ("b", "c"),
    "misfit": ("f", "e"),
    "Y_sample": ("c", "ceb"),
    "stray": ("c", "eb"),
    "reshaping": ("c", "ceb"),
}


def write_baseline(path: str | os.PathLike[str], measured: Measurement) -> None:
    """Write all that the QLTFs and their covariance follow from."""
    parts, channels = measured.first, measured.channels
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
        "offset": [channel.offset or 0.0 for channel in channels],
        "bins": waveform.bins,
        "U": waveform.U,
        "U_variance": waveform.variance,
        "levels": outputs.placement.level,
        "delays": outputs.placement.delay,
        "input_variance": outputs.placement.noise,
        "Y": [channel.outputs.Y for channel in channels],
        "Y_variance": [channel.outputs.variance for channel in channels],
        "record_dt": measured.dt,
        "continuous": measured.continuous,
        "several": measured.several,
        "hits": waveform.hits,
        "pooled": outputs.pooled,
        "offset_known": [channel.offset is not None for channel in channels],
        "misfit": measured.misfit,
        "Y_sample": [channel.outputs.sample for channel in channels],
        "stray": outputs.stray,
        "reshaping": [channel.outputs.reshaping for channel in channels],
    }
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def read_baseline(path: str | os.PathLike[str]) -> Measurement:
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
            _check_version(version := _entry(stored, "version").tolist())
            arrays = {name: _entry(stored, name) for name in _ARRAYS}
            if version == 1:
                return _from_version_1(arrays)
            return arrays | {name: _entry(stored, name) for name in _SINCE_2}


def _from_version_1(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """It held one channel of whole periods, and an offset of length 0 if that was unknown."""
    Y, known = arrays["Y"], arrays["offset"].size > 0
    added = dict.fromkeys(("continuous", "several", "hits"), False) | {
        "Y": Y[None],
        "Y_variance": arrays["Y_variance"][None],
        "offset": arrays["offset"] if known else [0.0],
        "offset_known": [known],
        "record_dt": arrays["dt"],
        "pooled": 0,
        "misfit": np.zeros(arrays["levels"].shape),
        "Y_sample": np.zeros((1, *Y.shape), complex),
        "stray": np.zeros(Y.shape, complex),
        "reshaping": np.zeros((1, *Y.shape), complex),
    }
    return arrays | {name: np.asarray(value) for name, value in added.items()}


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
    for name, (kind, axes) in (_ARRAYS | _SINCE_2).items():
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
        "record_dt": arrays["record_dt"] > 0,
        "periods": arrays["periods"] >= (1 if arrays["pooled"] else 2),
        "pooled": 0 <= arrays["pooled"] < max(sizes["e"], 1),
        "tolerance": 0 < arrays["tolerance"] < 1,
        "turns": 0 <= turns <= 2 * arrays["order"] and turns % 2 == 0,
        "offset": sizes["c"] == 1 or (arrays["several"] and sizes["c"]),
        "bins": bins.any() and (np.diff(np.r_[-1, bins, sizes["b"]]) > 0).all(),
        "U": arrays["U"].all(),
        "levels": sizes["e"] and arrays["levels"].all(),
    }
    for name, holds in possible.items():
        if not holds:
            raise _damaged(f"{name} holds an impossible value")


def _assemble(stored: dict[str, Any]) -> Measurement:
    plain = ("samples", "discrete", "tolerance", "bins", "U", "bias", "turns", "hits")
    waveform = Waveform(variance=stored["U_variance"], **{name: stored[name] for name in plain})
    placement = Placement(stored["levels"], stored["delays"], stored["input_variance"])
    shared, channels = {name: stored[name] for name in ("periods", "stray", "pooled")}, []
    for i, known in enumerate(stored["offset_known"]):
        Y, variance, reshaping = (stored[name][i] for name in ("Y", "Y_variance", "reshaping"))
        outputs = Outputs(
            placement, Y, variance, sample=stored["Y_sample"][i], reshaping=reshaping, **shared
        )
        offset = float(stored["offset"][i]) if known else None
        channels.append(Separation(waveform, outputs, stored["dt"], stored["order"], offset))
    if np.isinf(channels[0].conditions[1:]).any():
        raise _damaged("its levels cannot separate its orders")
    facts = (stored[name] for name in ("several", "record_dt", "continuous", "misfit"))
    return Measurement(tuple(channels), *facts)
