"""What `read` returns."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from qltf_jax.files.records.contents import Contents, some


class Record:
    """The channels of a measurement file, as `read` returns them.

    ``record[name]`` is a channel's samples: float64, shape (samples,). The rows of a matrix are
    the channels ``name[0]``, ``name[1]``, ..., and ``record[name]`` is then the whole matrix,
    shape (channels, samples).

    Attributes
    ----------
    names : tuple of str
        The channels in the file's order. The time column is not among them.
    units : dict of str to str
        The unit of each channel for which the file states one.
    dt : float or None
        The sampling step in seconds, or None if the file has none.
    left_out : dict of str to str
        What else the file holds, each with the reason why it is no channel.

    Examples
    --------
    >>> np.savez("run.npz", u=[1.0, 2.0, 0.5], Fs=400, gain=10)
    >>> record = qj.read("run.npz")
    >>> record
    <Record of u: 3 samples, dt = 0.0025 s, 400 Hz; left out: gain>
    >>> record.left_out["gain"]
    'it is the single number 10'
    """

    def __init__(self, contents: Contents, dt: float | None) -> None:
        self._contents = contents
        self.names = tuple(channel.name for channel in contents.channels)
        self.units = {channel.name: channel.unit for channel in contents.channels if channel.unit}
        self.dt = dt
        self.left_out = contents.left_out

    def __getitem__(self, name: str) -> Float[np.ndarray, "*channels samples"]:
        channels = self._contents.find(name)
        if name != channels[0].matrix:
            return channels[0].values
        shape = np.add(channels[-1].index, 1)
        if shape.prod() != len(channels):
            shape = np.array([len(channels)])
        return np.stack([channel.values for channel in channels]).reshape(*shape, -1)

    def __contains__(self, name: str) -> bool:
        return bool(self._contents.matches(name))

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __repr__(self) -> str:
        channels = self._contents.channels
        titles = [f"{c.name} ({c.unit})" if c.unit else c.name for c in channels]
        step = "no dt" if self.dt is None else f"dt = {self.dt:.6g} s, {1 / self.dt:.6g} Hz"
        lengths = _span([len(channel.values) for channel in channels])
        lost = f"; left out: {some([*self._contents.lost], 12)}" if self._contents.lost else ""
        return f"<Record of {some(titles, 12)}: {lengths} samples, {step}{lost}>"


def _span(numbers: Sequence[int]) -> str:
    low, high = min(numbers), max(numbers)
    return str(low) if low == high else f"{low} to {high}"
