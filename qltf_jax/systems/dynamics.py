"""A system in time: what a simulation takes."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float

OfStateAndTerms = Callable[[Float[Array, " states"], Float[Array, " terms"]], Array]


class Delays(NamedTuple):
    """What a system reads late: input terms, and signals that follow from its own state."""

    of_inputs: Float[Array, " input_terms"]  # in seconds; zero for one that is not delayed
    of_signals: Float[Array, " signals"]
    signals: OfStateAndTerms  # their present values
    at_rest: Callable[[Float[Array, " states"]], Float[Array, " signals"]]  # before the start


def plain_inputs(count: int) -> tuple[tuple[int, ...], tuple[int, ...] | None]:
    """`input_terms` and `input_of`, for inputs that enter with no derivative or lag."""
    return (0,) * count, tuple(range(count)) if count > 1 else None


class Dynamics(NamedTuple):
    """A system in time. Both functions take the state and the terms.

    The terms are the values of the inputs' derivatives or lags, measured from the bias, and after
    them those of any delayed signals.
    """

    evolve: OfStateAndTerms  # dx/dt, or in discrete time the next state
    output: OfStateAndTerms
    input_terms: tuple[int, ...]
    input_of: tuple[int, ...] | None = None  # with several inputs, whose each term is
    delays: Delays | None = None
