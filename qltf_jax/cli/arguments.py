"""The commands. Command NAME is `add_arguments` and `run` in the module `qltf_jax.cli.NAME`."""

import argparse
import importlib
from collections.abc import Sequence
from typing import Any, NoReturn

COMMANDS = {
    "analyze": "the QLTFs of a study, and their sensitivities",
    "frequencies": "the frequencies that each order reaches",
    "simulate": "the motion of a study's system in time",
    "sweep": "the QLTFs of a study at many points",
    "balance": "the periodic response of a study at any amplitude, by harmonic balance",
    "curve": "the response curve of a study, through its folds",
    "fit": "fit the parameters of a study's system to records",
    "estimate": "QLTFs from one waveform measured at several levels",
    "harmonics": "the harmonics in one recording of a tone or a swept sine",
    "diagnose": "test records against a baseline: exit 0 if unchanged, 1 if changed, 2 on an error",
}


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


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Only the command that is named is imported, and `run` in the result is its function."""
    top = _Parser(prog="qltf", description="Quasi-linear transfer functions of nonlinear systems.")
    top.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, about in COMMANDS.items():
        command = commands.add_parser(name, help=about, description=about)
        if name in argv[:1]:
            formats = ("table", "csv", "json")
            command.add_argument(
                "--format", choices=formats, default="table", help="default: table"
            )
            about = "neither read nor write the cache of compiled code"
            command.add_argument("--no-cache", dest="cache", action="store_false", help=about)
            module = importlib.import_module(f"qltf_jax.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return top.parse_args(argv)
