"""A system given by its generalised frequency response functions."""

import inspect
import math
from collections.abc import Callable, Sequence
from itertools import permutations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.errors import TooLarge
from qltf_jax.core.rounding import ROUNDING, Rounded, power
from qltf_jax.core.types import Params
from qltf_jax.systems.base import System
from qltf_jax.systems.callbacks import on_host, raise_kept_error
from qltf_jax.systems.functions import names

_MOST_PERMUTATIONS = math.factorial(8)


class GFRFs(System):
    """The user's own H_1, H_2, ..., (6).

    Parameters
    ----------
    functions : sequence of callables
        The n-th takes n frequencies in rad/s, each one number, and returns H_n there. It need
        not be symmetric. None stands for an order that is zero. Use `jax.numpy`. A function
        that needs NumPy or SciPy works too, without derivatives; it gets whole arrays if it takes
        them, and is slow otherwise.
    params : dict, optional
        If given, each function takes this dict as a last argument.
    dt : float, optional
        The sample time, if the system is discrete: output lines then fold at Nyquist.
    symmetric : bool
        A promise that the order of the arguments never matters, which saves n! evaluations.

    Examples
    --------
    >>> qj.GFRFs([lambda w: 1 / (1 + 1j * w), lambda a, b: 1 / ((1 + 1j * a) * (1 + 1j * b))])
    GFRFs(orders 1 to 2)
    """

    _has_expansion = False
    _scalar_params = False
    _functions: tuple[Callable[..., Any] | None, ...]
    _symmetric: bool

    def __init__(
        self,
        functions: Sequence[Callable[..., Any] | None],
        params: Params | None = None,
        dt: float | None = None,
        *,
        symmetric: bool = False,
    ) -> None:
        self._start(params, dt)
        if not isinstance(functions, Sequence) or not functions:
            raise ValueError("GFRFs takes a list of functions, [H1, H2, ...]")
        for order, function in enumerate(functions, 1):
            if function is not None:
                _check_arguments(function, order, bool(self._params))
        self._set(_functions=tuple(functions), _symmetric=symmetric)

    def _as_given(self, order: int) -> Callable[..., Array]:
        """H_n as the user wrote it, broadcasting."""
        if order > len(self._functions):
            raise ValueError(
                f"order {order} needs H_{order}, but the GFRFs stop at H_{len(self._functions)}; "
                "add it to the list, or None if it is zero"
            )
        function = self._functions[order - 1] or (lambda *_: 0.0)
        extra = (self._params,) if self._params else ()

        def scalar(*omegas: Array) -> Array:
            value = jnp.asarray(function(*omegas, *extra), complex)
            if value.size != 1:
                raise ValueError(f"H_{order} must return one number, but has shape {value.shape}")
            return value.reshape(())

        def broadcasting(*omegas: Array) -> Array:
            try:
                return jnp.vectorize(scalar)(*omegas)
            except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
                return on_host(function, omegas, *extra)

        return broadcasting

    def _kernel(self, order: int) -> Callable[..., Rounded]:
        given = self._as_given(order)
        count = self._kernel_size(order)
        if count > _MOST_PERMUTATIONS:
            remedy = "Give symmetric functions, and say so with symmetric=True."
            raise TooLarge(f"too many permutations of H_{order}", count, _MOST_PERMUTATIONS, remedy)

        def mean(*omegas: Array) -> Rounded:
            if count == 1:
                return Rounded(given(*omegas)[None], jnp.zeros((1,) * (omegas[0].ndim + 1)))
            if count <= 6:
                values = [given(*w) for w in permutations(omegas)]
                total, size = sum(values), sum(map(power, values))
            else:
                stacked = jnp.stack(jnp.broadcast_arrays(*omegas))

                def add(sums: Any, permutation: Any) -> Any:
                    value = given(*stacked[permutation])
                    return (sums[0] + value, sums[1] + power(value)), None

                start = jnp.zeros(stacked.shape[1:], complex), jnp.zeros(stacked.shape[1:])
                (total, size), _ = lax.scan(add, start, np.array(list(permutations(range(order)))))
            return Rounded(
                jnp.asarray(total / count)[None], jnp.asarray(ROUNDING * size / count)[None]
            )

        return mean

    def _kernel_size(self, order: int) -> int:
        once = self._symmetric or self._functions[order - 1 : order] == (None,)
        return 1 if once else math.factorial(order)

    def _refusal(self, omega: float) -> None:
        """A value that is not finite may stand for an error in a NumPy function."""
        for function in self._functions:
            raise_kept_error(function)

    def _last_order(self) -> int:
        return len(self._functions)

    def _user_functions(self) -> list[tuple[Callable[..., Any], tuple[Any, ...]]]:
        extra = (self._params,) if self._params else ()
        return [(f, (1.0,) * n + extra) for n, f in enumerate(self._functions, 1) if f is not None]

    def _definition(self) -> dict[str, Any]:
        return {"functions": names(*self._functions)}

    def _arguments(self) -> list[str]:
        return [f"orders 1 to {len(self._functions)}", *super()._arguments()]


def _check_arguments(function: Any, order: int, has_params: bool) -> None:
    if not callable(function):
        raise ValueError(f"H_{order} must be a function, got {function!r}")
    try:
        signature = inspect.signature(function)
    except ValueError:  # built-in functions have none
        return
    try:
        signature.bind(*range(order + has_params))
    except TypeError:
        raise ValueError(
            f"H_{order} must take {order} frequencies{' and the params' * has_params}, "
            f"but its arguments are {signature}"
        ) from None
