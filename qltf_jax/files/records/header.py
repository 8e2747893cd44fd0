"""The lines above a table: which holds the names, which the units, and what settings they state."""

import re
from dataclasses import dataclass, field
from itertools import chain

from qltf_jax.files.records.cells import COMMENT, SPACES, Notation
from qltf_jax.files.records.contents import Step
from qltf_jax.files.records.labels import (
    is_unit,
    plain,
    seconds_in,
    split_unit,
    stated_step,
    time_unit_of,
)

_SETTING = re.compile(r"([^\W\d][\w ()\[\]/]*?)\s*[:=,;\t ]\s*([\d.][\d.,]*(?:[eE][-+]?\d+)?)(.*)")
_TIME_UNIT = re.compile(r"(?:horizontal|time|x)[ _]?units?\W+(\w+)\W*", re.IGNORECASE)
_NAME_THE_HEADER = "pass header= with the number of the line of names, or header=0 if there is none"
NAMES_KEY = re.compile(
    r"(?:trace|channel|signal)[ _]?(?:name|title|label)s?:?|names?:?", re.IGNORECASE
)
_UNITS_KEY = re.compile(r"(?:v|y|vertical|channel|signal)?[ _]?units?:?", re.IGNORECASE)


@dataclass
class Header:
    """Lines are numbered from 1, columns from 0; the columns in `ignored` are no channels.

    With a `counter`, the first column counts steps of that length.
    """

    first_row: int
    names: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    ignored: set[int] = field(default_factory=set)
    steps: dict[str, Step] = field(default_factory=dict)
    column_steps: dict[int, Step] = field(default_factory=dict)
    counter: Step | None = None
    time_unit: str = ""


def read_header(
    above: dict[int, str], first: int, row: str, width: int, notation: Notation, line: int | None
) -> Header:
    """The header in the lines `above` the table, whose `first` line is `row`.

    `line` is that of the names: 0 if there is none, None if it is to be found.
    """
    header = Header(first)
    rows = {n: headings(text, width, notation) or [""] for n, text in above.items()}
    if line is None:
        line = _line_among_several(rows, width, notation) or _last_line(above, width, notation)
    if line:
        header.names = rows.get(line, [])
        below = [cells for n, cells in rows.items() if n > line]
        keyed = (["", *cells[1:]] for cells in below if _UNITS_KEY.fullmatch(cells[0]))
        header.units = next(chain(keyed, filter(are_units, below)), [])
        _check_width(header.names, line, width, row, notation)
    for n, text in above.items():
        if n != line:
            _note_settings(header, text, notation)
    return header


def headings(line: str, width: int, notation: Notation) -> list[str]:
    """The cells of a line of names or units."""
    line = re.sub(r"^\s*(?:#+|%(?= ?\w)|//) ?(?![,;\t])", "", line)
    if line.count("=") == 1 and notation.separator != SPACES:  # a key for the whole line
        line = re.sub(r'^\w+=(?=["A-Za-z])', "", line)
    line = re.sub(r"(?i)^(?:columns|fields|variables) ?[:=] *(?=[^\d\s,;])", "", line)
    cells = notation.split(line)
    if len(cells) == 1 < width and len(aligned := re.split(r" {2,}", line.strip())) == width:
        cells = aligned  # spaces align the names above columns that tabs separate
    if notation.separator == SPACES and len(cells) != width:
        with_units = re.findall(r"\S+(?:\s+[(\[][^)\]]*[)\]])?", line)
        aligned = re.split(r"\s{2,}|\t|,", line.strip())
        cells = next((c for c in (with_units, aligned) if len(c) == width), cells)
    return [plain(re.sub(r"^'(.*?)'?$", r"\1", cell.strip())) for cell in cells]


def are_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return bool(filled) and (
        2 * sum(map(is_unit, filled)) > len(filled) or bool(seconds_in(cells[0]))
    )


def describes(cells: list[str]) -> bool:
    """Whether every column has the same key, as in ``Sensor: none``."""
    keys = {re.split("[:=]", cell)[0] for cell in cells if cell}
    return len(keys) == 1 and bool(re.search("[:=]", cells[-1]))


def _line_among_several(rows: dict[int, list[str]], width: int, notation: Notation) -> int:
    """The line of names, where further lines that describe each column follow it; else 0."""

    def has_time(cells: list[str]) -> bool:
        return any(
            time_unit_of(*split_unit(c), first=not k) is not None for k, c in enumerate(cells)
        )

    def only_units(cells: list[str]) -> bool:
        return are_units(cells) and (not cells[0] or is_unit(cells[0]))

    if width < 2 or notation.separator == SPACES:
        return 0
    wide = [n for n, cells in rows.items() if len(cells) >= width]
    named = [n for n in wide if not (describes(rows[n]) or are_units(rows[n]))]
    named = [n for n in named if len(set(rows[n])) > 1] or named
    if not named:
        return 0
    last = rows[named[-1]]
    if has_time(last):
        return named[-1] if describes(rows[wide[-1]]) else 0
    found = []
    for n in reversed(named):
        cells, below = rows[n], [rows[k] for k in rows if k > n]
        if NAMES_KEY.fullmatch(cells[0]) and any(_UNITS_KEY.fullmatch(row[0]) for row in below):
            return n
        if not below or any(re.match(r"[-+.]?\d", cell) for cell in cells):
            continue
        # In a preamble, the word Time stands above a time of day, or beside one other cell.
        clear = width > 2 or len(set(last) - {""}) < len(last) or any(map(only_units, below))
        if has_time(cells[:1]) and clear and not re.match(r"\d", below[0][0]):
            return n
        found += [n] * only_units(below[0])
    if found:
        return found[0]
    return named[-1] if describes(rows[wide[-1]]) else 0


def _last_line(above: dict[int, str], width: int, notation: Notation) -> int:
    """The line of names among the lines `above` the data, or 0 if they are only a preamble."""
    rows = [(n, headings(line, width, notation)) for n, line in above.items()]
    for k in reversed(range(len(rows))):
        n, cells = rows[k]
        if k and are_units(cells) and len(rows[k - 1][1]) >= max(len(cells), width):
            return rows[k - 1][0]
        setting = Header(0)
        _note_settings(setting, above[n], notation)
        remark = setting.steps or re.match(r"[^,;\t(\[]*[:=]", above[n])
        if (
            len(cells) == width
            and not (remark and notation.separator == SPACES)
            and not setting.steps
        ):
            return n
        if not (remark or COMMENT.match(above[n])):
            if len(cells) > 1:
                return n
            _refuse_other_separator(cells[0], n, width)
    return 0


def _refuse_other_separator(line: str, n: int, width: int) -> None:
    if width > 1 and any(len(line.split(mark)) == width for mark in ",;\t"):
        raise ValueError(
            f"line {n}: the names are not separated as the {width} columns below them are; "
            "repair the line, or pass header=0 to read without names"
        )


def _check_width(names: list[str], line: int, width: int, row: str, notation: Notation) -> None:
    spaced = notation.separator == SPACES
    cells = max(width, len(row.split())) if spaced else row.count(notation.separator) + 1
    spare = all(re.match(r"comment|note|remark|event", name.lower()) for name in names[cells:])
    if len(names) < width or not spare:
        raise ValueError(
            f"line {line} has {len(names)} names, but the rows below have {width} columns; "
            + _NAME_THE_HEADER
        )


def _note_settings(header: Header, line: str, notation: Notation) -> None:
    """Take sample rates, steps or a unit of time from a line above the table."""
    line = line.replace('"', "").strip("#%/ \t,;")
    if unit := _TIME_UNIT.fullmatch(line):
        header.time_unit = unit[1]
        return
    key, *cells = notation.split(line) or [""]
    one_each = [key, *cells, *(f"{key} {cell}" for cell in cells)]
    for texts in ([line], one_each if notation.separator != SPACES else []):
        if steps := [stated for text in texts if (stated := _stated(text, notation))]:
            for k, (name, step) in enumerate(dict.fromkeys(steps)):
                header.steps[f"{name}#{k + 1}" if k and name in header.steps else name] = step
            return


def _stated(text: str, notation: Notation) -> tuple[str, Step] | None:
    if setting := _SETTING.fullmatch(text):
        name, number, unit = setting[1], setting[2].rstrip(","), setting[3].strip(" \t,;()[]")
        value = notation.number(number)
        if value is not None and (step := stated_step(name, value, unit)):
            return split_unit(name)[0], step
    return None
