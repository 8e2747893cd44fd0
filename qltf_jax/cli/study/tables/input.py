"""The table [input]."""

import math
from pathlib import Path
from typing import Any

import numpy as np

import qltf_jax as qj
from qltf_jax.cli.study import values
from qltf_jax.cli.study.units import require
from qltf_jax.cli.study.values import Keys, Reader, array, number, row, text, whole
from qltf_jax.core import checks

READING: dict[str, Reader] = {
    "time": values.text_or_false,
    "time_unit": text,
    "header": whole,
    "decimal": text,
    "encoding": text,
    "axis": values.axis,
    "sheet": text,
    "resample": lambda key, value: value if isinstance(value, bool) else number(key, value),
}

_PHASE = {"phase": array, "phase_deg": array}
KINDS: dict[str, Keys] = {
    "multitone": {"omega": row, "hz": row, "amplitude": array, **_PHASE},
    "sampled": {"u": row, "dt": number, "floor": number, "file": text, "column": text}
    | {"start": whole, "period": whole, **READING},
    "bandlimited": {"band_omega": row, "band_hz": row, "resolution": whole}
    | dict.fromkeys(("spectrum", "phase", "phase_deg", "tolerance"), number),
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


def build(kind: str, table: dict[str, Any], folder: Path, system_dt: float | None) -> Any:
    if kind == "sampled":
        return _sampled(table, folder, system_dt)
    return _multitone(table) if kind == "multitone" else _band(table)


def _multitone(table: dict[str, Any]) -> Any:
    require(table, "omega", "amplitude")
    return qj.Multitone(**table)


def _band(table: dict[str, Any]) -> Any:
    require(table, "band_omega")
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
        file = beside(folder, table["file"])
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


def beside(folder: Path, typed: str) -> Path:
    """A path as typed on any system, relative to the study."""
    if any(character < " " for character in typed):
        raise ValueError(f"the path {typed!r} lost a backslash to an escape; write / in its place")
    return folder / Path(typed.replace("\\", "/")).expanduser()
