"""Every table and key that a study file may hold. All of them are checked by every command."""

import re
from functools import partial
from typing import Any

from qltf_jax.cli.study import values
from qltf_jax.cli.study.tables import analysis, balance, fit, input, simulation, sweep, system
from qltf_jax.cli.study.values import Keys, choice, whole

VERSION = 1
_KINDS = {"system": system.KINDS, "input": input.KINDS}
_SETTINGS = {
    "analysis": analysis.KEYS,
    "simulation": simulation.KEYS,
    "sweep": sweep.KEYS,
    "balance": balance.KEYS,
    "curve": balance.CURVE_KEYS,
    "fit": fit.KEYS,
}
# Keys that leave the unit open, and the pair that states it.
_UNITS = {
    r"freq\w*|[fw]|tones?": ("omega", "hz"),
    r"band\w*|freq\w*|omega|hz": ("band_omega", "band_hz"),
    r"natural(_freq\w*)?|[fw]_?[n0]|freq\w*|omega|hz": ("omega_n", "natural_hz"),
    r"base(_freq\w*)?|freq\w*|omega|hz": ("base_omega", "base_hz"),
    r"lines?": ("lines_omega", "lines_hz"),
}


def _advise(name: str, own: Keys, key: str) -> str | None:
    """What to do about a key that is no misspelling: it lacks a unit, or is in the wrong place."""
    if key.lower() in own:
        return f"did you mean {key.lower()!r}?"
    for pattern, (omega, hz) in _UNITS.items():
        if omega in own and re.fullmatch(pattern, key.lower()):
            return f"write {omega} for rad/s, or {hz} for Hz"
    if key == "version":
        return "it belongs above the first table"
    for kind, keys in _KINDS.get(name, {}).items():
        if key in keys and "equation" not in own:
            return f'it belongs to kind = "{kind}"'
    tables = {x: set().union(*kinds.values()) for x, kinds in _KINDS.items()} | _SETTINGS
    homes = [f"[{x}]" for x, keys in tables.items() if key in keys and x != name]
    if homes and not (name == "sweep" and homes == ["[system]"]):
        return f"it belongs in {' or '.join(homes)}"
    if "params" in own and not values.near(key, own):
        return f"a parameter belongs in [{name}.params]"
    return None


def _table(name: str, value: Any) -> Any:
    if name == "input" and isinstance(value, list) and all(isinstance(x, dict) for x in value):
        return [_table(name, one) for one in value]  # [[input]], once for each input
    own = _SETTINGS.get(name, {})
    if name in _KINDS and isinstance(value, dict):
        kinds = _KINDS[name]
        kind = choice(*kinds)
        if "kind" not in value:
            near = values.near("kind", value)
            raise ValueError(
                f"[{name}] needs kind{f' (not {near!r})' if near else ''}, which is one of: "
                + ", ".join(f'"{x}"' for x in kinds)
            )
        own = {"kind": kind, **kinds[kind(f"{name}.kind", value["kind"])]}
    return values.table(name, value, own, partial(_advise, name, own))


def check_tables(tables: dict[str, Any]) -> dict[str, Any]:
    """The tables with their values read; the version comes first, as it decides the keys."""
    version = whole("version", tables.get("version", VERSION))
    if version != VERSION:
        raise ValueError(
            f"it has version {version}, and this release reads version {VERSION}"
            + ": upgrade qltf_jax" * (version > VERSION)
        )
    top: Keys = {"version": whole} | dict.fromkeys([*_KINDS, *_SETTINGS], _table)
    return values.table("", tables, top, partial(_advise, "", top))
