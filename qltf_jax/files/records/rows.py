"""Parse the rows of a text table with pandas, keeping each row's line number."""

import csv
import io
import re
import warnings
from typing import Any

import numpy as np

from qltf_jax.core.errors import optional
from qltf_jax.files.records.cells import COMMENT, SPACES, Notation, is_no_value
from qltf_jax.files.records.source import Source


def read_rows(source: Source, notation: Notation, first: int) -> Any:
    """The table from line `first` on, without blank rows; its index is the line less `first`."""
    rows = [line for n, line in source.top.items() if n >= first]
    width = _width(rows, notation)
    table = _clean_table(source, notation, first, width)
    if table is not None:
        return table
    text = _without_footer(source.text_from(first), notation)
    if "#" in text or "%" in text or "//" in text:
        text = COMMENT.sub("", text)
    if '"' in text:
        _check_quotes(text, notation, first)
    data = text.encode()
    table = _parse(io.BytesIO(data), notation, width)
    if table is None:
        table = _parse(io.BytesIO(data), notation, _width(text.split("\n"), notation))
    if table is None:
        raise ValueError(f"the rows from line {first} on do not form a table")
    for column in table:
        if table[column].dtype.kind not in "iuf":
            cells = table[column].astype(object)
            table[column] = cells.mask(cells.astype(str).str.strip() == "")
    return table.dropna(how="all")


def _width(lines: list[str], notation: Notation) -> int:
    if notation.separator == SPACES:
        return max((len(line.split()) for line in lines), default=1)
    return max((line.count(notation.separator) for line in lines), default=0) + 1


def _parse(source: Any, notation: Notation, width: int, skip: int = 0) -> Any:
    """The table, or None if a row has more than `width` cells."""
    pandas = optional("pandas", "files")
    exact_by_default = tuple(map(int, pandas.__version__.split(".")[:2])) >= (3, 1)
    quoted_commas = notation.separator == notation.decimal
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pandas.errors.DtypeWarning)
            return pandas.read_csv(
                source,
                sep=notation.separator,
                decimal="\x01" if quoted_commas else notation.decimal,
                header=None,
                names=range(max(width, 1)),
                skiprows=skip,
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=[""],
                compression=None,
                encoding_errors="replace",
                **({} if exact_by_default else {"float_precision": "round_trip"}),
            )
    except (pandas.errors.ParserError, pandas.errors.EmptyDataError, OverflowError):
        return None


def _clean_table(source: Source, notation: Notation, first: int, width: int) -> Any:
    """The table if it needs no cleaning, read from the disk directly: pandas is fastest so."""
    above = [line for n, line in source.top.items() if n < first]
    if not source.is_plain() or _open_quote(above, notation):
        return None
    table = _parse(source.path.absolute(), notation, width, skip=first - 1)
    if table is None:
        return None
    numeric = [column for column in table if table[column].dtype.kind in "iuf"]
    blank = np.ones(len(table), dtype=bool)
    for column in numeric:
        if blank.any():
            blank &= np.isnan(table[column].to_numpy())
    last = len(blank) - int(blank[::-1].argmin()) if len(blank) else 0
    if len(numeric) < table.shape[1]:  # text may be a comment, a footer or an open quote
        unusual = blank[:last].any() or table.iloc[last:].notna().any(axis=None)
        if unusual or source.encoding != "utf-8" or source.holds(b'"#%', first):
            return None
    return table[~blank] if blank[:last].any() else table.iloc[:last]


def _open_quote(lines: list[str], notation: Notation) -> int:
    """The number, from 1, of the first of `lines` that leaves a quote open; else 0."""
    separator = " " if notation.separator == SPACES else notation.separator
    for n, line in enumerate(lines, start=1):
        if '"' in line:
            cells = csv.reader([line[:100_000], "x"], delimiter=separator, skipinitialspace=True)
            if len(list(cells)) < 2:
                return n
    return 0


def _check_quotes(text: str, notation: Notation, first: int) -> None:
    if n := _open_quote(text.split("\n"), notation):
        raise ValueError(
            f"line {first + n - 1}: a quote is not closed, and would swallow the rows after it; "
            "remove it, or close it"
        )


def _without_footer(text: str, notation: Notation) -> str:
    """Drop closing lines of prose such as ``End of data``, but never what may be a bad sample."""
    text = text.rstrip("\n")
    while (cut := text.rfind("\n")) >= 0:
        cells = notation.split(text[cut + 1 :])
        words = cells if notation.separator == SPACES else " ".join(cells).split()
        single = notation.separator == SPACES or len(cells) == 1
        prose = single and len(words) > 1 and bool(re.match(r"[\W_]*[^\W\d]", words[0]))
        if prose and notation.separator == SPACES:
            prose = not is_no_value(words[0]) and notation.number(words[1]) is None
        if cells and not prose and not re.fullmatch(r"(?i)\W*(end|eof)\W*|[-=*_]{3,}", cells[0]):
            break
        text = text[:cut]
    return text


def clock_seconds(column: Any) -> np.ndarray:
    """Seconds from the first of a column of timestamps; NaN where a cell is not one.

    A time of day may pass midnight. A date that is not ISO 8601 may be read in two ways, so it
    must stay the same throughout.
    """
    pandas = optional("pandas", "files")
    texts = column.astype(str).str.strip().str.replace(",", ".")
    if re.match(r"\d{4}-", str(texts.iloc[0])):
        times = pandas.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
        return (times - times.iloc[0]).dt.total_seconds().to_numpy()
    parts = texts.str.extract(r"^(.*\s|)(\d\d?):(\d\d):(\d\d(?:\.\d+)?)$")
    seconds = parts[[1, 2, 3]].astype(float).to_numpy() @ [3600, 60, 1]
    seconds[(parts[0] != parts[0].iloc[0]).to_numpy(dtype=bool)] = np.nan
    seconds -= seconds[0]
    return np.round(seconds + 86400 * np.cumsum(np.diff(seconds, prepend=0) < -43200), 9)
