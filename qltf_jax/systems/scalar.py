"""Systems that are one equation in y, u and their derivatives or lags."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.frequencies.lattice import TOLERANCE
from qltf_jax.signals import Signal, power, scale, times
from qltf_jax.systems.base import BIAS, System
from qltf_jax.systems.equilibrium import Root, find_root
from qltf_jax.systems.expansion import (
    Dynamics,
    Expansion,
    Faults,
    LinearPart,
    OperatingPoint,
    term_response,
)
from qltf_jax.systems.lifting import count_products, lift


class Characteristic(LinearPart):
    """``sum of coefficients[i] * (term i of y) = forcing``, for each row of the forcing.

    The states are the terms of y, one block of rows per term.
    """

    _children = ("coefficients",)
    coefficients: Array
    output_terms: tuple[int, ...]

    def __init__(
        self,
        coefficients: Any,
        output_terms: tuple[int, ...],
        input_terms: tuple[int, ...],
        dt: float | None,
    ) -> None:
        self._set(coefficients=coefficients, output_terms=output_terms)
        self._set(input_terms=input_terms, dt=dt)

    def solve(self, omega: Array, forcing: Signal) -> tuple[list[Signal], Array]:
        responses = [term_response(term, omega, self.dt) for term in self.output_terms]
        terms = [scale(r, c) for r, c in zip(responses, self.coefficients, strict=True)]
        total, size = sum(terms[1:], terms[0]), sum(map(power, terms))
        square = total.real**2 + total.imag**2
        pole = square <= TOLERANCE**2 * size
        # Where nothing forces a pole, the response is zero whatever stands in for 1 / 0.
        inverse = scale(total.conj(), 1 / jnp.where(pole, 1, square))
        inverse = jnp.where(pole, jnp.finfo(float).max ** (1 / 3), inverse)
        y = times(forcing, inverse)
        doubt = jnp.where(pole, 0, size * power(inverse))  # the terms of `total` cancel
        y = Signal(y.value, y.variance + doubt * power(y.value))
        states = [
            times(y, r) if t else y for t, r in zip(self.output_terms, responses, strict=True)
        ]
        return states, pole & (forcing.variance > 0).any(0)

    def poles(self) -> np.ndarray:
        terms, values = np.array(self.output_terms), np.asarray(self.coefficients)
        present = values.reshape(-1, len(terms)).any(0)
        terms, values = terms[present], values[..., present]
        places = (
            terms.max(initial=0) - terms if self.dt is None else terms - terms.min(initial=10**9)
        )
        degree = int(places.max(initial=0))
        if not 0 < degree <= _MOST_POLES:
            return np.zeros((*values.shape[:-1], 0))
        polynomial = np.zeros((*values.shape[:-1], degree + 1))
        polynomial[..., places] = values
        companion = np.zeros((*values.shape[:-1], degree, degree)) + np.eye(degree, k=-1)
        leading = polynomial[..., :1]
        companion[..., 0, :] = -polynomial[..., 1:] / np.where(leading == 0, np.inf, leading)
        return np.linalg.eigvals(companion)


_MOST_POLES = 2000  # beyond this the eigenvalues would take far longer than the analysis


class ScalarSystem(System):
    """A subclass gives the terms that occur, and `_residual`."""

    _output_terms: tuple[int, ...]
    _input_terms: tuple[int, ...]

    def _residual(self, y: Mapping[int, Any], u: Mapping[int, Any]) -> Array:
        """Left side minus right side, given a value for each term of y and of u."""
        raise NotImplementedError

    def _guess(self) -> Any:
        """Where to look for the equilibrium; None if it is known to be zero."""
        return None

    def _steady(self, terms: tuple[int, ...]) -> np.ndarray:
        """The terms of a signal that stays at 1."""
        return np.array([self.dt is not None or term == 0 for term in terms], float)

    def _of_vector(self, values: Array) -> Array:
        """The residual, shape (1,), of the terms of y followed by those of u less the bias."""
        count = len(self._output_terms)
        u = values[count:]
        if BIAS in self._params:
            u += self._params[BIAS] * self._steady(self._input_terms)
        y_terms = dict(zip(self._output_terms, values[:count], strict=True))
        return self._residual(y_terms, dict(zip(self._input_terms, u, strict=True)))[None]

    def _at_level(self) -> np.ndarray:
        """The variables of `_of_vector` where y stays at 1, and u at its bias."""
        return np.r_[self._steady(self._output_terms), np.zeros(len(self._input_terms))]

    def _level(self) -> Root:
        """The constant y that solves the equation."""
        if (guess := self._guess()) is None:
            return Root(jnp.zeros(1), jnp.zeros(1), jnp.array(True))
        return find_root(lambda y: self._of_vector(y * self._at_level()), jnp.reshape(guess, 1))

    def _state(self, level: Array) -> Array:
        return level * self._steady(tuple(range(self._output_terms[-1])))

    def _equilibrium(self) -> Root:
        level = self._level()
        return Root(self._state(level.value), self._state(level.uncertainty), level.found)

    def _expand(self) -> tuple[Expansion, OperatingPoint]:
        count, steady, rest = len(self._output_terms), self._at_level(), self._level()
        bias = 64 * jnp.finfo(float).eps * jnp.abs(self._params.get(BIAS, 0.0))
        doubt = (
            rest.uncertainty * steady
            + bias * np.r_[np.zeros(count), self._steady(self._input_terms)]
        )
        lifted = lift(self._of_vector, rest.value * steady, doubt)

        # The output is term 0, which the equation itself need not contain.
        extra = int(self._output_terms[0] != 0)
        rows, to_factors, to_kinks = (jnp.pad(m, ((0, 0), (extra, 0))) for m in lifted[:3])
        terms = (0,) * extra + self._output_terms
        linear = Characteristic(rows[0, : len(terms)], terms, self._input_terms, self.dt)
        forcing, to_outputs = -rows[:, len(terms) :], jnp.eye(1, rows.shape[1])
        faults = Faults({_NO_EQUILIBRIUM: ~rest.found}) | lifted.faults
        faults[NO_LINEAR_PART] = (linear.coefficients == 0).all()
        model = Expansion(linear, forcing, to_outputs, to_factors, lifted.factors, to_kinks)
        return (
            model._replace(output_picks=(0,)),
            OperatingPoint(rest.value[0], self._state(rest.value), faults, len(to_kinks) > 0),
        )

    def _dynamics(self) -> Dynamics:
        """The state is (y, y', ...) below the highest derivative, or (y[k-1], y[k-2], ...)."""
        discrete, bias = self.dt is not None, self._params.get(BIAS, 0.0)

        def known_terms(x: Array, newest: Array) -> Array:
            return jnp.concatenate([newest, x] if discrete else [x, newest])

        def complete(x: Array, u: Array) -> Array:
            u = u + bias * self._steady(self._input_terms)
            inputs = dict(zip(self._input_terms, u, strict=True))
            # The unknown stays apart from the state, so that it shows where it enters linearly.
            y = {n: x[n - discrete] for n in self._output_terms if 0 <= n - discrete < len(x)}

            def residual(newest: Array) -> Array:
                return self._residual(y | {0 if discrete else len(x): newest[0]}, inputs)[None]

            if count_products(residual, jnp.zeros(1)) == 0:
                value, slope = jax.jvp(residual, (jnp.zeros(1),), (jnp.ones(1),))
                return known_terms(x, -value / slope)
            guess = x[:1] if discrete and len(x) else jnp.zeros(1)
            if not len(x) and self._guess() is not None:
                guess += self._guess()
            root = find_root(residual, lax.stop_gradient(guess))
            return known_terms(x, jnp.where(root.found, root.value, jnp.nan))

        return Dynamics(
            lambda x, u: complete(x, u)[:-1] if discrete else complete(x, u)[1:],
            lambda x, u: x[0] if len(x) and not discrete else complete(x, u)[0],
            self._input_terms,
        )


_NO_EQUILIBRIUM = (
    "no equilibrium was found: with the input at its bias, no constant output solves the "
    "equation near the guess. Give a better guess as y0=, or check the constant terms"
)
NO_LINEAR_PART = (
    "the equation has no linear part in its output at the operating point, so no Volterra series "
    "exists there; add a linear term, or a bias u0"
)
