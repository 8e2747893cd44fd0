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


@dataclass(frozen=True)
class Step:
    """A sampling step that the file states. `unit` is a unit of time, or empty if not stated."""

    value: float
    unit: str = "s"


@dataclass
class Channel:
    """One column or vector of a file.

    `heading` is the name as the file writes it, unit included. `fault` says why the channel cannot
    be used: it is raised only if the channel is wanted. `step` is the channel's own, in formats
    that state one per channel. A row of a matrix has the matrix's name and its `index` there.
    """

    name: str
    values: np.ndarray
    unit: str = ""
    heading: str = ""
    fault: str = ""
    step: Step | None = None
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
    from the time column.
    """

    channels: list[Channel] = field(default_factory=list)
    steps: dict[str, Step] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    place: Callable[[int], str] = "sample {}".format
    time_unit: str = ""

    def find(self, name: str) -> list[Channel]:
        """The channel of this name, or all rows of the matrix of this name."""
        if found := [channel for channel in self.channels if channel.answers_to(name)]:
            return found
        reason = f" ({self.left_out[name]})" if name in self.left_out else ""
        known = listed(channel.name for channel in self.channels)
        raise UnknownChannelError(f"there is no channel {name!r}{reason}; the channels are {known}")


def listed(names: Iterable[str]) -> str:
    """Names for a message: quoted, and not too many."""
    quoted = [repr(name) for name in names]
    return ", ".join(quoted[:40]) + (f" and {len(quoted) - 40} more" if len(quoted) > 40 else "")


def check_size(size: int, what: str) -> None:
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
