"""Text exports whose header follows an instrument's own rules."""

from qltf_jax.files.records.cells import Notation
from qltf_jax.files.records.contents import Step
from qltf_jax.files.records.header import Header
from qltf_jax.files.records.labels import plain


def instrument_header(lines: dict[int, str], notation: Notation) -> Header | None:
    """The header of a known instrument's export, or None for any other text."""
    rows = {n: [plain(cell) for cell in notation.split(line)] for n, line in lines.items()}
    return _labview(rows, notation) or _rigol(rows, notation) or _tektronix(rows)


def _step(cell: str, line: int, notation: Notation) -> Step:
    value = notation.number(cell) or notation.other_mark().number(cell) or 0.0
    if not 0 < value < float("inf"):
        raise ValueError(f"line {line}: the sampling step {cell!r} is not a positive number")
    return Step(value)


def _labview(rows: dict[int, list[str]], notation: Notation) -> Header | None:
    """LVM: settings by column, then ``X_Value`` and the names. Time may be absent or repeated."""
    header = next((n for n, row in rows.items() if row[:1] == ["X_Value"]), None)
    if header is None:
        return None
    settings = {row[0]: (n, ["", *row[1:]]) for n, row in rows.items() if row and n < header}
    line, dimensions = settings.get("X_Dimension", (0, []))
    if others := set(dimensions) - {"", "Time"}:
        raise ValueError(f"line {line}: it holds a function of {others.pop()}, not a time record")
    names = rows[header]
    found = Header(header + 1, ["time (s)" if name == "X_Value" else name for name in names])
    found.units = settings.get("Y_Unit_Label", (0, []))[1]
    found.ignored = {k for k, name in enumerate(names) if name == "Comment"}
    line, steps = settings.get("Delta_X", (0, []))
    found.column_steps = {k: _step(cell, line, notation) for k, cell in enumerate(steps) if cell}
    return found


def _rigol(rows: dict[int, list[str]], notation: Notation) -> Header | None:
    """A counter in the first column; the line of units ends with the start and the step."""
    ends = {n: " ".join(row[-2:]).lower() for n, row in rows.items()}
    header = next((n for n, end in ends.items() if end == "start increment"), None)
    below = [n for n, row in rows.items() if header and n > header and row]
    if header is None or not below or len(rows[below[0]]) != len(rows[header]):
        return None
    names, units = rows[header], rows[below[0]]
    if notation.is_number(units[0]):
        return None
    step = _step(units[-1], below[0], notation)
    return Header(below[0] + 1, names[:-2], ["", *units[1:-2]], counter=step)


def _tektronix(rows: dict[int, list[str]]) -> Header | None:
    """TDS: three columns of settings stand beside the time and the samples."""
    top = rows.get(1, [])
    if top[:1] != ["Record Length"] or len(top) != 5:
        return None
    settings = {row[0]: row[1] for row in rows.values() if len(row) > 1}
    names = ["", "", "", "time", settings.get("Source", "data")]
    units = ["", "", "", settings.get("Horizontal Units", "s"), settings.get("Vertical Units", "")]
    return Header(1, names, units, ignored={0, 1, 2})
