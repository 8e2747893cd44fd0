"""Measurement files as the arrays that `fit`, `estimate` and `Baseline` take."""

import math
from argparse import ArgumentParser
from typing import Any

import numpy as np

from qltf_jax.cli.flags import number, whole
from qltf_jax.cli.study.tables.input import READING, agreed_step
from qltf_jax.core import checks
from qltf_jax.core.errors import warn
from qltf_jax.files.read import read

_SAME_STEP = 1e-4


def add_records(command: ArgumentParser) -> None:
    command.add_argument("files", nargs="+", metavar="FILE", help="one experiment in each")
    add = command.add_argument_group("which samples").add_argument
    add("-u", default="u", metavar="NAME", help="the input's channel (default: u)")
    add("-y", default="y", metavar="NAME", help="the output's channel (default: y)")
    add("--dt", type=number, metavar="SECONDS", help="the sample time (default: the files')")
    add("--period", type=whole, metavar="SAMPLES", help="the length of one period")
    add(
        "--start",
        type=whole,
        action="append",
        metavar="SAMPLE",
        help="the first sample, from 0; repeat it for several experiments in one file",
    )
    add("--skip-periods", type=whole, default=0, metavar="N", help="periods to drop at the start")
    add("--periods", type=whole, metavar="N", help="periods to use after those (default: all)")
    group = command.add_argument_group("files that can be read in two ways")
    add, time = group.add_argument, group.add_mutually_exclusive_group().add_argument
    time("--time", metavar="NAME", help="the time column, or the stated rate, to use")
    time("--no-time", dest="time", action="store_const", const=False, help="ignore the file's time")
    add("--time-unit", metavar="UNIT", help="s, ms, us, ns, min or h, if the file states none")
    add("--header", type=whole, metavar="LINE", help="the line of names, from 1; 0 for none")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the text's encoding, such as cp1251")
    add("--axis", type=int, metavar="N", help="the axis of a matrix along which time runs")


def load_records(
    args: Any, period: int | None = None, dt: float | None = None
) -> tuple[np.ndarray, np.ndarray, float]:
    """u and y with shape (experiments, periods, samples), and their sample time.

    `period` stands in for its flag, and `dt` where neither the files nor the flags give one.
    """
    if args.u == args.y:
        raise ValueError(f"-u and -y both name the channel {args.u!r}")
    period = period if args.period is None else checks.whole("--period", args.period)
    if period is None and (args.skip_periods or args.periods is not None):
        raise ValueError("to count periods, give their length in samples as --period")
    starts = args.start or [0]
    if len(starts) > 1 and args.periods is None:
        raise ValueError("with several --start, give each stretch's length: --period and --periods")
    experiments, steps = [], {}
    for file in args.files:
        pairs, steps[file] = _read(file, args)
        experiments += [
            (file, _cut(file, pair, start, period, args)) for pair in pairs for start in starts
        ]
    first_file, first = experiments[0]
    for file, pair in experiments:
        if pair.shape != first.shape:
            sizes = ["{} period(s) of {} samples".format(*x.shape[1:]) for x in (first, pair)]
            raise ValueError(
                f"{first_file} gives {sizes[0]}, but {file} gives {sizes[1]}; "
                "choose as much of each with --period and --periods"
            )
    u, y = np.stack([pair for _, pair in experiments], axis=1)
    return u, y, _common_step(steps, dt)


def _read(file: str, args: Any) -> tuple[np.ndarray, float | None]:
    """The channels with shape (experiments, 2, samples), and their sample time if known."""
    options = {name: getattr(args, name) for name in READING}
    try:
        record = read(file, columns=[args.u, args.y], **options)
    except ValueError as error:
        remedy = "; choose with -u and -y" * ("there is no channel" in str(error))
        raise ValueError(f"{error}{remedy}") from None
    u, y = record[args.u], record[args.y]
    if u.shape != y.shape:
        raise ValueError(
            f"{file}: {args.u} has shape {u.shape}, but {args.y} has {y.shape}; they must be "
            "alike. One row of a matrix is named as in 'name[0]'"
        )
    step = agreed_step(args.dt, record.dt, file, "correct --dt, or add --no-time to insist")
    return np.stack([x.reshape(len(np.atleast_2d(x)), -1) for x in (u, y)], axis=1), step


def _cut(file: str, pair: np.ndarray, start: int, period: int | None, args: Any) -> np.ndarray:
    """The chosen part of one experiment, shape (2, periods, samples)."""
    length = pair.shape[1]
    period = period or max(length - start, 1)
    start += args.skip_periods * period
    count, spare = divmod(length - start, period)
    wanted = max(count, 1) if args.periods is None else checks.whole("--periods", args.periods)
    if count < wanted:
        raise ValueError(
            f"{file} has {length} samples, too few for {wanted} period(s) of {period} from "
            f"sample {start} on"
        )
    if args.periods is None and spare > 1:  # one more may just close the last period
        warn(
            f"{file}: the last {spare} samples are no whole period of {period}, and are left out; "
            "check --period, or give --periods to confirm"
        )
    return pair[:, start : start + wanted * period].reshape(2, wanted, period)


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
