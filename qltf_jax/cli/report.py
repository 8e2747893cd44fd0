"""What a command found, and its way out as text, CSV, JSON or a plot."""

import io
import json
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.errors import optional

FORMAT_VERSION = 1
Columns = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Report:
    """`columns` go to CSV and JSON, `facts` to JSON alone; the rest is made only if asked for."""

    columns: Columns
    text: Callable[[], str]
    figure: Callable[[], Any] | None = None
    facts: Mapping[str, Any] = field(default_factory=dict)
    status: int = 0


def _as_json(value: Any) -> Any:
    """JSON has no complex numbers, and none that are not finite: those become null."""
    if isinstance(value, Mapping):
        return {str(key): _as_json(item) for key, item in value.items()}
    array = np.asarray(value)
    if array.dtype.kind == "c":
        return _as_json({"re": array.real, "im": array.imag})
    if array.dtype.kind == "f":
        array = np.where(np.isfinite(array), array, np.array(None))
    return array.tolist()


def print_report(report: Report, command: str, format: str) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may be outside the console's code page
        sys.stdout.reconfigure(errors="backslashreplace")
    if format == "csv":
        from qltf_jax.files.write import write_csv

        write_csv(sys.stdout, report.columns)
    elif format == "json":
        label = {"format": f"qltf {command}", "format_version": FORMAT_VERSION}
        print(json.dumps(_as_json({**label, **report.facts, "columns": report.columns})))
    else:
        print(report.text())
    sys.stdout.flush()


def check_plot(path: str) -> None:
    """Whatever would stop the plot is better found before the work."""
    optional("matplotlib", "plot").use("Agg")
    kinds = optional("matplotlib.backend_bases", "plot").FigureCanvasBase.get_supported_filetypes()
    checks.one_of("ending of a plot's file", Path(path).suffix[1:].lower(), kinds)
    if not (folder := Path(path).expanduser().parent).is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {folder}; create it")


def save_plot(report: Report, path: str) -> None:
    from qltf_jax.files.write import atomic

    assert report.figure is not None
    figure = report.figure()
    with atomic(path) as temporary:
        figure.savefig(temporary, dpi=130)
    optional("matplotlib.pyplot", "plot").close(figure)
