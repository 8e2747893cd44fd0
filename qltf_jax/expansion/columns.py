"""Which columns of an expansion's matrices meet which signals in one order.

Signals are lists of blocks of rows, shape (rows, ..., batch). An order often lacks the input or
the products, and then their columns are left out rather than multiplied by zeros.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.core.rounding import Rounded, pick, scale
from qltf_jax.expansion.form import Expansion
from qltf_jax.linear.base import Combination
from qltf_jax.planning import limits


class Drive(NamedTuple):
    """The input terms v_n and the products q_n of one order, and their columns among (v, q)."""

    model: Expansion
    signals: list[Rounded]
    columns: slice

    def forcing(self) -> Combination:
        """``forcing @ (v_n, q_n)``."""
        m = self.model
        return _combine(lambda x: x[:, self.columns], m.forcing, m.forcing_deviation, self.signals)

    def outputs(self, states: list[Rounded]) -> Rounded:
        """``to_outputs @ (x_n, v_n, q_n)``."""
        m = self.model
        return self._read(states, m.to_outputs, m.output_deviation, m.output_picks)

    def factors(self, states: list[Rounded]) -> Rounded:
        """``to_factors @ (x_n, v_n, q_n)``."""
        m = self.model
        return self._read(states, m.to_factors, m.factor_deviation, m.factor_picks)

    def _read(
        self, states: list[Rounded], rows: Array, deviation: Array | None, picks: Any
    ) -> Rounded:
        count = rows.shape[1] - self.model.forcing.shape[1]
        signals = [*states, *self.signals]

        def driven(matrix: Array) -> Array:
            return matrix[:, count:][:, self.columns]

        def present(matrix: Array) -> Array:
            return jnp.concatenate([matrix[:, :count], driven(matrix)], axis=1)

        if picks is None:
            return _combine(present, rows, deviation, signals).total()
        columns = np.r_[:count, np.arange(count, rows.shape[1])[self.columns]].tolist()
        picked = pick(signals, [columns.index(c) if c in columns else None for c in picks])
        if not self.model.picks_states_only:
            return picked
        through = _combine(driven, rows, deviation, self.signals)
        wide = through.matrix.shape[1] > limits.WIDE_READING
        return jax.tree.map(jnp.add, picked, through.rounded_total() if wide else through.total())


def _combine(
    part: Callable[[Array], Array], matrix: Array, deviation: Array | None, signals: list[Rounded]
) -> Combination:
    return Combination(part(matrix), None if deviation is None else part(deviation), signals)


def drive(
    model: Expansion, order: Any, omega: Array, u: Array | None, products: Rounded | None
) -> Drive:
    """(v_n, q_n) from the input and the sums of products. None stands for zero."""
    signals = [] if u is None else model.linear.input_signals(omega, u)
    if products is not None:
        weight = (1 / model.factors.weight(order)).reshape(-1, *[1] * omega.ndim)
        # The rounding that `noise` adds here covers the few linear steps that follow.
        signals.append(Rounded(scale(products.value, weight), products.noise * weight**2))
    terms = len(model.linear.input_terms)
    return Drive(
        model, signals, slice(terms if u is None else 0, terms if products is None else None)
    )
