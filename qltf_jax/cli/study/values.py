"""The kinds of value in a study file. Each reader takes the key's name and what the file gave."""

import difflib
import math
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from qltf_jax.core import checks

Reader = Callable[[str, Any], Any]
Keys = Mapping[str, Reader]
_MOST_IN_A_RANGE = 10**7


def _refuse(key: str, wanted: str, value: Any) -> ValueError:
    shown = str(value).lower() if isinstance(value, bool) else repr(value)[:60]
    return ValueError(f"{key} must be {wanted}, not {shown}")


def number(key: str, value: Any) -> float:
    if isinstance(value, str):
        raise _refuse(key, "a number such as 1.5 or 2e-3, without quotes or a unit", value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
        raise _refuse(key, "one finite number", value)
    return float(value)


def whole(key: str, value: Any) -> int:
    if not number(key, value).is_integer() or value < 0:
        raise _refuse(key, "a whole number", value)
    return int(value)


def flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise _refuse(key, "true or false, without quotes", value)
    return value


def text(key: str, value: Any) -> str:
    if not isinstance(value, str):
        raise _refuse(key, "text in quotes", value)
    return value


def text_or_false(key: str, value: Any) -> Any:
    return value if value is False else text(key, value)


def axis(key: str, value: Any) -> int:
    return -1 if value == -1 else whole(key, value)


def choice(*choices: str) -> Reader:
    def read(key: str, value: Any) -> str:
        word = unicodedata.normalize("NFKC", text(key, value)).strip().lower()
        return checks.one_of(key, word, choices)

    return read


def listed(item: Reader) -> Reader:
    """A list, or one item that stands for a list of one."""
    return lambda key, value: [item(key, x) for x in (value if type(value) is list else [value])]


def named(item: Reader) -> Reader:
    """A table whose keys are the user's own names."""

    def read(key: str, value: Any) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise _refuse(key, f"a table of names, such as [{key}]", value)
        return {name: item(f"{key}.{name}", x) for name, x in value.items()}

    return read


def array(key: str, value: Any) -> np.ndarray:
    """A number, lists of numbers, or a range."""
    if isinstance(value, dict):
        return _range(key, table(key, value, _RANGE))

    def nested(x: Any) -> Any:
        return [nested(item) for item in x] if isinstance(x, list) else number(key, x)

    return checks.numbers(key, nested(value))


def row(key: str, value: Any) -> np.ndarray:
    return np.atleast_1d(array(key, value))


def bounds(key: str, value: Any) -> tuple[float | None, ...]:
    if not isinstance(value, list) or len(value) != 2:
        raise _refuse(key, "[low, high], with -inf or inf for no bound", value)
    ends = zip(value, (-math.inf, math.inf), strict=True)
    return tuple(None if x == none else number(key, x) for x, none in ends)


_RANGE = {
    "start": number,
    "stop": number,
    "count": whole,
    "step": number,
    "spacing": choice("linear", "log"),
}


def _range(key: str, given: dict[str, Any]) -> np.ndarray:
    log = given.pop("spacing", "linear") == "log"
    if set(given) != {"start", "stop", "count"} and (
        log or set(given) != {"start", "stop", "step"}
    ):
        raise ValueError(f"the range {key} needs start, stop and count (or step, if it is linear)")
    start, stop, count = given["start"], given["stop"], given.get("count")
    if count is None:
        count = 1 + (stop - start) / given["step"] if given["step"] else math.inf
    if not 2 <= count + 1e-6 < _MOST_IN_A_RANGE + 2:
        raise ValueError(f"the range {key} has {count:g} values; it takes 2 to {_MOST_IN_A_RANGE}")
    if abs(count - round(count)) > 1e-6:
        raise ValueError(f"in the range {key}, steps of {given['step']:g} do not end on {stop:g}")
    if log and np.sign(start) * np.sign(stop) <= 0:
        raise ValueError(f"the range {key} is logarithmic, so it cannot reach or cross zero")
    return (np.geomspace if log else np.linspace)(start, stop, round(count))


def near(key: str, keys: Iterable[str]) -> str | None:
    return next(iter(difflib.get_close_matches(key.lower(), list(keys), n=1)), None)


def table(
    name: str,
    value: Any,
    readers: Mapping[str, Reader],
    advise: Callable[[str], str | None] = lambda key: None,
) -> dict[str, Any]:
    """A table with every value read. `advise` may know what an unknown key was meant to be."""
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be one table, headed [{name}]")
    for key in value:
        if key not in readers:
            close = near(key, readers)
            advice = advise(key) or (close and f"did you mean {close!r}?")
            raise ValueError(
                f"unknown {'table' if isinstance(value[key], dict) and not name else 'key'} "
                f"{key!r}{f' in [{name}]' if name else ''}{f' ({advice})' if advice else ''}; "
                f"the choices are: {', '.join(readers)}"
            )
    return {key: readers[key](f"{name}.{key}".lstrip("."), x) for key, x in value.items()}
