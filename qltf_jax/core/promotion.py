"""Shields the package's own arithmetic from a user's stricter promotion rules."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
R = TypeVar("R")


def standard_promotion(function: Callable[P, R]) -> Callable[P, R]:
    """Run a public entry point with JAX's default promotion of dtypes and ranks."""

    @wraps(function)
    def shielded(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return shielded
