"""Time records in the Universal File Format: data sets 58 and 58b."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from qltf_jax.core.errors import optional
from qltf_jax.files.records.contents import Channel, Contents, Options, Step, parsing
from qltf_jax.files.records.labels import plain, seconds_in

_GENERAL, _TIME_RESPONSE = 0, 1  # function types
_TIME, _FREQUENCY = 17, 18  # kinds of abscissa
_DIRECTIONS = dict(enumerate(("X", "Y", "Z", "RX", "RY", "RZ"), start=1))
_FUNCTIONS = {
    2: "an auto spectrum",
    3: "a cross spectrum",
    4: "a frequency response function",
    5: "a transmissibility",
    6: "a coherence",
    7: "an auto correlation",
    8: "a cross correlation",
    9: "a spectrum (power spectral density)",
    10: "a spectrum (energy spectral density)",
    11: "a probability density",
    12: "a spectrum",
}


def read_uff(path: Path, options: Options) -> Contents:
    """Each time record of the file is a channel, named by its first line of description."""
    pyuff = optional("pyuff", "files")
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 1000, 0))
        if not re.search(rb" -1\s*\x1a?$", file.read()):
            raise ValueError("its last UFF data set has no closing '-1', so the file is cut short")
    with parsing("UFF"):
        uff = pyuff.UFF(str(path))
        if hasattr(uff, "read_datasets"):  # the releases for Python 3.11 have only the old names
            read, kinds = uff.read_datasets, uff.get_dataset_types()
        else:
            read, kinds = uff.read_sets, uff.get_set_types()
        sets = [read(k) for k, kind in enumerate(kinds) if kind == 58]
    if not sets:
        raise ValueError(
            "it has no time record: it is a UFF file without data set 58, or cut short"
        )
    contents, points = Contents(), []
    for k, (name, function) in enumerate(zip(_names(sets), sets, strict=True)):
        if kind := _other_kind(function):
            why = f"it is {kind}, not a time record; export the time history"
            contents.leave_out(name or f"data[{k}]", why, np.size(function.get("data")))
        else:
            with parsing("UFF"):
                contents.channels.append(_channel(name or f"data[{k}]", function, options))
                points.append(_point(function))
    _name_by_point(contents.channels, points)
    return contents


def _text(function: dict[str, Any], key: str) -> str:
    text = plain(function.get(key, ""))
    return "" if text.upper() == "NONE" else text


def _names(sets: list[dict[str, Any]]) -> list[str]:
    """Descriptions, or if those do not tell the sets apart, the measured points' names."""
    described = [_text(function, "id1") for function in sets]
    points = [_text(function, "rsp_ent_name") for function in sets]
    distinct = (names for names in (described, points) if len(set(names) - {""}) == len(sets))
    return next(distinct, described)


def _point(function: dict[str, Any]) -> str:
    """The node and the direction of the response, as in ``12-Z``."""
    node, direction = function.get("rsp_node", 0), function.get("rsp_dir", 0)
    axis = _DIRECTIONS.get(abs(direction))
    return f"{node}{'-' if direction < 0 else '+'}{axis}" if axis else str(node)


def _name_by_point(channels: list[Channel], points: list[str]) -> None:
    """Records that share a description get their point added; ``name#2`` still finds the second."""
    namesakes = defaultdict(list)
    for channel, point in zip(channels, points, strict=True):
        namesakes[channel.name].append((channel, point))
    for name, group in namesakes.items():
        if len({point for _, point in group}) > 1:
            for k, (channel, point) in enumerate(group, start=1):
                channel.name = f"{name} {point}"
                channel.aliases = (point, f"{name}#{k}" if k > 1 else name)


def _other_kind(function: dict[str, Any]) -> str:
    """What the function is, if not a time record."""
    kind, abscissa = function.get("func_type"), function.get("abscissa_spec_data_type")
    unit = _text(function, "abscissa_axis_units_lab")
    if kind not in (_GENERAL, _TIME_RESPONSE):
        return _FUNCTIONS.get(kind or 0, f"a function of UFF type {kind}")
    if abscissa == _FREQUENCY or unit.lower() == "hz" or np.iscomplexobj(function["data"]):
        return "a spectrum"
    if kind == _GENERAL and abscissa != _TIME and not seconds_in(unit):
        return "a general function"
    return ""


def _channel(name: str, function: dict[str, Any], options: Options) -> Channel:
    count, values = function["num_pts"], function["data"]
    channel = Channel(
        name, values[:count], _text(function, "ordinate_axis_units_lab"), is_time=False
    )
    unit = _text(function, "abscissa_axis_units_lab") or options.time_unit or "s"
    if not 0 < count <= len(values) or values[count:].any():  # zeros may pad the last line
        channel.fault = f"{name!r} announces {count} samples but has {len(values)}; export it again"
    elif function["abscissa_spacing"] == 1:
        if 0 < function["abscissa_inc"] < np.inf:
            channel.step = Step(function["abscissa_inc"], unit, function["abscissa_min"])
    else:
        channel.clock = Channel(
            f"the time of {name}", np.asarray(function["x"][:count], float), unit
        )
    return channel
