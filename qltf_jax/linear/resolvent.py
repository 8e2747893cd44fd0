"""The linear part of a state-space model, C (s I - A)^-1, with an error estimate per component.

It works in the model's own units, from `balancing`, and leaves the solves to `refinement`.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.rounding import ROUNDING, Rounded, float_info, power, scale, times
from qltf_jax.linear.balancing import Units, reach_of
from qltf_jax.linear.base import (
    Combination,
    LinearPart,
    Stability,
    in_chunks,
    judge_poles,
    phase_variance,
    real_times,
    variable,
)
from qltf_jax.linear.inverses import find_modes
from qltf_jax.linear.poles import matrix_poles
from qltf_jax.linear.refinement import SUM, Lines, Matrices, Solution, solve_lines
from qltf_jax.planning.costs import FEW_STATES, MANY_STATES, solve_chunks


class Resolvent(LinearPart):
    """``s x = A x + forcing``, with s = j omega or exp(j omega dt).

    What `solve` returns as states are the readings C x. An error that neighbouring states share
    cancels in their difference, which the variances of the states alone could not tell.

    Parameters
    ----------
    own : Units
    deviation : (n + readings, n), optional
        Of the errors in A and then in C, in eps.
    outputs
        How many of the first readings are outputs. These must be right however small they are,
        and so must the others if they are few.
    """

    _children = ("matrices", "rate", "row_units")
    input_terms = (0,)
    matrices: Matrices
    rate: Array  # the unit of s
    row_units: Array  # the factor that takes each row of the forcing into the own units

    def __init__(
        self,
        matrix: Array,
        readings: Array,
        dt: float | None,
        own: Units,
        deviation: Array | None = None,
        outputs: int = 0,
    ) -> None:
        n, (units, rate) = len(matrix), own
        rows = jnp.append(units * rate, jnp.ones(len(readings)))[:, None]
        both = jnp.concatenate([matrix, readings]) * units / rows
        deviation = jnp.zeros(both.shape) if deviation is None else deviation * units / rows
        variance = SUM * power(both) + power(deviation)
        matrices = Matrices(
            both[:n],
            variance[:n],
            both[n:],
            variance[n:],
            reach_of((matrix != 0) | (deviation[:n] > 0)),
            (readings[: outputs if len(readings) > n // 2 else None] != 0).any(0),
            find_modes(both[:n]) if n > MANY_STATES else None,
        )
        self._set(matrices=matrices, rate=rate, row_units=1 / units / rate, dt=dt)

    def respond(self, omega: Array, forcing: Combination) -> tuple[list[Rounded], Array]:
        """One product can force many rows, as through an inverse mass matrix. Its error then moves
        them together, which harms far less than as many errors of their own would."""
        forcing = forcing.scaled(self.row_units)
        if len(self.row_units) <= FEW_STATES:
            value, variance = forcing.total()
            return self._solve(omega, value, variance + SUM * power(value), None)
        matrix, deviation, signals = forcing
        variance = SUM * power(matrix) + (0 if deviation is None else power(deviation))
        # Where each signal forces a row or two, as a spring does, ties are not worth their cost.
        loose = ((matrix != 0).sum(0) <= 2).all()
        variance = jnp.where(loose, power(matrix) + variance / ROUNDING, variance)
        ties, unit = jnp.where(loose, 0, matrix), float(float_info().eps) ** 2
        # A signal that has cancelled to zero still forces the states with its error.
        sizes = (jnp.where(loose, x.variance, power(x.value) + unit * x.variance) for x in signals)
        b, shape = real_times(matrix, *(x.value for x in signals)), omega.shape
        shape = jnp.broadcast_shapes(shape, *(x.variance.shape[1:] for x in signals))
        tied = jnp.concatenate(
            [jnp.broadcast_to(x.variance, (len(x.value), *shape)) for x in signals]
        )
        return self._replace(matrices=self.matrices._replace(ties=ties))._solve(
            omega, b, real_times(variance, *sizes), tied[:, None]
        )

    def solve(self, omega: Array, forcing: Rounded) -> tuple[list[Rounded], Array]:
        forcing = times(forcing, jnp.expand_dims(self.row_units, range(1, forcing.value.ndim - 1)))
        return self._solve(omega, forcing.value, forcing.noise, None)

    def _solve(
        self, omega: Array, b: Array, variance: Array, tied: Array | None
    ) -> tuple[list[Rounded], Array]:
        s = scale(variable(omega, self.dt), 1 / self.rate)
        of_s = power(s) * (1 + phase_variance(1, omega, self.dt))
        shape = jnp.broadcast_shapes(s.shape, b.shape[1:])

        def flat(x: Array) -> Array:
            front = x.shape[: x.ndim - len(shape)]
            return jnp.broadcast_to(x, front + shape).reshape(*front, -1, shape[-1])

        lines = jax.tree.map(flat, Lines(s, of_s, b[:, None], variance[:, None], tied))
        x, variance, on_pole = _solution(self.matrices, lines)
        read = real_times(self.matrices.readings, x), variance
        return [Rounded(*(x.reshape(len(x), *shape) for x in read))], on_pole.reshape(shape)

    def poles(self) -> np.ndarray:
        # Without the couplings between them, equal stages of a cascade keep their poles sharp.
        reach = self.matrices.reach
        loops = np.where(reach * np.swapaxes(reach, -1, -2), self.matrices.matrix, 0)
        return matrix_poles(loops, self.dt) * np.asarray(self.rate)[..., None]

    def stability(self) -> Stability:
        return judge_poles(self.poles(), self.dt, sharp=True)


@jax.custom_jvp
@jax.jit  # the n-fold sum solves many times with the same shapes
def _solution(matrices: Matrices, lines: Lines) -> Solution:
    """A CPU takes as many lines at a time as its cache holds, an accelerator as its memory does."""
    n, most = len(matrices.matrix), len(lines.s)
    on_cpu, elsewhere = (min(most, solve_chunks(n, lines.s.size, x)) for x in (False, True))

    def solve(matrices: Matrices, count: int, lines: Lines) -> Solution:
        return in_chunks(partial(solve_lines, matrices), count, lines, "constant")

    if on_cpu == elsewhere and matrices.modes is None:
        return solve(matrices, on_cpu, lines)
    return lax.platform_dependent(
        lines,
        cpu=partial(solve, matrices, on_cpu),
        default=partial(solve, matrices._replace(modes=None), elsewhere),
    )


@_solution.defjvp
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    """(s - A) dx = db - (ds - dA) x. The error estimate has no derivative."""
    (matrices, lines), (d_matrices, d_lines) = primals, tangents
    solution = _solution(matrices, lines)

    def solve(matrices: Matrices, _: Any, b: Array) -> Array:
        return _solution(matrices, lines._replace(b=b, variance=power(b), tied=None)).x

    slope = lax.custom_linear_solve(
        lambda x: lines.s * x - real_times(matrices.matrix, x),
        d_lines.b - d_lines.s * solution.x + real_times(d_matrices.matrix, solution.x),
        partial(solve, matrices),
        partial(solve, matrices.transposed()),
    )
    flags: Any = np.zeros(solution.on_pole.shape, jax.dtypes.float0)
    return solution, Solution(slope, jnp.zeros_like(solution.variance), flags)
