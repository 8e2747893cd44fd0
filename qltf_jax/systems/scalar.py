"""Systems that are one equation in y, u and their derivatives or lags."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.arrays import two_to
from qltf_jax.expansion.equilibrium import Root, find_root
from qltf_jax.expansion.evening import bits, evened, rescaled
from qltf_jax.expansion.form import Expansion, Faults, OperatingPoint
from qltf_jax.expansion.lifting import count_products, lift
from qltf_jax.linear.base import term_response
from qltf_jax.linear.characteristic import Characteristic
from qltf_jax.systems.base import BIAS, System
from qltf_jax.systems.dynamics import Dynamics
from qltf_jax.systems.equations import Equations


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
        steady, rest = self._at_level(), self._level()
        lifted = lift(self._of_vector, rest.value * steady, rest.uncertainty * steady)
        if (rate := self._rate(lifted.rows[0])) is not None:
            powers = np.array(self._output_terms + self._input_terms, np.int32)
            lifted = rescaled(lifted, jnp.pad(rate * powers, (0, len(lifted.factors.left))))
        lifted = evened(lifted, self._sizes(lifted.rows[0, : len(steady)]))

        # The output is term 0, which the equation itself need not contain.
        extra = int(self._output_terms[0] != 0)
        matrices = (*lifted[:3], lifted.row_deviation, lifted.factor_deviation)
        rows, to_factors, to_kinks, deviation, factor_deviation = (
            jnp.pad(m, ((0, 0), (extra, 0))) for m in matrices
        )
        terms = (0,) * extra + self._output_terms
        n = len(terms)
        linear = Characteristic(rows[0, :n], terms, self._input_terms, self.dt, deviation[0, :n])
        linear = linear._replace(rate=None if rate is None else two_to(rate))
        forcing, to_outputs = -rows[:, n:], jnp.eye(1, rows.shape[1])
        faults = Faults({_NO_EQUILIBRIUM: ~rest.found}) | lifted.faults
        faults[NO_LINEAR_PART] = (linear.coefficients == 0).all()
        model = Expansion(linear, forcing, to_outputs, to_factors, lifted.factors, to_kinks)
        model = model._replace(
            forcing_deviation=deviation[:, n:], factor_deviation=factor_deviation
        )
        return (
            model._replace(output_picks=(0,)),
            OperatingPoint(rest.value[0], self._state(rest.value), faults, len(to_kinks) > 0),
        )

    def _rate(self, slopes: Array) -> Array | None:
        """The `bits` of the frequency at which the lowest and highest derivative weigh alike."""
        if self.dt is not None or len(self._output_terms) < 2:
            return None
        terms, weights = jnp.array(self._output_terms), bits(slopes[: len(self._output_terms)])
        low, high = (weights > -jnp.inf).argmax(), -1 - (weights > -jnp.inf)[::-1].argmax()
        rate = (weights[low] - weights[high]) / (terms[high] - terms[low])
        return jnp.where(jnp.isfinite(rate), rate, 0).astype(jnp.int32)

    def _sizes(self, slopes: Array) -> Array:
        """The `bits` of each term, in the equation's own time, for an input of size 1."""
        count = len(self._output_terms)
        gain = bits(slopes[count:]).max(initial=-jnp.inf) - bits(slopes[:count]).max()
        return jnp.where((np.arange(len(slopes)) < count) & jnp.isfinite(gain), gain, 0) + 1

    def _equations(self) -> Equations:
        """The unknown is y. The terms are those of `_of_vector`, and then y itself."""
        level = self._level()

        def filters(omega: Array, z: Array, u: Array) -> Array:
            signals = ((z[0], self._output_terms), (u[0], self._input_terms), (z[0], (0,)))
            return jnp.stack(
                [x * term_response(term, omega, self.dt) for x, terms in signals for term in terms]
            )

        def states(omega: Array, z: Array, u: Array) -> Array:
            terms = [n + (self.dt is not None) for n in range(self._output_terms[-1])]
            return jnp.concatenate([z[:0], *(z * term_response(n, omega, self.dt) for n in terms)])

        start = jnp.where(level.found, level.value, 0.0 if self._guess() is None else self._guess())
        return Equations(
            1,
            start * np.append(self._at_level(), 1),
            filters,
            lambda terms: self._of_vector(terms[:-1]),
            lambda terms: terms[-1],
            Faults({_NO_EQUILIBRIUM: ~level.found}),
            (self._state(start), states),
        )

    def _with_unknowns(self) -> System:
        return self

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
