"""Checks on arguments, with errors in the user's terms."""

import difflib
from collections.abc import Iterable
from typing import Any

import numpy as np

from qltf_jax.core.tree import concrete, is_traced, namespace


def numbers(name: str, value: Any, *, allow_complex: bool = False) -> Any:
    """`value` as a finite float64 (or complex128) array; a traced value stays traced."""
    try:
        array = namespace(value).asarray(value)
    except (ValueError, TypeError):
        raise ValueError(f"{name} must be numbers in rows of equal length") from None
    if array.dtype.kind == "c" and not allow_complex:
        raise ValueError(f"{name} must be real, but it is complex")
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{name} must be numeric, got {str(value)[:60]!r}")
    array = array.astype(complex if array.dtype.kind == "c" else float)
    seen = concrete(array)
    if seen is not None and not np.isfinite(seen).all():
        place = np.argwhere(~np.isfinite(seen))[0]
        where = f" at index {', '.join(map(str, place))}" if seen.ndim else ""
        raise ValueError(f"{name} must be finite, but it is {seen[tuple(place)]}{where}")
    return array


def fixed(name: str, value: Any) -> np.ndarray:
    """Like `numbers`, for a value that decides which lines exist and so cannot be traced."""
    if is_traced(value):
        raise ValueError(
            f"{name} decides which lines exist, so it cannot be traced by jit, vmap or grad: "
            "give it as a NumPy value from outside, or use sweep(base_frequency=...)"
        )
    array = numbers(name, value)
    array.flags.writeable = False
    return array


def positive(name: str, value: Any) -> float:
    """One fixed number above zero."""
    array = fixed(name, value)
    if array.ndim or array <= 0:
        raise ValueError(f"{name} must be one positive number, got {value}")
    return float(array)


def whole(name: str, value: Any, least: int = 1) -> int:
    """A whole number that is at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def one_of(what: str, name: Any, choices: Iterable[str]) -> str:
    """`name` if it is among `choices`; the error suggests the nearest one."""
    choices = list(choices)
    if name in choices:
        return name
    close = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    raise ValueError(
        f"unknown {what} {name!r}{hint}; the choices are: {', '.join(choices) or 'none'}"
    )


def bands(value: Any) -> np.ndarray:
    """One frequency band (a, b), or several, as an array of shape (count, 2)."""
    array = np.atleast_2d(fixed("the band", value))
    if array.ndim != 2 or array.shape[1] != 2 or not len(array):
        raise ValueError(f"a band is a pair (a, b); give one or a list of them, not {value!r}")
    if (array[:, 0] < 0).any() or (array[:, 0] > array[:, 1]).any():
        raise ValueError(f"a band (a, b) needs 0 <= a <= b, got {value!r}")
    return array
