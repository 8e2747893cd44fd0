"""A designed signal as a file for a generator to play."""

import os
from pathlib import Path

import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.errors import TooLarge

_MOST_SAMPLES = 1e8


def refuse_size(samples: float, remedy: str = "Use fewer or shorter periods.") -> None:
    """Raise `TooLarge` before a signal of this length is made."""
    if samples > _MOST_SAMPLES:
        raise TooLarge("too many samples", samples, _MOST_SAMPLES, remedy)


def save_signal(path: str | os.PathLike[str], u: np.ndarray, dt: float) -> None:
    """Write the samples `u` as ``.csv`` or ``.wav``, by the file's ending."""
    from qltf_jax.files.write import write_csv, write_wav

    if checks.one_of("file type", Path(path).suffix.lower(), (".csv", ".wav")) == ".wav":
        write_wav(path, u, dt)
    else:
        write_csv(path, {"time (s)": dt * np.arange(len(u)), "u": u})
