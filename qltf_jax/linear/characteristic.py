"""The linear part of one equation: a polynomial in s or in 1 / z."""

from functools import lru_cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.core.rounding import Rounded, float_info, power, scale, times
from qltf_jax.linear.base import (
    Combination,
    LinearPart,
    Stability,
    inexact_times,
    judge_poles,
    phase_variance,
    power_of_two,
    term_response,
)
from qltf_jax.linear.poles import matrix_poles
from qltf_jax.linear.winding import phase_change
from qltf_jax.planning import limits
from qltf_jax.planning.lattice import TOLERANCE

_EPS = np.finfo(np.float64).eps  # verdicts are worked out in NumPy, whatever JAX's mode


class Characteristic(LinearPart):
    """``sum of coefficients[i] * (term i of y) = forcing``, for each row of the forcing.

    The states are the terms of y, one block of rows per term.
    """

    _children = ("coefficients", "deviation", "unit", "rate")
    coefficients: Array
    deviation: Array | None  # of the coefficients' errors, in eps
    unit: Array  # the factor that brings the lowest term near 1, so that squares fit
    rate: Array | None  # the unit of s in the terms of y and of u; None for 1
    output_terms: tuple[int, ...]

    def __init__(
        self,
        coefficients: Any,
        output_terms: tuple[int, ...],
        input_terms: tuple[int, ...],
        dt: float | None,
        deviation: Array | None = None,
    ) -> None:
        self._set(coefficients=coefficients, deviation=deviation, output_terms=output_terms)
        lowest = coefficients[..., -1]
        for i in reversed(range(len(output_terms) - 1)):
            lowest = jnp.where(coefficients[..., i] == 0, lowest, coefficients[..., i])
        self._set(input_terms=input_terms, dt=dt, unit=1 / power_of_two(lowest), rate=None)

    def _in_own_time(self, omega: Array) -> Array:
        return omega if self.rate is None else omega * (1 / self.rate)

    def input_factors(self, omega: Array) -> list[Array]:
        return super().input_factors(self._in_own_time(omega))

    def respond(self, omega: Array, forcing: Combination) -> tuple[list[Rounded], Array]:
        return self._divide(omega, forcing.scaled(self.unit[None]).total())

    def solve(self, omega: Array, forcing: Rounded) -> tuple[list[Rounded], Array]:
        return self._divide(omega, times(forcing, self.unit))

    def _divide(self, omega: Array, forcing: Rounded) -> tuple[list[Rounded], Array]:
        """`solve` for a forcing that has been multiplied by `unit`."""
        omega = self._in_own_time(omega)
        responses = [term_response(term, omega, self.dt) for term in self.output_terms]
        phases = [phase_variance(term, omega, self.dt) for term in self.output_terms]
        terms = [scale(r, c * self.unit) for r, c in zip(responses, self.coefficients, strict=True)]
        total, size = sum(terms[1:], terms[0]), sum(map(power, terms))
        square = total.real**2 + total.imag**2
        pole = (square <= TOLERANCE**2 * size) & (size < jnp.inf)
        # Where nothing forces a pole, the response is zero whatever stands in for 1 / 0.
        inverse = scale(total.conj(), 1 / jnp.where(pole, 1, square))
        inverse = jnp.where(pole, float(float_info().max) ** (1 / 3), inverse)
        # The terms of `total` cancel. Each is off by its rounding, its phase and its coefficient.
        variance = size + sum(phase * power(x) for phase, x in zip(phases, terms, strict=True))
        if self.deviation is not None:
            deviations = self.deviation * self.unit
            variance += sum(power(scale(r, d)) for r, d in zip(responses, deviations, strict=True))
        relative = jnp.where(pole, 0, variance * power(inverse))
        y = inexact_times(forcing, inverse, relative)
        states = [
            inexact_times(y, response, phase) if term else y
            for term, response, phase in zip(self.output_terms, responses, phases, strict=True)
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
        if not degree:
            return np.zeros((*values.shape[:-1], 0))
        polynomial = np.zeros((*values.shape[:-1], degree + 1))
        polynomial[..., places] = values
        companion = np.zeros((*values.shape[:-1], degree, degree)) + np.eye(degree, k=-1)
        leading = polynomial[..., :1]
        companion[..., 0, :] = -polynomial[..., 1:] / np.where(leading == 0, np.inf, leading)
        rate = 1 if self.rate is None else np.asarray(self.rate)[..., None]
        return matrix_poles(companion, self.dt) * rate

    def stability(self) -> Stability:
        if self.dt is None or self.output_terms[-1] <= limits.MOST_POLES:
            return judge_poles(self.poles(), self.dt, sharp=True)
        values = np.asarray(self.coefficients, float)
        rows = values.reshape(-1, values.shape[-1]).tolist()
        counts = np.reshape(
            [_growing(self.output_terms, tuple(r)) for r in rows], values.shape[:-1]
        )
        reason = "some poles lie too close to the unit circle to be counted"
        return Stability(counts > 0, np.isnan(counts), np.full(counts.shape, np.nan), reason)


@lru_cache(maxsize=1024)
def _growing(terms: tuple[int, ...], coefficients: tuple[float, ...]) -> float:
    """Above zero if ``sum of coefficients * z^-terms`` has zeros outside the unit circle."""
    c = np.array(coefficients)
    lags, c = np.array(terms)[c != 0], c[c != 0]
    if len(c) < 2 or not np.isfinite(c).all():
        return 0
    lags = (lags - lags[0]) // np.gcd.reduce(lags - lags[0])
    # Poles on the circle do not grow, so the path runs just outside it. A multiple one needs more
    # room than a simple one to stand clear of the rounding.
    for margin in np.array([1e-7, 1e-5, 1e-3]) / lags[-1]:
        a = c / c[0] * np.exp(-margin * lags)
        if np.abs(a[1:]).sum() < 1 or abs(a[-1]) > 1:  # by Rouche; by the product of all zeros
            return abs(a[-1]) > 1
        turned = phase_change(
            partial(_on_circle, a, lags),
            np.linspace(0, np.pi, lags[-1] + 2),
            np.abs(a) @ lags.astype(float) ** 2,
            rounding=2 * _EPS * np.abs(a).sum(),
            drift=_EPS * np.abs(a) @ lags,
        )
        if not np.isnan(turned):
            return round(turned / np.pi)
    return np.nan


def _on_circle(coefficients: np.ndarray, lags: np.ndarray, angle: np.ndarray) -> np.ndarray:
    terms = (c * np.exp(1j * lag * angle) for c, lag in zip(coefficients, lags, strict=True))
    return sum(terms, np.zeros(angle.shape))
