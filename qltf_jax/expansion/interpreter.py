"""Runs a JAX function on a `Tape`. An operation without a rule is refused, never skipped.

Only values count, as in a simulation: `stop_gradient` and custom derivatives change nothing.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.tree import is_traced
from qltf_jax.expansion.rules import JUMPS, KINKS, SMOOTH, WHOLE_CALLS, Value, off_truncation
from qltf_jax.expansion.tape import FUNCTIONS, Tape
from qltf_jax.expansion.walk import CALLS, bind, body, opened, walk

_LINEAR = frozenset(
    """add add_any sub neg reshape squeeze expand_dims broadcast_in_dim transpose rev slice
    dynamic_slice dynamic_update_slice gather scatter-add scatter-sub concatenate stack unstack
    split pad tile reduce_sum reduce_window_sum cumsum copy select_n device_put name
    optimization_barrier""".split()  # noqa: SIM905
)
_EXACT = _LINEAR - {"add", "add_any", "sub", "scatter-add", "scatter-sub"} | {*KINKS, *JUMPS}
_EXACT |= {"scatter", "convert_element_type", "stop_gradient", "iota", "cond", "scan"}
# Their terms may cancel, so it is the terms that count as rounded, and not the result.
_SUMS = frozenset(
    """reduce_sum reduce_window_sum cumsum dot_general conv_general_dilated
    triangular_solve""".split()  # noqa: SIM905
)
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
# Done at once on constants, so that exponents and indices are known.
_FOLDED: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": lambda a, b, **_: a * b,
    "neg": np.negative,
    "lt": np.less,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "convert_element_type": lambda a, **_: a,
    "broadcast_in_dim": lambda a, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(a, [i for i in range(len(shape)) if i not in broadcast_dimensions]), shape
    ),
    "iota": lambda shape, dimension, **_: np.indices(shape)[dimension],
}


class NoRule(ValueError):
    """The function uses an operation that cannot be put into quadratic form."""


def run(tape: Tape, jaxpr: Any, arguments: Sequence[Value]) -> list[Value]:
    """Evaluate a jaxpr, open or closed."""
    results = _run(tape, jaxpr, arguments, None)
    if refused := next((x.refused for x in results if x.refused), None):
        raise NoRule(
            f"the model applies {refused} to the state or the input, and no Taylor series is "
            "known for that here; write the term with arithmetic and elementary functions"
        )
    return results


def _run(
    tape: Tape, jaxpr: Any, arguments: Sequence[Value], wanted: Sequence[bool] | None
) -> list[Value]:
    return walk(jaxpr, arguments, partial(_equation, tape), Value, wanted)


def _bind(equation: Any, inputs: Sequence[Value], varies: bool) -> list[Value]:
    return [Value(x, varies) for x in bind(equation, [x.array for x in inputs])]


def _refuse(equation: Any, what: str) -> list[Value]:
    """This is an error only if it reaches a result: a linear solve ignores its factorisation."""
    return [Value(None, True, what)] * len(equation.outvars)


def _equation(tape: Tape, equation: Any, inputs: list[Value], needed: list[bool]) -> list[Value]:
    name, arrays = equation.primitive.name, [x.array for x in inputs]
    varies = any(x.varies for x in inputs)
    if varies and name in CALLS:
        return _whole_call(tape, equation, inputs) or _run(tape, body(equation), inputs, needed)
    if varies and name == "custom_linear_solve":
        return _linear_solve(tape, equation, inputs)
    if refused := next((x.refused for x in inputs if x.refused), None):
        return _refuse(equation, refused)
    if not varies and name in _FOLDED and not is_traced(arrays) and _is_plain(equation):
        with np.errstate(all="ignore"):
            folded = _FOLDED[name](*map(np.asarray, arrays), **equation.params)
        return [Value(np.asarray(folded, _dtype(equation.outvars[0])))]
    _check_indices(equation, arrays)
    if name in _SUMS:
        terms = max(range(len(inputs)), key=lambda i: inputs[i].varies)
        inputs[terms] = inputs[terms]._replace(array=tape.rounded(arrays[terms]))
    results = _varying(tape, equation, inputs) if varies else _bind(equation, inputs, False)
    if name in _EXACT | _SUMS | CALLS or len(results) > 1 or results[0].refused:
        return results
    zeros = arrays if name in (*FUNCTIONS, "add", "add_any", "sub") else []
    zeros = arrays[:1] if name.startswith("scatter") else zeros
    twos = {"mul": arrays, "div": arrays[1:]}.get(name, [])
    return [results[0]._replace(array=tape.rounded(results[0].array, zeros, twos))]


def _dtype(variable: Any) -> Any:
    return variable.aval.dtype


def _is_plain(equation: Any) -> bool:
    """Whether NumPy has the type of the result, which a random key's is not."""
    return isinstance(_dtype(equation.outvars[0]), np.dtype)


def _varying(tape: Tape, equation: Any, inputs: list[Value]) -> list[Value]:
    name, params, arrays = equation.primitive.name, equation.params, [x.array for x in inputs]
    if name in _COMPARISONS:
        if arrays[0] is not arrays[1]:  # x != x is the test for NaN
            tape.limit("a comparison (where, if or clip)", "kink", arrays[0] - arrays[1])
        return _bind(equation, inputs, False)
    if name in KINKS or name in JUMPS:
        tape.limit(_SPOKEN.get(name, name), "kink", (KINKS | JUMPS)[name](*arrays, **params))
        return _bind(equation, inputs, name in KINKS)
    if name == "is_finite":
        return _bind(equation, inputs, False)
    if name == "stop_gradient":
        return inputs
    if name in _LINEAR or _is_linear(equation, inputs):
        return _bind(equation, inputs, True)
    if name in FUNCTIONS:
        return [Value(tape.apply(name, arrays[0]), True)]
    if name in SMOOTH:
        return [Value(SMOOTH[name](tape, *inputs, **params), True)]
    if name in _COMPOUND:
        return _COMPOUND[name](tape, equation, inputs)
    return _refuse(equation, repr(str(params.get("_prim", _SPOKEN.get(name, name)))))


_SPOKEN = {
    "max": "max (maximum, relu or clip)",
    "min": "min (minimum or clip)",
    "reduce_max": "max (over an array, as in softmax)",
    "reduce_min": "min (over an array)",
    "rem": "a remainder",
    "while": "while_loop, or fori_loop with bounds that are not fixed",
}


def _is_linear(equation: Any, inputs: list[Value]) -> bool:
    name = equation.primitive.name
    if name in ("mul", "dot_general", "conv_general_dilated"):
        return not (inputs[0].varies and inputs[1].varies)
    if name == "scatter":
        return equation.params["update_jaxpr"] is None
    if name == "triangular_solve":
        return not inputs[0].varies
    return name == "div" and not inputs[1].varies


def _check_indices(equation: Any, arrays: list[Any]) -> None:
    """JAX quietly clamps or drops an index that is out of range; in a model it is a mistake."""
    name, params = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        found = list(zip(arrays[1:], arrays[0].shape, strict=True))
    elif name.startswith(("gather", "scatter")) and not is_traced(arrays[1]):
        if name == "gather" and params["mode"] != lax.GatherScatterMode.PROMISE_IN_BOUNDS:
            return  # clipping or filling was asked for
        numbers = params["dimension_numbers"]
        axes = numbers.start_index_map if name == "gather" else numbers.scatter_dims_to_operand_dims
        found = [(np.asarray(arrays[1])[..., i], arrays[0].shape[a]) for i, a in enumerate(axes)]
    else:
        return
    for index, length in found:
        known = np.ravel([] if is_traced(index) else np.asarray(index))
        if length and len(wrong := known[(known < 0) | (known >= length)]):
            raise ValueError(
                f"the model uses index {wrong[0] - length * (wrong[0] < 0)} of an array of length "
                f"{length}; indices count from 0, and x0 sets the number of states"
            )


def _name(equation: Any) -> str:
    return equation.params.get("name") or opened(body(equation)).debug_info.func_name


def _calls(jaxpr: Any) -> Iterator[Any]:
    for equation in opened(jaxpr).eqns:
        if equation.primitive.name in CALLS:
            yield equation
            yield from _calls(body(equation))


def _whole_call(tape: Tape, equation: Any, inputs: list[Value]) -> list[Value] | None:
    """The rule for one of JAX's own functions. The name is no proof, so the code is compared."""
    if _name(equation) not in WHOLE_CALLS or any(x.refused for x in inputs):
        return None
    function, rule = WHOLE_CALLS[_name(equation)]
    try:
        genuine = jax.make_jaxpr(function)(*(x.aval for x in equation.invars))
    except (TypeError, ValueError):
        return None
    if len(inputs) + 1 != rule.__code__.co_argcount or not any(
        str(body(call)) == str(body(equation)) for call in _calls(genuine)
    ):
        return None
    result = rule(tape, *inputs)
    return None if result is None else [Value(result, True)]


def _convert(tape: Tape, equation: Any, inputs: list[Value]) -> list[Value]:
    array, dtype = inputs[0].array, equation.params["new_dtype"]
    if dtype == array.dtype:
        return _bind(equation, inputs, True)
    if dtype.kind not in "iub":
        return _refuse(equation, f"a cast to {dtype}")
    tape.limit(f"a cast to {dtype}", "kink", array if dtype.kind == "b" else off_truncation(array))
    return _bind(equation, inputs, False)


def _linear_solve(tape: Tape, equation: Any, inputs: list[Value]) -> list[Value]:
    """From M w = b, where the products in M w take their q before w is known."""
    counts, matvec = equation.params["const_lengths"], equation.params["jaxprs"].matvec
    operands, sides = inputs[: counts.matvec], inputs[sum(counts) :]
    if refused := next((x.refused for x in (*operands, *sides) if x.refused), None):
        return _refuse(equation, refused)
    if len(sides) > 1 or len(equation.outvars) > 1:
        return _refuse(equation, "a linear solve for several arrays")
    b = sides[0].array

    def times(tape: Tape, w: Array) -> Array:
        return run(tape, matvec, [*operands, Value(w.reshape(b.shape), True)])[0].array.ravel()

    offset, linear = jax.linearize(lambda w: times(tape.draft(), w), jnp.zeros(b.size))
    matrix = jax.vmap(linear, out_axes=1)(jnp.eye(b.size))
    if any(x.varies for x in operands):
        # The inverse's entries grow as 1 / (the distance from a singular matrix).
        tape.limit("a linear solve or inverse", "pole", 1 / jnp.abs(jnp.linalg.inv(matrix)).sum())
    # The factorisation's error moves the results together, which harms less than the independent
    # errors that it is later taken for. So it counts at half its true size, not three times it.
    matrix += (tape.rounded(matrix) - matrix) / 6
    w = jnp.linalg.solve(matrix, tape.rounded(b.ravel() - offset))
    times(tape, w)
    return [Value(w.reshape(b.shape), True)]


def _scan(tape: Tape, equation: Any, inputs: list[Value]) -> list[Value]:
    """Unrolled, since each step has products of its own."""
    params = equation.params
    if "ft_in" in params:
        fixed, carried, _ = map(len, params["ft_in"].unpack())
    else:  # older versions of JAX
        fixed, carried = params["num_consts"], params["num_carry"]
    carry, outputs = inputs[fixed : fixed + carried], {}
    for step in range(params["length"])[:: -1 if params["reverse"] else 1]:
        item = [Value(x.array[step], x.varies) for x in inputs[fixed + carried :]]
        results = run(tape, params["jaxpr"], [*inputs[:fixed], *carry, *item])
        carry, outputs[step] = results[:carried], results[carried:]
    if not outputs:
        return carry + _bind(equation, inputs, False)[carried:]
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
    "convert_element_type": _convert,
    "scan": _scan,
    "cond": _cond,
}
