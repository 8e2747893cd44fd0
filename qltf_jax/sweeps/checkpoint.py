"""The finished chunks of a sweep that is being written to disk.

Each chunk is a file of its own in the folder ``PATH.parts``, written atomically, so a killed run
loses only the chunks in progress. The folder goes once the netCDF file is complete.
"""

import json
import os
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from qltf_jax.core.errors import warn
from qltf_jax.files.write import atomic
from qltf_jax.sweeps.netcdf import check_names, load_sweep, require_netcdf, save_sweep
from qltf_jax.sweeps.result import Sweep

_VERSION = 1


class Checkpoint:
    """For the study with this `fingerprint`. Only a `writer` changes anything on disk."""

    def __init__(
        self, path: str | os.PathLike[str], fingerprint: str, names: Iterable[str], writer: bool
    ) -> None:
        require_netcdf()
        check_names(names)
        self.path, self.fingerprint, self.writer = Path(path).expanduser(), fingerprint, writer
        self.folder = self.path.with_name(self.path.name + ".parts")
        self.label = self.folder / "study.json"
        if not self.path.parent.is_dir():
            raise ValueError(
                f"cannot write {path}: there is no folder {self.path.parent}; create it"
            )

    def _refuse(self, place: Path) -> ValueError:
        return ValueError(
            f"{place} holds a different study (another model, input, set of points or reduction; "
            "for Python functions, another version of JAX counts too): choose another path, or "
            "delete it to start again"
        )

    def finished(self) -> Sweep | None:
        """The whole result, if an earlier run completed it."""
        if not self.path.exists():
            return None
        sweep = load_sweep(self.path)
        if sweep.study.get("fingerprint") != self.fingerprint:
            raise self._refuse(self.path)
        return sweep

    def chunks(self) -> Iterator[dict[str, np.ndarray]]:
        """What earlier runs finished."""
        if not self.label.exists():
            if any(self.folder.glob("[0-9]*.npz")):
                raise self._refuse(self.folder)
            return
        try:
            label = json.loads(self.label.read_text())
            version, fingerprint = label["format_version"], label["fingerprint"]
        except (ValueError, KeyError, TypeError):
            raise ValueError(
                f"{self.label} is damaged: delete {self.folder} to start again"
            ) from None
        if version != _VERSION:
            raise ValueError(f"{self.folder} has format version {version}: upgrade qltf_jax")
        if fingerprint != self.fingerprint:
            raise self._refuse(self.folder)
        for file in sorted(self.folder.glob("[0-9]*.npz")):
            try:
                with file.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
                    chunk = dict(stored)
            except (OSError, ValueError, EOFError, zipfile.BadZipFile):
                warn(f"{file} is damaged, so its points are computed again")
                continue
            yield chunk

    def add(self, first: int, chunk: dict[str, np.ndarray]) -> None:
        """Keep a chunk, which begins at the point numbered `first`."""
        if not self.writer:
            return
        if not self.label.exists():
            self.folder.mkdir(exist_ok=True)
            with atomic(self.label) as temporary:
                temporary.write_text(
                    json.dumps({"format_version": _VERSION, "fingerprint": self.fingerprint})
                )
        with atomic(self.folder / f"{first:012d}.npz") as temporary:
            np.savez(temporary, allow_pickle=False, **chunk)

    def finish(self, sweep: Sweep) -> None:
        if not self.writer:
            return
        save_sweep(sweep, self.path)
        for file in (*self.folder.glob("[0-9]*.npz"), *self.folder.glob(".*.tmp.*"), self.label):
            file.unlink(missing_ok=True)
        if self.folder.is_dir() and not any(self.folder.iterdir()):
            self.folder.rmdir()
