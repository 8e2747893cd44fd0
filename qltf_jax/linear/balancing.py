"""A state matrix in its own units, and which of its states can move which.

States in SI differ by many decades. In the units found here a model looks the same, to within
factors of two, whatever units of time and of the states it was written in.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.rounding import float_info
from qltf_jax.linear.base import power_of_two

_ANCHOR = 0.01  # the weight of an input's entry, which only has to fix the common factor
_SWEEPS = 20


class Units(NamedTuple):
    """Powers of two."""

    states: Array
    rate: Array  # the unit of s


def own_units(matrix: Array, inputs: Array, continuous: bool) -> Units:
    """The units of ``x' = matrix @ x + inputs @ u``."""
    matrix, inputs = lax.stop_gradient((matrix, jnp.abs(inputs).max(1, initial=0)))
    logs = _level_logs(matrix, inputs, continuous)
    most = float_info().maxexp - 2
    units = jnp.exp2(jnp.clip(logs, -most, most))
    rate, units = (units[-1], units[:-1]) if continuous else (jnp.ones(()), units)
    if len(matrix) > 2:
        units *= _even_norms(jnp.nan_to_num(matrix / rate * (units / units[:, None])))
    return Units(power_of_two(units), power_of_two(rate))


def _level_logs(matrix: Array, inputs: Array, continuous: bool) -> Array:
    """The logarithms of the units and the rate that bring all entries nearest to 1.

    This is least squares, so it is found in one step from any distance. Unlike the balancing of
    norms, it keeps the coupling from one stage of a cascade to the next.
    """

    def weighted_logs(x: Array, weight: float) -> tuple[Array, Array]:
        present = (x != 0) & jnp.isfinite(x)
        return weight * present, weight * jnp.log2(jnp.where(present, jnp.abs(x), 1))

    (w, logs), (anchors, anchor_logs) = weighted_logs(matrix, 1.0), weighted_logs(inputs, _ANCHOR)
    normal = jnp.diag(w.sum(0) + w.sum(1) + anchors) - w - w.T
    right = logs.sum(1) - logs.sum(0) + anchor_logs
    if continuous:
        border = (w.sum(1) - w.sum(0) + anchors)[:, None]
        normal = jnp.block([[normal, border], [border.T, w.sum() + anchors.sum()]])
        right = jnp.append(right, logs.sum() + anchor_logs.sum())
    # What the entries leave free stays as the user has it.
    return jnp.linalg.solve(normal + float(float_info().eps) ** 0.6 * np.eye(len(right)), right)


def _even_norms(matrix: Array) -> Array:
    """Units in which each row is about as large as its column; stray small entries do not count."""

    def improve(_: int, units: Array) -> Array:
        squares = (matrix * (units / units[:, None])) ** 2
        ratio = squares.sum(1) / squares.sum(0)
        return units * jnp.where((ratio > 0) & (ratio < jnp.inf), ratio, 1) ** (1 / 8)

    return lax.fori_loop(0, _SWEEPS, improve, jnp.ones(len(matrix)))


def reach_of(coupled: Array) -> Array:
    """1 where the forcing of a column can move the state of a row, and 0 elsewhere."""
    reach = (coupled | np.eye(len(coupled), dtype=bool)).astype(float)
    for _ in range((len(coupled) - 1).bit_length()):
        reach = jnp.minimum(reach @ reach, 1)
    return reach
