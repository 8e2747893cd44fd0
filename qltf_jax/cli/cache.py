"""The command's cache of compiled code: JAX's own, in a private folder of bounded size.

Nothing here may stop a command. A folder that cannot be used is not used, and an entry that
cannot be read, such as one that another run is still writing, is compiled again.
"""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax

from qltf_jax.cli.executables import Executables
from qltf_jax.core.compiling import Compiled

MOST_BYTES = 2**28
_COMPLAINT = "persistent compilation cache entry"  # JAX's warnings on reading and on writing


def _private_folder() -> Path | None:
    """The entries are machine code, so a folder that others can write to is not used."""
    from platformdirs import user_cache_path

    if (choice := os.environ.get("QLTF_CACHE", "")).lower() in ("0", "off"):
        return None
    try:
        folder = Path(choice).expanduser() if choice else user_cache_path("qltf_jax", False)
        folder /= "compiled"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # the second is a user without a home
        return None
    foreign = hasattr(os, "geteuid") and (status.st_uid != os.geteuid() or status.st_mode & 0o022)
    return None if foreign else folder


def _prune(folder: Path, most: int) -> None:
    """Keep the entries that were used last, up to `most` bytes."""
    with suppress(OSError):  # another run may be pruning too
        entries = [(entry.stat(), entry) for entry in folder.glob("*-cache")]
        for status, entry in sorted(entries, key=lambda x: -max(x[0].st_atime, x[0].st_mtime)):
            if (most := most - status.st_size) < 0:
                entry.unlink(missing_ok=True)


@contextmanager
def compiled_code_kept() -> Iterator[None]:
    """For the rest of the process, unless the user has set up JAX's cache themselves."""
    if jax.config.values["jax_compilation_cache_dir"] or (folder := _private_folder()) is None:
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    Compiled.keeper = Executables(folder)
    show, complaints = warnings.showwarning, []

    def unless_about_the_cache(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        if _COMPLAINT in str(message):
            complaints.append(message)
        else:
            show(message, *args, **kwargs)

    warnings.showwarning = unless_about_the_cache
    try:
        yield
    finally:
        warnings.showwarning = show
        # JAX never replaces an entry, and does not say which one is damaged.
        _prune(folder, 0 if complaints else MOST_BYTES)
