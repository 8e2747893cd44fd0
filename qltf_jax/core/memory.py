"""How much memory this process can still take, and the refusal of work that needs more."""

from collections.abc import Iterator
from pathlib import Path

import jax

from qltf_jax.core.errors import TooLarge

_PROC = Path("/proc/self")
_NEGLIGIBLE = 2**26  # bytes; asking the system would take longer than such work
# By kind of hierarchy: the files of the limit and the usage, and the cache that can be given back.
_CGROUP_FILES = {
    "cgroup2": ("memory.max", "memory.current", "inactive_file"),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def _cgroups() -> Iterator[tuple[str, Path]]:
    """The kind and the folder of each cgroup that holds this process, ancestors included."""
    try:
        members = [x.split(":", 2) for x in (_PROC / "cgroup").read_text().splitlines()]
        mounts = [x.split() for x in (_PROC / "mountinfo").read_text().splitlines()]
    except OSError:  # not Linux
        return
    for _, _, _, root, place, *_, kind, _, options in mounts:
        controller = "memory" if kind == "cgroup" else ""
        if kind not in _CGROUP_FILES or (controller and controller not in options.split(",")):
            continue
        for path in (Path(x[2]) for x in members if controller in x[1].split(",")):
            inside = path.relative_to(root) if path.is_relative_to(root) else Path()
            yield from ((kind, place / folder) for folder in (inside, *inside.parents))


def _left_in_cgroups() -> Iterator[int]:
    for kind, folder in _cgroups():
        limit, usage, cache = _CGROUP_FILES[kind]
        try:
            left = int((folder / limit).read_text()) - int((folder / usage).read_text())
            stat = dict(x.split() for x in (folder / "memory.stat").read_text().splitlines())
        except (OSError, ValueError):  # no limit here
            continue
        yield left + int(stat.get(cache, 0))


def _left_on_host() -> Iterator[int]:
    import psutil

    yield psutil.virtual_memory().available
    yield from _left_in_cgroups()
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - taken


def available(device: jax.Device | None = None) -> int:
    """The bytes that can still be allocated on `device`; without one, on the host.

    The host's are the least that the other processes, any cgroup and `ulimit` leave. A device
    that reports no limit of its own, such as a CPU, shares the host's.
    """
    stats = (device and device.memory_stats()) or {}
    if "bytes_limit" in stats:
        return int(stats["bytes_limit"] - stats.get("bytes_in_use", 0))
    return max(min(_left_on_host()), 0)


def require(size: float, what: str, remedy: str, device: jax.Device | None = None) -> None:
    """Raise `TooLarge` unless `size` more bytes, needed for `what`, are available."""
    if size > _NEGLIGIBLE and size > (left := available(device)):
        raise TooLarge(f"too many GB of memory for {what}", size / 1e9, left / 1e9, remedy)
