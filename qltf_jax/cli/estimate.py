"""``qltf estimate``."""

from pathlib import Path
from typing import Any

from qltf_jax.cli.records import load_records
from qltf_jax.cli.report import Report
from qltf_jax.cli.tables import by_order
from qltf_jax.files.table import columns
from qltf_jax.measurements.baseline import Baseline
from qltf_jax.measurements.estimate import estimate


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
