"""The table [system]."""

from pathlib import Path
from typing import Any

import qltf_jax as qj
from qltf_jax.cli.study.tables import structure
from qltf_jax.cli.study.units import require
from qltf_jax.cli.study.values import Keys, array, listed, named, number, text


def _texts(key: str, value: Any) -> str | list[str]:
    return (listed(text) if isinstance(value, list) else text)(key, value)


def _levels(key: str, value: Any) -> Any:
    """One number, a list with one for each signal, or a table by the signals' names."""
    if isinstance(value, dict):
        return named(number)(key, value)
    return (listed(number) if isinstance(value, list) else number)(key, value)


NORMALISED = ("omega_n", "natural_hz", "zeta", "eps2", "eps3", "gain")
PHYSICAL = ("mass", "damping", "k1", "k2", "k3")
KINDS: dict[str, Keys] = {
    "duffing": dict.fromkeys(NORMALISED + PHYSICAL, number),
    "equation": {"equation": _texts, "params": named(number), "output": _texts, "input": _texts}
    | {"dt": number, "u0": _levels, "y0": _levels},
    "kernels": {"dt": number} | {f"h{n}": array for n in range(1, 10)},
    "structure": structure.KEYS,
}


def build(kind: str, table: dict[str, Any], folder: Path) -> qj.System:
    if kind == "structure":
        return structure.build(table, folder)
    return {"duffing": _duffing, "equation": _equation, "kernels": _kernels}[kind](table)


def _duffing(table: dict[str, Any]) -> Any:
    if table.keys().isdisjoint(PHYSICAL):
        require(table, "omega_n", "zeta", "eps2", "eps3")
        return qj.Duffing(**table)
    if mixed := [key for key in table if key in NORMALISED]:
        raise ValueError(
            f"{mixed[0]} and {next(key for key in table if key in PHYSICAL)} belong to different "
            f"forms; give either omega_n, zeta, eps2, eps3 or {', '.join(PHYSICAL)}"
        )
    require(table, *PHYSICAL)
    return qj.Duffing.from_physical(**table)


def _equation(table: dict[str, Any]) -> Any:
    require(table, "equation")
    return qj.Equation(table.pop("equation"), **table)


def _kernels(table: dict[str, Any]) -> Any:
    require(table, "dt")
    dt = table.pop("dt")
    if not table:
        raise ValueError("the kernels h1, h2, ... are missing")
    return qj.Kernels([table.get(f"h{n}") for n in range(1, int(max(table)[1:]) + 1)], dt)
