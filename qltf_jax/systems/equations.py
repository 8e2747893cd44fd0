"""A system's own equations for signals that are sums of lines, at any amplitude.

Every model is linear filters and a static function. With z its unknown signals and u its inputs,
both measured from the operating point:

    terms = rest + filters(omega, z, u)       line by line
    residual(terms) = 0,  y = output(terms)   instant by instant
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Complex, Float

from qltf_jax.expansion.form import Faults

Filters = Callable[
    [Float[Array, " lines"], Complex[Array, "unknowns lines"], Complex[Array, "inputs lines"]],
    Complex[Array, "rows lines"],
]


class Equations(NamedTuple):
    """The functions of the module's formulas. They close over the system's parameters.

    `filters` is linear in z and u, and takes frequencies of either sign. Where `faults` says that
    there is no equilibrium, `rest` is only a guess, and the equations still hold as written.
    """

    unknowns: int
    rest: Float[Array, " terms"]
    filters: Filters
    residual: Callable[[Float[Array, " terms"]], Float[Array, " unknowns"]]
    output: Callable[[Float[Array, " terms"]], Float[Array, " *outputs"]]
    faults: Faults
    # The state of `System._dynamics()`: where z and u are zero, and as lines measured from there.
    states: tuple[Float[Array, " states"], Filters] | None = None
