"""Put channels with uneven times, or of different rates, on one even grid."""

from collections.abc import Sequence

import numpy as np

from qltf_jax.core.errors import warn
from qltf_jax.files.records.clocks import column_step, common_step, in_seconds
from qltf_jax.files.records.contents import Channel, Contents, Options, check_size
from qltf_jax.files.records.uniform import refuse_envelope, uniform_step


def resample(contents: Contents, clocks: Sequence[Channel], options: Options) -> float:
    """Replace each channel's samples by those on a grid over the time that all cover.

    Returns the grid's step in seconds.
    """
    axes = {clock: _column_times(clock, contents, options) for clock in clocks}
    times = [
        axes[channel.clock] if channel.clock in axes else _stated_times(channel, contents, options)
        for channel in contents.channels
    ]
    start, stop = max(t[0] for t in times), min(t[-1] for t in times)
    if stop <= start:
        raise ValueError("its channels share no stretch of time; choose among them with columns=")
    finest = min(float(t[-1] - t[0]) / (len(t) - 1) for t in times)
    step = float(f"{finest:.14g}" if options.resample is True else options.resample)
    if step > stop - start:
        raise ValueError(f"resample={step:g} is longer than the record's {stop - start:g} s")
    count = np.floor((stop - start) / step + 1e-6) + 1
    check_size(8 * count * len(times), f"at a step of {step:g} s its channels take")
    if step > 2 * finest:
        warn(
            f"resample={step:g} is {step / finest:.3g} times the file's mean step, and nothing is "
            f"filtered: whatever lies above {0.5 / step:.6g} Hz is aliased"
        )
    grid = start + step * np.arange(count)
    for channel, t in zip(contents.channels, times, strict=True):
        last = np.append(np.diff(t) > 0, True)  # of the rows that print the same time
        channel.values = _interpolate(t[last], channel.values[last], grid)
    return step


def _column_times(clock: Channel, contents: Contents, options: Options) -> np.ndarray:
    """In seconds. Times that are even but for their rounding in print are taken as even."""
    t = clock.values
    refuse_envelope(t, contents.place)
    if (back := np.flatnonzero(np.diff(t) < 0)).size:
        raise ValueError(
            f"{contents.place(int(back[0]) + 1)}: time runs backwards, as where a second run "
            "starts; cut the file there"
        )
    if t[-1] == t[0]:
        raise ValueError(f"it has only one time in {clock.name!r}, so nothing to resample")
    try:
        step = uniform_step(t, contents.place)
        t = t[0] + step * np.arange(len(t))
    except ValueError:
        step = float(t[-1] - t[0]) / (len(t) - 1)
    return t * (column_step(clock, step, contents, options) / step)


def _stated_times(channel: Channel, contents: Contents, options: Options) -> np.ndarray:
    counts = np.arange(len(channel.values))
    if own := channel.step:
        step = in_seconds(channel.name, own, options)
        return step * (own.start / own.value + counts)
    if (stated := common_step(contents, (), options)) is None:
        raise ValueError(f"it gives no times for {channel.name!r}, so leave resample= out")
    return stated * counts


def _interpolate(t: np.ndarray, values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """A cubic spline, since straight lines add harmonics; monotone cubics where it would ring."""
    from scipy.interpolate import CubicSpline, PchipInterpolator

    smooth, monotone = (kind(t, values)(grid) for kind in (CubicSpline, PchipInterpolator))
    rises = np.pad(np.abs(np.diff(values)), 2, mode="reflect")
    usual = np.median(np.lib.stride_tricks.sliding_window_view(rises, 5), axis=1)
    interval = np.clip(np.searchsorted(t, grid) - 1, 0, len(usual) - 1)
    return np.where(np.abs(smooth - monotone) <= usual[interval] / 2, smooth, monotone)
