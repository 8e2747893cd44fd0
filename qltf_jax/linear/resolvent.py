"""The linear part of a state-space model, C (s I - A)^-1, with an error estimate per component.

An approximate inverse from `shifted` is refined against A itself. What remains uncertain, the
forcing, the residual and its rounding, is then sent through the inverse as a few probes.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.rounding import Rounded, power, scale, zeros_unless
from qltf_jax.linear.base import LinearPart, term_response
from qltf_jax.linear.inverses import (
    FEW_STATES,
    TINY_PIVOT,
    Forms,
    Inverse,
    inverse,
    prepare,
    real_times,
)
from qltf_jax.planning.lattice import TOLERANCE

_ROUNDING = 4.0  # the variance of a sum, relative to its terms' squares, in units of eps^2
_MOST_STEPS = 8
_SETTLED = 1e-10  # a correction this small leaves an error of about its square
_UNSOLVED = 1e-3  # a relative residual this large means that there is no solution
_CHUNK = 11_000  # states times lines that are solved together, to stay in the cache


class Resolvent(LinearPart):
    """``s x = A x + forcing``, with s = j omega or exp(j omega dt).

    What `solve` returns as states are the readings C x. An error that neighbouring states share
    cancels in their difference, which the variances of the states alone could not tell.
    """

    _children = ("matrix", "readings", "reach", "forms")
    input_terms = (0,)
    matrix: Array  # A
    readings: Array  # C
    reach: Array  # 1 where the forcing of a column can move the state of a row
    forms: Forms | None

    def __init__(self, matrix: Array, readings: Array, dt: float | None) -> None:
        reach = ((matrix != 0) | np.eye(len(matrix), dtype=bool)).astype(float)
        for _ in range((len(matrix) - 1).bit_length()):
            reach = jnp.minimum(reach @ reach, 1)
        self._set(matrix=matrix, readings=readings, reach=reach, forms=prepare(matrix), dt=dt)

    def solve(self, omega: Array, forcing: Rounded) -> tuple[list[Rounded], Array]:
        s = term_response(1, omega if self.dt is None else -omega, self.dt)
        n, batch = len(self.matrix), self.matrix.shape[-1:]
        shape = jnp.broadcast_shapes(s.shape, forcing.value.shape[1:], batch)
        s = jnp.broadcast_to(s, shape).reshape(-1, shape[-1])
        b, noise = (
            jnp.broadcast_to(x, (n, *shape)).reshape(n, 1, *s.shape)
            for x in (forcing.value, forcing.noise)
        )
        *read, on_pole = self._chunks(s, b, noise)
        return [Rounded(*(x.reshape(len(x), *shape) for x in read))], on_pole.reshape(shape)

    def _chunks(self, *arrays: Array) -> tuple[Array, ...]:
        """`_lines`, for some lines at a time; every array ends in (lines, batch)."""
        lines = len(arrays[0])
        count = min(lines, math.ceil(arrays[1].size / _CHUNK))
        if count <= 1:
            return self._lines(*arrays)

        def split(x: Array) -> Array:
            x = jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(0, -lines % count), (0, 0)])
            return jnp.moveaxis(x.reshape(*x.shape[:-2], count, -1, x.shape[-1]), -3, 0)

        def join(x: Array) -> Array:
            x = jnp.moveaxis(x, 0, -3)
            return x.reshape(*x.shape[:-3], -1, x.shape[-1])[..., :lines, :]

        return tuple(map(join, lax.map(lambda x: self._lines(*x), tuple(map(split, arrays)))))

    @jax.jit  # the n-fold sum solves many times with the same shapes
    def _lines(self, s: Array, b: Array, noise: Array) -> tuple[Array, ...]:
        """The readings, their variance, and the poles, for b of shape (n, 1, lines, batch)."""
        approximate = inverse(self.matrix, self.reach, self.forms, s)
        x = lax.custom_linear_solve(
            lambda x: s * x - real_times(self.matrix, x),
            b,
            partial(self._refine, approximate, False),
            partial(self._refine, approximate, True),
        )
        fixed, *operands = lax.stop_gradient((self, s, b, x))
        errors = _unless_zero(noise, partial(fixed._errors, approximate, *operands))
        return real_times(self.readings, x), *errors

    def _refine(self, approximate: Inverse, transposed: bool, operator: Any, b: Array) -> Array:
        """Iterative refinement. States that the forcing cannot reach stay exactly zero."""
        if len(b) <= 2:  # Cramer's rule is as accurate as the problem allows
            return _unless_zero(b, lambda b: approximate(b, transposed))
        reach = self.reach.swapaxes(0, 1) if transposed else self.reach

        def iterate(b: Array) -> Array:
            at_rest = _out_of_reach(reach, b)

            def improve(state: Any) -> Any:
                x, count, _ = state
                residual = lax.cond(count > 0, lambda: b - operator(x), lambda: b)
                step = jnp.where(at_rest, 0, approximate(residual, transposed))
                x += step
                return x, count + 1, (_total(power(step)) > _SETTLED**2 * _total(power(x))).any()

            start = (jnp.zeros_like(b), 0, True)
            return lax.while_loop(lambda s: s[2] & (s[1] < _MOST_STEPS), improve, start)[0]

        return _unless_zero(b, iterate)

    def _errors(
        self, approximate: Inverse, s: Array, b: Array, x: Array, noise: Array
    ) -> tuple[Array, Array]:
        """The variance of the readings, and which lines are forced on a pole."""
        size, residual = power(x), b - s * x + real_times(self.matrix, x)
        terms = power(s) * size + real_times(power(self.matrix), size)
        own = _ROUNDING * terms + power(residual) / jnp.finfo(float).eps ** 2
        phases = _phases(len(x))
        at_rest = _out_of_reach(self.reach, noise)

        def probe(phases: Array, variance: Array) -> Array:
            return jnp.where(at_rest, 0, approximate(scale(phases, jnp.sqrt(variance)), False))

        probes = probe(phases, noise + own)
        variance = _mean_power(real_times(self.readings, probes))
        variance += _ROUNDING * real_times(power(self.readings), size)
        # On a pole, rounding alone moves the states by 1 / TOLERANCE of what it would elsewhere.
        # That takes a probe of its own, unless all errors together stay far below it.
        moved, most = _total(_mean_power(probes)), _ROUNDING * _total(size) / TOLERANCE**2
        near = ~(moved <= 1e-8 * most)
        clear = zeros_unless(near.any(), lambda: _total(power(probe(phases[:, :1], own)))) <= most
        # A forcing that cancels there leaves 0 / 0, which only the stand-in for a pivot shows.
        clear &= moved * TINY_PIVOT**1.5 <= _total(noise + own)
        unsolved = power(residual) > _UNSOLVED**2 * (terms + _total(power(b)))
        clear &= _total(unsolved.astype(float)) == 0
        return variance, ~clear & jnp.isfinite(_total(noise) + power(self.matrix).sum((0, 1)))

    def poles(self) -> np.ndarray:
        if self.forms is not None and np.any(self.forms.modes.poles):
            poles = np.asarray(self.forms.modes.poles)
        else:
            poles = np.linalg.eigvals(np.where(np.isfinite(self.matrix), self.matrix, 0))
        # Round-off splits the double pole of a free body by far more than it moves their mean.
        rest, size = float(self.dt is not None), np.abs(poles).max(-1, keepdims=True)
        close = np.abs(poles - rest) < 1e-6 * size
        drift = np.abs(np.where(close, poles - rest, 0).sum(-1, keepdims=True))
        return np.where(close & (drift < 1e-13 * size), rest, poles)


def _unless_zero(x: Array, function: Callable[[Array], Any]) -> Any:
    """``function(x)``, which is zero for x = 0: many orders and all padding are unforced."""
    return zeros_unless((x != 0).any(), partial(function, x))


def _out_of_reach(reach: Array, forcing: Array) -> Array:
    """The states that `forcing` cannot move. In most models, every state moves every other."""
    return zeros_unless(~reach.all(), lambda: real_times(reach, (forcing != 0).astype(float)) == 0)


def _total(x: Array) -> Array:
    """The sum over the states; a few fuse with their neighbours, and many are fastest as a dot."""
    return sum(x[1:], x[0]) if len(x) <= FEW_STATES else jnp.tensordot(jnp.ones(len(x)), x, 1)


def _mean_power(probes: Array) -> Array:
    first, *others = (power(probes[:, i : i + 1]) for i in range(probes.shape[1]))
    return sum(others, first) / probes.shape[1]


def _phases(n: int) -> Array:
    """Shape (n, probes, 1, 1). A full orthogonal set gives the variance, two an estimate of it."""
    turns = np.outer(range(n), range(n)) / n
    if n > FEW_STATES:
        turns = np.random.default_rng(0).random((n, 2))
    return jnp.asarray(np.exp(2j * np.pi * turns)[..., None, None])
