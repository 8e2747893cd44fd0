"""Write simple files: atomically, in full precision, and so that `read` reads them back."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import numpy as np
from numpy.typing import ArrayLike

from qltf_jax.files.records.labels import plain

_ROWS_AT_ONCE = 50_000


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path to write to; it replaces `path` only if the block succeeds.

    The temporary file stands beside the target and has its suffix. A file that is replaced keeps
    its permissions, and a symbolic link keeps pointing to it.
    """
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {target.parent}; create it")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is a folder or a device; name a file")
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp{target.suffix}")
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_csv(target: str | os.PathLike[str] | TextIO, columns: Mapping[str, ArrayLike]) -> None:
    """Write named columns, each of shape (rows,), to a path or a text stream.

    Floats keep every digit, and booleans become 1 and 0. A name or text cell that a spreadsheet
    would run as a formula gets a leading apostrophe, which `read` removes from names. A column
    named ``time (s)`` gives `read` its ``dt``.
    """
    arrays = {name: np.asarray(values) for name, values in columns.items()}
    shapes = {name: array.shape for name, array in arrays.items()}
    if len(set(shapes.values())) != 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise ValueError(f"a table needs one-dimensional columns of one length, not {shapes}")
    for name, array in arrays.items():
        if array.dtype.kind == "c":
            raise ValueError(f"column {name!r} is complex; write its real and imaginary parts")
    if isinstance(target, str | os.PathLike):
        with atomic(target) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
            _write_rows(file, arrays)
    else:
        _write_rows(target, arrays)


def _write_rows(file: TextIO, arrays: dict[str, np.ndarray]) -> None:
    file.write(",".join(_text(name, is_name=True) for name in arrays) + "\n")
    for start in range(0, max(map(len, arrays.values())), _ROWS_AT_ONCE):
        block = [_cells(array[start : start + _ROWS_AT_ONCE]) for array in arrays.values()]
        file.writelines(",".join(row) + "\n" for row in zip(*block, strict=True))


def _cells(array: np.ndarray) -> list[str]:
    values = array.astype(int).tolist() if array.dtype == bool else array.tolist()
    return [str(v) if isinstance(v, int | float) else _text("" if v is None else v) for v in values]


def _text(value: object, is_name: bool = False) -> str:
    """One cell of plain text. A name is also marked where it might pass for a sample or remark."""
    text = plain(str(value))
    if re.match(r"[-+=@＝＋－＠]", text) or (is_name and re.match(r"(?i)[\W\d]|nan$|inf$", text)):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;|"]', text) else text


def write_wav(path: str | os.PathLike[str], samples: ArrayLike, dt: float) -> None:
    """Write samples, shape (samples,) or (channels, samples), as a 32-bit float WAV file.

    Full scale is 1. The sample rate 1 / `dt` must be a whole number of Hz.
    """
    from scipy.io import wavfile

    array = np.asarray(samples)
    if array.ndim not in (1, 2) or not array.size or array.shape[-1] < len(np.atleast_2d(array)):
        raise ValueError(
            f"samples must have shape (samples,) or (channels, samples), not {array.shape}"
        )
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ValueError("samples must be real and finite")
    peak = np.abs(array.astype(float)).max()
    if peak > 1 + 1e-12:
        raise ValueError(
            f"the peak {peak:.9g} would clip, as a WAV file's full scale is 1; "
            "scale the samples down, or write CSV"
        )
    rate = _whole_rate(float(dt), channels=len(np.atleast_2d(array)))
    with atomic(path) as temporary:
        wavfile.write(temporary, rate, np.ascontiguousarray(array.T, dtype=np.float32))


def _whole_rate(dt: float, channels: int) -> int:
    most = (2**32 - 1) // (4 * channels)  # the header holds bytes per second in 32 bits
    if not 1 / most <= dt <= 1:
        raise ValueError(f"dt = {dt:g} s is no sample rate from 1 to {most} Hz, as WAV needs")
    rate = round(1 / dt)
    if abs(rate * dt - 1) > 1e-9:
        raise ValueError(
            f"a WAV file needs a whole sample rate, and dt = {dt:.9g} s is {1 / dt:.9g} Hz; "
            f"use dt = 1/{rate}, or write CSV"
        )
    return rate
