"""Measurement files as the arrays that `fit`, `estimate`, `Baseline` and `harmonics` take."""

import math
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import NamedTuple

import numpy as np

from qltf_jax.cli.flags import number, whole
from qltf_jax.cli.study.tables.input import READING, agreed_step
from qltf_jax.core import checks
from qltf_jax.core.errors import warn
from qltf_jax.files.read import read
from qltf_jax.files.records.labels import seconds_in
from qltf_jax.measurements.periods import count_periods
from qltf_jax.measurements.records import found_period

_SAME_STEP = 1e-4


class Seconds(float):
    """A period that was given as a time, and not as a number of samples."""


class Loaded(NamedTuple):
    """Signals of shape (experiments, periods, samples), or (experiments, samples) if not cut.

    Several channels stand just before the samples.
    """

    u: np.ndarray
    y: np.ndarray
    dt: float
    period: float | None  # in seconds, of continuous records that are still to be cut
    channels: bool


def _period(typed: str) -> int | float | str:
    if typed == "auto" or typed.isdecimal():
        return typed if typed == "auto" else int(typed)
    match = re.fullmatch(r"(\d*\.?\d+(?:[eE][-+]?\d+)?) *(\D*)", typed)
    if not match or (match[2] and not seconds_in(match[2])):
        raise ArgumentTypeError(f"{typed!r} is no period such as 8192, 409.6, 1s, 20ms or auto")
    value, unit = float(match[1]), seconds_in(match[2])
    return Seconds(value * unit) if unit else value


def add_channels(command: ArgumentParser) -> None:
    """The flags that choose a file's channels, and say how to read it."""
    add = command.add_argument_group("which channels").add_argument
    add("-u", action="append", metavar="NAME", help="the input's channel (default: u)")
    add("-y", action="append", metavar="NAME", help="an output's channel (default: y); repeatable")
    add("--dt", type=number, metavar="SECONDS", help="the sample time (default: the file's)")
    group = command.add_argument_group("files that can be read in two ways")
    add, time = group.add_argument, group.add_mutually_exclusive_group().add_argument
    time("--time", metavar="NAME", help="the time column, or the stated rate, to use")
    time("--no-time", dest="time", action="store_const", const=False, help="ignore the file's time")
    add("--time-unit", metavar="UNIT", help="s, ms, us, ns, min or h, if the file states none")
    add("--header", type=whole, metavar="LINE", help="the line of names, from 1; 0 for none")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the text's encoding, such as cp1251")
    add("--axis", type=int, metavar="N", help="the axis of a matrix along which time runs")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add(
        "--resample",
        type=number,
        nargs="?",
        const=True,
        metavar="SECONDS",
        help="interpolate uneven times onto this step (default: as many samples as the file has)",
    )


def add_records(command: ArgumentParser) -> None:
    command.add_argument("files", nargs="+", metavar="FILE", help="one experiment in each")
    add = command.add_argument_group("which samples").add_argument
    add("--period", type=_period, help="in samples (8192, 409.6), as a time (1s, 20ms), or auto")
    add(
        "--start",
        type=whole,
        action="append",
        metavar="SAMPLE",
        help="the first sample, from 0; repeat it for several experiments in one file",
    )
    add("--skip-periods", type=whole, default=0, metavar="N", help="periods to drop at the start")
    add("--periods", type=whole, metavar="N", help="periods to use after those (default: all)")
    add_channels(command)


def _read(file: str, args: Namespace) -> tuple[np.ndarray, np.ndarray, float | None]:
    """u and y with shape (experiments, channels, samples), and their sample time if known.

    The rows of a matrix are experiments if u has them too, and channels otherwise.
    """
    inputs, outputs = args.u or ["u"], args.y or ["y"]
    if twice := [name for name in inputs if name in outputs]:
        raise ValueError(f"-u and -y both name the channel {twice[0]!r}")
    given = {name: getattr(args, name, None) for name in (*READING, "sheet", "resample")}
    options = {name: value for name, value in given.items() if value is not None}
    try:
        record = read(file, columns=list(dict.fromkeys(inputs + outputs)), **options)
    except ValueError as error:
        remedy = "; choose with -u and -y" * ("there is no channel" in str(error))
        raise ValueError(f"{error}{remedy}") from None
    shape, signals = record[inputs[0]].shape, []
    for name in inputs + outputs:
        x = record[name]
        if x.shape == shape:
            signals.append(x.reshape(len(np.atleast_2d(x)), 1, -1))
        elif name in outputs and x.shape[1:] == shape == x.shape[-1:]:
            signals.append(x[None])
        else:
            raise ValueError(
                f"{file}: {inputs[0]} has shape {shape}, but {name} has {x.shape}; they must be "
                "alike. One row of a matrix is named as in 'name[0]'"
            )
    step = agreed_step(args.dt, record.dt, file, "correct --dt, or add --no-time to insist")
    return (
        np.concatenate(signals[: len(inputs)], 1),
        np.concatenate(signals[len(inputs) :], 1),
        step,
    )


def read_channels(file: str, args: Namespace) -> tuple[np.ndarray, np.ndarray, float]:
    """One recording: u of shape (samples,), y of that or (channels, samples), and dt."""
    u, y, step = _read(file, args)
    if u.shape[:2] != (1, 1):
        raise ValueError(f"{file}: give one input; one row of a matrix is named as in 'name[0]'")
    return u[0, 0], y[0, 0] if y.shape[1] == 1 else y[0], _common_step({file: step}, None)


def load_records(
    args: Namespace, period: float | None = None, dt: float | None = None, inputs: int = 1
) -> Loaded:
    """The chosen part of all files.

    `period` stands in for its flag, and `dt` where neither the files nor the flags give one. A
    period of type int cuts the records here; any other leaves that to the library.
    """
    if len(args.u or "u") != inputs:
        raise ValueError(f"this takes {inputs} input(s): give -u once for each")
    chosen, starts = period if args.period is None else args.period, args.start or [0]
    if chosen is None and (args.skip_periods or args.periods is not None):
        raise ValueError("to count periods, give their length as --period, or --period auto")
    if len(starts) > 1 and args.periods is None:
        raise ValueError("with several --start, give each stretch's length: --period and --periods")
    whole_files, steps = [], {}
    for file in args.files:
        u, y, steps[file] = _read(file, args)
        whole_files += [(file, signals) for signals in np.concatenate([u, y], 1)]
    if isinstance(chosen, str):
        file, signals = whole_files[0]
        end = min((start for start in starts if start > starts[0]), default=None)
        chosen = found_period(signals[:inputs, starts[0] : end], f"the input of {file}")
    elif chosen is not None:
        checks.positive("--period", chosen)
        chosen = chosen / _common_step(steps, dt) if isinstance(chosen, Seconds) else chosen
    parts = [(file, _part(file, x, i, chosen, args)) for file, x in whole_files for i in starts]
    signals, dt = _stacked(parts, shorten=isinstance(chosen, float)), _common_step(steps, dt)
    seconds = chosen * dt if isinstance(chosen, float) else None
    u, y = (x[..., 0, :] if x.shape[-2] == 1 else x for x in np.split(signals, [inputs], -2))
    return Loaded(u, y, dt, seconds, signals.shape[-2] > inputs + 1)


def _part(
    file: str, x: np.ndarray, start: int, period: float | None, args: Namespace
) -> np.ndarray:
    """The chosen part of (channels, samples); cut, its shape is (periods, channels, samples)."""
    length = x.shape[1]
    period = period or max(length - start, 1)
    start += round(args.skip_periods * period)
    count = count_periods(period, length - start)
    wanted = max(count, 1) if args.periods is None else checks.whole("--periods", args.periods)
    if count < wanted:
        raise ValueError(
            f"{file} has {length} samples, too few for {wanted} period(s) of {period:.7g} from "
            f"sample {start} on"
        )
    if not isinstance(period, int):
        # The record's own period may be a little longer than the one that was given.
        end = start + math.ceil(wanted * period + min(1e-3 * wanted, 0.4) * period)
        return x[:, start:end]
    if args.periods is None and (spare := length - start - count * period) > 1:
        warn(  # one more sample may just close the last period
            f"{file}: the last {spare} samples are no whole period of {period}, and are left out; "
            "check --period, or give --periods to confirm"
        )
    return x[:, start : start + wanted * period].reshape(len(x), wanted, period).swapaxes(0, 1)


def _stacked(parts: list[tuple[str, np.ndarray]], shorten: bool) -> np.ndarray:
    first_file, first = parts[0]
    for file, x in parts:
        if x.shape[-2] != first.shape[-2]:
            raise ValueError(f"{first_file} and {file} have different numbers of channels")
        if x.shape != first.shape and not shorten:
            sizes = [f"{len(part)} period(s) of {part.shape[-1]} samples" for part in (first, x)]
            raise ValueError(
                f"{first_file} gives {sizes[0]}, but {file} gives {sizes[1]}; "
                "choose as much of each with --period and --periods"
            )
    length = min(x.shape[-1] for _, x in parts)
    return np.stack([x[..., :length] for _, x in parts])


def _common_step(steps: dict[str, float | None], otherwise: float | None) -> float:
    known = {}
    for file, step in steps.items():
        if (step := step or otherwise) is None:
            raise ValueError(f"{file} states no sample time; give it in seconds as --dt")
        known[file] = step
    (first_file, first), *others = known.items()
    for file, step in others:
        if not math.isclose(step, first, rel_tol=_SAME_STEP):
            raise ValueError(
                f"{first_file} is sampled every {first:g} s, but {file} every {step:g} s"
            )
    return first
