"""MAT files. SciPy reads those up to v7; mat-io reads v7.3, and objects such as tables."""

import struct
import warnings
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qltf_jax.core.errors import optional
from qltf_jax.files.records import hdf5
from qltf_jax.files.records.contents import Contents, Options, check_size, parsing
from qltf_jax.files.records.variables import Labelled, Unread, contents_of

_HEADER_BYTES, _COMPRESSED = 128, 15
_OBJECT_MARK = 0xDD000000  # starts the reference that stands in for an object
_WITHOUT_NUMBERS = ("string", "categorical", "function_handle")


def read_mat(path: Path, options: Options) -> Contents:
    """The variables of a MAT file up to v7; a struct's fields are named ``struct.field``."""
    from scipy.io import loadmat

    with parsing("MAT"):
        size = _unpacked_size(path)
    check_size(size, "its arrays unpack to")
    with parsing("MAT"), path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", 'Duplicate variable name "None"')
        loaded = loadmat(file)
    variables = {
        _own_name(name, value): value for name, value in loaded.items() if name[:2] != "__"
    }
    if "__function_workspace__" in loaded:  # where the objects' contents are kept
        try:
            variables = _decoded(path)
        except Exception as error:
            variables["objects"] = Unread(f"its MATLAB objects are not decoded: {error}")
    return contents_of(_unwrapped(variables), options)


def read_mat73(path: Path, options: Options) -> Contents:
    """What mat-io cannot decode is read as plain HDF5, so that one odd field costs only itself."""
    with hdf5.opened(path) as (file, whole):
        names = [name for name in file if not name.startswith("#")]
        decoded = _decodable(path, names) if whole else {}
        with parsing(hdf5.KIND):
            variables = {n: decoded[n] if n in decoded else hdf5.tree(file[n]) for n in names}
    return contents_of(variables, options, index_last=True)


def _decodable(path: Path, names: list[str]) -> dict[str, object]:
    """Those of the variables that mat-io decodes: all at once, or else one by one."""
    try:
        return {name: _unwrapped(value) for name, value in _decoded(path, names).items()}
    except ImportError:
        raise
    except Exception:
        singly = (_decodable(path, [name]) for name in names if len(names) > 1)
        return {name: value for found in singly for name, value in found.items()}


def _unpacked_size(path: Path) -> int:
    """The sum of the sizes that the variables declare, with all that is nested in them."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if not header.startswith(b"MATLAB"):  # v4, which packs nothing
            return 0
        tag, total = struct.Struct("<II" if header.endswith(b"IM") else ">II"), 0
        while start := file.read(tag.size):
            kind, size = tag.unpack(start)
            end = file.tell() + size
            if kind == _COMPRESSED:
                _, size = tag.unpack(zlib.decompressobj().decompress(file.read(1000), tag.size))
            total += size
            file.seek(end)
    return total


def _decoded(path: Path, names: list[str] | None = None) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of display formats, time zones and the like
        # Importing mat-io sets this option of pandas, which must not outlast the call.
        with optional("pandas", "files").option_context("future.infer_string", True):
            load = optional("matio", "files").load_from_mat
            loaded = load(path, variable_names=names and [*names], add_table_attrs=True)
    return {name: value for name, value in loaded.items() if not name.startswith("__")}


def _own_name(name: str, value: Any) -> str:
    """SciPy before 1.18 files an object under ``None``, and keeps its name inside."""
    fields = getattr(getattr(value, "dtype", None), "names", None) or ()
    return value["s0"].item().decode() if name == "None" and "s0" in fields else name


def _unwrapped(value: Any, above: tuple[int, ...] = ()) -> object:
    """A library's value as dicts, lists and arrays, without MATLAB's axes of length 1."""
    if id(value) in above:  # an object that refers to itself
        return None
    above, kind = (*above, id(value)), type(value).__name__
    if isinstance(value, Mapping):
        return {key: _unwrapped(item, above) for key, item in value.items()}
    if kind == "DataFrame":
        return _table(value)
    if kind == "MatlabOpaque":
        return _object(value, above)
    if hasattr(value, "nnz"):
        return Unread("it is a sparse matrix; save it as a full one", value.nnz)
    if type(value) is str:  # text is an array; this is a library's word on a variable that it skips
        return Unread(value)
    if not isinstance(value, np.ndarray) or kind == "MatlabFunction":
        return value if isinstance(value, Unread) else None
    if value.dtype.kind in "UT":
        return str(value.item()) if value.size == 1 else None
    if value.dtype == np.uint32 and value.size and value.flat[0] == _OBJECT_MARK:
        return Unread("it is a MATLAB object that cannot be decoded; save plain arrays")
    if fields := value.dtype.names:
        items = [_unwrapped({field: item[field] for field in fields}, above) for item in value.flat]
    elif value.dtype == object:
        items = [_unwrapped(item, above) for item in value.flat]
    else:
        return value.squeeze()
    if len(items) > 1 and all(isinstance(item, np.ndarray) and not item.ndim for item in items):
        return np.reshape(items, value.shape).squeeze()  # type: ignore[arg-type]
    return items[0] if len(items) == 1 else items


def _object(value: Any, above: tuple[int, ...]) -> object:
    """An object's properties, such as the ``Data`` and ``Time`` of a timeseries."""
    if isinstance(properties := getattr(value, "properties", None), Mapping):
        fields = {name.rstrip("_"): _unwrapped(item, above) for name, item in properties.items()}
        time = fields.get("TimeInfo")
        if isinstance(time, dict) and isinstance(unit := time.get("Units"), str):
            for owner, name in ((fields, "Time"), (time, "Time"), (time, "Increment")):
                if name in owner:
                    owner[name] = Labelled(owner[name], unit)
        return fields
    name = getattr(value, "classname", None) or value[0][2 if "s0" in value.dtype.names else 1]
    name = name.decode() if isinstance(name, bytes) else str(name)
    why = f"it is a MATLAB object of class {name}; save its numbers as plain arrays"
    return Unread(why, 0 if name in _WITHOUT_NUMBERS else np.inf)


def _table(frame: Any) -> dict[str, object]:
    """The columns of a table, after the row times if it is a timetable."""
    units = frame.attrs.get("VariableUnits") or frame.attrs.get("varUnits") or ()
    units = dict(zip(frame, units, strict=True)) if len(units) == frame.shape[1] else {}
    timed = frame.index.dtype.kind in "mM"
    columns: dict[str, object] = (
        {frame.index.name or "Time": frame.index.to_numpy()} if timed else {}
    )
    for name in frame:
        column = frame[name].to_numpy()
        nested = column.dtype == object and any(isinstance(cell, np.ndarray) for cell in column[:1])
        columns[name] = _unwrapped(column) if nested else Labelled(column, units.get(name, ""))
    return columns
