"""The table [system] of kind "structure"."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

import qltf_jax as qj
from qltf_jax.cli.study import values
from qltf_jax.cli.study.tables.input import beside
from qltf_jax.cli.study.tables.matrices import read_matrix
from qltf_jax.cli.study.units import require
from qltf_jax.cli.study.values import Keys, array, listed, named, number, row, text, whole
from qltf_jax.systems.text import Parsed, parse


def _matrix(key: str, value: Any) -> Any:
    return value if isinstance(value, str) else array(key, value)


def _port(key: str, value: Any) -> Any:
    """A matrix, or ``{dof = ...}``: one degree of freedom, or a list of single ones and pairs."""
    if not isinstance(value, dict):
        return _matrix(key, value)
    dof = values.table(key, value, {"dof": listed(listed(whole))}).get("dof")
    if not dof or any(len(set(x)) != len(x) or len(x) not in (1, 2) for x in dof):
        raise ValueError(f"{key}.dof must be a number, or a list of numbers and pairs [from, to]")
    return {"dof": dof, "single": not isinstance(value["dof"], list)}


KEYS: Keys = {
    "file": text,
    **dict.fromkeys("MCK", _matrix),
    "rayleigh": row,
    **dict.fromkeys(("load", "taps", "read"), _port),
    "force": listed(text),
    "params": named(number),
    "u0": array,
}


@dataclass(frozen=True)
class _Forces:
    """Each tap's force, from text in x and x'."""

    each: tuple[Parsed, ...]

    def __call__(self, x: Array, v: Array, params: Mapping[str, Array]) -> list[Array]:
        return [f.residual({0: 0.0}, {0: x[i], 1: v[i]}, params) for i, f in enumerate(self.each)]


def build(table: dict[str, Any], folder: Path) -> qj.Structure:
    """The structure. With a `file`, M, C and K are by default its variables of those names."""
    if "C" in table and "rayleigh" in table:
        raise ValueError("give the damping either as C or as rayleigh = [alpha, beta]")
    damping = () if "rayleigh" in table else ("C",)
    if "file" in table:
        table = {name: name for name in ("M", "K", *damping)} | table
    require(table, "M", "K", *damping, "load", "taps", "force", "read")
    found = {
        key: _loaded(key, table[key], table.get("file"), folder)
        for key in ("M", "K", *damping, "load", "taps", "read")
    }
    if not damping:
        if table["rayleigh"].shape != (2,) or found["M"].shape != found["K"].shape:
            raise ValueError("rayleigh = [alpha, beta] is alpha M + beta K, both of one size")
        found["C"] = table["rayleigh"][0] * found["M"] + table["rayleigh"][1] * found["K"]
    n = (*found["K"].shape, 1)[0]
    ports = {key: _rows(key, found.pop(key), n) for key in ("load", "taps", "read")}
    params = table.get("params", {})
    force = _forces(table["force"], len(np.atleast_2d(ports["taps"])), params)
    return qj.Structure(**found, **ports, force=force, params=params, u0=table.get("u0", 0.0))


def _loaded(key: str, given: Any, file: str | None, folder: Path) -> Any:
    """Text is ``path:variable``, a path, or a variable of the table's own file."""
    if not isinstance(given, str):
        return given
    path, name = given, None
    if parts := re.fullmatch(r"(.+\.\w+):([\w.]+)", given):
        path, name = parts.groups()
    elif file is not None and not beside(folder, given).is_file():
        path, name = file, given
    try:
        return read_matrix(beside(folder, path), name)
    except ValueError as error:
        raise ValueError(f"for {key}, {error}") from None


def _rows(key: str, given: Any, n: int) -> np.ndarray:
    """A port as `Structure` takes it. Files hold a vector as a matrix of one row or column."""
    if not isinstance(given, dict):
        dense = given.toarray() if hasattr(given, "toarray") else given
        return dense.ravel() if dense.size == n else dense
    if (last := max(map(max, given["dof"]))) >= n:
        raise ValueError(f"{key} has dof {last}, but they count from 0 to {n - 1}")
    rows = np.zeros((len(given["dof"]), n))
    for one, dof in zip(rows, given["dof"], strict=True):
        one[dof] = [-1, 1][-len(dof) :]
    return rows[0] if given["single"] else rows.T if key == "load" else rows


def _forces(texts: list[str], taps: int, params: Mapping[str, float]) -> _Forces:
    if len(texts) not in (1, taps):
        raise ValueError(f"force must be one text, or one for each of the {taps} taps")
    each = [parse(f"{x} = force", params, output="force", input="x") for x in texts]
    for given, one in zip(texts, each, strict=True):
        if one.discrete or any(t.delay or t.order > (t.signal == "x") for t in one.terms):
            raise ValueError(f"a force depends on x and x' alone, but {given!r} does not")
    if unused := [name for name in params if not any(name in one.params for one in each)]:
        raise ValueError(f"parameter {unused[0]!r} does not occur in force")
    return _Forces(tuple(each * (taps // len(each))))
