"""``qltf estimate``."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

import numpy as np

from qltf_jax.cli.flags import add_order, add_plot, number
from qltf_jax.cli.records import add_records, load_records
from qltf_jax.cli.report import Report
from qltf_jax.cli.tables import by_order
from qltf_jax.measurements.diagnosis.baseline import Baseline
from qltf_jax.measurements.estimate.estimate import estimate
from qltf_jax.spectra.table import columns


def _check_replaceable(path: str) -> None:
    """A forgotten name after --save would otherwise cost the first measurement file."""
    if Path(path).expanduser().exists():
        try:
            Baseline.load(path)
        except ValueError:
            raise ValueError(
                f"{path} exists and cannot be read as a baseline, so it is not replaced; "
                "give --save another name, or delete that file"
            ) from None


def add_arguments(command: ArgumentParser) -> None:
    add_plot(command)
    add_records(command)
    add_order(command, "the highest order", required=True)
    add = command.add_argument
    add("--save", metavar="FILE", help="keep the result as a baseline for diagnose")
    add("--discrete", action="store_true", help="the system itself runs at the sample time")
    add("--offset", type=number, help="the output at zero input (default: estimated)")
    add("--tolerance", type=number, help="how far shapes may differ (default: 0.01; hits 0.3)")
    add("--floor", type=number, help="input bins below this fraction of the largest are empty")


def run(args: Any) -> Report:
    options = {name: getattr(args, name) for name in ("discrete", "offset", "tolerance", "floor")}
    if args.save is not None:
        _check_replaceable(args.save)
    u, y, dt, options["period"], options["channels"] = load_records(args)
    if args.save is None:
        result = estimate(u, y, dt, args.order, **options)
    else:
        result = Baseline.from_data(u, y, dt, args.order, **options)
        result.save(args.save)
    table, energy = columns(result), result.energy_indicator()
    names = ("dt", "periods", "levels", "shifts", "offset", "condition", "residual")
    facts = {name: getattr(result, name) for name in (*names, "period", "misfit")}
    shares = "; ".join(
        f"Fe({n}) = " + ", ".join(f"{x:.4g}" for x in np.ravel(share))
        for n, share in energy.items()
    )
    return Report(
        table,
        lambda: f"{result!r}\nenergy indicator: {shares}\n\n{by_order(table)}",
        lambda: result.plot(hz=True),
        facts | {"energy_indicator": energy},
    )
