"""What every format's reader takes and gives, before any check of samples or time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

MAX_BYTES = 2**30


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `read`."""

    columns: Sequence[str] | None
    time: str | bool | None
    time_unit: str | None
    header: int | None
    decimal: str | None
    encoding: str | None
    axis: int | None
    sheet: str | None
    resample: bool | float


@dataclass(frozen=True)
class Step:
    """A sampling step that the file states. `unit` is a unit of time, or empty if not stated.

    `start` is the time of the first sample, in the same unit.
    """

    value: float
    unit: str = "s"
    start: float = 0.0


@dataclass(eq=False)
class Channel:
    """One column or vector of a file.

    `heading` is the name as the file writes it, unit included; the `aliases` find the channel too.
    `fault` says why it cannot be used. `step` or `clock` is the channel's own time, in formats
    that state one per channel, and `is_time` is None unless the format says whether this is a time
    column. `scope` names the structs or groups that hold it. A row of a matrix has the matrix's
    name and its `index` there.
    """

    name: str
    values: np.ndarray
    unit: str = ""
    heading: str = ""
    aliases: tuple[str, ...] = ()
    fault: str = ""
    step: Step | None = None
    clock: "Channel | None" = None
    is_time: bool | None = None
    scope: tuple[str, ...] = ()
    matrix: str | None = None
    index: tuple[int, ...] = ()

    def answers_to(self, name: str) -> bool:
        return name in (self.name, self.heading or self.name, self.matrix or self.name)


class UnknownChannelError(KeyError, ValueError):
    """No channel has the name asked for."""

    __str__ = ValueError.__str__


@dataclass
class Contents:
    """The channels of a file, the steps it states by name, and why anything else was left out.

    `place` names the position of a sample in the file. `time_unit` is a unit of time stated apart
    from the time column. `lost` counts the numbers in what was left out. In a `table` the channels
    share their rows, so that damage to one puts the others in doubt.
    """

    channels: list[Channel] = field(default_factory=list)
    steps: dict[str, Step] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    place: Callable[[int], str] = "sample {}".format
    time_unit: str = ""
    lost: dict[str, float] = field(default_factory=dict)
    table: bool = False

    def leave_out(self, name: str, why: str, numbers: float = 0) -> None:
        """Note something that is no channel, and how many numbers it holds; inf if unknown."""
        self.left_out[name] = why
        if numbers:
            self.lost[name] = numbers

    def matches(self, name: str) -> list[Channel]:
        """The channel of this name, or all rows of the matrix of this name; empty if none."""
        found = [channel for channel in self.channels if channel.answers_to(name)]
        aliased = [channel for channel in self.channels if name in channel.aliases]
        return found or (aliased if len(aliased) == 1 else [])

    def find(self, name: str) -> list[Channel]:
        """The `matches`, of which there must be some."""
        if found := self.matches(name):
            return found
        reason = f" ({self.left_out[name]})" if name in self.left_out else ""
        known = listed(channel.name for channel in self.channels)
        raise UnknownChannelError(f"there is no channel {name!r}{reason}; the channels are {known}")


def some(names: Sequence[str], most: int) -> str:
    """The first names, and how many more there are."""
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def listed(names: Iterable[str]) -> str:
    """Names for a message: quoted, and not too many."""
    return some([repr(name) for name in names], 40)


def check_size(size: float, what: str) -> None:
    """Refuse a file, or its unpacked arrays, beyond the size limit."""
    if size > MAX_BYTES:
        raise ValueError(
            f"{what} {size / 2**30:.2f} GiB, over the limit of {MAX_BYTES / 2**30:g} GiB; "
            "export a shorter stretch or fewer channels"
        )


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file into one clear error."""
    try:
        yield
    except Exception as error:
        raise ValueError(
            f"it cannot be read as {kind}: it is damaged, cut short or of an unsupported kind "
            f"({error or type(error).__name__}); export it again"
        ) from error
