"""The matrices of a structure, from MAT, NPZ, NPY or Matrix Market files."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.errors import optional
from qltf_jax.files.records.arrays import unpacked_members
from qltf_jax.files.records.contents import check_size, parsing
from qltf_jax.files.records.source import Source

_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"


def read_matrix(path: Path, name: str | None) -> Any:
    """A dense or sparse matrix. `name` may be None where the file holds only one."""
    try:
        found = _matrices(path)
        if name is None and len(found) != 1:
            raise ValueError(f'it holds {", ".join(found) or "nothing"}; write "{path.name}:name"')
        return found[next(iter(found)) if name is None else checks.one_of("matrix", name, found)]
    except OSError as error:
        raise ValueError(f"cannot open {path}: {error.strerror}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _matrices(path: Path) -> dict[str, Any]:
    from scipy import sparse
    from scipy.io import loadmat

    check_size(path.stat().st_size, "its size is")
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(b"\x93NUMPY"):
        with parsing("NPY of numbers"):
            return {path.stem: np.load(path, allow_pickle=False)}
    if start.startswith(b"PK"):
        members = unpacked_members(path)
        with parsing("NPZ of numbers"), np.load(path, allow_pickle=False) as arrays:
            return {path.stem: sparse.load_npz(path)} if "format.npy" in members else dict(arrays)
    if not start.startswith(b"MATLAB") and path.suffix.lower() != ".mat":
        return {path.stem: _matrix_market(Source(path, None).text_from(1))}
    load = optional("matio", "files").load_from_mat if b"7.3" in start else loadmat
    with parsing("MAT"):
        return _fields({name: x for name, x in load(path).items() if not name.startswith("__")})


def _fields(variables: dict[str, Any]) -> dict[str, Any]:
    """The variables, with the fields of a struct named ``struct.field``."""
    found: dict[str, Any] = {}
    for name, value in variables.items():
        if (fields := getattr(getattr(value, "dtype", None), "names", None)) and value.size == 1:
            found |= _fields({f"{name}.{field}": value[field].item() for field in fields})
        else:
            found[name] = value
    return found


def _matrix_market(text: str) -> Any:
    """SciPy stops reading a number at its first odd character, so each is checked before."""
    from scipy.io import mmread

    lines = [(number, x.strip()) for number, x in enumerate(text.splitlines(), 1) if x.strip()]
    header = lines[0][1].lower().split() if lines else []
    if header[:2] != ["%%matrixmarket", "matrix"] or len(header) != 5:
        raise ValueError(
            "it is no MAT, NPZ or NPY file, and lacks the first line of Matrix Market, such as "
            "%%MatrixMarket matrix coordinate real symmetric"
        )
    if header[3] not in ("real", "double", "integer"):
        raise ValueError(f"its entries must be real numbers, but its first line says {header[3]}")
    body = [(n, " ".join(x.upper().replace("D", "E").split())) for n, x in lines if x[0] != "%"]
    entry = re.compile(r"\d+ \d+ " * (header[2] == "coordinate") + _NUMBER)
    for number, line in body[1:]:
        if not entry.fullmatch(line):
            raise ValueError(f"line {number} is not an entry with a decimal point: {line[:60]!r}")

    def read(symmetry: str) -> Any:
        first = f"%%MatrixMarket matrix {header[2]} real {symmetry}"
        content = "\n".join([first, *(x.replace(" +", " ").lstrip("+") for _, x in body), ""])
        with parsing("Matrix Market"):
            return mmread(io.BytesIO(content.encode()))

    if header[2] == "coordinate" and header[4] != "general":
        given = read("general")
        if (given.row > given.col).any() and (given.row < given.col).any():
            raise ValueError(f"it is marked {header[4]}, but has entries in both triangles")
    return read(header[4])
