"""Measured input and output records: their check, and their one layout."""

from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.tree import is_traced
from qltf_jax.measurements import periods, steadiness

Period: TypeAlias = float | Literal["auto"] | None

_LAYOUT = "(experiments, samples) or (experiments, periods, samples)"
_FEWEST_SAMPLES = 4
_SAME_PERIOD = 1e-3  # two clocks differ by less, and so does a rounded sample time


class Records(NamedTuple):
    """Signals in float64, both of shape (channels, experiments, periods, samples)."""

    u: np.ndarray
    y: np.ndarray
    dt: float  # between these samples, which for a continuous record need not be the recorder's
    several: bool  # whether the user's y has an axis of channels


def check_measured(name: str, value: Any) -> None:
    """Refuse what cannot be a record, whatever its shape."""
    if is_traced(value):
        raise ValueError(f"{name} is measured data, and cannot be traced by jit, vmap or grad")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked samples; use records without gaps")


def as_periods(name: str, value: Any, several: bool = False) -> np.ndarray:
    """Shape (channels, experiments, periods, samples); a single row is one experiment.

    With `several`, the channels are the axis just before the samples.
    """
    check_measured(name, value)
    array = checks.numbers(name, value)
    layout = _LAYOUT + ", with an axis of channels just before the samples" * several
    if not 1 <= array.ndim - several <= 3 or not array.size:
        raise ValueError(f"{name} must have the shape {layout}, got {array.shape}")
    if array.shape[-1] < _FEWEST_SAMPLES:
        raise ValueError(
            f"{name} has shape {array.shape}, too few samples on its last axis; "
            f"the layout is {layout}"
        )
    array = np.moveaxis(array, -2, 0) if several else array[None]
    return array if array.ndim == 4 else array.reshape(len(array), -1, 1, array.shape[-1])


def equal_lengths(records: Any) -> Any:
    """A list of continuous records, shortened to the shortest; anything else as it is."""
    if not isinstance(records, list | tuple) or not all(np.ndim(x) for x in records):
        return records
    length = min((np.shape(x)[-1] for x in records), default=0)
    return [np.asanyarray(x)[..., :length] for x in records]


def check_records(
    u: Any, y: Any, dt: Any, channels: bool | None = False, inputs: bool = False
) -> Records:
    """Checked records. One period of `u` may stand for all periods of `y`.

    `channels` and `inputs` say whether `y` and `u` have several; None leaves it to y's four axes.
    """
    dt = checks.positive("dt", dt)
    if channels is None:
        channels = not is_traced(y) and checks.numbers("y", y).ndim == 4
    given, taken = as_periods("u", u, inputs), as_periods("y", y, channels)
    experiments, _, samples = shape = taken.shape[1:]
    if given.shape[1:] not in (shape, (experiments, 1, samples)):
        raise ValueError(
            f"u has shape {np.shape(u)} and y {np.shape(y)}; both must be {_LAYOUT}, with the "
            "same experiments and samples. Several outputs have an axis just before the samples"
            + " of y, and need channels=True"
            * (not channels)
        )
    if not np.ptp(given, axis=-1).any():
        raise ValueError("u is constant in every record; is it the right channel?")
    for i in np.flatnonzero(~np.ptp(taken, axis=-1).any((1, 2)))[:1]:
        which = f"channel {i} of " * channels
        raise ValueError(f"{which}y is constant in every record; is it the right channel?")
    return Records(np.broadcast_to(given, (len(given), *shape)), taken, dt, bool(channels))


def check_steady(records: Records) -> None:
    """Refuse an input whose periods do not repeat, and warn of an output whose periods do not."""
    for u in records.u:
        steadiness.check_input(u, records.dt)
    for y in records.y:
        steadiness.check_output(y, records.dt, alone=not np.ptp(records.u, axis=2).any())


def _blend(inputs: np.ndarray) -> np.ndarray:
    """One signal that repeats when all (inputs, length) do; no simple ratio cancels in it."""
    size = inputs.std(1) * np.sqrt(2 + np.arange(len(inputs)))
    return 1 / np.where(size > 0, size, np.inf) @ inputs


def found_period(u: np.ndarray, name: str = "u") -> float:
    """The period of (inputs, length) in samples."""
    if not np.ptp(u, axis=-1).any() or (period := periods.find_period(_blend(u))) is None:
        raise ValueError(
            f"no period was found in {name}: it must repeat, for two periods or more. If the "
            "record is one period, or a hit, leave period out"
        )
    return period


def own_period(u: np.ndarray, stated: float, dt: float, name: str = "u") -> float:
    """The exact period of (inputs, length), which must be near `stated`; both in samples."""
    if stated < _FEWEST_SAMPLES or not periods.count_periods(stated, u.shape[1]):
        raise ValueError(
            f"a period of {stated * dt:.7g} s is {stated:.7g} samples, and must be from "
            f"{_FEWEST_SAMPLES} to the record's {u.shape[1]}; period is in seconds"
        )
    if u.shape[1] < 1.5 * stated or not np.ptp(u, axis=-1).any():
        return float(round(stated)) if abs(stated - round(stated)) < 1e-9 * stated else stated
    period = periods.refine_period(_blend(u), stated)
    if period is None or abs(period / stated - 1) > _SAME_PERIOD:
        true = periods.find_period(_blend(u))
        raise ValueError(
            f"{name} does not repeat after {stated * dt:.7g} s ({stated:.7g} samples)"
            + (f": its period is {true * dt:.7g} s ({true:.7g} samples)" if true else "")
        )
    return period


def cut_records(
    records: Records, period: float | str, discrete: bool, samples: int | None = None
) -> Records:
    """Continuous records as whole periods, on `samples` points or as many as fit into one.

    `period` is in seconds, or "auto". Each experiment is cut at its own exact period, since the
    generator's clock is not the recorder's.
    """
    if records.y.shape[2] > 1:
        raise ValueError(
            "period is for continuous records of shape (experiments, samples), but these have an "
            "axis of periods too"
        )
    u, y, dt = records.u[:, :, 0], records.y[:, :, 0], records.dt
    if isinstance(period, str):
        checks.one_of("period", period, ["auto"])
        stated = found_period(u[:, u.var(-1).sum(0).argmax()])
    else:
        stated = checks.positive("period", period) / dt
    own = [own_period(x, stated, dt, f"u[{i}]") for i, x in enumerate(u.swapaxes(0, 1))]
    if discrete and (odd := [p for p in own if p % 1]):
        raise ValueError(
            f"the period is {odd[0]:.7g} samples, but a discrete system repeats only after a whole "
            "number; give a multiple of it that is one"
        )
    count = min(periods.count_periods(p, u.shape[-1]) for p in own)
    samples = samples or periods.whole_samples(min(own))
    signals = np.concatenate([u, y]).swapaxes(0, 1)
    cut = np.stack(
        [periods.cut(x, p, count, samples) for x, p in zip(signals, own, strict=True)], 1
    )
    step = dt if set(own) == {samples} else dt * stated / samples
    return Records(cut[: len(u)], cut[len(u) :], step, records.several)
