"""``qltf analyze``."""

from argparse import ArgumentParser
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from qltf_jax.cli.flags import add_order, add_plot, add_study
from qltf_jax.cli.report import Columns, Report
from qltf_jax.cli.study.study import Study
from qltf_jax.cli.tables import by_order, by_output, entries, polar, readable, spectrum_columns
from qltf_jax.inputs.bandlimited import BandLimited
from qltf_jax.spectra.figures import HarmonicDistortion, Intermodulation, error_note
from qltf_jax.spectra.orders import Orders
from qltf_jax.spectra.table import columns
from qltf_jax.volterra.qltf import analyse
from qltf_jax.volterra.response import Series
from qltf_jax.volterra.totals.spectrum import summed_output


def add_arguments(command: ArgumentParser) -> None:
    add_plot(command)
    add_study(command)
    add_order(command)
    add = command.add_mutually_exclusive_group().add_argument
    add("--spectrum", action="store_true", help="give the sum of the orders")
    add("--distortion", action="store_true", help="give that sum's harmonics or intermodulation")


def run(args: Any) -> Report:
    study = Study(args.study)
    system, input = study.system(), study.input()
    settings = study.settings("analysis", order=args.order, needs=("order",))
    two_sided, wrt = settings.pop("two_sided", False), settings.pop("sensitivity", ())
    summed = args.spectrum or args.distortion
    wrt = () if summed else tuple(dict.fromkeys(wrt))
    analysis = cache(partial(analyse, system, input, **settings, wrt=wrt))

    def sided(result: Series) -> Orders:
        return Orders([x.two_sided() if two_sided else x for x in result])

    def report(table: Columns, text: Callable[[], str], rest: Any, **facts: Any) -> Report:
        rest = np.asarray(rest)
        numbers = ", ".join(f"{x:.7g}" for x in rest.ravel())
        heading = f"{system!r}\n{input!r}\n" + f"Equilibrium: {numbers}\n" * bool(rest.any())
        return Report(
            table,
            lambda: f"{heading}\n{text()}",
            lambda: sided(analysis()[0]).plot(hz=study.in_hz),
            {"params": system.params, "equilibrium": rest, **facts},
        )

    if not summed:
        response, slopes = analysis()
        table = columns(sided(response))
        # The columns of the first release keep their places, and it had this one for bands alone.
        error = {} if isinstance(input, BandLimited) else {"error": table.pop("error")}
        for name in wrt:
            table |= _slope_columns(name, sided(slopes[name]), np.shape(response.equilibrium))
        return report(table | error, partial(by_order, table), response.equilibrium)
    if args.spectrum and list(settings) == ["order"] and not isinstance(input, BandLimited):
        spectrum, rest = summed_output(system, input, settings["order"])
    elif args.spectrum:
        spectrum, rest = analysis()[0].spectrum(), analysis()[0].equilibrium
    else:
        figures = _figures(analysis()[0], input)
        return report(
            _figure_columns(figures),
            figures.__repr__,
            analysis()[0].equilibrium,
            error=figures.error,
        )
    table = spectrum_columns(spectrum)
    note = error_note(np.max(spectrum.error))
    return report(table, lambda: f"{readable(table)}\n{note}", rest, error=spectrum.error)


def _slope_columns(name: str, slopes: Orders, outputs: tuple[int, ...]) -> dict[str, np.ndarray]:
    """dG / d name; for an array parameter, of each of its entries."""
    shape = slopes._each[0].G.shape[: -1 - len(outputs)]
    G = np.concatenate([np.asarray(lines.G).reshape(*shape, -1) for lines in slopes], axis=-1)
    table: dict[str, np.ndarray] = {}
    for label, index in entries(name, shape):
        table |= polar(f"dG/d{label}", G[index])
    return table


def _figures(response: Any, input: Any) -> HarmonicDistortion | Intermodulation:
    several = not isinstance(input, BandLimited) and np.count_nonzero(response[1].omega) > 1
    return response.intermodulation() if several else response.harmonic_distortion()


def _figure_columns(figures: HarmonicDistortion | Intermodulation) -> dict[str, np.ndarray]:
    named = figures._columns()
    return by_output(named, np.shape(named["ratio"]))
