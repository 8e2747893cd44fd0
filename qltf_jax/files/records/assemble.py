"""From a file's contents to a record: choose channels, check samples, settle the step."""

from collections import Counter

import numpy as np

from qltf_jax.core.errors import warn
from qltf_jax.files.records.clocks import assign_clocks, common_step, time_columns
from qltf_jax.files.records.contents import Channel, Contents, Options, listed
from qltf_jax.files.records.labels import is_unit
from qltf_jax.files.records.record import Record
from qltf_jax.files.records.resample import resample

_OVERLOAD = (9.89e37, 9.92e37)  # SCPI instruments write 9.9E37 for overload, 9.91E37 for no value
_FEW = 8  # so many numbers beside a longer record are settings, such as limits or gains


def assemble(contents: Contents, options: Options) -> Record:
    """Check the wanted channels and the time axis, and wrap them as a record."""
    _number_twins(contents.channels)
    spare = [] if options.time is False else _take_clocks(contents, options)
    if not contents.channels:
        raise ValueError(
            f"it holds no channel of samples{_reasons(contents, [*contents.left_out])}"
        )
    if options.columns is not None:
        wanted = dict.fromkeys(
            channel for name in options.columns for channel in contents.find(name)
        )
        for channel in contents.channels:
            if channel not in wanted:
                contents.leave_out(channel.name, "columns= left it out")
        contents.channels = [*wanted]
    lengths = {len(channel.values) for channel in contents.channels}
    clocks = [*dict.fromkeys(c.clock for c in contents.channels if c.clock)]
    clocks += [clock for clock in spare if len(clock.values) in lengths]
    if options.time is False or options.time in contents.steps:
        clocks = []
    for clock in clocks:
        if fault := _fault(clock, contents):
            raise ValueError(f"{fault}, or pass time=False and columns= to read without it")
    _keep_sound(contents, named=options.columns is not None)
    settle = resample if options.resample else common_step
    dt = None if options.time is False else settle(contents, clocks, options)
    if options.columns is None:
        _warn_of_losses(contents)
    for channel in contents.channels:
        channel.values = np.require(channel.values, float, ["C", "W"])
    return Record(contents, dt)


def _number_twins(channels: list[Channel]) -> None:
    """Make names unique: by the unit if that differs, else as ``x``, ``x#2``, ``x#3``."""
    counts = Counter(channel.name for channel in channels)
    seen: set[str] = set()
    for channel in channels:
        name = channel.name if counts[channel.name] == 1 else channel.heading or channel.name
        if name != channel.name and not is_unit(channel.unit):  # the brackets tell them apart
            channel.unit = ""
        channel.name, copy = name, 1
        while channel.name in seen:
            copy += 1
            channel.name, channel.heading = f"{name}#{copy}", ""
        seen.add(channel.name)


def _take_clocks(contents: Contents, options: Options) -> list[Channel]:
    """Move the time columns from the channels to their `clock`; returns those that serve none."""
    asked = [channel for name in options.columns or () for channel in contents.matches(name)]
    times = used = time_columns(contents)
    if isinstance(options.time, str):
        used = [] if options.time in contents.steps else contents.find(options.time)
        if len(used) > 1:
            raise ValueError(f"time= must name one of {listed(c.name for c in used)}")
        times = used + [clock for clock in times if clock not in asked]
    assign_clocks(contents, used)
    for clock in times:
        contents.leave_out(clock.name, "it is the time column; time=False reads it as a channel")
    contents.channels = [channel for channel in contents.channels if channel not in times]
    serving = {channel.clock for channel in asked or contents.channels}
    if serving.intersection(used) or (used and options.time):
        for channel in [c for c in contents.channels if not (c.clock or c.step)]:
            why = "its length is not that of the time vector"
            contents.leave_out(channel.name, why, len(channel.values))
            contents.channels.remove(channel)
    elif contents.channels:
        for clock in used:
            why = "it is a time vector, but no channel has its length"
            contents.leave_out(clock.name, why, len(clock.values))
    return [clock for clock in used if all(c.clock is not clock for c in contents.channels)]


def _keep_sound(contents: Contents, named: bool) -> None:
    """Leave out what is odd, and refuse what is damaged or was `named` by the user.

    A column of a table is odd if at least half of it is unusable, or if it starts late or ends
    early. Any faulty variable is odd, provided that a record remains without it.
    """
    faults = {c: fault for c in contents.channels if (fault := _fault(c, contents))}
    contents.channels = [channel for channel in contents.channels if channel not in faults]
    longest = max((len(channel.values) for channel in contents.channels), default=0)
    for channel, fault in faults.items():
        length, bad = len(channel.values), _unusable(channel.values)
        short = len(bad) > 1 and (bad[-1] == len(bad) - 1 or bad[0] == length - len(bad))
        odd = short or 2 * len(bad) >= max(length, 4) or not contents.table
        if named or not odd or longest < min(length, _FEW + 1):
            raise ValueError(f"{fault}, or leave the channel out with columns=")
        contents.leave_out(channel.name, fault, length)
    broken = {channel.matrix for channel in faults if channel.matrix}
    for row in contents.channels:
        if row.matrix in broken:  # as a whole, its other rows would shift
            contents.leave_out(row.matrix or "", "some of its rows are left out; name the others")
            row.matrix = None


def _unusable(values: np.ndarray) -> np.ndarray:
    if not values.size or max(values.max(), -values.min()) < _OVERLOAD[0]:
        return np.empty(0, int)
    size = np.abs(values)
    return np.flatnonzero(~np.isfinite(values) | ((size > _OVERLOAD[0]) & (size < _OVERLOAD[1])))


def _fault(channel: Channel, contents: Contents) -> str:
    """Why the channel cannot be used; empty if it can."""
    if channel.fault or not (bad := _unusable(channel.values)).size:
        return channel.fault
    value = channel.values[bad[0]]
    what = "has no value (empty or NaN)" if np.isnan(value) else f"is {value:g}, an overload"
    return (
        f"{contents.place(int(bad[0]))}: {channel.name!r} {what} ({bad.size} of "
        f"{len(channel.values)} samples are unusable); repair or cut the file"
    )


def _warn_of_losses(contents: Contents) -> None:
    """Settings are only listed; what may have been a channel is worth a warning."""
    longest = max(len(channel.values) for channel in contents.channels)
    least = max(min(longest, _FEW + 1), 2)
    if names := [name for name, count in contents.lost.items() if count >= least]:
        warn(
            f"not all numbers in the file are read{_reasons(contents, names)}; "
            "name the channels that you want with columns="
        )


def _reasons(contents: Contents, names: list[str]) -> str:
    reasons = [f"{name!r}: {contents.left_out[name]}" for name in names[:10]]
    reasons += [f"and {listed(names[10:])}"] * (len(names) > 10)
    return f" ({'; '.join(reasons)})" if names else ""
