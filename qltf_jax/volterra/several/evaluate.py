"""The parts of every order for a batch of systems and inputs: one pure function."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.core.arrays import ldexp
from qltf_jax.core.rounding import Rounded, scale
from qltf_jax.core.types import Scalar
from qltf_jax.expansion.form import Expansion, Factors
from qltf_jax.linear.base import LinearPart
from qltf_jax.systems.base import System
from qltf_jax.volterra.engine.evaluate import Answer, Tables, first_order, with_batch
from qltf_jax.volterra.engine.quotient import TOLERANCE, divide, report
from qltf_jax.volterra.engine.recursion import recurse, recurse_in_range
from qltf_jax.volterra.several.copies import with_copies
from qltf_jax.volterra.several.parts import copies_of


class _Sum(LinearPart):
    """The states are the first row of the forcing, and the sum of both."""

    def solve(self, omega: Array, forcing: Rounded) -> tuple[list[Rounded], Array]:
        return [Rounded(*map(jnp.cumsum, forcing, (0, 0)))], jnp.zeros(omega.shape, bool)


def _powers_of_the_sum(inputs: int) -> Expansion:
    """y = s + s y, where s is the sum of the inputs: order n of y is s^n."""
    linear = _Sum(dt=None, input_terms=(0,) * inputs, input_of=tuple(range(inputs)))
    forcing, columns = np.eye(2).repeat([inputs, 1], 1), inputs + 3
    reads = np.eye(1, columns, 1), np.eye(2, columns)
    model = Expansion(linear, forcing, *reads, Factors((0,), (1,), (False,)))
    return with_batch(model._replace(output_picks=(1,), factor_picks=(0, 1)))


def evaluate_parts(
    system: System,
    tables: Tables,
    amplitude: Array,
    axes: Any = None,
    tolerance: Scalar = TOLERANCE,
) -> Answer:
    """As `evaluate`, for `amplitude` of shape (inputs, tones, batch), by the recursion.

    The lines of the answer are those of `tables` once for each of `copies_of` the degrees. Where
    a part does not reach a line, U is zero and G is not valid.
    """
    assert tables.plan is not None
    inputs, highest = len(amplitude), len(tables.counts)
    copies = copies_of(inputs, highest)
    u, size = jax.vmap(first_order, (None, 0))(tables, amplitude)
    if axes is None:
        model, point = with_batch(system._expand())
    else:
        model, point = jax.vmap(lambda one: one._expand(), (axes,), -1)(system)
    given = tables.plan, tables.indices
    scaled, on_pole = recurse_in_range(with_copies(model, copies), *given, tables.omega, u)
    of_sum = with_copies(_powers_of_the_sum(inputs), copies, linear_left=True)
    powers, _ = recurse(of_sum, *given, tables.omega[:, :1], u, powers=True)

    def joined(signal: Rounded) -> Rounded:
        arrays = report(signal, tables.reporting)
        return Rounded(*(x.reshape(len(x) // len(copies), -1, x.shape[-1]) for x in arrays))

    # By copy and order: the degrees, and how often u^i v^j occurs in (u + v)^n.
    degrees = np.array([[(max(n - sum(c), 0), *c) for n in range(highest + 1)] for c in copies])
    factorial = np.array([float(math.factorial(n)) for n in range(highest + 1)])
    share = factorial[degrees].prod(-1) / factorial[degrees.sum(-1)]
    part = (np.arange(len(copies))[:, None] * (highest + 1) + tables.reporting.order).ravel()
    share_of = jnp.asarray(share).ravel()[part, None]
    of_u = (degrees.reshape(-1, inputs, 1).astype(np.int32) * (jnp.frexp(size)[1] - 1)).sum(
        1, dtype=np.int32
    )[part]
    held = jnp.tile(scaled.exponent[jnp.maximum(tables.reporting.order - 1, 0)], (len(copies), 1))

    failed = on_pole.any(0)
    for fault in point.faults.values():
        failed |= fault
    y, powers = joined(scaled.signal), joined(powers)
    y = y._replace(value=scale(y.value, jnp.where(failed, jnp.nan, 1)))
    powers = Rounded(scale(powers.value, share_of), powers.variance * share_of**2)
    real = jnp.tile(tables.reporting.real, len(copies))
    G, valid, lost, error = divide(y, powers, part, real, tolerance, -held)
    Y, U = ldexp(y.value, of_u - held), ldexp(powers.value, of_u)
    return Answer(G, Y, U, valid, lost & ~failed, error, on_pole, point, model.linear)
