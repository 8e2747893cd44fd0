"""An expansion that keeps the parts of each signal apart by their degrees in the inputs.

The recursion already separates the orders, so a copy of each signal for each set of degrees in the
inputs after the first is enough. A product of two signals becomes one for each pair of copies.
"""

from collections.abc import Sequence
from itertools import product

import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.core.rounding import Rounded
from qltf_jax.expansion.form import Expansion, Factors
from qltf_jax.linear.base import LinearPart
from qltf_jax.volterra.engine.step import advance
from qltf_jax.volterra.several.parts import Degrees, degrees_of


class _Copies(LinearPart):
    """One step of `model` for all copies at once.

    The forcing is the inputs and then the model's products; the states are its outputs and then
    its factors. Each of these has a row for every copy.
    """

    _children = ("model",)
    model: Expansion
    copies: int
    copy_of: tuple[int, ...]  # the copy that each input drives

    def solve(self, omega: Array, forcing: Rounded) -> tuple[list[Rounded], Array]:
        inputs, lines = len(self.copy_of), forcing.value.shape[1:]
        drives = np.array(self.copy_of)[:, None] == np.arange(self.copies)
        u = jnp.where(
            drives.reshape(*drives.shape, *[1] * len(lines)), forcing.value[:inputs, None], 0
        )
        products = Rounded(*(x[inputs:].reshape(-1, self.copies, *lines) for x in forcing))
        # The products have their weights already, which order 1 leaves as they are.
        *signals, on_pole = advance(
            self.model, 1, omega[None], u, products if len(products.value) else None
        )
        return [Rounded(*(x.reshape(-1, *x.shape[2:]) for x in s)) for s in signals], on_pole.any(0)


def _pairs(copies: Sequence[Degrees], linear_left: bool) -> list[tuple[int, int, int]]:
    """The copies of a left and a right factor that multiply, and the copy that they add to."""
    place = {degrees: i for i, degrees in enumerate(copies)}
    sums = {
        (place[a], place[b]): tuple(map(sum, zip(a, b, strict=True)))
        for a, b in product(copies, copies)
        if not linear_left or sum(a) <= 1
    }
    return [(*pair, place[total]) for pair, total in sums.items() if total in place]


def with_copies(
    model: Expansion, copies: Sequence[Degrees], linear_left: bool = False
) -> Expansion:
    """The expansion whose output ``i * len(copies) + c`` is copy c of output i of `model`.

    Both have a batch axis. `linear_left` promises that every left factor is of order 1 alone.
    """
    count, inputs, table = len(copies), len(copies[0]) + 1, model.factors
    copy_of = [copies.index(degrees[1:]) for degrees in degrees_of(inputs, 1)]
    left, right, target = np.array(_pairs(copies, linear_left)).T

    def rows(factors: Sequence[int], copy: np.ndarray) -> tuple[int, ...]:
        return tuple((np.array(factors, int)[:, None] * count + copy).ravel().tolist())

    weighted = tuple(np.repeat(np.array(table.weighted, bool), len(left)).tolist())
    factors = Factors(rows(table.left, left), rows(table.right, right), weighted)
    sums = np.r_[:inputs, inputs + np.array(rows(range(len(table.left)), target), int)]
    forcing = np.arange(inputs + len(table.left) * count)[:, None] == sums
    outputs, states = (
        len(model.to_outputs) * count,
        (len(model.to_outputs) + len(model.to_factors)) * count,
    )
    linear = _Copies(
        model=model,
        copies=count,
        copy_of=tuple(copy_of),
        dt=model.linear.dt,
        input_terms=(0,) * inputs,
        input_of=tuple(range(inputs)),
    )
    reads = jnp.eye(states, states + len(sums))[..., None]
    batched = jnp.broadcast_to(
        forcing[..., None].astype(float), (*forcing.shape, model.forcing.shape[-1])
    )
    return Expansion(linear, batched, reads[:outputs], reads[outputs:], factors)._replace(
        output_picks=tuple(range(outputs)), factor_picks=tuple(range(outputs, states))
    )
