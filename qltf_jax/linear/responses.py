"""A linear block with several ports, as a function of frequency, as measured, or as a model."""

import hashlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.rounding import ROUNDING, Rounded, float_info, power
from qltf_jax.core.tree import Node
from qltf_jax.linear.base import variable
from qltf_jax.linear.network import near_zero
from qltf_jax.planning import limits
from qltf_jax.planning.lattice import TOLERANCE

_STEP = 100.0  # between two frequencies near zero, which show how a response nears its limit


class Realisation(NamedTuple):
    """``x' = a x + b e`` and ``c x + d e`` for the block's inputs e."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray


class Block(Node):
    """A subclass gives its response at one frequency that is not negative."""

    dt: float | None

    def at(self, omega: Array, params: Mapping[str, Array]) -> Rounded:
        """The (rows, columns) response, with the error that its own arithmetic adds."""
        raise NotImplementedError

    def realisation(self) -> Realisation | None:
        """The block in time, if that is known."""
        return None

    def gap(self) -> str:
        """Why the response can fail to be finite; it follows the words "the line"."""
        return (
            "falls on a pole of linear; move the tones, or take a linear term of nonlinear into it"
        )

    def identity(self) -> str:
        """A digest of the numbers that define the block."""
        return digest(*(x for _, x in sorted(vars(self).items()) if isinstance(x, np.ndarray)))

    def response(self, omega: Array, params: Mapping[str, Array]) -> Rounded:
        """Shape (rows, columns, lines), at frequencies of either sign, as `Network` takes it."""
        size = jnp.abs(omega)
        if self.dt is not None:
            omega -= 2 * np.pi / self.dt * jnp.round(omega * self.dt / (2 * np.pi))
        still = jnp.abs(omega) <= TOLERANCE * size
        lines = jnp.where(still, near_zero(), jnp.where(omega < 0, -omega, omega))

        def each(lines: Array) -> Rounded:
            return jax.tree.map(
                partial(jnp.moveaxis, source=0, destination=-1), self._each(lines, params)
            )

        # The slope carries the rounding of the frequency, and of the steps taken on it.
        (value, variance), (slope, _) = jax.jvp(each, (lines,), (jnp.where(still, 0, size),))
        variance += 4 * jnp.nan_to_num(power(slope), posinf=0)
        value = jnp.where(omega < 0, value.conj(), value)
        limit = _at_zero(lax.stop_gradient(each(jnp.array([0, near_zero(), _STEP * near_zero()]))))
        # The limit moves with the parameters as the response near zero does.
        near = lax.stop_gradient(value)
        turn = jnp.where(jnp.isinf(limit.variance), limit.value / near, 1)
        limit = limit._replace(
            value=limit.value + ((value - near) * jnp.where(still, turn, 0)).real
        )
        return jax.tree.map(partial(jnp.where, still), limit, Rounded(value, variance))

    def _each(self, lines: Array, params: Mapping[str, Array]) -> Rounded:
        return jax.vmap(self.at, (0, None))(lines, params)


def _at_zero(found: Rounded) -> Rounded:
    """The real response at zero frequency, or its limit, from zero and two frequencies near it."""
    at, near, further = jnp.split(found.value, 3, -1)
    variance, near_variance = found.variance[..., :1], found.variance[..., 1:2]
    exponent = jnp.log(jnp.abs(near / further)) / np.log(_STEP)  # of 1 / (j omega)
    grows, exists = exponent > 1e-3, jnp.isfinite(at)
    limit = (near * jnp.exp(0.5j * np.pi * jnp.where(grows, exponent, 0))).real
    near_variance += power(near - further) / float_info().eps ** 2
    return Rounded(
        jnp.where(exists, at.real, limit) + 0j,
        jnp.where(exists, variance, jnp.where(grows, jnp.inf, near_variance)),
    )


def digest(*arrays: np.ndarray) -> str:
    """A SHA-256 of some arrays' shapes and values."""
    found = hashlib.sha256()
    for array in arrays:
        found.update(repr(array.shape).encode() + np.ascontiguousarray(array).tobytes())
    return found.hexdigest()


def _computed(value: Array) -> Rounded:
    return Rounded(value, ROUNDING * power(value))


class Function(Block):
    """``function(omega, params)``, written by the user."""

    function: Callable[[Array, Any], Any]

    def at(self, omega: Array, params: Mapping[str, Array]) -> Rounded:
        return _computed(jnp.asarray(self.function(omega, params), complex))

    def gap(self) -> str:
        return "lies where linear(omega, params) is not finite: on a pole, or outside its range"


class Measured(Block):
    """A cubic spline through measured values, and NaN outside their range."""

    knots: np.ndarray  # (points,)
    pieces: np.ndarray  # (4, points - 1, rows, columns), the highest power first

    def at(self, omega: Array, params: Mapping[str, Array]) -> Rounded:
        knots = jnp.asarray(self.knots)
        piece = jnp.clip(jnp.searchsorted(knots, omega, "right") - 1, 0, len(knots) - 2)
        value = jnp.polyval(jnp.asarray(self.pieces)[:, piece], omega - knots[piece])
        inside = (omega >= knots[0] * (1 - TOLERANCE)) & (omega <= knots[-1] * (1 + TOLERANCE))
        return _computed(jnp.where(inside, value, jnp.nan))

    def gap(self) -> str:
        return (
            f"lies outside the range of the measured frequency response, {self.knots[0]:.9g} to "
            f"{self.knots[-1]:.9g} rad/s; measure a wider range, lower the order or move the tones"
        )


class Model(Block):
    """A block with a state-space form, unless it has more zeros than poles."""

    a: np.ndarray | None
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray

    def realisation(self) -> Realisation | None:
        return None if self.a is None else Realisation(self.a, self.b, self.c, self.d)

    def at(self, omega: Array, params: Mapping[str, Array]) -> Rounded:
        from jax.scipy.linalg import lu_factor, lu_solve

        assert self.a is not None
        s = variable(omega, self.dt)
        matrix = s * np.eye(len(self.a)) - self.a
        factors = lu_factor(lax.stop_gradient(matrix))
        x = lax.custom_linear_solve(
            partial(jnp.matmul, matrix),
            self.b + 0j * s,
            lambda _, b: lu_solve(factors, b),
            lambda _, b: lu_solve(factors, b, 1),
        )
        left = lu_solve(factors, self.c.T + 0j, 1).T
        # What the residual does to the reading is known, so that is added, and not only counted.
        value = self.c @ x + self.d + lax.stop_gradient(left @ (self.b - matrix @ x))
        size = power(s) * np.eye(len(self.a)) + self.a**2
        return Rounded(value, 4 * ((power(left) @ size + self.c**2) @ power(x) + self.d**2))

    def _each(self, lines: Array, params: Mapping[str, Array]) -> Rounded:
        together = limits.MATRIX_WORKSPACE // max(len(self.b) ** 2, 1)
        if len(lines) <= together:
            return super()._each(lines, params)
        return lax.map(lambda omega: self.at(omega, params), lines, batch_size=max(together, 1))


class Ratios(Model):
    """A ratio of two polynomials in each entry, which is more exact than its state-space form."""

    top: np.ndarray  # (powers, rows, columns), the highest first
    bottom: np.ndarray

    def at(self, omega: Array, params: Mapping[str, Array]) -> Rounded:
        s = variable(omega, self.dt)
        top, bottom = (jnp.polyval(p, s) for p in (self.top, self.bottom))
        sizes = [jnp.polyval(p**2, power(s)) for p in (self.top, self.bottom)]
        value = top / bottom
        return Rounded(
            value, 4 * len(self.top) * (sizes[0] + power(value) * sizes[1]) / power(bottom)
        )
