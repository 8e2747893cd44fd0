"""Read a measurement file of any supported format."""

import os
import re
from collections.abc import Callable, Sequence
from numbers import Integral
from pathlib import Path
from typing import Literal

from qltf_jax.files.records.arrays import read_hdf5, read_mat, read_npy, read_npz, read_wav
from qltf_jax.files.records.assemble import assemble
from qltf_jax.files.records.contents import Contents, Options, check_size
from qltf_jax.files.records.labels import seconds_in
from qltf_jax.files.records.record import Record
from qltf_jax.files.records.text import read_text
from qltf_jax.files.records.uff import read_uff

_Reader = Callable[[Path, Options], Contents]

_READERS: dict[bytes, _Reader] = {
    rb"\x93NUMPY": read_npy,
    rb"PK(\x03\x04|\x05\x06)": read_npz,
    rb"MATLAB 7\.3 MAT|\x89HDF": read_hdf5,
    rb"MATLAB 5\.0 MAT": read_mat,
    rb"(RIFF|RIFX|RF64)....WAVE": read_wav,
    rb"\s*    -1 *\r?\n +([1-9]\d+ *\r?\n(?! *-?[\d.]+\s*\n)|58b)": read_uff,
}
_READERS_BY_SUFFIX: dict[str, _Reader] = {".mat": read_mat, ".uff": read_uff, ".unv": read_uff}
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ": "compressed; unpack it",
    rb"TDSm": "a TDMS file; export it as LVM or CSV",
    rb"PAR1": "a Parquet file; export it as CSV or NPZ",
    rb"\x80[\x02-\x05]": "a pickle, which is unsafe to load; save the arrays as NPZ",
}


def read(
    path: str | os.PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    time: str | Literal[False] | None = None,
    time_unit: str | None = None,
    header: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    axis: int | None = None,
) -> Record:
    """Read the channels and the sampling step of a measurement file.

    Reads delimited text (LabVIEW and oscilloscope exports included), MAT, NPY, NPZ, WAV and
    UFF 58, up to 1 GiB. Format and layout are found from the file's contents. The options are
    for files that can be read in two ways; the error then names the one to pass.

    Parameters
    ----------
    path : str or path
    columns : str or sequence of str, optional
        The channels to keep. Faults in the others are ignored.
    time : str or False, optional
        The name of the time column, or of the stated sample rate to use. False reads a time column
        as an ordinary channel, unchecked.
    time_unit : str, optional
        The unit of time where the file states none: "s", "ms", "us", "ns", "min" or "h".
    header : int, optional
        Text: the number of the line of names, counted from 1 as in an editor; 0 if there is none.
    decimal : {".", ","}, optional
        Text: the decimal mark. The other mark may then group thousands.
    encoding : str, optional
        Text: the encoding, such as "cp1251".
    axis : int, optional
        Arrays: the axis of a matrix along which time runs.

    Returns
    -------
    Record
        With ``.names``, ``.units``, ``.dt`` in seconds (None if the file has none), and
        ``record[name]``: float64, shape (samples,).

    Raises
    ------
    ValueError
        For a missing or damaged sample, a gap or uneven step in time, an ambiguous layout, or a
        file that is no time record. The message gives the line and the cause.
    """
    file = Path(path).expanduser()
    columns = [columns] if isinstance(columns, str) else columns
    options = Options(columns, time, time_unit, header, decimal, encoding, axis)
    _check_options(options)
    try:
        return assemble(_reader_of(file)(file, options), options)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error.__cause__


def _check_options(options: Options) -> None:
    if options.columns is not None and not len(options.columns):
        raise ValueError("columns= is empty; name at least one channel, or leave it out")
    if not (options.time is None or options.time is False or isinstance(options.time, str)):
        raise ValueError(f"time= takes a name or False, not {options.time!r}")
    if options.time_unit is not None and not seconds_in(str(options.time_unit)):
        raise ValueError(f"time_unit= takes 's', 'ms', 'us' or 'ns', not {options.time_unit!r}")
    header = options.header
    if header is not None and not (isinstance(header, Integral) and header >= 0):
        raise ValueError(f"header= takes a line number from 1, or 0 for none, not {header!r}")
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"decimal= takes '.' or ',', not {options.decimal!r}")
    try:
        b"0000".decode(options.encoding or "utf-8", errors="replace")
    except LookupError:
        raise ValueError(f"encoding={options.encoding!r} is no known text encoding") from None


def _reader_of(file: Path) -> _Reader:
    size = file.stat().st_size
    if not file.is_file():
        raise ValueError("it is a folder, a pipe or a device; pass the path of one file")
    if not size:
        raise ValueError("it is empty")
    check_size(size, "its size is")
    with file.open("rb") as stream:
        start = stream.read(1000)
    for signature, what in _REFUSED.items():
        if re.match(signature, start):
            raise ValueError(f"it is {what}")
    for signature, reader in _READERS.items():
        if re.match(signature, start, re.DOTALL):
            return reader
    return _READERS_BY_SUFFIX.get(file.suffix.lower(), read_text)
