"""From a JAX function and a point to the matrices of its quadratic form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.errors import TooLarge
from qltf_jax.systems.expansion import Factors, Faults
from qltf_jax.systems.interpreter import Value, run
from qltf_jax.systems.tape import Tape

_MOST_PRODUCTS = 10_000
_REASONS = {
    "kink": "it lies on its kink",
    "pole": "it is unbounded there",
    "branch": "its argument is at or beyond the edge of its domain",
}


class Lifted(NamedTuple):
    """Matrices whose columns are the function's variables and then its products."""

    rows: Array  # the function's own results
    to_factors: Array
    to_kinks: Array
    factors: Factors
    faults: Faults


def _join(arrays: list[Any]) -> Array:
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, arrays)])


def _rehearse(jaxpr: Any, point: Array) -> Tape:
    """A run that only finds out which products and limits there are."""
    tape = Tape()
    jax.eval_shape(lambda v: run(tape, jaxpr, [Value(v, True)])[0].array, point)
    return tape


def count_products(function: Callable[[Array], Array], point: Array) -> int:
    """How many products and limits `function` has: none if, and only if, it is affine."""
    tape = _rehearse(jax.make_jaxpr(function)(point), point)
    return len(tape.table().left) + len(tape.limits)


def lift(function: Callable[[Array], Array], point: Array, uncertainty: Array) -> Lifted:
    """Expand `function`, from a vector to a vector, at a `point` known to within `uncertainty`."""
    jaxpr, count = jax.make_jaxpr(function)(point), len(point)
    rehearsal = _rehearse(jaxpr, point)
    factors = rehearsal.table()
    if len(factors.left) > _MOST_PRODUCTS:
        remedy = 'Simplify the model, or use method="sum".'
        raise TooLarge("too many products in the model", len(factors.left), _MOST_PRODUCTS, remedy)

    def tapped(variables: Array) -> Any:
        tape = Tape(variables[count:])
        (result,) = run(tape, jaxpr, [Value(variables[:count], True)])
        limits = _join([argument for *_, argument in tape.limits])
        return (jnp.asarray(result.array, float), _join(tape.factors), limits), limits

    start = jnp.concatenate([point, jnp.zeros(len(factors.left))])
    (rows, to_factors, to_limits), distance = jax.jacfwd(tapped, has_aux=True)(start)

    doubt = jnp.abs(to_limits[:, :count]) @ uncertainty
    labels = [
        (name, kind) for name, kind, argument in rehearsal.limits for _ in range(argument.size)
    ]
    faults = Faults()
    for name, kind in dict.fromkeys(labels):
        mine = np.array([label == (name, kind) for label in labels])
        margin = distance[mine] if kind == "branch" else jnp.abs(distance[mine])
        message = (
            f"{name} has no Taylor series at the operating point: {_REASONS[kind]}. So no Volterra "
            "series exists there; use a smooth term, or another operating point"
        )
        faults[message] = (margin <= doubt[mine]).any()
    message = "the model or its derivatives are not finite at the operating point"
    faults[message] = ~(jnp.isfinite(rows).all() & jnp.isfinite(to_factors).all())
    kinks = np.array([kind == "kink" for _, kind in labels], bool)
    return Lifted(rows, to_factors, to_limits[kinks] / distance[kinks, None], factors, faults)
