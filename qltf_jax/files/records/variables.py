"""Named arrays, in structs, cells and tables to any depth, as channels."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from qltf_jax.files.records.contents import Channel, Contents, Options, check_size
from qltf_jax.files.records.labels import note_number, plain, seconds_in

_MOST_CHANNELS = 64  # a matrix longer than this both ways does not show which way time runs
_SAMPLES = re.compile(r"data|values?|samples|signal", re.IGNORECASE)


@dataclass(frozen=True)
class Unread:
    """Stands in for a variable: why it was not read, and how many numbers it may hold."""

    why: str
    numbers: float = np.inf


@dataclass(frozen=True)
class Labelled:
    """An array with what its file says of it."""

    array: object
    unit: str = ""
    label: str = ""


_Path = tuple[str, ...]  # fields, and indices such as "[0]"


def contents_of(variables: object, options: Options, index_last: bool = False) -> Contents:
    """The channels among `variables`, which are arrays within mappings and lists.

    Element k of a struct array has both names ``s[k].field`` and ``s.field[k]``; with `index_last`
    it is listed by the second.
    """
    contents, arrays = Contents(), {}
    for path, leaf in _leaves((), variables):
        name = _name(path, index_last)
        if isinstance(leaf.array, Unread):
            contents.leave_out(name, leaf.array.why, leaf.array.numbers)
        elif (array := np.asarray(leaf.array)).dtype.kind == "c":
            contents.leave_out(name, "it is complex, so not a time record", array.size)
        elif array.dtype.kind not in "biufmM" or not array.size:
            contents.leave_out(name, "it holds no numbers")
        elif array.size > 1:
            arrays[path] = array, leaf
        elif array.dtype.kind == "m":
            note_number(contents, name, (array / np.timedelta64(1, "s")).item(), "s")
        elif array.dtype.kind != "M":
            note_number(contents, name, float(array.item()), leaf.unit)
    check_size(8 * sum(array.size for array, _ in arrays.values()), "its arrays unpack to")
    vector = max((a.size for a, _ in arrays.values() if a.size in a.shape), default=0)
    for path, (array, leaf) in arrays.items():
        name = _name(path, index_last)
        axis = _time_axis(name, array.shape, vector, options.axis)
        rows = rows_of(name, np.moveaxis(array, axis or 0, -1).squeeze())
        for channel in rows:
            channel.unit, channel.scope = channel.unit or leaf.unit, path[:-1]
            others = (_name(path, not index_last), leaf.label)
            channel.aliases = tuple(other + channel.name[len(name) :] for other in others if other)
            if _says_time(path, leaf):
                channel.is_time, channel.scope = True, path[:-2]
            if axis is None:
                channel.fault = (
                    f"{name!r} has shape {array.shape}, which does not show along which axis time "
                    "runs; pass axis=0 if each row is one instant or axis=-1 if each column is"
                )
        contents.channels += rows
    return contents


def _says_time(path: _Path, leaf: Labelled) -> bool:
    """A struct of samples is time if its label says so, or if it is an abscissa in seconds."""
    if not _SAMPLES.fullmatch(path[-1]):
        return False
    owner = leaf.label or "".join(path[-2:-1])
    abscissa = owner.lower() in ("x", "x_values") and bool(seconds_in(leaf.unit))
    return abscissa or owner == "t" or owner.lower() == "time"


def _name(path: _Path, index_last: bool) -> str:
    parts = sorted(path, key=lambda part: part.startswith("[")) if index_last else path
    return "".join(part if part.startswith("[") else f".{part}" for part in parts).removeprefix(".")


def _leaves(path: _Path, value: object) -> Iterator[tuple[_Path, Labelled]]:
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, Mapping):
        texts = {str(k).lower(): plain(v) for k, v in value.items() if isinstance(v, str)}
        unit = texts.get("unit", texts.get("units", ""))
        label = texts.get("name", texts.get("label", ""))
        for key, item in value.items():
            samples = isinstance(item, np.ndarray) and _SAMPLES.fullmatch(str(key))
            yield from _leaves(
                (*path, plain(str(key))),
                Labelled(item, unit, label) if samples and not item.dtype.names else item,
            )
    elif isinstance(value, list):
        for k, item in enumerate(value):
            yield from _leaves((*path, f"[{k}]"), item)
    else:
        yield path, value if isinstance(value, Labelled) else Labelled(value)


def _time_axis(name: str, shape: tuple[int, ...], vector: int, axis: int | None) -> int | None:
    """The axis along which time runs, given the file's longest `vector`; None if ambiguous."""
    *_, second, longest = sorted((1, *shape))
    if second == 1:
        return shape.index(longest)
    if axis is not None:
        if not -len(shape) <= axis < len(shape):
            raise ValueError(f"axis={axis} does not exist in {name!r}, of shape {shape}")
        return axis
    if shape.count(vector) == 1 and (vector == longest or vector > _MOST_CHANNELS):
        return shape.index(vector)
    return shape.index(longest) if second < longest and second <= _MOST_CHANNELS else None


def rows_of(name: str, array: np.ndarray) -> list[Channel]:
    """The channels of an array of shape (..., samples); dates and durations are time."""
    if array.dtype.kind in "mM":
        seconds = (array - array.flat[0]) / np.timedelta64(1, "s")
        return [replace(row, unit="s", is_time=True) for row in rows_of(name, seconds)]
    with np.errstate(invalid="ignore"):
        array = np.asarray(array, dtype=float)
    if array.ndim == 1:
        return [Channel(name, array)]
    return [
        Channel(f"{name}[{','.join(map(str, index))}]", array[index], matrix=name, index=index)
        for index in np.ndindex(array.shape[:-1])
    ]
