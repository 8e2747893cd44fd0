"""The linear part of one equation: a polynomial in s or in 1 / z."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.core.rounding import Rounded, power, scale, times
from qltf_jax.linear.base import LinearPart, term_response
from qltf_jax.planning.lattice import TOLERANCE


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
        if not 0 < degree <= _MOST_POLES:
            return np.zeros((*values.shape[:-1], 0))
        polynomial = np.zeros((*values.shape[:-1], degree + 1))
        polynomial[..., places] = values
        companion = np.zeros((*values.shape[:-1], degree, degree)) + np.eye(degree, k=-1)
        leading = polynomial[..., :1]
        companion[..., 0, :] = -polynomial[..., 1:] / np.where(leading == 0, np.inf, leading)
        return np.linalg.eigvals(companion)


_MOST_POLES = 2000  # beyond this the eigenvalues would take far longer than the analysis
