"""From a JAX function and a point to the matrices of its quadratic form."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.core.errors import TooLarge
from qltf_jax.core.rounding import float_info
from qltf_jax.expansion.form import Factors, Faults
from qltf_jax.expansion.interpreter import run
from qltf_jax.expansion.jitter import DATA, SLOPES, VALUES, Jitter, deviation, in_trials, scattered
from qltf_jax.expansion.rules import Value
from qltf_jax.expansion.tape import Tape

Function = Callable[[Array], Array]
# A point and the value there -> a generous bound on its error, and the deviation to expect
Rounding = Callable[[Array, Array], tuple[Array, Array]]

ROUND_OFF = 8.0  # in eps: a bound on one rounding, with room to spare
_MOST_PRODUCTS = 10_000
_NOT_FINITE = "the model or its derivatives are not finite at the operating point"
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
    row_deviation: Array  # of the errors in `rows`, in eps
    factor_deviation: Array


def _join(arrays: list[Any]) -> Array:
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, arrays)])


def _evaluate(tape: Tape, jaxpr: Any, point: Array) -> tuple[Array, Array]:
    """The function's result, and the arguments of its limits."""
    (result,) = run(tape, jaxpr, [Value(point, True)])
    return jnp.asarray(result.array, float), _join([argument for *_, argument in tape.limits])


def _rounding(jaxpr: Any, point: Array, plain: Array, part: int) -> tuple[Array, Array]:
    """The error in one `part` of `_evaluate`: a generous bound, and the deviation to expect."""
    trials = (DATA, DATA, VALUES, VALUES, VALUES)
    moved = in_trials(lambda jitter: _evaluate(Tape(jitter=jitter), jaxpr, point)[part], trials)
    eps = float_info().eps
    return ROUND_OFF * eps * deviation(moved[:2], plain), eps * deviation(moved[2:], plain)


def interpret(function: Function, point: Array) -> tuple[Function, Rounding]:
    """`function` with the derivatives that its values have, and its rounding error."""
    jaxpr = jax.make_jaxpr(function)(point)
    return lambda x: _evaluate(Tape(), jaxpr, x)[0], jax.jit(partial(_rounding, jaxpr, part=0))


def _rehearse(jaxpr: Any, point: Array) -> Tape:
    """A run that only finds out which products and limits there are."""
    tape = Tape()
    jax.eval_shape(lambda x: _evaluate(tape, jaxpr, x), point)
    return tape


def count_products(function: Function, point: Array) -> int:
    """How many products and limits `function` has: none if, and only if, it is affine."""
    tape = _rehearse(jax.make_jaxpr(function)(point), point)
    return len(tape.table().left) + len(tape.limits)


def lift(function: Function, point: Array, uncertainty: Array) -> Lifted:
    """Expand `function`, from a vector to a vector, at a `point`.

    `uncertainty` is the deviation of the point's error, and zero where it is exact.
    """
    jaxpr, count = jax.make_jaxpr(function)(point), len(point)
    rehearsal = _rehearse(jaxpr, point)
    factors = rehearsal.table()
    if len(factors.left) > _MOST_PRODUCTS:
        remedy = (
            "Write it with fewer products of signals: (A @ x) ** 2 takes one for each row, while "
            "x @ Q @ x takes one for each state, and jnp.outer(x, x) one for each pair. "
            'For Kernels, use method="sum".'
        )
        raise TooLarge("too many products in the model", len(factors.left), _MOST_PRODUCTS, remedy)

    def slopes(jitter: Jitter | None, at: Array) -> Any:
        def tapped(variables: Array) -> Any:
            tape = Tape(variables[count:], jitter)
            result, limits = _evaluate(tape, jaxpr, variables[:count])
            return (result, _join(tape.factors), limits), (result, limits)

        return jax.jacfwd(tapped, has_aux=True)(jnp.append(at, jnp.zeros(len(factors.left))))

    (rows, to_factors, to_limits), (result, distance) = slopes(None, point)
    trials = (VALUES, SLOPES, SLOPES, SLOPES)
    moved = in_trials(slopes, trials, scattered(point, uncertainty, len(trials)))[0]
    # Slopes that cancel exactly, as in x - sin(x) at zero, are exact unless the values are not.
    deviations = [
        jnp.where(plain == 0, deviation(x[:1], plain), deviation(x, plain))
        for x, plain in zip(moved, (rows, to_factors), strict=False)
    ]
    defined = jnp.isfinite(result).all() & jnp.isfinite(rows).all()
    labels = [(name, kind) for name, kind, x in rehearsal.limits for _ in range(x.size)]
    kinds = np.array([kind for _, kind in labels], str)
    faults, to_kinks = Faults(), to_limits[kinds == "kink"] / distance[kinds == "kink", None]
    if labels:
        leeway = 2 * ROUND_OFF * (uncertainty + float_info().eps * jnp.abs(point))
        slack = jnp.abs(to_limits[:, :count]) @ leeway + _rounding(jaxpr, point, distance, 1)[0]
        beyond = (kinds == "branch") & (distance < 0)
        broken = (jnp.abs(distance) <= slack) | (distance == 0) | (beyond & ~defined)
        for label in dict.fromkeys(labels):
            faults[_no_series(*label)] = broken[np.array([x == label for x in labels])].any()
        # What is undefined without harm to the result lies in a branch that is not taken.
        to_factors = jnp.where(beyond.any() & jnp.isnan(to_factors), 0, to_factors)
        to_kinks = jnp.where(jnp.isnan(to_kinks), 0, to_kinks)
    faults[_NOT_FINITE] = ~(defined & jnp.isfinite(to_factors).all())
    return Lifted(rows, to_factors, to_kinks, factors, faults, *deviations)


def _no_series(name: str, kind: str) -> str:
    return (
        f"{name} has no Taylor series at the operating point: {_REASONS[kind]}. So no Volterra "
        "series exists there; use a smooth term, or another operating point"
    )
