"""How much rounding moves a model's values and slopes, found by rounding worse on purpose.

A trial runs the model with each rounded result off by a random multiple of `EXAGGERATION` eps.
Its difference from the plain run, scaled back, is a sample of the plain run's own error. That
holds even where the plain run has lost a term altogether, as 1 + exp(40) has.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.rounding import float_info
from qltf_jax.linear.base import power_of_two

EXAGGERATION = 64.0
_POOL = 509  # random factors, which a trial takes in turn


class Trial(NamedTuple):
    """The deviation, in eps, that a trial gives to each kind of result."""

    rounded: float
    exact: float  # one that needs no rounding, such as u0 + 0, 2 x and cos(0)
    slope: float


# One rounding has a deviation of 0.2 eps. The rest is room for the errors of library functions,
# and for sums over many lines, in which the error of a coefficient adds up in phase.
VALUES = Trial(0.5, 0, 0)
SLOPES = Trial(0.5, 0, 0.5)
DATA = Trial(1, 1, 0)  # the user's own numbers count as rounded too: 0.1 + 0.2 is meant as 0.3


class Jitter:
    """The random factors of one trial, shape (kinds of result, pool)."""

    def __init__(self, factors: Array) -> None:
        self._factors, self._used = factors, 0

    def __call__(self, result: Any, zeros: Sequence[Any], twos: Sequence[Any]) -> Any:
        """`result`, moved as if it had been rounded.

        It is exact where one of `zeros` is zero, or one of `twos` a power of two.
        """
        if result.dtype != self._factors.dtype:
            return result
        start, end = self._used, self._used + result.size
        self._used = end % _POOL
        pool = self._factors if end <= _POOL else jnp.tile(self._factors, 1 + end // _POOL)
        return _moved(result, lax.slice_in_dim(pool, start, end, axis=1), zeros, twos)


@jax.jit  # traced once for each shape
def _moved(result: Array, factors: Array, zeros: Sequence[Array], twos: Sequence[Array]) -> Array:
    rounded, exact, slope = factors.reshape(3, *result.shape)
    signs = [x == 0 for x in zeros] + [jnp.abs(x) == power_of_two(x) for x in twos]
    is_exact = reduce(jnp.logical_or, signs, jnp.array(False))
    return _times(result, jnp.where(is_exact, exact, rounded), slope)


@jax.custom_jvp
def _times(x: Array, on_value: Array, on_slope: Array) -> Array:
    return x * on_value


_times.defjvps(lambda tangent, _, x, on_value, on_slope: tangent * on_slope, None, None)


def in_trials(function: Callable[..., Any], trials: Sequence[Trial], *arrays: Array) -> Any:
    """``function(jitter, *arrays)``. The `arrays` and the results have an axis for the trials."""
    random = np.random.default_rng(0).uniform(-1, 1, (len(trials), 3, _POOL))
    steps = (random + np.sign(random) / 2) * np.array(trials)[..., None]
    factors = jnp.asarray(1 + EXAGGERATION * float(float_info().eps) * steps)
    return lax.stop_gradient(jax.vmap(lambda f, *xs: function(Jitter(f), *xs))(factors, *arrays))


def deviation(moved: Array, plain: Array) -> Array:
    """The deviation of `plain`, in eps, from its values in some trials."""
    errors = jnp.abs(moved - lax.stop_gradient(plain)) / (EXAGGERATION * float_info().eps)
    # A trial may leave a function's domain. The largest sample is about 1.2 deviations.
    return jnp.where(jnp.isfinite(errors), errors, 0).max(0)


def scattered(point: Array, uncertainty: Array, count: int) -> Array:
    """A `point` for each of `count` trials, off by its exaggerated `uncertainty`.

    Equal uncertainties move together, as the lags of one signal must.
    """
    point, uncertainty = lax.stop_gradient((point, uncertainty))
    sway = jnp.sin(1e3 * jnp.frexp(uncertainty)[0] * np.arange(1, count + 1)[:, None])
    size = jnp.maximum(EXAGGERATION * uncertainty, 2 * float_info().eps * jnp.abs(point))
    return point + jnp.where(uncertainty > 0, size, 0) * (sway + jnp.sign(sway) / 2)
