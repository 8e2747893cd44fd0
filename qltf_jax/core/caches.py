"""Caches that cannot grow without end."""

from collections.abc import Callable, Hashable
from functools import wraps
from threading import Lock
from typing import Any, Protocol, TypeVar
from weakref import WeakKeyDictionary

_MOST_ENTRIES = 32
_MOST_BYTES = 2**28


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


R = TypeVar("R")
T = TypeVar("T", bound=_Sized)


def bounded(function: Callable[..., T]) -> Callable[..., T]:
    """Remember the latest results of `function`: always two, and more while they are small."""
    entries: dict[tuple[Hashable, ...], tuple[T, int]] = {}  # the most recently used comes last
    lock = Lock()

    @wraps(function)
    def cached(*key: Hashable) -> T:
        with lock:
            if key in entries:
                entries[key] = entry = entries.pop(key)
                return entry[0]
        result = function(*key)
        with lock:
            entries[key] = result, result.nbytes
            while len(entries) > _MOST_ENTRIES or (
                len(entries) > 2 and sum(size for _, size in entries.values()) > _MOST_BYTES
            ):
                del entries[next(iter(entries))]
        return result

    return cached


def per_object(function: Callable[..., R]) -> Callable[..., R]:
    """Remember small results for as long as the first argument, which may be large, lives."""
    entries: WeakKeyDictionary[Any, dict[Any, R]] = WeakKeyDictionary()

    @wraps(function)
    def cached(owner: Any, *arguments: Hashable, **named: Hashable) -> R:
        results, key = entries.setdefault(owner, {}), (*arguments, *named.items())
        if key not in results:
            results[key] = function(owner, *arguments, **named)
        return results[key]

    return cached
