"""``qltf sweep``."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

import jax.numpy as jnp

from qltf_jax.cli.flags import add_order, add_plot, add_study
from qltf_jax.cli.report import Report
from qltf_jax.cli.study.study import Study
from qltf_jax.cli.tables import by_order, readable
from qltf_jax.sweeps.choices import BALANCE
from qltf_jax.sweeps.data import SweepPoint, label
from qltf_jax.sweeps.result import Sweep
from qltf_jax.sweeps.sweep import sweep
from qltf_jax.sweeps.table import sweep_columns

# Of |G_n| over the lines that are kept; a line that is not valid is NaN, and left out.
_OF_LINES: dict[str, Any] = {
    "peak": jnp.nanmax,
    "least": jnp.nanmin,
    "rms": lambda size: jnp.sqrt(jnp.nanmean(size**2)),
}


def _reduce(names: list[str], point: SweepPoint) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name in names:
        if name == "thd":
            harmonic = point.harmonic_distortion()
            found |= {"fundamental": harmonic.fundamental, "thd": harmonic.thd}
        elif name == "intermodulation":
            figures = point.intermodulation()
            found |= {
                x: getattr(figures, x) for x in ("im2", "im3", "iip2", "iip3", "oip2", "oip3")
            }
        elif not point.orders:
            raise ValueError(f'reduce = "{name}" reads G_n, but this sweep has the spectrum alone')
        else:
            for x in point:
                found[f"{name}_G{label(x.degrees or x.order)}"] = _OF_LINES[name](jnp.abs(x.G))
    return found if {*names} <= {*_OF_LINES} else found | {"error": point.spectrum().error}


def add_arguments(command: ArgumentParser) -> None:
    add_plot(command)
    add_study(command)
    add_order(command)
    command.add_argument("--save", metavar="FILE", help="write netCDF; a stopped run resumes")
    command.add_argument(
        "--spectrum", action="store_true", help="give the summed output at each point, and no G_n"
    )


def _method(study: Study, method: str | None, order: int | None) -> dict[str, Any]:
    """The arguments of `sweep` that come from the method's own table."""
    if method == BALANCE:
        own, keys = study.settings("balance"), ("harmonics", "periods", "tolerance")
    else:
        own = study.settings("analysis", needs=("order",), order=order)
        keys = ("order", "precision", "tolerance")
    return {key: own[key] for key in keys if key in own} | {
        "method": method or own.get("method", "auto")
    }


def run(args: Namespace) -> Report:
    study = Study(args.study)
    settings = study.settings("sweep")
    settings |= _method(study, settings.get("method"), args.order)
    if settings.keys().isdisjoint(("params", "base_omega", "omega", "amplitude", "phase")):
        raise ValueError(
            f"{study.path}: there is nothing to sweep; give [sweep.params], or in [sweep] "
            "base_omega, base_hz, omega, hz, amplitude or phase"
        )
    names, lines = settings.pop("reduce", None), settings.pop("lines_omega", None)
    if args.spectrum:
        names, lines, settings["orders"] = None, None, None if settings["method"] == BALANCE else ()
    if "omega" in settings:
        settings["omega"] = list(settings["omega"])
    result = sweep(
        study.system(),
        study.input(),
        base_frequency=settings.pop("base_omega", None),
        lines=lines,
        reduce=partial(_reduce, names) if names else None,
        path=args.save,
        **settings,
    )
    table = sweep_columns(result)
    return Report(
        table,
        lambda: f"{result!r}\n\n{(by_order if result.orders and not names else readable)(table)}",
        lambda: _draw(result, names[0] if names else None, study.in_hz),
        {"axes": result.axes, "paired": result.paired, "reasons": result.reasons},
    )


def _draw(result: Sweep, name: str | None, hz: bool) -> Any:
    """A plot has room for two axes; any others stand at their first values."""
    of = f"{name}_G{label(result._keys[-1])}" if name in _OF_LINES else name
    held = [] if result.paired else list(result.axes)[2:]
    figure = result.plot("im3" if of == "intermodulation" else of, at=dict.fromkeys(held, 0), hz=hz)
    if held:
        places = ", ".join(f"{name} = {result.axes[name][0]}" for name in held)
        figure.suptitle(f"at {places}", parse_math=False)
    return figure
