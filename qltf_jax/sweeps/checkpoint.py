"""The finished chunks of a sweep that is being written to disk.

Each chunk is a file of its own in the folder ``PATH.parts``, written atomically, so a killed run
loses only the chunks in progress. The folder goes once the netCDF file is complete.

A chunk holds the results' arrays, and for its points "#numbers" and "#status", an index into its
"#reasons". Version 1 had neither those reasons nor the lines' errors.
"""

import json
import os
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from qltf_jax.core.errors import warn
from qltf_jax.files.write import atomic
from qltf_jax.sweeps.dataset import VERSION, check_names, require_netcdf
from qltf_jax.sweeps.netcdf import load_sweep, promised_error
from qltf_jax.sweeps.result import Sweep

Chunk = dict[str, np.ndarray]


def _from_version_1(chunk: Chunk) -> Chunk:
    """Why a point failed was not recorded, so those points get the status -1: not known."""
    chunk["#reasons"] = np.array(["fine", "the linear part is unstable"])
    chunk["#status"] = np.where(chunk["#status"] > 1, -1, chunk["#status"])
    if {"G", "Y", "U", "valid"} <= chunk.keys():
        chunk.setdefault("error", promised_error(chunk["valid"]))
    return chunk


class Checkpoint:
    """For the study with this `fingerprint`, or in version 1 with one of the `former` ones.

    Only a `writer` changes anything on disk.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        fingerprint: str,
        former: Callable[[], Iterable[str]],
        names: Iterable[str],
        writer: bool,
    ) -> None:
        require_netcdf()
        check_names(names)
        self.path, self.fingerprint, self.writer = Path(path).expanduser(), fingerprint, writer
        self.folder = self.path.with_name(self.path.name + ".parts")
        self.label = self.folder / "study.json"
        self._former, self._labelled = former, False
        self._read: set[Path] = set()
        if not self.path.parent.is_dir():
            raise ValueError(
                f"cannot write {path}: there is no folder {self.path.parent}; create it"
            )

    def _is_this(self, fingerprint: str | None) -> bool:
        return fingerprint == self.fingerprint or any(fingerprint == x for x in self._former())

    def _refuse(self, place: Path) -> ValueError:
        return ValueError(
            f"{place} holds a different study (another model, input, set of points, tolerance or "
            "reduction; for Python functions, another version of JAX counts too): choose another "
            "path, or delete it to start again"
        )

    def finished(self) -> Sweep | None:
        """The whole result, if an earlier run completed it."""
        if not self.path.exists():
            return None
        sweep = load_sweep(self.path)
        if not self._is_this(sweep.study.get("fingerprint")):
            raise self._refuse(self.path)
        return sweep

    def chunks(self) -> Iterator[Chunk]:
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
        if version not in (1, VERSION):
            raise ValueError(f"{self.folder} has format version {version}: upgrade qltf_jax")
        if not self._is_this(fingerprint):
            raise self._refuse(self.folder)
        for file in sorted(self.folder.glob("[0-9]*.npz")):
            try:
                with file.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
                    chunk = dict(stored)
            except (OSError, ValueError, EOFError, zipfile.BadZipFile):
                warn(f"{file} is damaged, so its points are computed again")
                continue
            self._read.add(file)
            yield chunk if "#reasons" in chunk else _from_version_1(chunk)

    def add(self, first: int, chunk: Chunk) -> None:
        """Keep a chunk, which begins at the point numbered `first`."""
        if not self.writer:
            return
        if not self._labelled:
            self.folder.mkdir(exist_ok=True)
            with atomic(self.label) as temporary:
                temporary.write_text(
                    json.dumps({"format_version": VERSION, "fingerprint": self.fingerprint})
                )
            self._labelled = True
        file = self.folder / f"{first:012d}.npz"
        while file in self._read:  # its first point is done again, but its others still count
            file = file.with_stem(f"{file.stem}+")
        with atomic(file) as temporary:
            np.savez(temporary, allow_pickle=False, **chunk)

    def finish(self, sweep: Sweep) -> None:
        if not self.writer:
            return
        sweep.save(self.path)
        for file in (*self.folder.glob("[0-9]*.npz"), *self.folder.glob(".*.tmp.*"), self.label):
            file.unlink(missing_ok=True)
        if self.folder.is_dir() and not any(self.folder.iterdir()):
            self.folder.rmdir()
