"""The recursion, whichever way its signals are held: as lines, or by subsets of probing tones."""

from typing import Protocol, Self, TypeVar

from jax import Array

from qltf_jax.core.rounding import Rounded
from qltf_jax.expansion.form import Expansion
from qltf_jax.volterra.engine.step import advance


class Held(Protocol):
    """The factors of all lower orders, held for one order's products."""

    def products(self) -> Rounded | None:
        """q_n = sum over i + j = n of left_i * right_j; None stands for zero."""
        ...

    def with_factors(self, factors: Rounded) -> Self:
        """The same with this order's factors too."""
        ...


H = TypeVar("H", bound=Held)


def next_order(
    model: Expansion, held: H, order: Array | int, omega: Array, u: Array | None
) -> tuple[Rounded, H, Array]:
    """One order's outputs, all that is held after it, and which of its lines hit a pole."""
    outputs, factors, on_pole = advance(model, order, omega, u, held.products())
    return outputs, held.with_factors(factors), on_pole
