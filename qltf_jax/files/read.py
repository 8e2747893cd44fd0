"""Read a measurement file of any supported format."""

import math
import os
import re
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Literal

from qltf_jax.files.records.arrays import read_npy, read_npz, read_wav, unpacked_members
from qltf_jax.files.records.assemble import assemble
from qltf_jax.files.records.contents import Contents, Options, check_size
from qltf_jax.files.records.hdf5 import read_hdf5
from qltf_jax.files.records.labels import seconds_in
from qltf_jax.files.records.matlab import read_mat, read_mat73
from qltf_jax.files.records.record import Record
from qltf_jax.files.records.tdms import read_tdms
from qltf_jax.files.records.text import read_text
from qltf_jax.files.records.uff import read_uff
from qltf_jax.files.records.workbook import read_workbook

_Reader = Callable[[Path, Options], Contents]

_READERS: dict[bytes, _Reader] = {
    rb"\x93NUMPY": read_npy,
    rb"\xd0\xcf\x11\xe0": read_workbook,
    rb"MATLAB 7\.3 MAT|MATLAB.{118}(\x00\x02IM|\x02\x00MI)": read_mat73,
    rb"\x89HDF": read_hdf5,
    rb"MATLAB 5\.0 MAT": read_mat,
    rb"TDSm": read_tdms,
    rb"(RIFF|RIFX|RF64)....WAVE": read_wav,
    rb"\s*    -1 *\r?\n +([1-9]\d+ *\r?\n(?! *-?[\d.]+\s*\n)|58b)": read_uff,
}
_READERS_BY_SUFFIX: dict[str, _Reader] = {".mat": read_mat, ".uff": read_uff, ".unv": read_uff}
_REFUSED = {
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ": "compressed; unpack it",
    rb"TDSh": "the index of a TDMS file; read the file beside it that ends in .tdms",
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
    sheet: str | None = None,
    resample: bool | float = False,
) -> Record:
    """Read the channels and the sampling step of a measurement file.

    Reads delimited text (LabVIEW, SPICE and oscilloscope exports included), workbooks, MAT, HDF5,
    TDMS, NPY, NPZ, WAV and UFF 58, up to 1 GiB. Format and layout are found from the file's
    contents. The options are for files that can be read in two ways; the error then names the one
    to pass.

    Parameters
    ----------
    path : str or path
    columns : str or sequence of str, optional
        The channels to keep. Faults in the others are ignored.
    time : str or False, optional
        The name of the time column, or of the stated sample rate to use. False reads a time column
        as an ordinary channel, unchecked, and gives no ``dt``.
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
    sheet : str, optional
        Workbooks: the name of the sheet. By default it is the one with the most numbers.
    resample : bool or float
        Interpolate uneven times, or channels of different rates, onto one even grid: with this
        step in seconds, or if True with the mean step of the fastest channel.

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

    Warns
    -----
    QLTFWarning
        If numbers that may have been a channel are left out, and `columns` is not given.

    Examples
    --------
    >>> np.savez("run.npz", t=[0, 0.1, 0.4], u=[0, 1, 4])
    >>> record = qj.read("run.npz", resample=0.2)
    >>> record.dt, record["u"].round(9).tolist()
    (0.2, [0.0, 2.0, 4.0])
    """
    file = Path(path).expanduser()
    columns = [columns] if isinstance(columns, str) else columns
    options = Options(columns, time, time_unit, header, decimal, encoding, axis, sheet, resample)
    _check_options(options)
    try:
        reader = _reader_of(file)
        if sheet is not None and reader is not read_workbook:
            raise ValueError("it is no workbook, so leave sheet= out")
        return assemble(reader(file, options), options)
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
    if (step := options.resample) is not False and step is not None:
        if not (isinstance(step, Real) and 0 < float(step) < math.inf):
            raise ValueError(f"resample= takes True or a step in seconds, not {step!r}")
        if options.time is False:
            raise ValueError("resample= needs the file's times, which time=False ignores")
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
    if re.match(rb"PK(\x03\x04|\x05\x06)", start):
        members = unpacked_members(file)
        if all(member.endswith(".npy") for member in members):
            return read_npz
        if not any(re.match(r"xl/workbook\.|content\.xml", member) for member in members):
            raise ValueError("it is a ZIP archive; unpack it")
        return read_workbook
    for signature, reader in _READERS.items():
        if re.match(signature, start, re.DOTALL):
            return reader
    return _READERS_BY_SUFFIX.get(file.suffix.lower(), read_text)
