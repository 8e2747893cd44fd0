"""The linear part of any equations: signals pass through filters into a small matrix.

The signals are the unknowns z and then the inputs u. Each path takes one signal through one filter:

    paths = gains(omega) * signals[sources],   equations @ paths = forcing

What `solve` returns as states are ``readings @ paths``. Their error is the first-order effect of
every uncertain gain, coefficient and forcing, so errors that cancel in a reading do not count.
"""

import math
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from qltf_jax.core.rounding import Rounded, float_info, power, scale
from qltf_jax.linear import small
from qltf_jax.linear.base import (
    Combination,
    LinearPart,
    Stability,
    in_chunks,
    phase_variance,
    term_response,
)
from qltf_jax.planning import limits
from qltf_jax.planning.lattice import TOLERANCE

_ROUNDING = 4.0  # the variance of a sum, relative to its terms' squares, in units of eps^2
_GROWTH = 0.1  # a reading that grows like this power of an infinite gain is infinite too


class Filters(Protocol):
    """A pytree that knows the paths' gains: see `FilteredSystem`."""

    def _path_gains(self, omega: Array) -> Rounded: ...

    def _stability(self, equations: np.ndarray) -> Stability: ...


def term_gain(term: int, omega: Array, dt: float | None, delay: Any = None) -> Rounded:
    """A derivative or a lag, after a `delay` in seconds, with the rounding of its phase."""
    gain = term_response(term, omega, dt)
    error = term**2 if dt is None else phase_variance(term, omega, dt)
    if delay is not None:
        gain *= lax.complex(jnp.cos(omega * delay), -jnp.sin(omega * delay))
        error += power(omega * delay)
    return Rounded(gain, error * power(gain))


def near_zero() -> float:
    """The frequency that stands in for zero where a gain has only a limit there: 1e-40 rad/s."""
    return float(float_info().tiny) ** 0.13


class Network(LinearPart):
    """The module's equations. The rows of the forcing are the equations', and then the inputs.

    A gain that is NaN is not known, and one with an infinite variance is a large stand-in for
    infinity. A line whose readings depend on the first, or grow with the second, is on a pole.
    """

    _children = ("filters", "equations", "readings", "deviation", "reach")
    filters: Filters
    equations: Array  # (unknowns, paths)
    readings: Array  # (readings, paths)
    deviation: Array  # (unknowns + readings, paths): of the errors of both, in eps
    reach: Array | None  # (2, unknowns, unknowns): the inverse's pattern at 0, and elsewhere
    sources: tuple[int, ...]

    def __init__(
        self,
        filters: Filters,
        sources: tuple[int, ...],
        coefficients: Array,
        unknowns: int,
        steady: Array,
        inputs: int,
        dt: float | None,
    ) -> None:
        """`coefficients` are the equations over the readings, and then their `deviation`.

        `steady` marks the paths that have a gain at zero frequency.
        """
        equations, readings = jnp.split(coefficients[0], [unknowns])
        self._set(deviation=coefficients[1])
        self._set(filters=filters, sources=sources, equations=equations, readings=readings, dt=dt)
        self._set(input_terms=(0,) * inputs, input_of=tuple(range(inputs)), reach=None)
        if len(equations) > 2:  # Cramer's rule keeps the zeros by itself
            still, moving = self._pattern(steady), self._pattern(True)
            patterns = jax.vmap(small.inverse_pattern, (0, None))
            self._set(reach=patterns(jnp.stack([still, moving]), moving))

    def _pattern(self, passes: Array | bool) -> Array:
        """Which unknowns each equation holds, through the paths that pass."""
        owner = np.array(self.sources)[:, None] == np.arange(len(self.equations))
        return ((self.equations != 0) & passes) @ owner.astype(float) > 0

    def is_singular(self) -> Array:
        """Whether the equations leave an unknown open at every frequency."""
        return small.is_singular(self._pattern(True))

    def stability(self) -> Stability:
        return self.filters._stability(np.asarray(self.equations))

    def solve(self, omega: Array, forcing: Rounded) -> tuple[list[Rounded], Array]:
        gains = self._gains(omega)
        shape = jnp.broadcast_shapes(
            gains.value.shape[1:], forcing.value.shape[1:], self.equations.shape[-1:]
        )

        def flat(x: Array) -> Array:
            x = jnp.expand_dims(x, range(1, 1 + len(shape) - (x.ndim - 1)))
            return jnp.broadcast_to(x, (len(x), *shape)).reshape(len(x), -1, shape[-1])

        arrays = (omega[None] == 0, *gains, forcing.value, forcing.noise)
        value, variance, on_pole = (
            x.reshape(len(x), *shape) for x in self._chunks(*map(flat, arrays))
        )
        return [Rounded(value, variance)], on_pole[0]

    def respond(self, omega: Array, forcing: Combination) -> tuple[list[Rounded], Array]:
        (read,), on_pole = super().respond(omega, forcing)
        return [read._replace(value=self.mark_gaps(read.value, omega, forcing))], on_pole

    def mark_gaps(
        self, lines: Array, omega: Array, forcing: Combination, floor: float = 0.0
    ) -> Array:
        """The (rows, ..., batch) `lines`, with a NaN derivative where that needs an unknown gain.

        A term whose coefficient is zero forces no line, but its derivative does. Derivatives
        below `floor` times the largest among the lines are round-off, and need nothing.
        """
        if not getattr(self.filters, "_has_gaps", False):
            return lines
        n = len(self.equations)
        gains = self._gains(omega).value[np.array(self.sources) < n]
        reached = sum((signal.value != 0).any(0) for signal in forcing.signals) > 0
        unknown = ~jnp.isfinite(gains).all(0) & reached
        parameters = jax.tree.leaves(self.filters)
        return _marked(floor, lines, forcing.total().value[:n], unknown, parameters)

    def _gains(self, omega: Array) -> Rounded:
        """Shape (paths, *omega.shape), or with the filters' batch axis if that is longer."""

        def axis(x: Array) -> int | None:
            return -1 if x.shape[-1] > 1 else None

        arguments = self.filters, omega.reshape(-1, omega.shape[-1])
        axes = jax.tree.map(axis, arguments)
        arguments = jax.tree.map(lambda x: x if axis(x) else x[..., 0], arguments)
        gains = type(self.filters)._path_gains
        found = (jax.vmap(gains, axes, -1) if jax.tree.leaves(axes) else gains)(*arguments)
        return jax.tree.map(lambda x: x.reshape(len(x), *omega.shape[:-1], -1), found)

    def _chunks(self, *arrays: Array) -> tuple[Array, ...]:
        """`_lines`, for some lines at a time; every array is (rows, lines, batch)."""
        _, lines, batch = arrays[0].shape
        size = (len(self.equations) + len(self.readings)) * len(self.sources)
        count = min(lines, math.ceil(size * lines * batch / limits.NETWORK_WORKSPACE))
        return in_chunks(lambda x: self._lines(*x), count, arrays, "edge")

    def _on_unknowns(self, rows: Array, gains: Array) -> Array:
        """(rows, paths, 1, batch) coefficients as a matrix on the unknowns, line by line."""
        sources = np.array(self.sources)
        owned = [np.flatnonzero(sources == i) for i in range(len(self.equations))]
        # Every unknown gets as many paths as the one with most; the extra ones have no gain.
        most = max(1, *map(len, owned))
        table = np.array([np.r_[x, [len(sources)] * (most - len(x))] for x in owned], int).T
        rows = jnp.pad(rows, ((0, 0), (0, 1), (0, 0), (0, 0)))
        gains = jnp.pad(gains, ((0, 1), (0, 0), (0, 0)))
        if most > 8:
            return jnp.einsum("ikj...,kj...->ij...", rows[:, table], gains[table])
        first, *others = (scale(gains[paths], rows[:, paths]) for paths in table)
        return sum(others, first)

    @jax.jit  # the n-fold sum solves many times with the same shapes
    def _lines(
        self, still: Array, gains: Array, gain_variance: Array, forcing: Array, noise: Array
    ) -> tuple[Array, Array, Array]:
        """The readings, their variance, and the poles."""
        n, sources = len(self.equations), np.array(self.sources)
        equations, readings = self.equations[:, :, None], self.readings[:, :, None]
        missing = ~jnp.isfinite(gains)
        unbounded = jnp.isinf(gain_variance) & ~missing
        gains = jnp.where(missing, 0, gains)
        gain_variance = jnp.where(missing | unbounded, 0, gain_variance)

        def paths_of(z: Array) -> Array:
            return gains * jnp.concatenate([z, forcing[n:]])[sources]

        matrix = self._on_unknowns(equations, gains)
        size = self._on_unknowns(power(equations), power(gains) + gain_variance / _ROUNDING)
        reach = self.reach
        if reach is not None:
            reach = jnp.where(still, reach[0, :, :, None], reach[1, :, :, None])
        inverse, infinite = small.invert(matrix, lax.stop_gradient(size), reach)
        right = forcing[:n] - small.apply(equations, paths_of(jnp.zeros_like(forcing[:n])))
        z = lax.custom_linear_solve(
            partial(small.apply, matrix),
            right,
            partial(_refined, inverse),
            partial(_refined, inverse.swapaxes(0, 1)),
        )
        paths = paths_of(z)
        read = small.apply(readings, paths)

        # How the readings move with the forcing of each equation, and with each path.
        by_forcing = small.product(self._on_unknowns(readings, gains), inverse)
        by_path = readings - small.product(by_forcing, equations)
        signals = jnp.concatenate([power(z), power(forcing[n:])])[sources]
        given = jnp.concatenate([jnp.zeros_like(noise[:n]), noise[n:]])[sources]
        eps = float_info().eps
        spread = _ROUNDING * power(jnp.concatenate([equations, readings]))
        spread += power(self.deviation)[:, :, None]
        of_rows = small.apply(spread, power(paths))
        own = noise[:n] + of_rows[:n]
        own += power(right - small.apply(matrix, z)) / eps**2
        limit = small.apply(by_path, jnp.where(unbounded, paths, 0))
        variance = (
            small.apply(power(by_forcing), own)
            + small.apply(power(by_path), gain_variance * signals + power(gains) * given)
            + of_rows[n:]
            + power(limit) / eps**2
        )

        # An unknown is on a pole if its block's determinant is lost in the terms that make it up.
        singular = (power(inverse) * size.swapaxes(0, 1)).sum(1) > TOLERANCE**-2
        on_pole = (singular & (small.apply(power(inverse), own) > 0)).any(0)
        on_pole |= (infinite & (own > 0)).any((0, 1))
        on_pole |= ((limit * read.conj()).real > _GROWTH * power(read)).any(0)
        used = (equations != 0).any(0) | (readings != 0).any(0)
        on_pole |= (missing & used & (signals + given > 0)).any(0)
        on_pole &= jnp.isfinite(noise.sum(0) + power(equations).sum((0, 1)))
        return read, lax.stop_gradient(variance), on_pole[None]


def _refined(inverse: Array, operator: Any, b: Array) -> Array:
    x = small.apply(inverse, b)
    if len(b) <= 2:  # Cramer's rule is as accurate as the problem allows
        return x
    return lax.fori_loop(0, 2, lambda _, x: x + small.apply(inverse, b - operator(x)), x)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _marked(floor: float, lines: Array, forcing: Array, unknown: Array, parameters: Any) -> Array:
    return lines


@partial(_marked.defjvp, symbolic_zeros=True)
def _marked_jvp(floor: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Reverse mode cannot see which lines a tangent forces, only which ones the result reads.

    So nothing is marked unless a parameter moves away from exactly zero.
    """
    (lines, _, unknown, parameters), (slope, push, _, moves) = primals, tangents
    slope = jnp.zeros_like(lines) if isinstance(slope, SymbolicZero) else slope
    moving = [x for x, t in zip(parameters, moves, strict=True) if not isinstance(t, SymbolicZero)]
    if not moving or isinstance(push, SymbolicZero):
        return _marked(floor, *primals), slope
    unknown &= sum((x == 0).reshape(-1, x.shape[-1]).any(0) for x in moving) > 0

    def times_unknown(_: Any, x: Array) -> Array:
        faint = floor * jnp.abs(x).max(-2, keepdims=True) if floor else 0
        return jnp.where(unknown & ~(jnp.abs(x) <= faint), complex(jnp.nan, jnp.nan), 0j)

    # Unlike a product with NaN, this keeps a zero. As a solver, it counts as linear.
    push = jnp.broadcast_to(push, (len(lines), len(push), *lines.shape[1:]))
    marks = lax.custom_linear_solve(lambda x: x, push, times_unknown, symmetric=True)
    return _marked(floor, *primals), slope + marks.sum(1)
