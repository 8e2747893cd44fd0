"""Flags that several commands take."""

import argparse


def number(typed: str) -> float:
    try:
        return float(typed.replace("−", "-"))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{typed!r} is not a number such as 1.5 or 2e-3, without a comma or a unit"
        ) from None


def whole(typed: str) -> int:
    if not typed.isdecimal():
        raise argparse.ArgumentTypeError(f"{typed!r} is not a whole number")
    return int(typed)


def add_plot(command: argparse.ArgumentParser) -> None:
    command.add_argument("--plot", metavar="FILE", help="draw to a PNG, PDF or SVG file")


def add_study(command: argparse.ArgumentParser) -> None:
    command.add_argument("study", metavar="STUDY", help="a study file, in TOML")


def add_order(
    command: argparse.ArgumentParser, about: str = "in place of the study's", required: bool = False
) -> None:
    command.add_argument("--order", type=whole, metavar="N", required=required, help=about)
