"""The answer of `qltf` for several inputs."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from qltf_jax.spectra.figures import Intermodulation
from qltf_jax.spectra.lines import Lines, OnLines
from qltf_jax.spectra.orders import MissingOrder, Orders
from qltf_jax.spectra.spectrum import added_at
from qltf_jax.volterra.response import Response, sliced
from qltf_jax.volterra.several.parts import Degrees, degrees_of


class NoQuotient(ValueError, AttributeError):
    """A whole order of several inputs was asked for a G."""


def ask_for_parts(inputs: int, order: int) -> str:
    """Which parts make up `order`, in the words of an error."""
    each = [f"r[{', '.join(map(str, degrees))}]" for degrees in degrees_of(inputs, order)]
    return (
        f"with {inputs} inputs, order {order} has no one G: ask for a part by its degree in each "
        f"input, one of {', '.join(each[:8])}{', ...' * (len(each) > 8)}"
    )


class WholeOrder(OnLines):
    """The output spectrum `Y` of one order of several inputs, on the lines `omega`."""

    _children = ("Y",)
    order: int
    Y: Any
    _inputs: int

    def __getattr__(self, name: str) -> Any:
        if name in ("G", "U", "valid", "error", "at", "two_sided"):
            raise NoQuotient(ask_for_parts(self._inputs, self.order))
        raise AttributeError(name)

    def __repr__(self) -> str:
        return self._table(f"Order {self.order}", f"Y_{self.order}", self.Y)


class ByParts(Response):
    """The QLTFs for several inputs: ``r[i, j]`` is the part of degree i in u and j in v.

    Iterating gives each part in turn. ``r[n]`` has the `omega` and the `Y` of a whole order.

    Attributes
    ----------
    degrees : tuple of tuples
        Those of all parts, order after order.
    """

    _children: ClassVar[tuple[str, ...]] = (*Response._children, "_parts")
    degrees: tuple[Degrees, ...]
    _parts: tuple[Any, ...]  # G, Y, U, valid and error, each over the lines of all parts
    _part_counts: tuple[int, ...]
    _part_lines: np.ndarray  # each one's place among the lines of the orders

    def _holding(self, G: Any, Y: Any, U: Any, valid: Any, error: Any) -> Self:
        """The result with these arrays of the parts, and with the orders that they add up to."""
        whole_Y, whole_U = (added_at(x, self._part_lines, len(self._omega)) for x in (Y, U))
        whole = super()._holding(None, whole_Y, whole_U, None, None)
        return whole._replace(_parts=(G, Y, U, valid, error))

    def _part(self, degrees: Degrees) -> Lines:
        position = self.degrees.index(degrees)
        start = sum(self._part_counts[:position])
        span = slice(start, start + self._part_counts[position])
        omega = self._omega[self._part_lines[span]]
        lines = Lines(sum(degrees), omega, *sliced(self._parts, span))
        return lines._replace(degrees=degrees)

    def _lines(self, position: int) -> Any:
        span, inputs = self._span(position), len(self.degrees[0])
        return WholeOrder(
            order=position + 1, omega=self._omega[span], Y=self._Y[..., span], _inputs=inputs
        )

    def __getitem__(self, key: int | Degrees) -> Any:
        if not isinstance(key, tuple):
            return super().__getitem__(key)
        if not all(isinstance(x, int | np.integer) for x in key) or key not in self.degrees:
            raise MissingOrder(
                f"there is no part {key}: give a degree for each of the {len(self.degrees[0])} "
                f"inputs, which add up to an order from 1 to {self.order}"
            )
        return self._part(tuple(map(int, key)))

    def __iter__(self) -> Iterator[Lines]:
        return map(self._part, self.degrees)

    def __len__(self) -> int:
        return len(self.degrees)

    def intermodulation(self) -> Intermodulation:
        """For two tones in all: the products of orders 2 and 3 in the summed output."""
        self._require_output("intermodulation")
        return self.spectrum().intermodulation()

    def plot(self, orders: Any = None, *, hz: bool = False, two_sided: bool = False) -> Any:
        """Draw the magnitude and phase of G for each part; returns the figure.

        `orders` is an order, a tuple of degrees, or a list of these.
        """
        keys: Sequence[Any] = [orders] if isinstance(orders, int | tuple) else orders
        chosen = []
        for key in self.orders if orders is None else keys:
            found = self[key]
            chosen += [found] if isinstance(key, tuple) else [x for x in self if x.order == key]
        return Orders(chosen).plot(hz=hz, two_sided=two_sided)
