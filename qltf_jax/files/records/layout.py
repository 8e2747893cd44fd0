"""Find the names, the units, the settings and the first row in the top lines of a text file."""

import re
from collections import Counter
from dataclasses import dataclass, field

from qltf_jax.files.records.cells import SPACES, Notation, is_no_value
from qltf_jax.files.records.contents import Step
from qltf_jax.files.records.labels import is_unit, plain, seconds_in, split_unit, stated_step

COMMENT = re.compile(r"^[ \t]*(?:[#%]|//)(?: |[A-Za-z][a-z]|$).*", re.MULTILINE)
_RULE = re.compile(r'[-=_*+|:,;#"\s]*')
_SETTING = re.compile(r"([^\W\d][\w ()\[\]/]*?)\s*[:=,;\t ]\s*([\d.][\d.,]*(?:[eE][-+]?\d+)?)(.*)")
_TIME_UNIT = re.compile(r"(?:horizontal|time|x)[ _]?units?\W+(\w+)\W*", re.IGNORECASE)
_NAME_THE_HEADER = "pass header= with the number of the line of names, or header=0 if there is none"


@dataclass
class Layout:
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


def find_layout(lines: dict[int, str], notation: Notation, header: int | None) -> Layout:
    """The layout of any table, from its numbered top `lines`."""
    rows = {
        n: notation.split(line)
        for n, line in lines.items()
        if n > (header or 0) and not _RULE.fullmatch(line) and not COMMENT.match(line)
    }
    numeric, width = _numeric_columns(list(rows.values()), notation)
    first = _first_row(rows, numeric, width, notation, names_above=header is None)
    above = {n: line for n, line in lines.items() if n < first and not _RULE.fullmatch(line)}
    layout = Layout(first)
    if header is None:
        _refuse_numbered_header(rows, first, above, notation)
        header = _header_line(above, width, notation)
    if header:
        layout.names = _headings(lines[header], width, notation)
        below = [_headings(line, width, notation) for n, line in above.items() if n > header]
        layout.units = next((row for row in below if _are_units(row)), [])
        _check_width(layout.names, header, width, lines[first], notation)
    for n, line in above.items():
        if n != header:
            _note_setting(layout, line, notation)
    return layout


def _numeric_columns(rows: list[list[str]], notation: Notation) -> tuple[frozenset[int], int]:
    """Which columns hold numbers, and how many columns there are, by the usual late row."""
    shapes = [
        (frozenset(k for k, cell in enumerate(row) if notation.number(cell) is not None), len(row))
        for row in rows[-90:]
    ]
    shapes = [shape for shape in shapes if shape[0]]
    if not shapes:
        raise ValueError(
            "it has no rows of numbers in its first lines; a table separated by commas, "
            "semicolons, tabs, bars or spaces was expected"
        )
    votes = Counter(shapes[len(shapes) // 3 :])
    numeric, _ = max(votes, key=lambda shape: (votes[shape], len(shape[0])))
    return numeric, min(width for columns, width in votes if columns == numeric)


def _first_row(
    rows: dict[int, list[str]],
    numeric: frozenset[int],
    width: int,
    notation: Notation,
    names_above: bool,
) -> int:
    """The first line of data. A damaged row counts, so that it is reported and not skipped."""

    def is_number(cell: str) -> bool:
        return notation.number(cell) is not None

    def is_complete(row: list[str]) -> bool:
        return len(row) >= width and all(is_number(row[k]) for k in numeric)

    numbers = list(rows)
    k = next(k for k, n in enumerate(numbers) if is_complete(rows[n]))
    while k > 0:
        row = rows[numbers[k - 1]]
        cells = [row[j] for j in numeric if j < len(row)]
        if not all(is_number(c) or is_no_value(c) or _is_garbled(c) for c in cells):
            previous = rows[numbers[k - 2]] if k > 1 else []
            under_names = len(previous) == width and not any(map(is_number, previous))
            values = [c for c in cells if is_number(c)]
            if not values or len(row) != width or (_are_units(row) and set(values) == {"1"}):
                break
            if names_above and not under_names and _are_channel_numbers(values):
                break
            if stated_step(row[0], 1.0) or row[0].endswith((":", "=")):
                break
        elif not any(cells):
            break
        k -= 1
    return numbers[k]


def _is_garbled(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d*)?", cell))


def _are_channel_numbers(cells: list[str]) -> bool:
    return all(re.fullmatch(r"[1-9]?\d", cell) for cell in cells) and len({*cells}) == len(cells)


def _refuse_numbered_header(
    rows: dict[int, list[str]], first: int, above: dict[int, str], notation: Notation
) -> None:
    """A top row ``0,1,2`` over decimal fractions may be names or samples."""
    top = [cell for cell in rows[first] if cell]
    counting = any(top == [str(k + start) for k in range(len(top))] for start in (0, 1))
    later = [row for n, row in rows.items() if n > first][:5]
    fractions = all(notation.decimal in cell for row in later for cell in row[-len(top) :])
    if counting and later and fractions and not above:
        raise ValueError(
            f"line {first}: {', '.join(top)} may be the names of the columns or the first "
            f"samples; pass header={first} if names, or header=0 if samples"
        )


def _headings(line: str, width: int, notation: Notation) -> list[str]:
    """The cells of a line of names or units."""
    line = re.sub(r"^\s*(?:#+|%(?= ?\w)|//) ?(?![,;\t])", "", line)
    cells = notation.split(line)
    if notation.separator == SPACES and len(cells) != width:
        with_units = re.findall(r"\S+(?:\s+[(\[][^)\]]*[)\]])?", line)
        aligned = re.split(r"\s{2,}|\t|,", line.strip())
        cells = next((c for c in (with_units, aligned) if len(c) == width), cells)
    return [plain(re.sub(r"^'(.*?)'?$", r"\1", cell.strip())) for cell in cells]


def _are_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return bool(filled) and (
        2 * sum(map(is_unit, filled)) > len(filled) or bool(seconds_in(cells[0]))
    )


def _header_line(above: dict[int, str], width: int, notation: Notation) -> int:
    """The line of names among the lines `above` the data, or 0 if they are only a preamble."""
    rows = [(n, _headings(line, width, notation)) for n, line in above.items()]
    for k in reversed(range(len(rows))):
        n, cells = rows[k]
        if k and _are_units(cells) and len(rows[k - 1][1]) >= max(len(cells), width):
            return rows[k - 1][0]
        setting = Layout(0)
        _note_setting(setting, above[n], notation)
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
            _refuse_other_separator(above[n], n, width)
    return 0


def _refuse_other_separator(line: str, n: int, width: int) -> None:
    if any(len(line.split(mark)) == width for mark in ",;\t"):
        raise ValueError(
            f"line {n}: the names are not separated as the {width} columns below them are; "
            "repair the line, or pass header=0 to read without names"
        )


def _check_width(names: list[str], line: int, width: int, row: str, notation: Notation) -> None:
    cells = width if notation.separator == SPACES else row.count(notation.separator) + 1
    spare = all(re.match(r"comment|note|remark|event", name.lower()) for name in names[cells:])
    if len(names) < width or not spare:
        raise ValueError(
            f"line {line} has {len(names)} names, but the rows below have {width} columns; "
            + _NAME_THE_HEADER
        )


def _note_setting(layout: Layout, line: str, notation: Notation) -> None:
    """Take a sample rate, a step or a unit of time from a line above the table."""
    line = line.replace('"', "").strip("#%/ \t,;")
    if unit := _TIME_UNIT.fullmatch(line):
        layout.time_unit = unit[1]
    elif setting := _SETTING.fullmatch(line):
        name, number, unit_text = setting[1], setting[2].rstrip(","), setting[3].strip(" \t,;()[]")
        value = notation.number(number)
        if value is not None and (step := stated_step(name, value, unit_text)):
            layout.steps[split_unit(name)[0]] = step
