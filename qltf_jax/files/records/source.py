"""The characters and lines of a text file, whatever its encoding and line ends."""

import codecs
import mmap
import re
from itertools import islice
from pathlib import Path

_TOP_BYTES = 2**18
_TOP_LINES = 2000
_TOP_ROWS = 120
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
                "read: delimited text, MAT, NPY, NPZ, WAV and UFF 58"
            )
        return text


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
