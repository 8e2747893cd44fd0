"""Executables on disk, found by their arguments. JAX's own cache must trace a function first.

That takes as long as importing JAX. The shortcut is sound for the command alone: its systems are
text and numbers, so the arguments and the installed code decide the whole program.
"""

import hashlib
import os
import pickle
import platform
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental.serialize_executable import deserialize_and_load, serialize

_PACKAGE = Path(__file__).parents[1]


@cache
def _installation() -> list[object]:
    """All that decides the code beside a function's arguments."""
    files = sorted(_PACKAGE.rglob("*.py"))
    stamps = [(str(file), (status := file.stat()).st_size, status.st_mtime_ns) for file in files]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    versions = jax.__version__, jaxlib.__version__, platform.python_version()
    return [stamps, settings, versions, platform.node(), repr(jax.devices())]


class Executables:
    """A `Compiled.keeper` that stores in `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._loaded: dict[str, Callable[..., Any]] = {}

    def __call__(
        self, jitted: Any, name: object, arguments: Sequence[Any], static: set[int]
    ) -> Any:
        traced = tuple(x for i, x in enumerate(arguments) if i not in static)
        leaves, tree = jax.tree.flatten((traced, {}))
        facts = [name, tree, [repr(jax.typeof(x)) for x in leaves], _installation()]
        try:
            key = hashlib.sha256(pickle.dumps([facts, [arguments[i] for i in sorted(static)]]))
        except (pickle.PicklingError, AttributeError, TypeError):  # a local function
            return jitted(*arguments)
        if (label := key.hexdigest()) not in self._loaded:
            path = self._folder / f"{label}-cache"
            self._loaded[label] = _load(path, tree) or _compile(path, jitted.lower(*arguments))
        return self._loaded[label](*traced)


def _load(path: Path, arguments: Any) -> Callable[..., Any] | None:
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            code, results = pickle.loads(stored[32:])
            return deserialize_and_load(
                code, arguments, results, execution_devices=jax.devices()[:1]
            )
    return None


def _compile(path: Path, lowered: Any) -> Callable[..., Any]:
    # LAPACK and Python callbacks are set up while tracing, so code that calls them needs that.
    if "stablehlo.custom_call" in lowered.as_text():
        return lowered.compile()
    with _apart_from_jax_cache() as events:
        compiled = lowered.compile()
    if "/jax/compilation_cache/cache_hits" not in events:
        with suppress(OSError, ValueError, NotImplementedError, pickle.PicklingError):
            code, _, results = serialize(compiled)
            stored = pickle.dumps((code, results))
            path.write_bytes(hashlib.sha256(stored).digest() + stored)
    return compiled


@contextmanager
def _apart_from_jax_cache() -> Iterator[list[str]]:
    """An executable that came out of JAX's cache cannot be stored again: it loses its kernels."""
    events: list[str] = []

    def listen(event: str, **_: object) -> None:
        events.append(event)

    least = jax.config.values["jax_persistent_cache_min_compile_time_secs"]
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 1e9)
    jax.monitoring.register_event_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_listener(listen)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", least)
