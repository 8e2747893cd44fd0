"""Excel and OpenDocument workbooks, through calamine. A sheet is read as the table of text is."""

import csv
import re
import zipfile
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

from qltf_jax.core import checks
from qltf_jax.core.errors import optional, warn
from qltf_jax.files.records.contents import Contents, Options, check_size, listed, parsing
from qltf_jax.files.records.labels import plain
from qltf_jax.files.records.text import read_text

_CELL_BYTES = 32  # calamine keeps every cell of the rectangle that a sheet uses
_SETTINGS = 16  # so many numbers in a sheet beside a larger one are no record
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_FORMULA_WITHOUT_VALUE = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")
_NUMBER = re.compile(r"(?<![\w.,:/-])[-+−]?\d[\d.,]*(?:[eE][-+]?\d+)?(?![\w:/-])")


def read_workbook(path: Path, options: Options) -> Contents:
    """The sheet that is named, else the one with the most numbers. Its rows count as lines."""
    calamine = optional("python_calamine", "files")
    uncomputed = zipfile.is_zipfile(path) and _inspect_sheets(path)
    with parsing("a workbook"), path.open("rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
        kind = calamine.SheetTypeEnum.WorkSheet
        names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == kind]
    if options.sheet is not None:
        names = [checks.one_of("sheet=", options.sheet, names)]
    counts: dict[str, int] = {}
    chosen, rows = "", []
    for name in names:
        with parsing("a workbook"):
            sheet = book.get_sheet_by_name(name)
        check_size(_CELL_BYTES * sheet.total_height * sheet.total_width, "its cells unpack to")
        cells = sheet.to_python(skip_empty_area=False)
        counts[name] = sum(map(_numbers_in, cells))
        if counts[name] > counts.get(chosen, -1):
            chosen, rows = name, cells
    try:
        contents = _read_sheet(rows, options)
    except ValueError as error:
        others = "; choose another with sheet=" * (len(names) > 1)
        raise ValueError(f"sheet {chosen!r}: {error}{others}") from error.__cause__
    for name, why in list(contents.left_out.items()):
        if uncomputed and why == "the column is empty":
            why = "it is empty, or its formulas have no stored values; save it from a spreadsheet"
            contents.leave_out(name, why, len(rows))
    most = counts.pop(chosen)
    for name in filter(counts.__getitem__, counts):
        contents.leave_out(f"sheet {name}", "it is another sheet; read it with sheet=", 1)
    if rivals := [name for name, count in counts.items() if count > min(most / 2, _SETTINGS)]:
        warn(
            f"the sheet {chosen!r} is read, but there are also numbers in {listed(rivals)}; "
            "choose with sheet="
        )
    return contents


def _inspect_sheets(path: Path) -> bool:
    """Refuse a sheet whose rectangle is too large; returns whether a formula lacks its value."""
    uncomputed = False
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", member):
                with parsing("a workbook"):
                    xml = archive.read(member)
                letters, rows = set(), 0
                for cell in _FILLED_CELL.finditer(xml):
                    letters.add(cell[1])
                    rows = max(rows, int(cell[2]))
                columns = max(
                    (sum((c - 64) * 26**k for k, c in enumerate(x[::-1])) for x in letters),
                    default=0,
                )
                check_size(_CELL_BYTES * rows * columns, f"its {rows} by {columns} cells unpack to")
                uncomputed |= bool(_FORMULA_WITHOUT_VALUE.search(xml))
    return uncomputed


def _numbers_in(row: list[object]) -> int:
    """Numbers may be stored as text, even a whole line of CSV in one cell."""
    texts = [cell for cell in row if isinstance(cell, str)]
    spelled = sum(len(_NUMBER.findall(text)) for text in texts if _NUMBER.match(text.strip()))
    return len(row) - len(texts) + spelled


def _read_sheet(rows: list[list[object]], options: Options) -> Contents:
    used = [k for k, column in enumerate(zip(*rows, strict=True)) if column.count("") < len(column)]
    if not used:
        raise ValueError("it is empty")
    lines = ([_text(row[k], options.decimal) for k in used] for row in rows)
    with TemporaryDirectory() as folder:
        path = Path(folder, "sheet.txt")
        with path.open("w", encoding="utf-8", newline="") as file:
            if len(used) == 1:  # which may hold whole lines of CSV
                file.writelines(line + "\n" for (line,) in lines)
            else:
                csv.writer(file, delimiter="\t", lineterminator="\n").writerows(lines)
        return read_text(path, replace(options, encoding="utf-8"))


def _text(cell: object, decimal: str | None) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal or ".")
    if isinstance(cell, timedelta):
        return (datetime(2000, 1, 1) + cell).isoformat(" ")
    return plain(str(cell))
