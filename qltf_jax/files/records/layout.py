"""Find where the rows of numbers start in the top lines of a text file."""

import re
from collections import Counter

from qltf_jax.files.records.cells import COMMENT, Notation, is_no_value
from qltf_jax.files.records.header import NAMES_KEY, Header, are_units, describes, read_header
from qltf_jax.files.records.labels import stated_step

_RULE = re.compile(r'[-=_*+|:,;#"\s]*')
_GARBLED = re.compile(r"[-+]?[.,]*\d[\d.,]*(?:[eE][-+]?\d*)?")
_MOSTLY_DIGITS = re.compile(r"(?=[^\w']*\d)(?=(?:\D*\d){3})[\W\deE]*(?:[^\W\deE][\W\deE]*)?")
_DATE = re.compile(r"\d+([-/.:])\d\d?\1\d+\b")


def find_header(lines: dict[int, str], notation: Notation, header: int | None) -> Header:
    """The header of any table, from its numbered top `lines`."""
    rows = {
        n: notation.split(line)
        for n, line in lines.items()
        if n > (header or 0) and not _RULE.fullmatch(line) and not COMMENT.match(line)
    }
    numeric, width = _numeric_columns(list(rows.values()), notation)
    first = _first_row(_below_keys(rows, numeric), numeric, width, notation, named=bool(header))
    above = {n: line for n, line in lines.items() if n < first and not _RULE.fullmatch(line)}
    if header is None:
        _refuse_numbered_header(rows, first, above, notation)
    return read_header(above, first, lines[first], width, notation, header)


def _below_keys(rows: dict[int, list[str]], numeric: frozenset[int]) -> dict[int, list[str]]:
    """Where the first column holds the header's keys and is then empty, the rows below the keys."""
    keyed = [n for n, row in rows.items() if row and row[0]]
    below = {n: row for n, row in rows.items() if n > max(keyed, default=0)}
    named = any(NAMES_KEY.fullmatch(rows[n][0]) for n in keyed[:-2])
    return below if named and 0 not in numeric and len(below) > 1 else rows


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
    sound = [
        k
        for k, row in enumerate(cells)
        if len(row) >= width and all(notation.is_number(row[j]) for j in numeric)
    ]
    # Among the lines that describe each column, one may repeat a number, such as their length.
    described = max(
        (k for k, row in enumerate(cells) if len(row) > 1 and describes(row)), default=0
    )
    k = next((k for k in sound if k >= described or len(set(cells[k])) > 1), sound[0])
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
    if len(row) > 1 and len(set(row)) == 1 and _DATE.match(row[0]):  # each column's start
        return False
    labels = [c for c, sound in pairs if not notation.is_number(sound) and _alike(c, sound)]
    dated = any(re.search(r"\d", label) for label in labels)
    if labels and (under_names or dated) and not are_units(samples):
        return True
    if any(samples) and all(_GARBLED.fullmatch(c) or is_no_value(c) for c in samples):
        return not are_units(row) or any(map(notation.is_number, samples))
    text = " ".join(row)
    if _MOSTLY_DIGITS.fullmatch(text) and not _DATE.match(text) and not _are_channel_numbers(row):
        return True
    if len(row) != len(model):
        return False
    if values := [cell for cell in samples if notation.is_number(cell)]:
        dimensionless = are_units(row) and set(values) == {"1"}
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
