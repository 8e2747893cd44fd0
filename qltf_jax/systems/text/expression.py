"""An equation as a flat list of operations: how it is built, and how it is evaluated."""

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

MAX_EXPONENT = 1000


class Operation(NamedTuple):
    """One operation, on plain numbers and on arrays."""

    on_numbers: Callable[..., float]
    on_arrays: Callable[..., Array]
    arity: int = 1


FUNCTIONS = {
    "sin": Operation(math.sin, jnp.sin),
    "cos": Operation(math.cos, jnp.cos),
    "tan": Operation(math.tan, jnp.tan),
    "asin": Operation(math.asin, jnp.arcsin),
    "acos": Operation(math.acos, jnp.arccos),
    "atan": Operation(math.atan, jnp.arctan),
    "sinh": Operation(math.sinh, jnp.sinh),
    "cosh": Operation(math.cosh, jnp.cosh),
    "tanh": Operation(math.tanh, jnp.tanh),
    "asinh": Operation(math.asinh, jnp.arcsinh),
    "exp": Operation(math.exp, jnp.exp),
    "log": Operation(math.log, jnp.log),
    "log10": Operation(math.log10, jnp.log10),
    "sqrt": Operation(math.sqrt, jnp.sqrt),
    "erf": Operation(math.erf, jax.lax.erf),
    "abs": Operation(abs, jnp.abs),
    "sign": Operation(lambda x: (x > 0) - (x < 0), jnp.sign),
    "max": Operation(max, jnp.maximum, 2),
    "min": Operation(min, jnp.minimum, 2),
}
FUNCTIONS |= {f"arc{name}": FUNCTIONS[f"a{name}"] for name in ("sin", "cos", "tan", "sinh")}
FUNCTIONS |= {"ln": FUNCTIONS["log"], "sgn": FUNCTIONS["sign"]}

_OPERATIONS = FUNCTIONS | {
    "+": Operation(operator.add, jnp.add, 2),
    "-": Operation(operator.sub, jnp.subtract, 2),
    "*": Operation(operator.mul, jnp.multiply, 2),
    "/": Operation(operator.truediv, jnp.divide, 2),
    "^": Operation(math.pow, jnp.power, 2),
    "negate": Operation(operator.neg, jnp.negative),
}


class Step(NamedTuple):
    """Apply `op` to the results of the earlier steps numbered in `args`.

    `value` is a leaf's number, parameter name or `Term`, or an integer exponent.
    """

    op: str
    args: tuple[int, ...] = ()
    value: Any = None


Program = tuple[Step, ...]
"""Steps whose last one is the result."""


class Term(NamedTuple):
    """A signal's derivative, or in a difference equation its lag, after a delay if it has one."""

    signal: str
    order: int = 0
    delay: Program = ()

    def lagged(self, samples: int) -> "Term":
        return self._replace(order=self.order + samples)


Operand = float | int
"""A float is a constant; an int is the number of a step."""


class Builder:
    """Collects steps, folding constants and storing each distinct sub-expression once."""

    def __init__(self) -> None:
        self.steps: dict[Step, int] = {}

    def add(self, step: Step) -> int:
        """Return the number of `step`, appending it if it is new."""
        return self.steps.setdefault(step, len(self.steps))

    def apply(self, op: str, *args: Operand) -> Operand:
        """Combine operands. Raises ArithmeticError where literals make the result meaningless."""
        last = args[-1]
        if op == "/" and isinstance(last, float) and last == 0:
            raise ArithmeticError("division by zero")
        if op == "^" and isinstance(last, float) and abs(last) > MAX_EXPONENT:
            raise ArithmeticError(f"the exponent is {last:.10g}; the limit is {MAX_EXPONENT}")
        if all(isinstance(arg, float) for arg in args):
            return _fold(op, args)
        if op == "^" and isinstance(last, float) and last.is_integer():
            return self.add(Step("integer_pow", (int(args[0]),), int(last)))
        return self.add(Step(op, tuple(map(self._stored, args))))

    def program(self, result: Operand) -> Program:
        """The steps so far, which end in `result`."""
        self._stored(result)
        return tuple(self.steps)

    def _stored(self, arg: Operand) -> int:
        return self.add(Step("number", value=arg)) if isinstance(arg, float) else arg


def _fold(op: str, args: tuple[float, ...]) -> float:
    try:
        value = float(_OPERATIONS[op].on_numbers(*args))
    except (ValueError, OverflowError):
        value = math.nan
    shown = [f"({arg:g})" if arg < 0 else f"{arg:g}" for arg in args]
    written = f"{op}({args[0]:g})" if op in FUNCTIONS else f" {op} ".join(shown)
    if not math.isfinite(value):
        raise ArithmeticError(f"{written} is not a finite real number")
    if value == 0 and op in ("*", "/", "^", "exp") and all(args):
        raise ArithmeticError(f"{written} is too small for float64 and would become zero")
    return value


def _inexact(value: ArrayLike) -> Array:
    array = jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def terms_of(program: Program) -> list[Term]:
    """The terms that `program` reads."""
    return [step.value for step in program if step.op == "term"]


def _no_terms(term: Term) -> ArrayLike:
    raise KeyError(term)


def evaluate(
    program: Program,
    params: Mapping[str, ArrayLike],
    value_of: Callable[[Term], ArrayLike] = _no_terms,
) -> Array:
    """The program's result, from one number for each of its parameters and terms."""
    results: list[Any] = []
    for op, args, value in program:
        if op == "number":
            results.append(value)
        elif op in ("param", "term"):
            results.append(_inexact(params[value] if op == "param" else value_of(value)))
        elif op == "integer_pow":
            results.append(results[args[0]] ** value)
        else:
            results.append(_OPERATIONS[op].on_arrays(*(results[i] for i in args)))
    return results[-1]
