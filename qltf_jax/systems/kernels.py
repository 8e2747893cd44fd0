"""The discrete Volterra model."""

from collections.abc import Callable, Mapping, Sequence
from itertools import permutations
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.core import checks
from qltf_jax.core.rounding import ROUNDING, Rounded, power
from qltf_jax.core.types import Numbers
from qltf_jax.linear.base import phase_variance
from qltf_jax.systems.scalar import ScalarSystem


class Kernels(ScalarSystem):
    """``y[k] = sum over n and lags of h_n[i_1, ..., i_n] u[k-i_1] ... u[k-i_n]``, (33), (34).

    Parameters
    ----------
    kernels : sequence of arrays
        The n-th has n axes, each running over the lags 0, 1, ...; it need not be symmetric.
        None stands for an order that is zero, as all orders past the list are. The kernels are
        the parameters ``h1``, ``h2``, ...
    dt : float
        The sample time in seconds.

    Examples
    --------
    >>> qj.Kernels([[1.0, 0.5], np.eye(2)], dt=0.01)
    Kernels(h1=<shape (2,)>, h2=<shape (2, 2)>, dt=0.01)
    """

    _scalar_params = False
    _series_ends = True
    _output_terms = (0,)
    dt: float

    def __init__(self, kernels: Sequence[Numbers | None], dt: float) -> None:
        if not isinstance(kernels, Sequence) or all(h is None for h in kernels):
            raise ValueError("Kernels takes a list of arrays, [h1, h2, ...]")
        given = {f"h{n}": h for n, h in enumerate(kernels, 1) if h is not None}
        self._start(given, checks.positive("dt", dt))
        for name, h in self._params.items():
            if h.ndim != int(name[1:]) or not h.size:
                raise ValueError(
                    f"{name} must have {name[1:]} axes of at least one lag, but has shape {h.shape}"
                )
        self._set(_input_terms=tuple(range(max(max(h.shape) for h in self._params.values()))))

    def _residual(self, y: Mapping[int, Any], u: Mapping[int, Any]) -> Array:
        past, total = jnp.stack(list(u.values())), y[0]
        for h in self._params.values():
            for length in h.shape[::-1]:
                h = jnp.dot(h, past if length == len(past) else past[:length])
            total -= h
        return total

    def _kernel(self, order: int) -> Callable[..., Rounded]:
        h = jnp.asarray(self._params.get(f"h{order}", np.zeros((1,) * order)))
        if h.size > 1:
            h = jnp.pad(h, [(0, max(h.shape) - length) for length in h.shape])
            swaps = list(permutations(range(order)))
            h = sum((h.transpose(swap) for swap in swaps[1:]), h) / len(swaps)

        def transform(*omegas: Array) -> Rounded:
            """(38)."""
            lags = self.dt * np.arange(len(h))
            first, *others = (jnp.exp(-1j * w[..., None] * lags) for w in omegas)
            value = first @ h.reshape(len(h), -1)
            for phase in others:
                value = (phase[..., None] * value.reshape(*value.shape[:-1], len(h), -1)).sum(-2)
            value = value[None, ..., 0]
            phases = sum(phase_variance(len(h) - 1, w, self.dt) for w in omegas)
            variance = (ROUNDING * len(h) + phases) * power(h).sum()
            return Rounded(value, jnp.broadcast_to(variance, value.shape))

        return transform

    def _kernel_size(self, order: int) -> int:
        return max(np.shape(self._params.get(f"h{order}", [0]))) ** order

    def _last_order(self) -> int:
        return max(h.ndim for h in self._params.values())

    def _product_count(self) -> int:
        return sum(int(np.prod(h.shape[:-1])) for h in self._params.values() if h.ndim > 1)
