"""What every result with one QLTF per order can do."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from qltf_jax.core.tree import Node
from qltf_jax.spectra.lines import Lines
from qltf_jax.spectra.plot import plot_orders
from qltf_jax.spectra.table import to_pandas

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class ByOrder(Node):
    """QLTFs by order: ``result[n]`` is order n, and iterating gives each order in turn."""

    orders: tuple[int, ...]

    def _lines(self, position: int) -> Lines:
        """The order at this position of `orders`."""
        raise NotImplementedError

    @property
    def order(self) -> int:
        """The highest order."""
        return self.orders[-1]

    def __getitem__(self, n: int) -> Lines:
        if not isinstance(n, int | np.integer) or n not in self.orders:
            raise MissingOrder(f"there is no order {n!r}; this result has orders {self.orders}")
        return self._lines(self.orders.index(n))

    def __iter__(self) -> Iterator[Lines]:
        return map(self._lines, range(len(self.orders)))

    def __len__(self) -> int:
        return len(self.orders)

    def plot(
        self,
        orders: int | Sequence[int] | None = None,
        *,
        hz: bool = False,
        two_sided: bool = False,
    ) -> "Figure":
        """Draw the magnitude and phase of G for the given orders, by default all."""
        chosen = list(self) if orders is None else [self[n] for n in np.ravel(orders).tolist()]
        if not chosen:
            raise ValueError(f"there are no orders to plot; this result has orders {self.orders}")
        return plot_orders(self, chosen, hz, two_sided)

    def to_pandas(self) -> "DataFrame":
        """A pandas table with one row per order, output and line."""
        return to_pandas(self)

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self))


class MissingOrder(ValueError, IndexError):
    """A result was asked for an order that it does not hold."""


class Orders(ByOrder):
    """Some orders, each held as its own `Lines`."""

    _children = ("_each",)
    _each: tuple[Lines, ...]

    def __init__(self, each: Sequence[Lines]) -> None:
        self._set(_each=tuple(each), orders=tuple(lines.order for lines in each))

    def _lines(self, position: int) -> Lines:
        return self._each[position]
