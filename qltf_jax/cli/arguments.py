"""The commands and their flags. Command NAME is `run` in the module `qltf_jax.cli.NAME`."""

import argparse
from typing import Any, NoReturn


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break with tomorrow's flag.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"qltf: error: {message}; see {self.prog} --help\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print("qltf", version("qltf_jax"))
        parser.exit()


def _number(typed: str) -> float:
    try:
        return float(typed.replace("−", "-"))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{typed!r} is not a number such as 1.5 or 2e-3, without a comma or a unit"
        ) from None


def _whole(typed: str) -> int:
    if not typed.isdecimal():
        raise argparse.ArgumentTypeError(f"{typed!r} is not a whole number")
    return int(typed)


def _command(commands: Any, name: str, about: str, plot: bool = True) -> Any:
    command = commands.add_parser(name, help=about, description=about)
    formats = ("table", "csv", "json")
    command.add_argument("--format", choices=formats, default="table", help="default: table")
    if plot:
        command.add_argument("--plot", metavar="FILE", help="draw to a PNG, PDF or SVG file")
    return command


def _study(command: Any) -> None:
    command.add_argument("study", metavar="STUDY", help="a study file, in TOML")


def _order(command: Any, about: str = "in place of the study's", required: bool = False) -> None:
    command.add_argument("--order", type=_whole, metavar="N", required=required, help=about)


def _records(command: Any) -> None:
    command.add_argument("files", nargs="+", metavar="FILE", help="one experiment in each")
    add = command.add_argument_group("which samples").add_argument
    add("-u", default="u", metavar="NAME", help="the input's channel (default: u)")
    add("-y", default="y", metavar="NAME", help="the output's channel (default: y)")
    add("--dt", type=_number, metavar="SECONDS", help="the sample time (default: the files')")
    add("--period", type=_whole, metavar="SAMPLES", help="the length of one period")
    add(
        "--start",
        type=_whole,
        action="append",
        metavar="SAMPLE",
        help="the first sample, from 0; repeat it for several experiments in one file",
    )
    add("--skip-periods", type=_whole, default=0, metavar="N", help="periods to drop at the start")
    add("--periods", type=_whole, metavar="N", help="periods to use after those (default: all)")
    group = command.add_argument_group("files that can be read in two ways")
    add, time = group.add_argument, group.add_mutually_exclusive_group().add_argument
    time("--time", metavar="NAME", help="the time column, or the stated rate, to use")
    time("--no-time", dest="time", action="store_const", const=False, help="ignore the file's time")
    add("--time-unit", metavar="UNIT", help="s, ms, us, ns, min or h, if the file states none")
    add("--header", type=_whole, metavar="LINE", help="the line of names, from 1; 0 for none")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the text's encoding, such as cp1251")
    add("--axis", type=int, metavar="N", help="the axis of a matrix along which time runs")


def _add_model_commands(commands: Any) -> None:
    analyze = _command(commands, "analyze", "the QLTFs of a study, and their sensitivities")
    _study(analyze)
    _order(analyze)
    analyze.add_argument("--spectrum", action="store_true", help="give the sum of the orders")

    about = "the frequencies that each order reaches"
    frequencies = _command(commands, "frequencies", about, plot=False)
    _order(frequencies, "the highest order", required=True)
    add = frequencies.add_mutually_exclusive_group(required=True).add_argument
    for name, unit in (("omega", "rad/s"), ("hz", "Hz")):
        add(f"--{name}", type=_number, nargs="+", action="extend", help=f"tones in {unit}")
        band = {"nargs": 2, "action": "append", "metavar": ("A", "B")}
        add(f"--band-{name}", type=_number, **band, help=f"a band in {unit}; may be repeated")
    add = frequencies.add_argument
    add("--dt", type=_number, metavar="SECONDS", help="fold tones as a discrete system does")
    add("--two-sided", action="store_true", help="include the negative frequencies")

    simulate = _command(commands, "simulate", "the motion of a study's system in time")
    _study(simulate)
    simulate.add_argument("--spectrum", action="store_true", help="give the steady state's lines")

    sweep = _command(commands, "sweep", "the QLTFs of a study at many points")
    _study(sweep)
    _order(sweep)
    sweep.add_argument("--save", metavar="FILE", help="write netCDF; a stopped run resumes")


def _add_measurement_commands(commands: Any) -> None:
    fit = _command(commands, "fit", "fit the parameters of a study's system to records")
    _study(fit)
    _records(fit)
    _order(fit)

    estimate = _command(commands, "estimate", "QLTFs from one waveform measured at several levels")
    _records(estimate)
    _order(estimate, "the highest order", required=True)
    add = estimate.add_argument
    add("--save", metavar="FILE", help="keep the result as a baseline for diagnose")
    add("--discrete", action="store_true", help="the system itself runs at the sample time")
    add("--offset", type=_number, help="the output at zero input (default: estimated)")
    add("--tolerance", type=_number, default=0.01, help="how far the inputs' shapes may differ")
    add("--floor", type=_number, help="input bins below this fraction of the largest are empty")

    about = "test records against a baseline: exit 0 if unchanged, 1 if changed, 2 on an error"
    diagnose = _command(commands, "diagnose", about)
    add = diagnose.add_argument
    add("baseline", metavar="BASELINE", help="a file from estimate --save")
    _records(diagnose)
    add("--false-alarm", type=_number, default=0.01, metavar="P", help="default: 0.01")
    add("--study", metavar="STUDY", help="a model, to say which parameter explains a change")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="qltf", description="Quasi-linear transfer functions of nonlinear systems.")
    top.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)
    _add_model_commands(commands)
    _add_measurement_commands(commands)
    return top
