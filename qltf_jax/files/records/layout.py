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
_GARBLED = re.compile(r"[-+]?[.,]*\d[\d.,]*(?:[eE][-+]?\d*)?")
_MOSTLY_DIGITS = re.compile(r"(?=[^\w']*\d)(?=(?:\D*\d){3})[\W\deE]*(?:[^\W\deE][\W\deE]*)?")
_DATE = re.compile(r"\d+([-/.:])\d\d?\1\d+\b")
_TIME_UNIT = re.compile(r"(?:horizontal|time|x)[ _]?units?\W+(\w+)\W*", re.IGNORECASE)
_NAME_THE_HEADER = "pass header= with the number of the line of names, or header=0 if there is none"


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


def find_layout(lines: dict[int, str], notation: Notation, header: int | None) -> Header:
    """The layout of any table, from its numbered top `lines`."""
    rows = {
        n: notation.split(line)
        for n, line in lines.items()
        if n > (header or 0) and not _RULE.fullmatch(line) and not COMMENT.match(line)
    }
    numeric, width = _numeric_columns(list(rows.values()), notation)
    first = _first_row(rows, numeric, width, notation, named=bool(header))
    above = {n: line for n, line in lines.items() if n < first and not _RULE.fullmatch(line)}
    layout = Header(first)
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
        (frozenset(k for k, cell in enumerate(row) if notation.is_number(cell)), len(row))
        for row in rows[-90:]
    ]
    while shapes and not shapes[-1][0]:
        shapes.pop()
    if not shapes:
        raise ValueError(
            "it has no rows of numbers in its first lines; a table separated by commas, "
            "semicolons, tabs, bars or spaces was expected"
        )
    names = max((k for k, shape in enumerate(shapes) if not shape[0] and shape[1] > 1), default=0)
    shapes = [shape for shape in shapes[names:] if shape[0]]
    votes, overall = Counter(shapes[len(shapes) // 3 :]), Counter(shapes)
    numeric, _ = max(votes, key=lambda shape: (votes[shape], overall[shape], len(shape[0])))
    return numeric, min(width for columns, width in votes if columns == numeric)


def _first_row(
    rows: dict[int, list[str]], numeric: frozenset[int], width: int, notation: Notation, named: bool
) -> int:
    """The first line of data. A damaged row counts, so that it is reported and not skipped.

    If `named`, the line of names is known to stand above all `rows`.
    """
    numbers, cells = list(rows), list(rows.values())
    k = next(
        k
        for k, row in enumerate(cells)
        if len(row) >= width and all(notation.is_number(row[j]) for j in numeric)
    )
    model = cells[k]
    while k > 0:
        above = cells[k - 2] if k > 1 else []
        under_names = named or (len(above) == width and not any(map(notation.is_number, above)))
        if not _is_damaged_row(cells[k - 1], model, under_names, notation):
            break
        k -= 1
    return numbers[k]


def _is_damaged_row(
    row: list[str], model: list[str], under_names: bool, notation: Notation
) -> bool:
    """Whether `row`, just above the sound row `model`, is data and no part of the header."""
    pairs = list(zip(row, model, strict=False))
    samples = [cell for cell, sound in pairs if notation.is_number(sound)]
    if not row or stated_step(row[0], 1.0) or row[0].endswith((":", "=")):
        return False
    labels = [c for c, sound in pairs if not notation.is_number(sound) and _alike(c, sound)]
    dated = any(re.search(r"\d", label) for label in labels)
    if labels and (under_names or dated) and not _are_units(samples):
        return True
    if any(samples) and all(_GARBLED.fullmatch(c) or is_no_value(c) for c in samples):
        return not _are_units(row) or any(map(notation.is_number, samples))
    text = " ".join(row)
    if _MOSTLY_DIGITS.fullmatch(text) and not _DATE.match(text) and not _are_channel_numbers(row):
        return True
    if len(row) != len(model):
        return False
    if values := [cell for cell in samples if notation.is_number(cell)]:
        dimensionless = _are_units(row) and set(values) == {"1"}
        return not dimensionless and (under_names or not _are_channel_numbers(values))
    remark = any(re.search("[:=]", cell) for cell in row)
    return under_names and not remark and any(re.search(r"\d[.,]\d", cell) for cell in samples)


def _alike(cell: str, other: str) -> bool:
    """Whether two cells of text differ only in digits, as two timestamps do."""
    return bool(cell) and re.sub(r"\d+", "0", cell) == re.sub(r"\d+", "0", other)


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
        setting = Header(0)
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
            _refuse_other_separator(cells[0], n, width)
    return 0


def _refuse_other_separator(line: str, n: int, width: int) -> None:
    if width > 1 and any(len(line.split(mark)) == width for mark in ",;\t"):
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


def _note_setting(layout: Header, line: str, notation: Notation) -> None:
    """Take a sample rate, a step or a unit of time from a line above the table."""
    line = line.replace('"', "").strip("#%/ \t,;")
    if unit := _TIME_UNIT.fullmatch(line):
        layout.time_unit = unit[1]
    elif setting := _SETTING.fullmatch(line):
        name, number, unit_text = setting[1], setting[2].rstrip(","), setting[3].strip(" \t,;()[]")
        value = notation.number(number)
        if value is not None and (step := stated_step(name, value, unit_text)):
            layout.steps[split_unit(name)[0]] = step
