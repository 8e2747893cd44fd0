"""A system in time: what a simulation takes."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array


class Dynamics(NamedTuple):
    """A system in time. Both functions take the state and the (input terms,) values of the
    input's derivatives or lags, measured from the bias."""

    advance: Callable[[Array, Array], Array]  # dx/dt, or in discrete time the next state
    output: Callable[[Array, Array], Array]
    input_terms: tuple[int, ...]
    input_of: tuple[int, ...] | None = None  # with several inputs, whose each term is
