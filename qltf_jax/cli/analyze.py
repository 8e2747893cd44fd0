"""``qltf analyze``."""

from argparse import ArgumentParser
from typing import Any

import numpy as np

from qltf_jax.cli.flags import add_order, add_plot, add_study
from qltf_jax.cli.report import Report
from qltf_jax.cli.study.study import Study
from qltf_jax.cli.tables import by_order, entries, polar, readable, spectrum_columns
from qltf_jax.core.plotting import on_host
from qltf_jax.spectra.orders import Orders
from qltf_jax.spectra.table import columns
from qltf_jax.volterra.qltf import analyse


def add_arguments(command: ArgumentParser) -> None:
    add_plot(command)
    add_study(command)
    add_order(command)
    command.add_argument("--spectrum", action="store_true", help="give the sum of the orders")


def run(args: Any) -> Report:
    study = Study(args.study)
    system, input = study.system(), study.input()
    settings = study.settings("analysis", order=args.order, needs=("order",))
    two_sided, wrt = settings.pop("two_sided", False), settings.pop("sensitivity", ())
    wrt = () if args.spectrum else tuple(dict.fromkeys(wrt))
    response, slopes = analyse(system, input, **settings, wrt=wrt)

    def sided(result: Any) -> Orders:
        return Orders([x.two_sided() if two_sided else x for x in on_host(result)])

    orders, equilibrium = sided(response), float(on_host(response.equilibrium))
    if args.spectrum:
        table, layout = spectrum_columns(response.spectrum()), readable
    else:
        table, layout = columns(orders), by_order
        for name in wrt:
            table |= _slope_columns(name, sided(slopes[name]))
    heading = f"{system!r}\n{input!r}\n" + f"Equilibrium: {equilibrium:.7g}\n" * bool(equilibrium)
    return Report(
        table,
        lambda: f"{heading}\n{layout(table)}",
        lambda: orders.plot(hz=study.in_hz),
        {"params": system.params, "equilibrium": equilibrium},
    )


def _slope_columns(name: str, slopes: Orders) -> dict[str, np.ndarray]:
    """dG / d name; for an array parameter, of each of its entries."""
    G = np.concatenate([lines.G for lines in slopes], axis=-1)
    table: dict[str, np.ndarray] = {}
    for label, index in entries(name, G.shape[:-1]):
        table |= polar(f"dG/d{label}", G[index])
    return table
