"""Columns as text for people."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qltf_jax.cli.report import Columns

_MOST_ROWS, _SOME_ROWS = 200, 41
_HEADINGS = {
    "omega": "omega (rad/s)",
    "hz": "f (Hz)",
    "base_frequency": "base (rad/s)",
}


def _cell(heading: str, value: object) -> str:
    """Magnitudes and phases have the digits of the paper's Table 3."""
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return "-"
    if heading.endswith("(deg)"):
        return f"{value:z.2f}".replace("-180.00", "180.00")
    if heading.startswith("|") and value:
        return f"{value:.4f}" if 0.1 <= value < 1e4 else f"{value:.4e}"
    return f"{value:.2g}" if heading in ("error", "stderr") else f"{value:z.7g}"


def _rows_shown(count: int, amplitude: np.ndarray | None) -> tuple[np.ndarray, str]:
    """Of a long table, evenly spread rows; of a long spectrum, the largest lines."""
    if count <= _MOST_ROWS:
        return np.arange(count), ""
    if amplitude is not None:
        return np.sort(np.argsort(-amplitude)[:_SOME_ROWS]), "the largest "
    return np.linspace(0, count - 1, _SOME_ROWS).round().astype(int), ""


def _aligned(columns: Sequence[tuple[str, np.ndarray]]) -> str:
    count = len(columns[0][1])
    rows, which = _rows_shown(count, dict(columns).get("|amplitude|"))
    cells = [
        [heading, *(_cell(heading, x) for x in values[rows].tolist())]
        for heading, values in columns
    ]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
    lines = ["  ".join(row) for row in zip(*padded, strict=True)]
    if len(rows) < count:
        lines.append(f"({which}{len(rows)} of {count} rows; --format csv gives all)")
    return "\n".join(lines)


def entries(name: str, shape: tuple[int, ...]) -> list[tuple[str, tuple[int, ...]]]:
    """The label and the index of each number in a parameter."""
    return [(name + "".join(f"[{i}]" for i in index), index) for index in np.ndindex(shape)]


def polar(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """The real columns of a complex one."""
    parts = {"re": values.real, "im": values.imag, "abs": np.abs(values)}
    parts["phase_deg"] = np.angle(values + 0j, deg=True)
    return {f"{name}_{part}": column for part, column in parts.items()}


def readable(columns: Columns) -> str:
    """The columns worth reading: complex numbers by magnitude and phase, and units in headings."""
    shown = []
    for name, values in columns.items():
        if name.endswith("_abs"):
            shown.append((f"|{name.removesuffix('_abs')}|", values))
        elif name.endswith("_phase_deg"):
            size = columns[name.replace("_phase_deg", "_abs")]
            shown.append(("phase (deg)", np.where(size == 0, np.nan, values)))
        elif not name.endswith(("_re", "_im")) and name != "valid":
            shown.append((_HEADINGS.get(name, name), values))
    return _aligned(shown)


def by_order(columns: Columns) -> str:
    """One table for each order, or with several inputs for each part of one."""
    keys = ["order", *(name for name in columns if name.startswith("degree_"))]
    labels, tables = np.stack([columns[key] for key in keys], axis=1), []
    for n, *degrees in dict.fromkeys(map(tuple, labels.tolist())):
        rows = (labels == [n, *degrees]).all(1)
        own = {name: values[rows] for name, values in columns.items() if name not in keys}
        invalid = np.count_nonzero(~own["valid"]) if "valid" in own else 0
        note = f" (G is not valid in {invalid} of {rows.sum()} rows)" * bool(invalid)
        title = f"Degrees {tuple(degrees)}" if degrees else f"Order {n}"
        tables.append(f"{title}{note}\n{readable(own)}")
    return "\n\n".join(tables)


def by_output(columns: dict[str, Any], shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Columns that broadcast to (rows,) or (outputs, rows), with ``output`` first if needed."""
    first = {"output": np.arange(shape[0])[:, None]} if shape[1:] else {}
    return {name: np.broadcast_to(x, shape).ravel() for name, x in (first | columns).items()}


def spectrum_columns(spectrum: Any) -> dict[str, np.ndarray]:
    omega, values = map(np.asarray, spectrum)
    name = "density" if hasattr(spectrum, "density") else "amplitude"
    return by_output(
        {"omega": omega, "hz": omega / (2 * np.pi), **polar(name, values)}, values.shape
    )
