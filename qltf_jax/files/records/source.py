"""The characters and lines of a text file, whatever its encoding and line ends."""

import codecs
import mmap
import re
from itertools import islice
from pathlib import Path

_TOP_BYTES = 2**18
_TOP_LINES = 2000
_TOP_ROWS = 120
_QUOTED = re.compile(r'(?<![^,;\t|\n])"[^"]*(?:""[^"]*)*"(?![^,;\t|\n])')
_ROW = re.compile(r"\n[-+.\d:eE ]+[,;\t|] *[-+.\d]")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class Source:
    """A text file, of which only the top is decoded until more is asked for.

    Attributes
    ----------
    top : dict of int to str
        The first lines, by their numbers from 1.
    guessed : bool
        Whether the encoding is a guess: a code page leaves no mark in the file.
    """

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        with path.open("rb") as file:
            self._start = file.read(_TOP_BYTES)
        self.encoding = encoding or _encoding_of(self._start)
        self.guessed = not encoding and self.encoding == "cp1252"
        whole = len(self._start) < _TOP_BYTES
        lines = self._decode(self._start).split("\n")
        lines = lines if whole else lines[:-1]
        # A long preamble is followed until rows of numbers have been seen for a while.
        rows = (n for n, line in enumerate(lines) if re.match(r"\W*\d", line))
        count = next(islice(rows, _TOP_ROWS, None), _TOP_LINES)
        self.top = dict(enumerate(lines[:count], start=1))

    def text_from(self, line: int) -> str:
        """The text from the start of a line to the end of the file."""
        return self._decode(self.path.read_bytes()).split("\n", line - 1)[-1]

    def is_plain(self) -> bool:
        """Whether a parser of UTF-8 sees the same lines and numbers in the file's own bytes."""
        if self.encoding not in ("utf-8", "cp1252") or re.search(rb"\r(?!\n|$)", self._start):
            return False
        return not self.holds(b"\0", 1)

    def holds(self, marks: bytes, line: int) -> bool:
        """Whether any of these bytes occurs from the start of a line on."""
        start = sum(len(above) + 1 for above in self._start.split(b"\n", line - 1)[:-1])
        with (
            self.path.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as m,
        ):
            return any(m.find(bytes([mark]), start) >= 0 for mark in marks)

    def _decode(self, data: bytes) -> str:
        text = data.decode(self.encoding, errors="replace").lstrip("\ufeff")
        if "\r" in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        text = text.rstrip("\0\x1a")
        if "\0" in text:
            line = text.count("\n", 0, text.index("\0")) + 1
            raise ValueError(
                f"line {line} holds binary data, so the file is damaged or none of the formats "
                "read: delimited text, workbooks, MAT, HDF5, TDMS, NPY, NPZ, WAV and UFF 58"
            )
        return text


class TableSource(Source):
    """The text of a table, in which a quoted cell that spans lines is joined into one line.

    Empty comments take the place of its other lines, so that all lines keep their numbers.
    """

    _joined = False

    def is_plain(self) -> bool:
        return not self._joined and super().is_plain()

    def _decode(self, data: bytes) -> str:
        text = super()._decode(data)
        if '"' not in text:
            return text
        marked = _QUOTED.sub(_mark_breaks, text)
        if "\0" not in marked:
            return text
        self._joined = True
        lines = marked.split("\n")
        return "\n".join(line.replace("\0", " ") + "\n#" * line.count("\0") for line in lines)


def _mark_breaks(cell: re.Match[str]) -> str:
    """Two stray quotes may enclose rows of samples, which must not vanish into a cell."""
    return cell[0] if "\n" not in cell[0] or _ROW.search(cell[0]) else cell[0].replace("\n", "\0")


def _encoding_of(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", start[1:200:2]), ("utf-16-be", start[:200:2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
