"""Delimited text: CSV, TSV, LabVIEW and oscilloscope exports."""

import re
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from qltf_jax.core.errors import warn
from qltf_jax.files.records.cells import (
    SPACES,
    Notation,
    detect_notation,
    is_no_value,
    settle_decimal,
)
from qltf_jax.files.records.clocks import is_even, time_columns
from qltf_jax.files.records.contents import Channel, Contents, Options, Step, listed
from qltf_jax.files.records.header import Header
from qltf_jax.files.records.instruments import instrument_header
from qltf_jax.files.records.labels import is_unit, note_number, seconds_in, split_unit, time_unit_of
from qltf_jax.files.records.layout import find_header
from qltf_jax.files.records.rows import clock_seconds, read_rows
from qltf_jax.files.records.source import Source, TableSource
from qltf_jax.files.records.uniform import uniform_step

_FRACTION = re.compile(r"[.,]\d")
# Numbers that are no plain samples: complex ones, pairs, and those with a unit or a prefix.
_QUANTITY = re.compile(
    r"[(\[<>$€£]?\s*[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?(?![-/:.,\d]\d*[-/:.]\d)[^:]*"
)
_SUMMARY = re.compile(r"(?:grand |sub)?total|sum|summe|mean|average", re.IGNORECASE)


def read_text(path: Path, options: Options) -> Contents:
    """Each column that holds numbers is a channel."""
    source = TableSource(path, options.encoding)
    if options.header and options.header not in source.top:
        raise ValueError(f"header={options.header} is past the {len(source.top)} lines examined")
    notation = detect_notation(source.top, options.decimal)
    header = instrument_header(source.top, notation) if options.header is None else None
    header = header or find_header(source.top, notation, options.header)
    table = read_rows(source, notation, header.first_row)
    lines = table.index + header.first_row
    contents = Contents(
        steps=header.steps,
        place=lambda k: f"line {lines[k]}",
        time_unit=header.time_unit,
        table=True,
    )
    if not len(table):
        raise ValueError("it has a header but no rows of numbers")
    if not options.decimal and any(dtype.kind not in "iuf" for dtype in table.dtypes):
        notation = _late_decimal(source, notation, header.first_row)
    _check_row_lengths(table, header, notation, contents)
    for k in table:
        if k not in header.ignored:
            _add_column(contents, _named(k, header), table[k], notation, options)
    _lift_settings(contents)
    if options.time is None and not (header.counter or time_columns(contents)):
        _find_timestamps(contents, table, header)
    if header.counter:
        _apply_counter(contents, header.counter, options)
    if source.guessed:
        _warn_of_code_page(header)
    if header.names and not source.top.get(header.first_row - 1, "x").strip(' ",;|\t'):
        lines_seen = lines.insert(0, header.first_row - 2)  # the first sample may be the lost one
    else:
        lines_seen = lines
    if lines_seen[-1] - lines_seen[0] >= len(lines_seen):
        _warn_of_blank_rows(contents, np.asarray(lines_seen), source, options)
    return contents


def _late_decimal(source: Source, notation: Notation, first: int) -> Notation:
    """A record that starts with whole numbers shows its decimal mark only further down."""
    if any(_FRACTION.search(line) for n, line in source.top.items() if n >= first):
        return notation
    lines = enumerate(source.text_from(first).split("\n"), start=first)
    marked = ((n, line) for n, line in lines if _FRACTION.search(line))
    return settle_decimal(notation, dict(islice(marked, 200)))


def _named(k: int, header: Header) -> Channel:
    """Column `k` with its name and unit, and no samples yet."""
    heading = header.names[k] if k < len(header.names) else ""
    name, unit = split_unit(heading)
    below = re.sub(r"^[(\[](.*)[)\]]$", r"\1", "".join(header.units[k : k + 1])).strip()
    if seconds_in(unit) and seconds_in(below) not in (None, seconds_in(unit)):
        unit = f"{unit} or {below}"
    elif below not in ("", "-"):
        if unit and not is_unit(unit):
            name = heading
        unit = unit if is_unit(unit) else below
    channel = Channel(name or f"data[{k}]", np.empty(0), "" if unit == "-" else unit, heading)
    if not unit and (probe := re.fullmatch(r"(\w+)\(.+\)", heading)):
        channel.aliases = (probe[1],)
    channel.step = None if heading == "time (s)" else header.column_steps.get(k)
    return channel


def _check_row_lengths(table: Any, header: Header, notation: Notation, contents: Contents) -> None:
    """A row with a cell too many, or among spaces too few, has its samples in wrong columns."""
    if notation.separator == SPACES or not header.names:
        filled = table.notna().to_numpy()
        counts = filled.shape[1] - filled[:, ::-1].argmax(axis=1)
        expected = len(header.names) or int(np.sort(counts)[(len(counts) - 1) // 2])
        wrong = counts > expected
        settings = int(len(counts) > 2 and counts[0] == expected > counts[1:].max())
        if notation.separator == SPACES:  # the last columns may hold settings, in one row
            wrong[settings:] = counts[settings:] != (counts[1] if settings else expected)
    else:
        expected = len(header.names)
        wrong = table.iloc[:, expected:].notna().to_numpy().any(axis=1)
    if wrong.any():
        k = int(wrong.argmax())
        count = table.iloc[k].last_valid_index() + 1
        raise ValueError(
            f"{contents.place(k)} has {count} cells where {expected} are expected; repair the row, "
            "or if the table starts further down, pass header= with the number of its line of names"
        )


def _add_column(
    contents: Contents, channel: Channel, column: Any, notation: Notation, options: Options
) -> None:
    if column.dtype.kind in "iuf":
        channel.values = _numbers(column.to_numpy(), channel, options)
        if not np.isnan(channel.values[0]) or not np.isnan(channel.values).all():
            contents.channels.append(channel)
        elif channel.heading:
            contents.leave_out(channel.name, "the column is empty")
        return
    cells = column.array
    codes, distinct = column.factorize()
    texts = [cell.strip() for cell in distinct.tolist() if isinstance(cell, str)]
    if texts and _SUMMARY.fullmatch(str(cells[-1]).strip(" :")):
        raise ValueError(f"{contents.place(len(cells) - 1)} is a summary, not a sample; remove it")
    is_time = _is_time(channel, options)
    if is_time and any(":" in text for text in texts[:2]):
        channel.values, channel.unit = clock_seconds(column), "s"
        if np.isnan(channel.values).any():
            k = int(np.isnan(channel.values).argmax())
            channel.fault = (
                f"{contents.place(k)}: {channel.name!r} holds {str(cells[k])[:40]!r}, which is not "
                "a time; write times as 2024-03-01 13:05:00.25 or 13:05:00.25"
            )
        contents.channels.append(channel)
        return
    channel.values = _spelled_numbers([*distinct.tolist(), None], notation)[codes]
    missing = np.isnan(channel.values)
    other_mark = any(notation.other_mark().is_number(text) for text in texts[:100])
    if missing.all() and not (is_time or other_mark):
        example = f"text such as {texts[0][:40]!r}" if texts else "no numbers"
        numeric = any(_QUANTITY.fullmatch(text) for text in texts[:1])
        contents.leave_out(channel.name, f"the column holds {example}", numeric * len(cells))
        return
    if missing.any():
        k = int(missing.argmax())
        channel.fault = _fault(contents.place(k), channel.name, cells[k], notation)
    contents.channels.append(channel)


def _lift_settings(contents: Contents) -> None:
    """A column with a number in its first row alone holds a setting, such as ``Ts``."""
    for channel in contents.channels[:]:
        values = channel.values
        alone = len(values) > 2 and np.isnan(values[1]) and np.isnan(values[1:]).all()
        if alone and not channel.fault and not np.isnan(values[0]):
            contents.channels.remove(channel)
            note_number(contents, channel.name, float(values[0]), channel.unit)


def _find_timestamps(contents: Contents, table: Any, header: Header) -> None:
    """Evenly spaced timestamps are the time, whatever their column is called."""
    for k in table:
        if re.search(r"\d:\d\d:\d\d", str(table[k].iloc[0])) and is_even(
            seconds := clock_seconds(table[k])
        ):
            contents.channels.append(Channel(_named(k, header).name, seconds, "s", is_time=True))
            return


def _is_time(channel: Channel, options: Options) -> bool:
    if options.time is None:
        return time_unit_of(channel.name, channel.unit, first=False) is not None
    return isinstance(options.time, str) and channel.answers_to(options.time)


def _numbers(values: np.ndarray, channel: Channel, options: Options) -> np.ndarray:
    """Nanoseconds since 1970 have more digits than float64: count such times from the first."""
    if values.dtype.kind != "f" and values[0] > 2**53 and _is_time(channel, options):
        values = values.astype(np.int64) - values[:1].astype(np.int64)
    return values.astype(float, copy=False)


def _spelled_numbers(cells: list[Any], notation: Notation) -> np.ndarray:
    """Convert cell by cell what pandas left as text; NaN where a cell is no number."""

    def value(cell: Any) -> float | None:
        if isinstance(cell, str):
            return notation.number(cell)
        return None if isinstance(cell, bool) else cell

    return np.array([value(cell) for cell in cells], dtype=float)


def _fault(place: str, name: str, cell: Any, notation: Notation) -> str:
    """Why a cell is no number; empty if it is merely missing, which a later check reports."""
    cell = cell.strip() if isinstance(cell, str) else ""
    if is_no_value(cell):
        return ""
    start = f"{place}: {name!r} holds {cell[:40]!r}, which is not a number"
    if notation.other_mark().is_number(cell):
        return (
            f"{start} with the decimal mark {notation.decimal!r} of the other rows; use one mark "
            "throughout, name it with decimal= if the other groups thousands"
        )
    return f"{start}; repair the cell, pass header= if this line holds the names"


def _apply_counter(contents: Contents, step: Step, options: Options) -> None:
    """The first column counts steps: it is no channel, but it shows any lost row."""
    counter, *contents.channels = contents.channels
    if counter.fault or np.isnan(counter.values).any():
        line = contents.place(int(np.isnan(counter.values).argmax()))
        raise ValueError(f"{line}: the sample's number is missing or damaged; repair the row")
    if len(counter.values) > 1 and options.time is not False:
        step = Step(step.value * uniform_step(counter.values, contents.place))
    for channel in contents.channels:
        channel.step = step


def _warn_of_code_page(header: Header) -> None:
    doubtful = [text for text in header.names + header.units if re.search(r"[^ -~µ°²³]", text)]
    if doubtful:
        warn(
            f"the file is not UTF-8, and {listed(doubtful)} was read as Windows-1252; "
            "pass encoding= to confirm this or to name another code page"
        )


def _warn_of_blank_rows(
    contents: Contents, lines: np.ndarray, source: Source, options: Options
) -> None:
    """Without a time column, nothing tells a row of empty cells from a lost sample."""
    skips = np.diff(lines)
    if any(_is_time(c, options) or c.step for c in contents.channels) or skips.min() > 1:
        return
    text = source.text_from(1).split("\n")
    blank = r'[\s",;|]*' if len(contents.channels) == 1 else r'[ "]*[,;|\t][\s",;|]*'
    for line in lines[:-1][skips > 1] + 1:
        if re.fullmatch(blank, text[line - 1]):
            warn(
                f"line {line} has only empty cells and was skipped; there is no time column to "
                "show whether a sample is missing there, so check it and remove the line"
            )
            return
