"""The datasets of an HDF5 file, with the units and rates that their attributes state."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from qltf_jax.core.errors import optional
from qltf_jax.files.records.contents import Contents, Options, check_size, parsing
from qltf_jax.files.records.labels import plain, stated_step
from qltf_jax.files.records.variables import Labelled, Unread, contents_of

KIND = "MAT v7.3 or HDF5"
_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical", "struct")


def read_hdf5(path: Path, options: Options) -> Contents:
    """A group's datasets are named ``group.dataset``."""
    with opened(path) as (file, _), parsing(KIND):
        variables = tree(file)
    return contents_of(variables, options)


@contextmanager
def opened(path: Path) -> Iterator[tuple[Any, bool]]:
    """The `h5py.File`, if it is within the size limit, and whether it holds all of its samples."""
    h5py, nodes = optional("h5py", "files"), []
    with parsing(KIND):
        file = h5py.File(path, "r")
    with file:
        with parsing(KIND):
            file.visititems(lambda _, node: nodes.append(node))
            datasets = [node for node in nodes if isinstance(node, h5py.Dataset)]
            size = sum(max(node.nbytes, 8 * (node.size or 0)) for node in datasets)
        check_size(size, "its arrays unpack to")
        yield file, not any(node.external or node.is_virtual for node in datasets)


def tree(node: Any, above: tuple[Any, ...] = ()) -> object:
    """An `h5py` group as a dict, or a dataset as its writer saw it."""
    h5py = optional("h5py", "files")
    matlab = _text(node.attrs.get("MATLAB_class", ""))
    if matlab in ("char", "string") or "MATLAB_empty" in node.attrs:
        return None
    if (matlab and not matlab.startswith(_MATLAB_NUMBERS)) or "MATLAB_sparse" in node.attrs:
        return Unread(f"it is a MATLAB {matlab} that cannot be decoded; save plain arrays")
    if isinstance(node, h5py.Group):
        members = {} if above else _rates(node, "")
        for key in node:
            if not isinstance(node.get(key, getlink=True), h5py.HardLink):
                members[key] = Unread("it is a link", 0)
            elif not key.startswith("#") and node[key] not in (*above, node):
                members[key] = tree(node[key], (*above, node))
                members |= _rates(node[key], f"{key}.")
        return members
    if not isinstance(node, h5py.Dataset):
        return None
    if node.external or node.is_virtual:
        return Unread("its samples are in another file")
    if h5py.check_ref_dtype(node.dtype) or h5py.check_vlen_dtype(node.dtype) not in (
        None,
        str,
        bytes,
    ):
        return Unread("it holds references or rows of unequal length; save plain arrays")
    if node.dtype.names == ("real", "imag"):
        return Unread("it is complex, so not a time record", node.size)
    array = np.squeeze(node[()].T) if matlab else node[()]
    unit = next((node.attrs[key] for key in node.attrs if key.lower() in ("unit", "units")), "")
    return array if node.dtype.names else Labelled(array, _text(unit))


def _rates(node: Any, prefix: str) -> dict[str, object]:
    return {prefix + key: node.attrs[key] for key in node.attrs if stated_step(key, 1.0)}


def _text(value: object) -> str:
    return plain(value.decode(errors="replace") if isinstance(value, bytes) else str(value))
