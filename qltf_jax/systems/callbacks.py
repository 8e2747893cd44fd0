"""A user's NumPy or SciPy function of frequencies, called from compiled code."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_SPOT_CHECKS = 6
# What a function has raised. Let through, XLA would turn it into an internal error of its own.
_errors: dict[int, Exception] = {}


def on_host(function: Callable[..., Any], omegas: Sequence[Array], *extra: Any) -> Array:
    """``function(*omegas, *extra)`` at broadcasting frequencies; NaN if it raises an error."""
    omegas = jnp.broadcast_arrays(*omegas)
    result = jax.ShapeDtypeStruct(omegas[0].shape, jnp.result_type(complex))
    call = partial(_evaluate, function, result)
    return jax.pure_callback(call, result, omegas, extra, vmap_method="sequential")


def raise_kept_error(function: Callable[..., Any] | None) -> None:
    """Raise the error that made `on_host` give NaN for `function`, if there was one."""
    if error := _errors.pop(id(function), None):
        raise error


def _evaluate(function: Callable[..., Any], result: Any, omegas: Any, extra: Any) -> np.ndarray:
    points, extra = (
        np.array(omegas, float).reshape(len(omegas), -1),
        jax.tree.map(np.asarray, extra),
    )

    def at(i: int) -> complex:
        value = np.asarray(function(*points[:, i].tolist(), *extra), complex)
        if value.size != 1:
            raise ValueError(f"H_{len(points)} must return one number, but has shape {value.shape}")
        return value.item()

    try:
        values = _all_at_once(lambda: function(*points.copy(), *extra), at, points)
        values = np.array([*map(at, range(points.shape[1]))]) if values is None else values
    except Exception as error:
        _errors[id(function)], values = error, np.full(points.shape[1], np.nan)
    return values.astype(result.dtype).reshape(result.shape)


def _all_at_once(
    whole: Callable[[], Any], at: Callable[[int], complex], points: np.ndarray
) -> np.ndarray | None:
    """The values from one call on arrays, if the function takes them and means the same by them.

    Single calls check that where a branch would show: at the extremes, and nearest to zero.
    """
    watched = np.vstack([points, points.sum(0)])
    spread = np.linspace(0, points.shape[1] - 1, _SPOT_CHECKS, dtype=int)
    with suppress(Exception):  # if it is no matter of arrays, the single calls raise it again
        spots = np.unique(
            [*spread, *watched.argmin(1), *watched.argmax(1), *abs(watched).argmin(1)]
        )
        values = np.broadcast_to(np.asarray(whole(), complex), points.shape[1:])
        if np.allclose(values[spots], [*map(at, spots)], rtol=1e-12, atol=0, equal_nan=True):
            return values
    return None
