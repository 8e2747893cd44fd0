"""What a system tells the engine: its Taylor expansion in quadratic form, as plain arrays.

Around an operating point, any smooth model is linear in its states x, its input terms v and a
list of products q, each of two factors that are again linear in (x, v, q). All of these are
deviations from the operating point, so a product of order n needs only lower orders:

    q_n = sum over i + j = n of left_i * right_j
    x_n = linear.solve(forcing @ (v_n, q_n))
    outputs_n = to_outputs @ (x_n, v_n, q_n),   factors_n = to_factors @ (x_n, v_n, q_n)
"""

from collections import OrderedDict
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.core.tree import Node
from qltf_jax.linear.base import LinearPart

# Message -> whether it applies. The first that applies is raised, or under `jit` makes NaNs.
Faults = OrderedDict[str, Any]


@dataclass(frozen=True)
class Factors:
    """Which rows of `to_factors` multiply in each product.

    A weighted product is ``sum of (i / n) left_i right_j``: the chain rule, order by order.
    """

    left: tuple[int, ...] = ()
    right: tuple[int, ...] = ()
    weighted: tuple[bool, ...] = ()

    def weight(self, order: Any) -> Any:
        """`order` for the weighted products and 1 for the others; shape (products,)."""
        if not any(self.weighted):
            return np.ones(len(self.weighted))
        return jnp.where(np.array(self.weighted), order, 1).astype(float)


class Expansion(Node):
    """The arrays of the module's formulas, all real.

    `to_kinks` reads the argument of each abs, max or comparison, divided by its distance from
    the kink: the expansion describes the system only while these stay above -1.
    """

    _children: ClassVar[tuple[str, ...]] = (
        "linear",
        "forcing",
        "to_outputs",
        "to_factors",
        "to_kinks",
    )
    _children += ("forcing_deviation", "output_deviation", "factor_deviation")
    linear: LinearPart
    forcing: Array  # (rows, input terms + products)
    to_outputs: Array  # (outputs, states + input terms + products)
    to_factors: Array  # (factors, the same)
    to_kinks: Array  # (kinks, the same)
    factors: Factors
    # The deviations of the first three matrices' errors, in eps; None for a few eps.
    forcing_deviation: Array | None
    output_deviation: Array | None
    factor_deviation: Array | None
    # Optional shortcuts: the one column that each row of `to_outputs` or `to_factors` picks.
    # With `picks_states_only`, that holds among the states, and the other columns still count.
    output_picks: tuple[int, ...] | None = None
    factor_picks: tuple[int, ...] | None = None
    picks_states_only: bool = False

    def __init__(
        self,
        linear: LinearPart,
        forcing: Any,
        to_outputs: Any,
        to_factors: Any,
        factors: Factors,
        to_kinks: Any = None,
    ) -> None:
        self._set(linear=linear, forcing=forcing, to_outputs=to_outputs, to_factors=to_factors)
        self._set(factors=factors, to_kinks=to_outputs[:0] if to_kinks is None else to_kinks)
        self._set(forcing_deviation=None, output_deviation=None, factor_deviation=None)

    def reading_kinks(self) -> "Expansion":
        """The same model, with `to_kinks` as its outputs."""
        return self._replace(to_outputs=self.to_kinks, output_picks=None, output_deviation=None)


class OperatingPoint(NamedTuple):
    """Where a system was expanded."""

    output: Any  # shape () or (outputs,)
    state: Any  # (states,)
    faults: Faults
    has_kinks: Any = False
