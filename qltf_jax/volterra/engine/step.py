"""One order of the recursion: the linear part's response to products of lower orders.

Every way of holding signals (lines, subsets of tones, samples in time) calls this one step.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.core.rounding import Rounded, mix, pick, scale
from qltf_jax.expansion.form import Expansion


def advance(
    model: Expansion, order: Any, omega: Array, u: Array | None, products: Rounded | None
) -> tuple[Rounded, Rounded, Array]:
    """One order from its input and its products: outputs, factors, and which lines hit a pole.

    `omega` and `u` have shape (..., batch), signals one more axis in front. None stands for zero.
    With several inputs, `u` has an axis for them in front.
    """
    inputs = len(model.linear.input_terms)
    drive: list[Rounded] = []
    if u is not None:
        drive += model.linear.input_signals(omega, u)
    if products is not None:
        weight = (1 / model.factors.weight(order)).reshape(-1, *[1] * omega.ndim)
        # The rounding that `noise` adds here covers the few linear steps that follow.
        drive.append(Rounded(scale(products.value, weight), products.noise * weight**2))
    used = slice(inputs if u is None else 0, inputs if products is None else None)
    states, on_pole = model.linear.solve(omega, mix(model.forcing[:, used], drive))

    def read(rows: Array, picks: tuple[int, ...] | None) -> Rounded:
        count = rows.shape[1] - model.forcing.shape[1]
        columns = np.r_[:count, np.arange(count, rows.shape[1])[used]].tolist()
        if picks is None:
            matrix = jnp.concatenate([rows[:, :count], rows[:, count:][:, used]], axis=1)
            return mix(matrix, [*states, *drive])
        places = [columns.index(c) if c in columns else None for c in picks]
        picked = pick([*states, *drive], places)
        if model.picks_states_only:
            return jax.tree.map(jnp.add, picked, mix(rows[:, count:][:, used], drive))
        return picked

    outputs = read(model.to_outputs, model.output_picks)
    return outputs, read(model.to_factors, model.factor_picks), on_pole
