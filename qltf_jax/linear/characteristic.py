"""The linear part of one equation: a polynomial in s or in 1 / z."""

from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.core.rounding import Rounded, power, scale, times
from qltf_jax.linear.base import LinearPart, Stability, term_response
from qltf_jax.linear.winding import phase_change
from qltf_jax.planning.lattice import TOLERANCE

_MOST_POLES = 40  # beyond this, counting the poles is quicker than finding them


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

    def solve(self, omega: Array, forcing: Rounded) -> tuple[list[Rounded], Array]:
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
        y = Rounded(y.value, y.variance + doubt * power(y.value))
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
        if not degree:
            return np.zeros((*values.shape[:-1], 0))
        polynomial = np.zeros((*values.shape[:-1], degree + 1))
        polynomial[..., places] = values
        companion = np.zeros((*values.shape[:-1], degree, degree)) + np.eye(degree, k=-1)
        leading = polynomial[..., :1]
        companion[..., 0, :] = -polynomial[..., 1:] / np.where(leading == 0, np.inf, leading)
        return np.linalg.eigvals(companion)

    def stability(self) -> Stability:
        if self.dt is None or self.output_terms[-1] <= _MOST_POLES:
            return super().stability()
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
    for margin in (1e-7 / lags[-1], 1e-7, 1e-3 / lags[-1]):
        a = c / c[0] * np.exp(-margin * lags)
        if np.abs(a[1:]).sum() < 1 or abs(a[-1]) > 1:  # by Rouche; by the product of all zeros
            return abs(a[-1]) > 1
        turned = phase_change(
            lambda t, a=a: sum(x * np.exp(1j * lag * t) for x, lag in zip(a, lags, strict=True)),
            np.linspace(0, np.pi, lags[-1] + 2),
            np.abs(a) @ lags.astype(float) ** 2,
            np.finfo(float).eps * np.abs(a) @ (2 + np.pi * lags),
        )
        if not np.isnan(turned):
            return round(turned / np.pi)
    return np.nan
