"""From a file's contents to a record: choose channels, check samples, settle the step."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from qltf_jax.files.records.contents import Channel, Contents, Options, Step, listed
from qltf_jax.files.records.labels import seconds_in, time_unit_of
from qltf_jax.files.records.record import Record
from qltf_jax.files.records.uniform import uniform_step

_DAY_NUMBERS = ((32_874, 73_051), (726_834, 767_011))  # 1990 to 2100 in Excel and in MATLAB
_OVERLOAD = (9.89e37, 9.92e37)  # SCPI instruments write 9.9E37 for overload, 9.91E37 for no value


def assemble(contents: Contents, options: Options) -> Record:
    """Check the wanted channels and the time axis, and wrap them as a record."""
    _number_twins(contents.channels)
    clocks = _time_columns(contents, options)
    left_out = contents.left_out | {
        clock.name: "it is the time column; time=False reads it as a channel" for clock in clocks
    }
    others = [c for c in contents.channels if not any(c is clock for clock in clocks)]
    if clocks:
        length = len(clocks[0].values)
        strays = [c.name for c in others if len(c.values) != length]
        left_out |= dict.fromkeys(strays, "its length is not that of the time vector")
        others = [c for c in others if len(c.values) == length]
    if not others:
        reasons = "; ".join(f"{name!r}: {why}" for name, why in list(left_out.items())[:10])
        raise ValueError("it holds no channel of samples" + (f" ({reasons})" if reasons else ""))
    kept = _chosen(replace(contents, channels=others, left_out=left_out), options)
    for clock in clocks:
        _check_samples(clock, contents, "pass time=False and columns= to read without it")
    for channel in kept.channels:
        _check_samples(channel, contents, "leave the channel out with columns=")
        channel.values = np.require(channel.values, float, ["C", "W"])
    return Record(kept, _step(kept, clocks, options))


def _number_twins(channels: list[Channel]) -> None:
    """Make names unique: by the unit if that differs, else as ``x``, ``x#2``, ``x#3``."""
    counts = Counter(channel.name for channel in channels)
    seen: set[str] = set()
    for channel in channels:
        name = channel.name if counts[channel.name] == 1 else channel.heading or channel.name
        channel.name, copy = name, 1
        while channel.name in seen:
            copy += 1
            channel.name, channel.heading = f"{name}#{copy}", ""
        seen.add(channel.name)


def _chosen(contents: Contents, options: Options) -> Contents:
    if options.columns is None:
        return contents
    wanted = {c.name: c for name in options.columns for c in contents.find(name)}
    unwanted = {c.name: "columns= left it out" for c in contents.channels if c.name not in wanted}
    return replace(contents, channels=[*wanted.values()], left_out=contents.left_out | unwanted)


def _check_samples(channel: Channel, contents: Contents, remedy: str) -> None:
    if channel.fault:
        raise ValueError(f"{channel.fault}, or {remedy}")
    values = channel.values
    if max(values.max(), -values.min()) < _OVERLOAD[0]:
        return
    size = np.abs(values)
    bad = np.flatnonzero(~np.isfinite(values) | ((size > _OVERLOAD[0]) & (size < _OVERLOAD[1])))
    if bad.size:
        value = values[bad[0]]
        what = "has no value (empty or NaN)" if np.isnan(value) else f"is {value:g}, an overload"
        raise ValueError(
            f"{contents.place(int(bad[0]))}: {channel.name!r} {what} ({bad.size} of "
            f"{len(values)} samples are unusable); repair or cut the file, or {remedy}"
        )


def _time_unit(channel: Channel, contents: Contents) -> str | None:
    name = re.sub(r"#\d+$|^.*\.(?=t$|time$)", "", channel.name)  # a twin, or a struct's field
    if channel.unit:
        name = name.removesuffix(f"({channel.unit})").removesuffix(f"[{channel.unit}]").strip()
    return time_unit_of(name, channel.unit, first=channel is contents.channels[0])


def _time_columns(contents: Contents, options: Options) -> list[Channel]:
    if options.time is False or options.time in contents.steps:
        return []
    if isinstance(options.time, str):
        found = contents.find(options.time)
        if len(found) > 1:
            raise ValueError(f"time= must name one of {listed(c.name for c in found)}")
        return found
    return [c for c in contents.channels if not c.step and _time_unit(c, contents) is not None]


def _step(contents: Contents, clocks: list[Channel], options: Options) -> float | None:
    """The step in seconds: from the time columns, else as the file states it."""
    if options.time in contents.steps:
        name = str(options.time)
        return _in_seconds(name, contents.steps[name], options)
    if clocks and len(clocks[0].values) > 1:
        steps = {clock.name: _column_step(clock, contents, options) for clock in clocks}
        remedy = "choose one with time="
    elif own := {c.name: c.step for c in contents.channels if c.step}:
        steps = {name: _in_seconds(name, step, options) for name, step in own.items()}
        remedy = "choose channels of one rate with columns="
    elif options.time is not False:
        steps = {name: _in_seconds(name, step, options) for name, step in contents.steps.items()}
        remedy = "choose one with time="
    else:
        return None
    if steps and max(steps.values()) > (1 + 1e-4) * min(steps.values()):
        each = ", ".join(f"{step:g} s for {name!r}" for name, step in steps.items())
        raise ValueError(f"it gives different sampling steps ({each}); {remedy}")
    return next(iter(steps.values()), None)


def _column_step(clock: Channel, contents: Contents, options: Options) -> float:
    unit = _time_unit(clock, replace(contents, channels=[clock])) or clock.unit
    with np.errstate(all="ignore"):
        step = Step(uniform_step(clock.values, contents.place), unit or contents.time_unit)
    if not step.unit and not options.time_unit:
        for name, stated in contents.steps.items():
            dt = stated.value * (seconds_in(stated.unit) or 1.0)
            if abs(step.value / dt - 1) > 0.02:
                raise ValueError(
                    f"{clock.name!r} has no unit and steps by {step.value:g}, but {name!r} gives "
                    f"{dt:g} s; state the unit with time_unit=, or pass time={name!r}"
                )
            if stated.unit:
                return step.value
        if any(low < clock.values[0] < high for low, high in _DAY_NUMBERS):
            raise ValueError(
                f"{clock.name!r} has no unit and starts at {clock.values[0]:g}, which may be a "
                "date counted in days; pass time_unit='day' or time_unit='s'"
            )
    return _in_seconds(clock.name, step, options)


def _in_seconds(name: str, step: Step, options: Options) -> float:
    """A step without a unit is in seconds, unless it is 1 or more: that is as likely ms."""
    seconds = seconds_in(step.unit)
    if options.time_unit:
        if seconds and seconds != seconds_in(options.time_unit):
            raise ValueError(
                f"time_unit={options.time_unit!r} contradicts the file, which gives {name!r} in "
                f"{step.unit}; leave time_unit= out"
            )
        seconds = seconds_in(options.time_unit)
    elif not step.unit and step.value < 1:
        seconds = 1.0
    if seconds is None:
        why = f"the unknown unit {step.unit!r}" if step.unit else "no unit"
        raise ValueError(
            f"{name!r} gives a step of {step.value:g} with {why}; pass time_unit='s', 'ms', 'us' "
            "or 'ns', or time=False to read the samples without a dt"
        )
    return step.value if seconds == 1 else float(f"{step.value * seconds:.15g}")
