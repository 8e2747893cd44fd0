"""``qltf sweep``."""

from argparse import ArgumentParser
from functools import partial
from typing import Any

import jax.numpy as jnp

from qltf_jax.cli.flags import add_order, add_plot, add_study
from qltf_jax.cli.report import Report
from qltf_jax.cli.study.study import Study
from qltf_jax.cli.tables import by_order, readable
from qltf_jax.sweeps.netcdf import sweep_columns
from qltf_jax.sweeps.sweep import sweep

_FEWEST_FOR_A_MAP = 8  # values on each axis

# Of |G_n| over the lines that are kept; a line that is not valid is NaN, and left out.
_REDUCTIONS: dict[str, Any] = {
    "peak": jnp.nanmax,
    "least": jnp.nanmin,
    "rms": lambda size: jnp.sqrt(jnp.nanmean(size**2)),
}


def _reduce(names: list[str], point: Any) -> dict[str, Any]:
    return {f"{name}_G{x.order}": _REDUCTIONS[name](jnp.abs(x.G)) for name in names for x in point}


def add_arguments(command: ArgumentParser) -> None:
    add_plot(command)
    add_study(command)
    add_order(command)
    command.add_argument("--save", metavar="FILE", help="write netCDF; a stopped run resumes")


def run(args: Any) -> Report:
    study = Study(args.study)
    analysis = study.settings("analysis", needs=("order",), order=args.order)
    settings = study.settings("sweep")
    if settings.keys().isdisjoint(("params", "base_omega", "amplitude", "phase")):
        raise ValueError(
            f"{study.path}: there is nothing to sweep; give [sweep.params], or in [sweep] "
            "base_omega, base_hz, amplitude or phase"
        )
    names = settings.pop("reduce", None)
    result = sweep(
        study.system(),
        study.input(),
        base_frequency=settings.pop("base_omega", None),
        lines=settings.pop("lines_omega", None),
        reduce=partial(_reduce, names) if names else None,
        path=args.save,
        **{key: analysis[key] for key in ("order", "method", "precision") if key in analysis},
        **settings,
    )
    table = sweep_columns(result)
    return Report(
        table,
        lambda: f"{result!r}\n\n{(readable if names else by_order)(table)}",
        lambda: _draw(result, f"{names[0]}_G{result.order}" if names else None),
        {"axes": result.axes, "paired": result.paired, "reasons": result.reasons},
    )


def _draw(result: Any, of: str | None) -> Any:
    """A plot has room for two axes; any others stand at their first values."""
    held = [] if result.paired else list(result.axes)[2:]
    kind = "curves" if min(result.status.shape[:2]) < _FEWEST_FOR_A_MAP else "auto"
    figure = result.plot(of, kind=kind, at=dict.fromkeys(held, 0))
    if held:
        places = ", ".join(f"{name} = {result.axes[name][0]}" for name in held)
        figure.suptitle(f"at {places}", parse_math=False)
    return figure
