"""National Instruments' TDMS files, through npTDMS."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from qltf_jax.core.errors import optional, warn
from qltf_jax.files.records.contents import Channel, Contents, Options, Step, check_size, parsing
from qltf_jax.files.records.labels import note_number, plain, seconds_in, stated_step, time_unit_of
from qltf_jax.files.records.variables import rows_of


def read_tdms(path: Path, options: Options) -> Contents:
    """The scaled channels, named ``group.channel`` where two groups use the same name."""
    nptdms = optional("nptdms", "files")
    contents = Contents()
    # From a stream, so that an outdated index file beside it is not believed.
    with path.open("rb") as stream, _complaints_as_warnings():
        with parsing("TDMS"):
            file = nptdms.TdmsFile.open(stream)
            sources = [channel for group in file.groups() for channel in group.channels()]
        check_size(8 * sum(map(len, sources)), "its channels unpack to")
        counts = Counter(source.name for source in sources)
        starts = (source.properties.get("wf_start_time") for source in sources)
        origin = next((start for start in starts if isinstance(start, np.datetime64)), None)
        for source in sources:
            whole = plain(f"{source.group_name}.{source.name}")
            with parsing("TDMS"):
                _add(
                    contents,
                    plain(source.name) if counts[source.name] == 1 else whole,
                    source,
                    origin,
                )
        for owner in (file, *file.groups()):
            _note_rates(contents, owner.properties, "" if owner is file else f"{owner.name}.")
    return contents


@contextmanager
def _complaints_as_warnings() -> Iterator[None]:
    """npTDMS only logs that a file is cut short, or that it could not scale a channel."""
    logger, handler = logging.getLogger("nptdms"), BufferingHandler(1000)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
    if said := [*dict.fromkeys(record.getMessage() for record in handler.buffer)]:
        warn(f"the TDMS file may be cut short or not fully understood: {'; '.join(said[:3])}")


def _add(contents: Contents, name: str, source: Any, origin: np.datetime64 | None) -> None:
    values, properties = source[:], source.properties
    unit = plain(str(properties.get("unit_string", properties.get("NI_UnitDescription", ""))))
    across = str(properties.get("wf_xunit_string") or "s")
    if values.dtype.kind == "c" or not seconds_in(across):
        what = "complex" if values.dtype.kind == "c" else f"a function of {across}"
        contents.leave_out(name, f"it is {what}, so not a time record", values.size)
    elif values.dtype.kind not in "biufM" or not values.size:
        contents.leave_out(name, "it holds no numbers")
    elif values.size > 1:
        (channel,) = rows_of(name, values)
        channel.unit, channel.scope = channel.unit or unit, (source.group_name,)
        channel.aliases = tuple(f"{source.group_name}{mark}{source.name}" for mark in "./")
        if not channel.is_time and time_unit_of(source.name, unit, first=False) is None:
            _set_step(channel, properties, across, origin)
            _note_rates(contents, properties, f"{name}.")
        contents.channels.append(channel)
    elif values.dtype.kind != "M":
        note_number(contents, name, float(values[0]), unit)


def _set_step(
    channel: Channel, properties: Mapping[str, Any], unit: str, origin: np.datetime64 | None
) -> None:
    step, start = properties.get("wf_increment"), properties.get("wf_start_time")
    if isinstance(step, Real) and 0 < float(step) < np.inf:
        first = float(properties.get("wf_start_offset", 0))
        if origin is not None and isinstance(start, np.datetime64):
            first += float((start - origin) / np.timedelta64(1, "s")) / (seconds_in(unit) or 1)
        channel.step = Step(float(step), unit, first)


def _note_rates(contents: Contents, properties: Mapping[str, Any], prefix: str) -> None:
    for key, value in properties.items():
        if isinstance(value, Real) and (step := stated_step(key, float(value))):
            contents.steps[prefix + key] = step
