"""Files of plain arrays: NPY, NPZ and WAV."""

import warnings
import zipfile
from pathlib import Path

import numpy as np

from qltf_jax.files.records.contents import Contents, Options, Step, check_size, parsing
from qltf_jax.files.records.variables import Unread, contents_of, rows_of


def read_npy(path: Path, options: Options) -> Contents:
    """One array, named ``data``; the fields of a structured array go by their own names."""
    with parsing("NPY of numbers"):
        array = np.array(np.load(path, mmap_mode="r", allow_pickle=False))
    return contents_of(array if array.dtype.names else {"data": array}, options)


def unpacked_members(path: Path) -> list[str]:
    """The names in a ZIP archive, which must unpack to no more than the size limit."""
    with parsing("NPZ or a workbook"), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    check_size(sum(member.file_size for member in members), "its arrays unpack to")
    return [member.filename for member in members]


def read_npz(path: Path, options: Options) -> Contents:
    """The arrays of an NPZ archive."""
    variables: dict[str, object] = {}
    with parsing("NPZ of numbers"), np.load(path, allow_pickle=False) as arrays:
        for name in arrays:
            try:
                variables[name] = arrays[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                variables[name] = Unread("it is a pickled object, which is unsafe to load")
    return contents_of(variables, options)


def read_wav(path: Path, options: Options) -> Contents:
    """The channels of a WAV file, named ``data``; integer samples are scaled to [-1, 1)."""
    from scipy.io import wavfile

    with parsing("WAV"), warnings.catch_warnings():
        warnings.simplefilter("ignore", wavfile.WavFileWarning)
        warnings.filterwarnings("error", "Reached EOF", wavfile.WavFileWarning)
        rate, samples = wavfile.read(path)
        step = Step(1 / rate)
    if samples.dtype.kind != "f":
        full_scale = 2.0 ** (8 * samples.dtype.itemsize - 1)
        samples = samples / full_scale - (samples.dtype.kind == "u")
    channels = rows_of("data", samples.T) if samples.size else []
    for channel in channels:
        channel.step = step
    return Contents(channels)
