"""Which columns are time, which channels each of them serves, and the step that they give."""

import re
from collections.abc import Sequence

import numpy as np

from qltf_jax.core.errors import warn
from qltf_jax.files.records.contents import Channel, Contents, Options, Step, listed
from qltf_jax.files.records.labels import mentions_time, seconds_in, time_unit_of
from qltf_jax.files.records.uniform import uniform_step

_DAY_NUMBERS = ((32_874, 73_051), (726_834, 767_011))  # 1990 to 2100 in Excel and in MATLAB


def time_columns(contents: Contents) -> list[Channel]:
    """Those that the file calls time, and those whose name or unit hints at it and that rise."""
    first = contents.channels[:1]
    unknown = [c for c in contents.channels if c.is_time is None and not c.step]
    clocks = [c for c in contents.channels if c.is_time]
    clocks += [c for c in unknown if _time_unit(c, first=c in first) is not None]
    for channel in unknown:
        timed = channel.unit.islower() and seconds_in(channel.unit)
        named = (timed or not channel.unit) and mentions_time(_field(channel))
        if (timed or named) and channel not in clocks and len(channel.values) > 2:
            alone = all(len(clock.values) != len(channel.values) for clock in clocks)
            rising = np.diff(channel.values).min() > 0
            if sum(map(bool, (alone, named, is_even(channel.values)))) >= 2 and rising:
                clocks.append(channel)
    return sorted(clocks, key=contents.channels.index)


def is_even(times: np.ndarray) -> bool:
    """Whether the values rise in steps that are roughly alike."""
    steps = np.diff(times)
    return len(steps) > 1 and bool(0 < steps.max() < 1.5 * steps.min())


def assign_clocks(contents: Contents, clocks: Sequence[Channel]) -> None:
    """Give each channel the clock of its length: in its own struct, and the last before it."""
    place = {channel: k for k, channel in enumerate(contents.channels)}
    for channel in contents.channels:
        fitting = {
            clock: (
                sum(clock.scope[:k] == channel.scope[:k] for k in range(1, len(clock.scope) + 1)),
                -len(clock.scope),
                place[clock] if place[clock] < place[channel] else -place[clock],
            )
            for clock in clocks
            if len(clock.values) == len(channel.values)
        }
        channel.clock = max(fitting, key=fitting.__getitem__, default=channel.clock)


def _field(channel: Channel) -> str:
    """The name without its structs, its number as a twin, or its unit."""
    name = re.sub(r"#\d+$", "", channel.name)
    name = name.rpartition(".")[2] if channel.scope else name
    return name.removesuffix(f"({channel.unit})").removesuffix(f"[{channel.unit}]").strip()


def _time_unit(channel: Channel, first: bool) -> str | None:
    return time_unit_of(_field(channel), channel.unit, first)


def common_step(contents: Contents, clocks: Sequence[Channel], options: Options) -> float | None:
    """The step in seconds: from the time columns and the channels' own, else as the file states."""
    if options.time in contents.steps:
        name = str(options.time)
        return in_seconds(name, contents.steps[name], options)
    with np.errstate(all="ignore"):
        steps = {
            clock.name: column_step(
                clock, uniform_step(clock.values, contents.place), contents, options
            )
            for clock in clocks
            if len(clock.values) > 1
        }
    remedy = "choose one with time=" if steps else "choose channels of one rate with columns="
    own = {c.name: c.step for c in contents.channels if c.step and not (steps and c.clock)}
    steps |= {name: in_seconds(name, step, options) for name, step in own.items()}
    if not steps:
        steps = {name: in_seconds(name, step, options) for name, step in contents.steps.items()}
        remedy = "choose one with time="
    if steps and max(steps.values()) > (1 + 1e-4) * min(steps.values()):
        each = ", ".join(f"{step:g} s for {name!r}" for name, step in steps.items())
        raise ValueError(f"it gives different sampling steps ({each}); {remedy}")
    _warn_of_starts(own)
    return next(iter(steps.values()), None)


def _warn_of_starts(steps: dict[str, Step]) -> None:
    starts = {name: step.start / step.value for name, step in steps.items()}
    ends = sorted(starts, key=starts.__getitem__)
    if ends and (apart := starts[ends[-1]] - starts[ends[0]]) > 0.5:
        warn(
            f"the channels {listed([ends[0], ends[-1]])} start {apart:.6g} samples apart, which "
            "shifts the phase between them; pass resample=True to put them on one grid"
        )


def column_step(clock: Channel, value: float, contents: Contents, options: Options) -> float:
    """In seconds, a step of `value` in the time column `clock`."""
    step = Step(value, _time_unit(clock, first=True) or clock.unit or contents.time_unit)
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
    return in_seconds(clock.name, step, options)


def in_seconds(name: str, step: Step, options: Options) -> float:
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
