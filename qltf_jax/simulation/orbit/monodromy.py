"""The transition matrix of a linear system whose own matrix varies from step to step.

In continuous time, each step is the commutator-free Magnus rule of order 4. Its exponentials are
exact for a constant matrix however stiff or lightly damped, and keep the determinant right.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from qltf_jax.planning import limits

NODES = 0.5 + np.array([-1, 1]) * 3**0.5 / 6  # where in a step the matrix is needed
PRODUCTS = 18  # of matrices, that one step takes at least
_MIX = 0.25 + np.array([[1, -1], [-1, 1]]) * 3**0.5 / 6
_TAYLOR, _SMALL = 9, 0.2  # the terms of an exponential's series, and the norm up to which they do

Matrices = Float[Array, "states states steps"]


def _times(a: Matrices, b: Matrices) -> Matrices:
    if len(a) > limits.WRITTEN_OUT_STATES:
        return jnp.einsum("ijs,jks->iks", a, b)
    return sum((a[:, j, None] * b[j] for j in range(1, len(a))), a[:, 0, None] * b[0])


def radius(a: Matrices) -> Float[Array, ""]:
    """A bound on the eigenvalues: the norm in nearly the best units, and at least 1e-3."""
    bound = jnp.abs(a).max(-1) + 1e-3 * jnp.eye(len(a))
    units = lax.fori_loop(
        0, 8, lambda _, v: jnp.sqrt(v * (bound @ v) / (bound @ v).max()), jnp.ones(len(a))
    )
    return jnp.nan_to_num((bound @ units / units).max())


def _exponentials(a: Matrices) -> Matrices:
    """By scaling and squaring. Only the number of squarings could depend on the states' units."""
    squarings = jnp.clip(jnp.ceil(jnp.log2(radius(a) / _SMALL)), 0, 100)
    a, eye = a * 0.5**squarings, jnp.eye(len(a))[..., None]
    # The identity is left out until the end, where it would round slow states away.
    less_one = lax.fori_loop(
        1, _TAYLOR, lambda i, e: _times(a, e + eye) / (_TAYLOR - i), a / _TAYLOR
    )
    return eye + lax.fori_loop(
        0, squarings.astype(int), lambda _, e: _times(e, e) + 2 * e, less_one
    )


def product(matrices: Matrices) -> Float[Array, "states states"]:
    """Later steps stand to the left. Each pass multiplies neighbours."""
    count = matrices.shape[-1]
    if len(matrices) > limits.WRITTEN_OUT_STATES:
        steps = jnp.moveaxis(matrices, -1, 0)
        return lax.scan(lambda total, step: (step @ total, None), steps[0], steps[1:])[0]
    eyes = jnp.broadcast_to(jnp.eye(len(matrices))[..., None], matrices.shape)

    def halve(_: Array, m: Matrices) -> Matrices:
        m = jnp.concatenate([m, eyes[..., : count % 2]], -1)
        return jnp.concatenate([_times(m[..., 1::2], m[..., ::2]), eyes[..., : count // 2]], -1)

    return lax.fori_loop(0, (count - 1).bit_length(), halve, matrices)[..., 0]


def magnus_steps(early: Matrices, late: Matrices) -> Matrices:
    """Each step's transition, from the matrices at the two `NODES` times the step's length."""
    both = _exponentials(jnp.concatenate([w[0] * early + w[1] * late for w in _MIX], -1))
    return _times(*jnp.split(both, 2, -1)[::-1])
