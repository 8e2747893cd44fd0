"""Files of named arrays: NPY, NPZ, MAT, HDF5 and WAV."""

import math
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qltf_jax.core.errors import optional
from qltf_jax.files.records.contents import Channel, Contents, Options, Step, check_size, parsing
from qltf_jax.files.records.labels import plain, stated_step

_MOST_CHANNELS = 64  # a matrix longer than this both ways does not show which way time runs
_MATLAB_OBJECT = "it is a MATLAB object, such as a table; save its columns as plain arrays"


def read_npy(path: Path, options: Options) -> Contents:
    """One array, named ``data``; the fields of a structured array go by their own names."""
    with parsing("NPY of numbers"):
        array = np.array(np.load(path, mmap_mode="r", allow_pickle=False))
    return _contents(_leaves("" if array.dtype.names else "data", array), options)


def read_npz(path: Path, options: Options) -> Contents:
    """The arrays of an NPZ archive."""
    with parsing("NPZ"), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    if not all(member.filename.endswith(".npy") for member in members):
        raise ValueError("it is a workbook or a ZIP archive; save the sheet as CSV, or unpack it")
    check_size(sum(member.file_size for member in members), "its arrays unpack to")
    with parsing("NPZ of numbers"), np.load(path, allow_pickle=False) as arrays:
        variables = dict(arrays)
    return _contents(_leaves("", variables), options)


def read_mat(path: Path, options: Options) -> Contents:
    """The variables of a MAT file up to v7; a struct's fields are named ``struct.field``."""
    from scipy.io import loadmat, whosmat

    with parsing("MAT"), path.open("rb") as file:
        shapes = [shape for _, shape, _ in whosmat(file)]
    check_size(8 * sum(map(math.prod, shapes)), "its arrays unpack to")
    with parsing("MAT"), path.open("rb") as file:
        loaded = loadmat(file, simplify_cells=True)
    variables = {name: value for name, value in loaded.items() if not name.startswith("__")}
    return _contents(_leaves("", variables), options)


def read_hdf5(path: Path, options: Options) -> Contents:
    """The variables of a MAT v7.3 file, or the datasets of any HDF5 file."""
    h5py = optional("h5py", "files")
    datasets: dict[str, Any] = {}

    def collect(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and not name.startswith("#"):
            datasets[name.replace("/", ".")] = node

    with parsing("MAT v7.3 or HDF5"):
        file = h5py.File(path, "r")
    with file:
        with parsing("MAT v7.3 or HDF5"):
            file.visititems(collect)
            size = sum(max(node.nbytes, 8 * (node.size or 0)) for node in datasets.values())
        check_size(size, "its arrays unpack to")
        with parsing("MAT v7.3 or HDF5"):
            variables = {name: _dataset(node) for name, node in datasets.items()}
    return _contents(_leaves("", variables), options)


def _dataset(node: Any) -> Any:
    """A dataset as its writer saw it: MATLAB stores arrays transposed, and text as integers."""
    if node.external or node.is_virtual:
        return _Unread("its samples are in another file")
    if "MATLAB_object_decode" in node.attrs:
        return _Unread(_MATLAB_OBJECT)
    if "MATLAB_sparse" in node.parent.attrs:
        return _Unread("it is part of a sparse matrix")
    if node.dtype.names == ("real", "imag"):
        return np.zeros(2, complex)
    if "MATLAB_class" not in node.attrs:
        return node[()]
    if node.attrs["MATLAB_class"] in ("char", b"char") or "MATLAB_empty" in node.attrs:
        return None
    return np.squeeze(node[()].T)


def read_wav(path: Path, options: Options) -> Contents:
    """The channels of a WAV file, named ``data``; integer samples are scaled to [-1, 1)."""
    from scipy.io import wavfile

    with parsing("WAV"), warnings.catch_warnings():
        warnings.simplefilter("ignore", wavfile.WavFileWarning)
        warnings.filterwarnings("error", "Reached EOF", wavfile.WavFileWarning)
        rate, samples = wavfile.read(path)
        step = Step(1 / rate)
    if samples.dtype.kind != "f":
        full_scale = 2.0 ** (8 * samples.dtype.itemsize - 1)
        samples = samples / full_scale - (samples.dtype.kind == "u")
    channels = _rows("data", samples.T) if samples.size else []
    for channel in channels:
        channel.step = step
    return Contents(channels)


class _Unread(str):
    """Stands in for a variable, and says why it was not read."""


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Flatten structs, cells and structured arrays into named arrays."""
    if type(value).__name__ == "MatlabOpaque":
        yield name, _Unread(_MATLAB_OBJECT)
    elif isinstance(value, np.ndarray) and value.dtype.names:
        yield from _leaves(name, {field: value[field] for field in value.dtype.names})
    elif isinstance(value, Mapping):
        for key, item in value.items():
            yield from _leaves(f"{name}.{plain(key)}" if name else plain(key), item)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for k, item in enumerate(value if isinstance(value, list) else value.flat):
            yield from _leaves(f"{name}[{k}]", item)
    else:
        yield name, value


def _contents(variables: Iterator[tuple[str, Any]], options: Options) -> Contents:
    contents, arrays = Contents(), {}
    for name, value in variables:
        array = np.asarray(value)
        if isinstance(value, _Unread):
            contents.left_out[name] = value
        elif array.dtype.kind == "c":
            contents.left_out[name] = "it is complex, so not a time record"
        elif array.dtype.kind not in "biuf" or not array.size:
            contents.left_out[name] = "it holds no numbers"
        elif array.size > 1:
            arrays[name] = array
        else:
            contents.left_out[name] = f"it is the single number {array.item():g}"
            if step := stated_step(name.rpartition(".")[2], float(array.item())):
                contents.steps[name] = step
    lengths = {array.size for array in arrays.values() if array.size in array.shape}
    for name, array in arrays.items():
        axis = _time_axis(name, array.shape, max(lengths, default=0), options.axis)
        rows = _rows(name, np.moveaxis(array, axis or 0, -1).squeeze())
        for channel in rows if axis is None else ():
            channel.fault = (
                f"{name!r} has shape {array.shape}, which does not show along which axis time "
                "runs; pass axis=0 if each row is one instant or axis=-1 if each column is"
            )
        contents.channels += rows
    return contents


def _time_axis(name: str, shape: tuple[int, ...], vector: int, axis: int | None) -> int | None:
    """The axis along which time runs, given the file's longest `vector`; None if ambiguous."""
    *_, second, longest = sorted((1, *shape))
    if second == 1:
        return shape.index(longest)
    if axis is not None:
        if not -len(shape) <= axis < len(shape):
            raise ValueError(f"axis={axis} does not exist in {name!r}, of shape {shape}")
        return axis
    if shape.count(vector) == 1 and (vector == longest or vector > _MOST_CHANNELS):
        return shape.index(vector)
    return shape.index(longest) if second < longest and second <= _MOST_CHANNELS else None


def _rows(name: str, array: np.ndarray) -> list[Channel]:
    """The channels of an array of shape (..., samples)."""
    with np.errstate(invalid="ignore"):
        array = np.asarray(array, dtype=float)
    if array.ndim == 1:
        return [Channel(name, array)]
    return [
        Channel(f"{name}[{','.join(map(str, index))}]", array[index], matrix=name, index=index)
        for index in np.ndindex(array.shape[:-1])
    ]
