"""A system's equations, multiplied out as polynomials in their terms and in some parameters."""

import operator
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import jax
import numpy as np
from jax import Array

from qltf_jax.core.errors import TooLarge
from qltf_jax.expansion.walk import CALLS, bind, body, walk
from qltf_jax.planning.batches import MOST_PRODUCTS
from qltf_jax.systems.base import System

Variables = tuple[int, ...]  # those that multiply, ascending and repeated for a power

_CANCELLED = 1e-6  # what is left of a term by less than this has lost too many digits


class NotPolynomial(ValueError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"G_n is not known to be a polynomial in these parameters: {reason}")


class Sum:
    """A polynomial. NumPy does the arithmetic on arrays of them."""

    def __init__(self, terms: Iterable[tuple[Variables, float]]) -> None:
        total: dict[Variables, float] = {}
        for variables, factor in terms:
            total[variables] = total.get(variables, 0.0) + factor
            if 0 < abs(total[variables]) < _CANCELLED * abs(factor):
                raise NotPolynomial("two of its terms nearly cancel, so write them as one")
            if len(total) > MOST_PRODUCTS:
                raise TooLarge("too many terms", len(total), MOST_PRODUCTS, "Simplify the model.")
        self.terms = [(variables, factor) for variables, factor in total.items() if factor]

    def __add__(self, other: "Sum | float") -> "Sum":
        return Sum(self.terms + terms_of(other))

    def __mul__(self, other: "Sum | float") -> "Sum":
        pairs = product(self.terms, terms_of(other))
        return Sum((tuple(sorted(i + j)), a * b) for (i, a), (j, b) in pairs)

    def __pow__(self, exponent: int) -> "Sum | float":
        return self * self ** (exponent - 1) if exponent else 1.0

    __radd__, __rmul__ = __add__, __mul__


def terms_of(value: Sum | float) -> list[tuple[Variables, float]]:
    return value.terms if isinstance(value, Sum) else [((), float(value))] * bool(value)


_ARITHMETIC: dict[str, Any] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": lambda a, b: a + b * -1.0,
    "neg": lambda a: a * -1.0,
    "mul": operator.mul,
    "square": lambda a: a * a,
}
# Operations that only move the entries of their real operands about.
_MOVES = frozenset(
    "slice squeeze reshape broadcast_in_dim concatenate transpose rev pad split copy stack "  # noqa: SIM905
    "unstack gather dynamic_slice dynamic_update_slice scatter convert_element_type".split()
)


def _moved(equation: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    """The operation is applied to the entries' numbers."""
    entries: list[Any] = []
    numbered = []
    for x, variable in zip(inputs, equation.invars, strict=True):
        if (kind := variable.aval.dtype).kind == "f":
            entries.extend(x.ravel())
            x = np.arange(len(entries) - x.size, len(entries), dtype=kind).reshape(x.shape)
        numbered.append(x)
    table = np.array(entries, object)
    return [table[np.asarray(x).astype(int)] for x in bind(equation, numbered)]


def _operate(equation: Any, inputs: list[np.ndarray]) -> Sequence[Any]:
    name, params = equation.primitive.name, equation.params
    numeric = [x.dtype != object for x in inputs]
    if name in _ARITHMETIC:
        return [_ARITHMETIC[name](*inputs)]
    if all(numeric):
        return bind(equation, inputs)
    fixed = all(known or x.aval.dtype.kind == "f" for known, x in zip(numeric, equation.invars))  # noqa: B905
    if name in _MOVES and fixed and equation.outvars[0].aval.dtype.kind == "f":
        return _moved(equation, inputs)
    if name == "div" and numeric[1]:
        return [inputs[0] * (1 / inputs[1])]
    if name == "integer_pow" and params["y"] >= 0:
        return [inputs[0] ** params["y"]]
    if name == "reduce_sum":
        return [inputs[0].sum(params["axes"])]
    if name == "dot_general" and not params["dimension_numbers"][1][0]:
        return [np.tensordot(inputs[0], inputs[1], params["dimension_numbers"][0])]
    raise NotPolynomial("the equation is not a polynomial in them and in its signals")


def _step(equation: Any, inputs: list[Any], needed: list[bool]) -> Sequence[Any]:
    if equation.primitive.name in CALLS:
        return walk(body(equation), inputs, _step, wanted=needed)
    return _operate(equation, list(map(np.asarray, inputs)))


@jax.jit  # traced once for each kind of system
def _rest(system: System) -> Array:
    return system._equations().rest


@jax.jit
def _static(system: System, terms: Array) -> tuple[Array, Array]:
    equations = system._equations()
    return equations.residual(terms), equations.output(terms)


def multiply_out(system: System, names: Sequence[str]) -> tuple[int, np.ndarray, np.ndarray]:
    """The number of terms; the residuals and the outputs, as arrays of `Sum` or of numbers.

    The variables are numbered: first the terms, and then the parameters `names`.
    """
    if not system._has_expansion or any(np.ndim(system._value(name)) for name in names):
        raise NotPolynomial("that needs a system with equations, and parameters that are numbers")
    system = system._replace(_params=system._params | {x: system._value(x) for x in names})
    terms = _rest.eval_shape(system)
    variables = np.array([Sum([((i,), 1.0)]) for i in range(terms.size + len(names))])
    varied = dict(zip(names, variables[terms.size :], strict=True))
    arguments = jax.tree.leaves((system._replace(_params=system._params | varied), variables))
    arguments[-1] = variables[: terms.size]
    residual, output = walk(_static.trace(system, terms).jaxpr, arguments, _step)
    return terms.size, np.asarray(residual), np.asarray(output)
