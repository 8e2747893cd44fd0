"""The JAX functions that users give: made hashable, tried once, and their results tidied."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

NOT_JAX = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


def static(call: str, function: Any) -> Callable[..., Any]:
    """`function` in a form that can key the cache of compiled code; `call` shows its arguments."""
    if not callable(function):
        raise ValueError(f"{call.partition('(')[0]} must be a function {call}, got {function!r}")
    try:
        hash(function)
    except TypeError:
        return partial(function)
    return function


def names(*functions: Any) -> list[str]:
    """What a description of a system calls its functions."""
    return [getattr(f, "__name__", type(f).__name__) for f in functions]


def as_array(result: Any) -> Array:
    """What f or h returned. The items of a tuple or a list are joined into one row."""
    if isinstance(result, tuple | list):
        items = [jnp.atleast_1d(as_array(item)) for item in result]
        return jnp.concatenate(items) if items else jnp.zeros(0)
    if not isinstance(result, Array | np.ndarray | np.number | float | int):
        raise ValueError(f"it must return numbers, but returns {type(result).__name__}")
    if jnp.iscomplexobj(result):
        raise ValueError("it returns complex numbers; give their real and imaginary parts")
    return jnp.asarray(result, float)


def result_shape(
    name: str, params: Iterable[str], function: Callable[..., Array], **shapes: Any
) -> tuple[int, ...]:
    """Try a user's function on arguments of these shapes, and explain what goes wrong."""
    try:
        return jax.eval_shape(function, *(jnp.zeros(shape) for shape in shapes.values())).shape
    except NOT_JAX as error:
        raise ValueError(
            f"{name} needs a plain number where JAX has a traced value: write it with jax.numpy in "
            "place of numpy, math or float(), and with jnp.where in place of if"
        ) from error
    except KeyError as error:
        names = ", ".join(params) or "none"
        raise ValueError(f"{name} asks for {error}, but the parameters are: {names}") from error
    except (TypeError, IndexError, ValueError) as error:
        given = ", ".join(f"{key} of shape {shape}" for key, shape in shapes.items())
        call = f"{name}({', '.join(shapes)}, params)"
        raise ValueError(f"{call} fails for {given}: {error}") from error
