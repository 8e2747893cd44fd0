"""A study file's system, input and settings, as the library takes them."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import qltf_jax as qj
from qltf_jax import checks
from qltf_jax.files.study.keys import NORMALISED, PHYSICAL, READING, check_tables
from qltf_jax.files.study.text import read_tables

# A key in another unit, the key that it stands for, and the factor between them.
_OTHER_UNITS = {
    "hz": ("omega", 2 * np.pi),
    "natural_hz": ("omega_n", 2 * np.pi),
    "band_hz": ("band_omega", 2 * np.pi),
    "base_hz": ("base_omega", 2 * np.pi),
    "lines_hz": ("lines_omega", 2 * np.pi),
    "phase_deg": ("phase", np.pi / 180),
}
_SAME_STEP = 1e-3  # a step that a file states may be rounded to three or four digits


def agreed_step(stated: float | None, found: float | None, file: Any, remedy: str) -> Any:
    """The sample time that the user states, else the file's; the two must agree."""
    if stated is None:
        return found
    checks.positive("dt", stated)
    if found is not None and not math.isclose(stated, found, rel_tol=_SAME_STEP):
        raise ValueError(f"{file} is sampled every {found:g} s, not {stated:g} s; {remedy}")
    return stated


class Study:
    """A study file. Opening it checks every key; the system and the input are built on demand.

    Attributes
    ----------
    in_hz : bool
        Whether the input's frequencies were given in Hz.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        with self._naming():
            tables = check_tables(read_tables(self.path))
            tables.pop("version", None)
            self._tables = {name: _in_radians(name, table) for name, table in tables.items()}
        self.in_hz = any(key.endswith("hz") for key in tables.get("input", ()))

    @contextmanager
    def _naming(self, table: str = "") -> Iterator[None]:
        """Errors inside say where they come from."""
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.path}: {table and f'in [{table}], '}{error}") from None

    def settings(self, name: str, needs: tuple[str, ...] = (), **instead: Any) -> dict[str, Any]:
        """A copy of one table, in rad/s and radians. What is given `instead` prevails."""
        table = self._tables.get(name, {}) | {k: x for k, x in instead.items() if x is not None}
        with self._naming(name):
            _require(table, *needs)
        return table

    def _kind(self, name: str) -> tuple[str, dict[str, Any]]:
        if name not in self._tables:
            raise ValueError(f"{self.path}: the table [{name}] is missing")
        table = self.settings(name)
        return table.pop("kind"), table

    def system(self) -> Any:
        kind, table = self._kind("system")
        with self._naming("system"):
            return {"duffing": _duffing, "equation": _equation, "kernels": _kernels}[kind](table)

    def input(self) -> Any:
        kind, table = self._kind("input")
        with self._naming("input"):
            if kind == "sampled":
                return _sampled(table, self.path.parent, self.settings("system").get("dt"))
            return _multitone(table) if kind == "multitone" else _band(table)


def _in_radians(name: str, table: dict[str, Any]) -> dict[str, Any]:
    converted = {}
    for key, value in table.items():
        plain, factor = _OTHER_UNITS.get(key, (key, None))
        if factor and plain in table:
            raise ValueError(f"[{name}] has both {plain} and {key}; keep one")
        converted[plain] = value * factor if factor else value
    return converted


def _require(table: dict[str, Any], *keys: str) -> None:
    others = {plain: f" (in rad/s, or {key} in Hz)" for key, (plain, _) in _OTHER_UNITS.items()}
    if missing := [key + others.get(key, "") for key in keys if key not in table]:
        raise ValueError(f"{' and '.join(missing)} {'are' if missing[1:] else 'is'} missing")


def _duffing(table: dict[str, Any]) -> Any:
    if table.keys().isdisjoint(PHYSICAL):
        _require(table, "omega_n", "zeta", "eps2", "eps3")
        return qj.Duffing(**table)
    if mixed := [key for key in table if key in NORMALISED]:
        raise ValueError(
            f"{mixed[0]} and {next(key for key in table if key in PHYSICAL)} belong to different "
            f"forms; give either omega_n, zeta, eps2, eps3 or {', '.join(PHYSICAL)}"
        )
    _require(table, *PHYSICAL)
    return qj.Duffing.from_physical(**table)


def _equation(table: dict[str, Any]) -> Any:
    _require(table, "equation")
    return qj.Equation(table.pop("equation"), **table)


def _kernels(table: dict[str, Any]) -> Any:
    _require(table, "dt")
    dt = table.pop("dt")
    if not table:
        raise ValueError("the kernels h1, h2, ... are missing")
    return qj.Kernels([table.get(f"h{n}") for n in range(1, int(max(table)[1:]) + 1)], dt)


def _multitone(table: dict[str, Any]) -> Any:
    _require(table, "omega", "amplitude")
    return qj.Multitone(**table)


def _band(table: dict[str, Any]) -> Any:
    _require(table, "band_omega")
    spectrum = table.pop("spectrum", 1.0)
    if "phase" in table:
        spectrum *= np.exp(1j * table.pop("phase"))
    return qj.BandLimited(table.pop("band_omega").tolist(), spectrum, **table)


def _sampled(table: dict[str, Any], folder: Path, system_dt: float | None) -> Any:
    if ("u" in table) == ("file" in table):
        raise ValueError("give the samples either as u = [...], or as file and column")
    if "u" in table and (idle := [key for key in table if key in ("column", *READING)]):
        raise ValueError(f"{idle[0]} is for a file, but the samples are given as u")
    u, dt = table.get("u"), table.get("dt", system_dt)
    if u is None:
        file = _beside(folder, table["file"])
        options = {key: table[key] for key in READING if key in table}
        record = qj.read(file, columns=table.get("column"), **options)
        if len(record.names) > 1:
            raise ValueError(f"{file} has the channels {', '.join(record.names)}; give one column")
        u = record[record.names[0]]
        dt = agreed_step(
            dt, record.dt, file, "correct dt, or set time = false to overrule the file"
        )
    if dt is None:
        raise ValueError("dt is missing: the sample time in seconds")
    start = table.get("start", 0)
    stop = start + table.get("period", max(len(u) - start, 1))
    if stop > len(u):
        raise ValueError(f"start and period reach to sample {stop}, but there are only {len(u)}")
    return qj.Sampled(u[start:stop], dt, floor=table.get("floor"))


def _beside(folder: Path, typed: str) -> Path:
    """A path as typed on any system, relative to the study."""
    if any(character < " " for character in typed):
        raise ValueError(f"the path {typed!r} lost a backslash to an escape; write / in its place")
    return folder / Path(typed.replace("\\", "/")).expanduser()
