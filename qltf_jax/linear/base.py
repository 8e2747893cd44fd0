"""What the engine asks of a linear part."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.rounding import Rounded
from qltf_jax.core.tree import Node


class LinearPart(Node):
    """A system's linear part. In the engine, each of its arrays gains a last, batch axis."""

    dt: float | None
    input_terms: tuple[int, ...]  # the derivatives of u, or in discrete time its lags
    input_of: tuple[int, ...] | None = None  # with several inputs, whose each term is

    def input_factors(self, omega: Array) -> list[Array]:
        """The frequency response of each input term."""
        return [term_response(term, omega, self.dt) for term in self.input_terms]

    def solve(self, omega: Array, forcing: Rounded) -> tuple[list[Rounded], Array]:
        """The states, as blocks of rows, and where a forced line lies on a pole.

        `forcing` has shape (rows, ..., batch), `omega` and the flags (..., batch).
        """
        raise NotImplementedError

    def poles(self) -> np.ndarray:
        """The poles in s or z, shape (..., poles), from NumPy arrays with any leading axes."""
        raise NotImplementedError


def term_response(term: int, omega: Array, dt: float | None) -> Array:
    """(j omega)^term, or in discrete time the response of a lag of `term` samples."""
    if dt is not None and term:
        return jnp.cos(omega * (term * dt)) - 1j * jnp.sin(omega * (term * dt))
    size, zero = omega**term * (-1) ** (term // 2), jnp.zeros_like(omega)
    return lax.complex(zero, size) if term % 2 else lax.complex(size, zero)
