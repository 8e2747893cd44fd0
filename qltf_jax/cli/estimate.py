"""``qltf estimate``."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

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
    add("--tolerance", type=number, default=0.01, help="how far the inputs' shapes may differ")
    add("--floor", type=number, help="input bins below this fraction of the largest are empty")


def run(args: Any) -> Report:
    options = {name: getattr(args, name) for name in ("discrete", "offset", "tolerance", "floor")}
    if args.save is None:
        result = estimate(*load_records(args), args.order, **options)
    else:
        _check_replaceable(args.save)
        result = Baseline.from_data(*load_records(args), args.order, **options)
        result.save(args.save)
    table = columns(result)
    facts = ("dt", "periods", "levels", "shifts", "offset", "condition", "residual")
    return Report(
        table,
        lambda: f"{result!r}\n\n{by_order(table)}",
        lambda: result.plot(hz=True),
        {name: getattr(result, name) for name in facts},
    )
