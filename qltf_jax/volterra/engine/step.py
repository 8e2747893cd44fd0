"""One order of the recursion: the linear part's response to products of lower orders.

Every way of holding signals (lines, subsets of tones, samples in time) calls this one step.
"""

from jax import Array

from qltf_jax.core.rounding import Rounded
from qltf_jax.expansion.columns import drive
from qltf_jax.expansion.form import Expansion


def advance(
    model: Expansion, order: Array | int, omega: Array, u: Array | None, products: Rounded | None
) -> tuple[Rounded, Rounded, Array]:
    """One order from its input and its products: outputs, factors, and which lines hit a pole.

        x_n = (s - A)^-1 B (v_n, q_n),    y_n = C (x_n, v_n, q_n),    factors_n = F (x_n, v_n, q_n)

    `omega` and `u` have shape (..., batch), signals one more axis in front. None stands for zero.
    With several inputs, `u` has an axis for them in front.
    """
    vq = drive(model, order, omega, u, products)
    x, on_pole = model.linear.respond(omega, vq.forcing())
    return vq.outputs(x), vq.factors(x), on_pole
