"""Runs a JAX function on a `Tape`. An operation without a rule is refused, never skipped."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from qltf_jax.systems.tape import FUNCTIONS, Tape
from qltf_jax.tree import is_traced


class Value(NamedTuple):
    array: Any
    varies: bool = False  # whether it depends smoothly on the signals


_LINEAR = frozenset(
    """add add_any sub neg reshape squeeze expand_dims broadcast_in_dim transpose rev slice
    dynamic_slice dynamic_update_slice gather scatter scatter-add scatter-sub concatenate stack
    unstack split pad tile reduce_sum cumsum copy select_n device_put name""".split()  # noqa: SIM905
)
_CALLS = ("jaxpr", "call_jaxpr", "fun_jaxpr")
_INLINED = (
    "jit",
    "closed_call",
    "call",
    "checkpoint",
    "remat2",
    "custom_jvp_call",
    "custom_vjp_call",
)
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


def run(tape: Tape, jaxpr: Any, arguments: Sequence[Value]) -> list[Value]:
    """Evaluate a jaxpr, open or closed."""
    constants, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    values = dict(zip(jaxpr.constvars, map(Value, constants), strict=True))
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Any) -> Value:
        return Value(variable.val) if isinstance(variable, core.Literal) else values[variable]

    for equation in jaxpr.eqns:
        results = _equation(tape, equation, [read(variable) for variable in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _bind(equation: Any, inputs: Sequence[Value], varies: bool) -> list[Value]:
    """The operation as it stands."""
    params = equation.primitive.get_bind_params(equation.params)
    result = equation.primitive.bind(*(x.array for x in inputs), **params)
    return [Value(r, varies) for r in (result if equation.primitive.multiple_results else [result])]


def _literal(array: Any) -> float | None:
    """The value, if it is one number that is known while tracing."""
    if is_traced(array) or np.ndim(array) or np.iscomplexobj(array):
        return None
    return float(array)


def _equation(tape: Tape, equation: Any, inputs: list[Value]) -> list[Value]:
    name, params = equation.primitive.name, equation.params
    if name == "convert_element_type" and _literal(inputs[0].array) is not None:
        return [Value(np.asarray(inputs[0].array, params["new_dtype"]))]  # exponents stay known
    if not any(x.varies for x in inputs):
        return _bind(equation, inputs, False)
    if name in _INLINED:
        if params.get("name") in _WHOLE_CALLS:
            return [Value(_WHOLE_CALLS[params["name"]](tape, *inputs), True)]
        return run(tape, next(params[key] for key in _CALLS if key in params), inputs)
    if name in _COMPARISONS:
        if inputs[0].array is not inputs[1].array:  # x != x is the test for NaN
            tape.limit(
                "a comparison (where, if or clip)", "kink", inputs[0].array - inputs[1].array
            )
        return _bind(equation, inputs, False)
    if name in _KINKS:
        for argument in _KINKS[name](*(x.array for x in inputs)):
            tape.limit(name, "kink", argument)
        return _bind(equation, inputs, True)
    if name == "is_finite":
        return _bind(equation, inputs, False)
    if name == "stop_gradient":  # the term is still part of the model
        return inputs
    if name in _LINEAR or _is_linear(equation, inputs):
        return _bind(equation, inputs, True)
    if name in FUNCTIONS:
        return [Value(tape.apply(name, inputs[0].array), True)]
    if name in _ELEMENTWISE:
        return [Value(_ELEMENTWISE[name](tape, *inputs, **params), True)]
    if name in _COMPOUND:
        return _COMPOUND[name](tape, equation, inputs)
    raise ValueError(
        f"the model applies {name!r} to the state or the input, and no Taylor series is known for "
        "that here; write the term with arithmetic and elementary functions"
    )


def _is_linear(equation: Any, inputs: list[Value]) -> bool:
    name = equation.primitive.name
    if name == "convert_element_type":
        return bool(equation.params["new_dtype"] == inputs[0].array.dtype)
    if name in ("mul", "dot_general", "conv_general_dilated"):
        return not (inputs[0].varies and inputs[1].varies)
    if name == "triangular_solve":
        return not inputs[0].varies
    return name == "div" and not inputs[1].varies


_KINKS: dict[str, Callable[..., list[Array]]] = {
    "abs": lambda a: [a],
    "sign": lambda a: [a],
    "max": lambda a, b: [a - b],
    "min": lambda a, b: [a - b],
    "clamp": lambda low, a, high: [a - low, high - a],
    "floor": lambda a: [a - jnp.floor(a), jnp.floor(a) + 1 - a],
    "ceil": lambda a: [a - jnp.floor(a), jnp.floor(a) + 1 - a],
}


def _pow(tape: Tape, base: Value, exponent: Value) -> Array:
    if exponent.varies:
        if not base.varies:
            return tape.apply("exp", exponent.array * jnp.log(base.array))
        return tape.apply("exp", tape.multiply(exponent.array, tape.apply("log", base.array)))
    number = _literal(exponent.array)
    if number is not None and number.is_integer():
        return tape.integer_power(base.array, int(number))
    return tape.power(base.array, exponent.array)


def _atan2(tape: Tape, y: Value, x: Value) -> Array:
    """A fixed reference angle, plus the angle of the point turned back by it."""
    y0, x0 = (lax.stop_gradient(jnp.asarray(v.array, float)) for v in (y, x))
    tape.limit("atan2", "kink", jnp.where(x0 < 0, y.array, 1.0))
    ratio = tape.divide(y.array * x0 - x.array * y0, x.array * x0 + y.array * y0, "atan2")
    return jnp.arctan2(y0, x0) + tape.apply("atan", ratio)


_ELEMENTWISE: dict[str, Callable[..., Array]] = {
    "mul": lambda t, a, b, **_: t.multiply(a.array, b.array),
    "div": lambda t, a, b: t.divide(a.array, b.array),
    "square": lambda t, a: t.integer_power(a.array, 2),
    "integer_pow": lambda t, a, y: t.integer_power(a.array, y),
    "pow": _pow,
    "sqrt": lambda t, a, **_: t.sqrt(a.array),
    "rsqrt": lambda t, a, **_: t.divide(1.0, t.sqrt(a.array), None),
    "cbrt": lambda t, a, **_: t.chain(
        a.array, jnp.cbrt(a.array), lambda w: t.divide(w / 3, a.array, "cbrt")
    ),
    "atan2": _atan2,
}

# Smooth functions that JAX builds from pieces with kinks.
_WHOLE_CALLS: dict[str, Callable[..., Array]] = {
    "softplus": lambda t, a: t.apply("softplus", a.array),
    "logaddexp": lambda t, a, b: b.array + t.apply("softplus", a.array - b.array),
    "hypot": lambda t, a, b: t.sqrt(
        sum(t.multiply(x.array, x.array) if x.varies else x.array**2 for x in (a, b)), "hypot"
    ),
}


def _dot(tape: Tape, equation: Any, inputs: list[Value]) -> list[Value]:
    """A product for each pair of elements that meet, summed over the contracted axes."""
    contracted, batch = equation.params["dimension_numbers"]

    def arrange(side: int) -> np.ndarray:
        rows = tape.rows(inputs[side].array)
        free = [a for a in range(rows.ndim) if a not in (*batch[side], *contracted[side])]
        groups = (batch[side], free, contracted[side])
        sizes = [int(np.prod([rows.shape[a] for a in group])) for group in groups]
        return rows.transpose([a for group in groups for a in group]).reshape(sizes)

    left, right = arrange(0)[:, :, None], arrange(1)[:, None]
    q, record = tape.slot(np.broadcast_shapes(left.shape, right.shape))
    record(left, right)
    (plain,) = _bind(equation, inputs, True)
    return [Value(plain.array + q.sum(-1).reshape(plain.array.shape), True)]


def _reduce_prod(tape: Tape, equation: Any, inputs: list[Value]) -> list[Value]:
    axes = equation.params["axes"]
    moved = jnp.moveaxis(inputs[0].array, axes, range(len(axes)))
    product, *others = moved.reshape(-1, *moved.shape[len(axes) :])
    for other in others:
        product = tape.multiply(product, other)
    return [Value(product, True)]


def _scan(tape: Tape, equation: Any, inputs: list[Value]) -> list[Value]:
    """Unrolled, since each step has products of its own."""
    params = equation.params
    fixed, carried = params["num_consts"], params["num_carry"]
    carry, outputs = inputs[fixed : fixed + carried], {}
    for step in range(params["length"])[:: -1 if params["reverse"] else 1]:
        item = [Value(jnp.asarray(x.array)[step], x.varies) for x in inputs[fixed + carried :]]
        results = run(tape, params["jaxpr"], [*inputs[:fixed], *carry, *item])
        carry, outputs[step] = results[:carried], results[carried:]
    columns = zip(*(outputs[step] for step in sorted(outputs)), strict=True)
    return carry + [
        Value(jnp.stack([x.array for x in c]), any(x.varies for x in c)) for c in columns
    ]


def _cond(tape: Tape, equation: Any, inputs: list[Value]) -> list[Value]:
    branches = [run(tape, branch, inputs[1:]) for branch in equation.params["branches"]]
    return [
        Value(
            lax.select_n(inputs[0].array, *(x.array for x in cases)), any(x.varies for x in cases)
        )
        for cases in zip(*branches, strict=True)
    ]


_COMPOUND: dict[str, Callable[[Tape, Any, list[Value]], list[Value]]] = {
    "dot_general": _dot,
    "reduce_prod": _reduce_prod,
    "scan": _scan,
    "cond": _cond,
}
