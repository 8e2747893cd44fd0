"""From a user's records to their orders, channel by channel."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.errors import warn
from qltf_jax.measurements import steadiness
from qltf_jax.measurements.estimate import hits
from qltf_jax.measurements.estimate.separation import Outputs, Separation, separate
from qltf_jax.measurements.estimate.terms import HIGHEST_ORDER
from qltf_jax.measurements.estimate.waveform import Waveform, find_waveform
from qltf_jax.measurements.records import (
    Period,
    Records,
    check_records,
    check_steady,
    cut_records,
    equal_lengths,
)

_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class Measurement:
    """One waveform at several levels, with the orders of each output channel."""

    channels: tuple[Separation, ...]
    several: bool  # whether results have an axis of channels
    dt: float  # the recorder's
    continuous: bool  # whether the records came uncut
    misfit: np.ndarray  # (records,): each input's distance from the waveform

    @property
    def first(self) -> Separation:
        """It stands for all channels in what depends on the input alone."""
        return self.channels[0]

    @property
    def period(self) -> float:
        return self.first.dt * self.first.waveform.samples

    def stacked(self, values: list[Any], axis: int = 0) -> Any:
        """One value for each channel, as the user's layout has it."""
        return np.stack(values, axis) if self.several else values[0]

    def is_uncut(self, records: np.ndarray) -> bool:
        """Whether new (..., periods, samples) are continuous records. If not, they must fit."""
        (count, length), samples = records.shape[-2:], self.first.waveform.samples
        if length > samples and count == 1 and not self.first.waveform.hits:
            return True
        if length != samples:
            raise ValueError(
                f"a period had {self.period / self.dt:.7g} samples, but these records have "
                f"{length} on their last axis; give them uncut, with shape (experiments, samples)"
                + f", or as (experiments, periods, {samples})"
                * (self.first.dt == self.dt)
            )
        return self.first.dt != self.dt

    def adopt(self, u: Any, y: Any) -> list[Outputs]:
        """New records of each channel, as the outputs for exact copies of the waveform."""
        waveform = self.first.waveform
        if self.continuous:
            u, y = equal_lengths(u), equal_lengths(y)
        records = check_records(u, y, self.dt, self.several or None)
        if len(records.y) != len(self.channels):
            raise ValueError(
                f"the baseline has {len(self.channels)} channel(s), but y has {len(records.y)}: "
                f"its shape is {np.shape(y)}, and the channels stand just before the samples"
            )
        if self.is_uncut(records.y):
            records = cut_records(records, self.period, waveform.discrete, waveform.samples)
        if waveform.hits:
            records = hits.prepare(records, bool(self.first.outputs.pooled) or None)[0]
        check_steady(records)
        U = np.fft.rfft(records.u[0])
        placement = waveform.locate(U)
        return [
            parts.adopt(placement, U, np.fft.rfft(channel))
            for parts, channel in zip(self.channels, records.y, strict=True)
        ]


def _check_options(order: int, tolerance: float | None, floor: float | None) -> None:
    if checks.whole("order", order) > HIGHEST_ORDER:
        raise ValueError(
            f"order must be at most {HIGHEST_ORDER}: no levels separate {order} orders"
        )
    if tolerance is not None and checks.positive("tolerance", tolerance) > 0.4:
        raise ValueError(f"tolerance is a fraction of the input, at most 0.4: got {tolerance}")
    if floor is not None and checks.positive("floor", floor) >= 1:
        raise ValueError(f"floor is a fraction of the largest line, below 1: got {floor}")


def _without_offsets(
    records: Records, offset: Any, are_hits: bool
) -> list[tuple[np.ndarray, float | None]]:
    """Each channel less its output at zero input, and that output, where it is known."""
    if offset is None:
        rests = [hits.resting_output(y) if are_hits else None for y in records.y]
    elif (given := checks.fixed("offset", offset)).shape in (
        (),
        (len(records.y),) * records.several,
    ):
        rests = list(np.broadcast_to(given, len(records.y)))
    else:
        raise ValueError("offset must be one number, or one for each channel: y at zero input")
    return [
        (y, None) if rest is None else (y - rest, float(rest.mean()))
        for y, rest in zip(records.y, rests, strict=True)
    ]


def read_records(u: Any, y: Any, dt: float, period: Period, channels: bool) -> Records:
    """Records as given. An axis of `y` that cannot be one of periods is one of channels."""
    if period is not None:
        u, y = equal_lengths(u), equal_lengths(y)
        channels = channels or np.ndim(y) > np.ndim(u)
    return check_records(u, y, dt, bool(channels) or None)


def measure(
    records: Records,
    order: int,
    period: Period,
    discrete: bool,
    offset: Any,
    tolerance: float | None,
    floor: float | None,
) -> Measurement:
    """Check the options of `estimate`, and separate the orders."""
    _check_options(order, tolerance, floor)
    dt, discrete = records.dt, bool(discrete)
    if period is not None:
        records = cut_records(records, period, discrete)
    if are_hits := hits.are_hits(records.u[0]):
        records, noise_floor = hits.prepare(records)
        floor = floor or noise_floor
    elif records.u.shape[2] == 1 and not discrete:
        steadiness.check_closed(records.u[0, :, 0])
    check_steady(records)
    outputs, U = _without_offsets(records, offset, are_hits), np.fft.rfft(records.u[0])
    tolerance = float(tolerance or (hits.TOLERANCE if are_hits else _TOLERANCE))
    empty = np.zeros(0)
    kind = Waveform(records.u.shape[-1], discrete, tolerance, empty, empty, hits=are_hits)
    waveform, placement = find_waveform(U, kind, order, floor)
    channels = tuple(
        separate(waveform, placement, U, np.fft.rfft(y), records.dt, int(order), rest)
        for y, rest in outputs
    )
    if unseen := set(range(1, order + 1)) - set(channels[0].terms.order):
        raise ValueError(
            f"order {min(unseen)} has no line below half the sample rate; sample faster"
        )
    if any(np.isinf(parts.conditions[0]) for parts in channels):
        warn(
            "the levels are too few to split the output's mean into orders and offset, so the "
            "line at 0 rad/s is not valid, nor is the mean of a prediction. Measure one more "
            "amplitude, or give the output at zero input as offset="
        )
    misfit = waveform.distances(U, placement)
    return Measurement(channels, records.several, dt, period is not None, misfit)
