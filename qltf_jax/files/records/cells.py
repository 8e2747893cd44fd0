"""How delimited text writes its cells: the separator, the decimal mark and the numbers."""

import csv
import re
from dataclasses import dataclass
from functools import cache

SPACES = r"\s+"
COMMENT = re.compile(r"^[ \t]*(?:[#%]|//)(?: |[A-Za-z][a-z]|$).*", re.MULTILINE)
_SEPARATORS = ("\t", ";", "|", ",")
_LOOKALIKES = str.maketrans("−–‐Dd", "---ee", "\u200b\u200e\u200f\ufeff") | {
    ord(c) + 0xFEE0: ord(c)
    for c in "0123456789+-.,"  # full-width forms
}
_NO_VALUE = re.compile(
    r"|[-+]?(?:nan|inf(?:inity)?|∞)|n/?a|null|none|overload|overflow|#[A-Z/0#]+[!?]?|-+",
    re.IGNORECASE,
)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


@cache
def _number_pattern(decimal: str, certain: bool) -> re.Pattern[str]:
    """Digits may be grouped by the other mark if `decimal` is `certain` or stands in the cell."""
    mark, other = re.escape(decimal), re.escape("," if decimal == "." else ".")
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[ '’\xa0\u202f\u2009]\d{{3}})+|(?:{other}\d{{3}})+"
    grouped += ")" if certain else f"(?={mark}))"
    return re.compile(rf"[-+]?(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?")


def is_no_value(cell: str) -> bool:
    """Whether the cell is empty, or one of the usual marks for a missing sample."""
    return bool(_NO_VALUE.fullmatch(cell))


@dataclass(frozen=True)
class Notation:
    """A separator and a decimal mark, which is `certain` if the user stated it."""

    separator: str
    decimal: str
    certain: bool = False

    def split(self, line: str) -> list[str]:
        """The cells of a line, without padding, quotes or empty cells at the end."""
        spaces = self.separator == SPACES
        line = line.replace("\t", " ").strip() if spaces else line
        reader = csv.reader(
            [line[:100_000]], delimiter=" " if spaces else self.separator, skipinitialspace=True
        )
        cells = [cell.strip() for cell in next(reader)]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def number(self, cell: str) -> float | None:
        """The cell's value, or None if it is not a number."""
        cell = cell.translate(_LOOKALIKES).strip()
        if not _number_pattern(self.decimal, self.certain).fullmatch(cell):
            return None
        return float(re.sub(rf"[^-+\deE{self.decimal}]", "", cell).replace(",", "."))

    def is_number(self, cell: str) -> bool:
        return self.number(cell) is not None

    def other_mark(self) -> "Notation":
        return Notation(self.separator, "," if self.decimal == "." else ".")


def detect_notation(lines: dict[int, str], decimal: str | None) -> Notation:
    """The notation under which most digits of the numbered `lines` belong to numbers."""
    marks = (decimal,) if decimal else (".", ",")
    late = [line for line in lines.values() if re.search(r"\d", line)][-60:]
    late = late[len(late) // 3 :]

    def digits(notation: Notation) -> int:
        cells = [cell for line in late for cell in notation.split(line)]
        return sum(sum(map(str.isdigit, c)) for c in cells if notation.is_number(c))

    def best(separators: tuple[str, ...]) -> Notation:
        notations = (Notation(s, mark, bool(decimal)) for s in separators for mark in marks)
        return max(notations, key=digits)

    notation, spaced = best(_SEPARATORS), best((SPACES,))
    found = digits(notation)
    if digits(spaced) > found and (not found or _is_spaced(spaced, notation, late)):
        notation = spaced
    single = Notation("\t", ",", bool(decimal))
    if notation.separator == "," and "," in marks:
        whole = [line for line in late if "," in line and single.is_number(line)]
        notation = single if 2 * len(whole) > len(late) else notation
    if _is_one_column(notation, late):
        notation = _one_column_or_two(notation, lines, decimal)
    return notation if decimal else settle_decimal(notation, lines)


def _is_spaced(spaced: Notation, rival: Notation, lines: list[str]) -> bool:
    """Whether spaces separate the cells, and do not merely stand inside labels like ``run 1``."""
    words = [word for line in lines for word in spaced.split(line)]
    commas = [word for word in words if "," in word]
    if commas and all(map(spaced.is_number, commas)) and not re.search(r"[\t;|]", lines[-1]):
        return True
    cells = [cell.split() for line in lines for cell in rival.split(line)]
    runs = [cell for cell in cells if len(cell) > 1 and all(map(spaced.is_number, cell))]
    return 2 * len(runs) > len(lines) or (
        rival.separator == "," and sum(map(spaced.is_number, words)) >= 0.8 * len(words)
    )


def _is_one_column(notation: Notation, lines: list[str]) -> bool:
    return notation.separator == "\t" and not any("\t" in line.strip() for line in lines)


def _one_column_or_two(one: Notation, lines: dict[int, str], decimal: str | None) -> Notation:
    """``1,5`` on every line is one number or two, and so is ``1 500``."""
    data = {n: line.strip() for n, line in lines.items() if one.is_number(line)}
    above = [line for n, line in lines.items() if n < min(data, default=0) and line.strip()]
    if data and all(" " in line for line in data.values()):
        return Notation(SPACES, one.decimal, one.certain)
    with_comma = {n: line for n, line in data.items() if "," in line}
    if not with_comma or decimal == ",":
        return one
    two = Notation(",", ".", bool(decimal))
    names = two.split(above[-1]) if above else []
    if decimal or (len(names) == 2 and not two.is_number(names[0])):
        leading_zero = any(re.search(r",0\d", line) for line in with_comma.values())
        if decimal or not (leading_zero and ", " in above[-1]):
            return two
    if any(re.search(r"^-0,|,0\d", line) for line in with_comma.values()) and one.decimal == ",":
        return one
    n, line = next(iter(with_comma.items()))
    raise ValueError(
        f"line {n}: {line!r} may be one number with a decimal comma or two columns; "
        "pass decimal=',' for one, or decimal='.' for two"
    )


def settle_decimal(notation: Notation, lines: dict[int, str]) -> Notation:
    """Take the decimal mark that `lines` use; refuse ``1,234`` if it may group thousands."""
    for candidate in (notation, notation.other_mark()):
        marked = [
            (n, cell)
            for n, line in lines.items()
            if candidate.decimal in line
            for cell in candidate.split(line)
            if candidate.decimal in cell and candidate.is_number(cell)
        ]
        if not marked:
            continue
        customary = "," if candidate.separator == ";" else "."
        if candidate.decimal != customary and all(_THOUSANDS.fullmatch(c) for _, c in marked):
            raise ValueError(
                f"line {marked[0][0]}: in {marked[0][1]!r} the mark may be decimal or may group "
                "thousands; pass decimal=',' or decimal='.' to name the decimal mark"
            )
        return candidate
    return notation
