"""Evaluating a jaxpr on values of one's own kind, one operation at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend import core

# Operations that only call another jaxpr, which `body` gives.
CALLS = frozenset(
    "jit closed_call call checkpoint remat2 custom_jvp_call custom_vjp_call".split()  # noqa: SIM905
)


def walk(
    jaxpr: Any,
    arguments: Sequence[Any],
    step: Callable[[Any, list[Any], list[bool]], Sequence[Any]],
    constant: Callable[[Any], Any] = lambda array: array,
    wanted: Sequence[bool] | None = None,
) -> list[Any]:
    """The results of a jaxpr, open or closed.

    Parameters
    ----------
    step
        From an equation, its inputs and which of its results are needed, to those results.
    constant
        Turns a constant array into a value.
    wanted
        Which results are needed. What they do not depend on is skipped, such as a potential
        beside its gradient.
    """
    constants, jaxpr = getattr(jaxpr, "consts", ()), opened(jaxpr)
    values = dict(zip(jaxpr.constvars, map(constant, constants), strict=True))
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Any) -> Any:
        aval = variable.aval
        if isinstance(variable, core.Literal):
            return constant(np.asarray(variable.val, aval.dtype))
        return values[variable] if variable in values else constant(None)

    live = {id(x) for i, x in enumerate(jaxpr.outvars) if wanted is None or wanted[i]}
    for equation in reversed(jaxpr.eqns):
        if any(id(x) in live for x in equation.outvars):
            live.update(map(id, equation.invars))
    for equation in jaxpr.eqns:
        if any(needed := [id(x) in live for x in equation.outvars]):
            results = step(equation, list(map(read, equation.invars)), needed)
            values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def bind(equation: Any, arrays: Sequence[Any]) -> list[Any]:
    """The operation as it stands."""
    primitive = equation.primitive
    results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def body(equation: Any) -> Any:
    """The jaxpr that one of `CALLS` calls."""
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def opened(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)
