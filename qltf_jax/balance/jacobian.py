"""Linear solves with the balance's Jacobian, bordered by one more unknown and one more equation.

Small problems are factorised. Large ones never form the matrix: GMRES multiplies through FFTs, and
is preconditioned by the linear system that has the mean slopes, which keeps the lines apart.
Vectors are flat and real: each unknown's `Basis.to_real`, and then the border's number.
"""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Complex, Float

from qltf_jax.core.compiling import one_by_one
from qltf_jax.simulation.orbit.basis import Basis

LARGEST_DENSE = 1100  # unknowns up to which factorising is the default
_RESTART, _MOST_RESTARTS = 30, 12

Vector = Float[Array, " size"]


def contract(matrix: Array, vector: Array) -> Array:
    """(rows, columns, n) times (columns, n), for each of the n."""
    if len(vector) > 8:
        return (matrix * vector).sum(1)
    # XLA fuses a sum that is written out, and runs it several times faster.
    return reduce(add, (matrix[:, i] * vector[i] for i in range(len(vector))))


class Jacobian(NamedTuple):
    """The derivative of a `Residual` in its unknowns."""

    basis: Basis
    gains: Complex[Array, "terms unknowns lines"]
    slopes: Float[Array, "unknowns terms samples"]
    size: Float[Array, " unknowns"]  # of each equation's terms, in its own unit

    def times(self, z: Array) -> Array:
        terms = self.basis.to_samples(contract(self.gains, z))
        return self.basis.from_samples(contract(self.slopes, terms))

    def row_scale(self) -> Float[Array, " unknowns"]:
        return jnp.where(self.size > 0, self.size, 1)

    def blocks(self) -> Complex[Array, "unknowns unknowns lines"]:
        """The Jacobian of each line by itself."""
        return jnp.tensordot(self.slopes.mean(-1).astype(complex), self.gains, 1)

    def preconditioner(self) -> Callable[[Array], Array]:
        """Solves with `blocks`, on lines. An unknown that no equation holds gets a unit slope."""
        rows = self.row_scale()[:, None]
        blocks = self.blocks() / rows[:, None]
        blocks += jnp.eye(len(rows))[..., None] * (blocks == 0).all(0)
        if len(rows) == 1:
            inverse = 1 / blocks
        else:
            inverse = jnp.linalg.inv(blocks.transpose(2, 0, 1)).transpose(1, 2, 0)
        return lambda lines: contract(inverse, lines / rows)

    def matrix(self) -> Float[Array, "size size"]:
        """Line l reaches line k through the slopes' harmonics k - l and, mirrored, k + l."""
        basis, count = self.basis, len(self.size)
        harmonics = jnp.fft.fft(self.slopes * (1 / basis.samples))
        keys, gains = jnp.asarray(basis.keys, jnp.int32), self.gains * (basis.sides / 2)

        def coupling(offsets: Array, gains: Array) -> Array:
            """Shape (equations, unknowns, l, k)."""
            table = harmonics.at[..., offsets % basis.samples].get(mode="promise_in_bounds")
            if count > 2:
                return jnp.einsum("itlk,tjl->ijlk", table, gains)
            return reduce(
                add, (table[:, t, None] * gain[..., None] for t, gain in enumerate(gains))
            )

        direct = coupling(keys - keys[:, None], gains)
        mirrored = coupling(keys + keys[:, None], gains.conj())
        imaginary = 1j * (direct - mirrored)[:, :, 1 : 1 + basis.size - basis.lines]
        columns = basis.to_real(jnp.concatenate([direct + mirrored, imaginary], 2))
        return columns.transpose(0, 3, 1, 2).reshape(count * basis.size, -1)

    def flat(self, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """A function of lines, as one of flat vectors without a border."""
        basis, count = self.basis, len(self.size)
        return lambda x: basis.to_real(function(basis.to_lines(x.reshape(count, -1)))).ravel()


def generic(size: int) -> Float[np.ndarray, " size"]:
    """A fixed unit vector that shares no symmetry with any problem."""
    return np.random.default_rng(0).choice([-1.0, 1.0], size) / np.sqrt(size)


def _substitute(lu: Array, x: Array) -> Array:
    x = lax.linalg.triangular_solve(lu, x, left_side=True, lower=True, unit_diagonal=True)
    return lax.linalg.triangular_solve(lu, x, left_side=True)


class Bordered:
    """Solves ``[[jacobian, column], [border]] x = b``. By default the border stands apart."""

    def __init__(
        self,
        jacobian: Jacobian,
        dense: bool,
        column: Array | None = None,
        border: Vector | None = None,
        accuracy: float = 1e-3,
    ) -> None:
        self.jacobian, self.dense, self.accuracy = jacobian, dense, accuracy
        self.rows = jnp.append(jnp.repeat(jacobian.row_scale(), jacobian.basis.size), 1)
        count = len(self.rows) - 1
        self.column = jnp.zeros(count) if column is None else column
        self.border = jnp.eye(1, count + 1, count)[0] if border is None else border
        if dense:
            matrix = jnp.concatenate([jacobian.matrix(), self.column[:, None]], 1)
            matrix = matrix / self.rows[:-1, None]
            # What no equation holds, such as an integrator's mean, stays where it is.
            matrix += jnp.eye(count, count + 1) * (jnp.abs(matrix).max(0) == 0)
            self.factors = one_by_one(lax.linalg.lu)(jnp.concatenate([matrix, self.border[None]]))
        else:
            self.precondition = jacobian.flat(jacobian.preconditioner())

    def orientation(self) -> Float[Array, ""]:
        """The determinant's sign; 0 without a matrix."""
        if not self.dense:
            return jnp.zeros(())
        lu, pivots, _ = self.factors
        changes = (jnp.diagonal(lu) < 0) != (pivots != jnp.arange(len(lu)))
        return 1.0 - 2 * (changes.sum() % 2)

    def solve(self, b: Float[Array, "count size"], transposed: bool = False) -> Array:
        """One solution for each row of `b`. It is NaN where GMRES fails."""
        if not self.dense:
            return lax.map(lambda one: self._iterate(one, transposed), b)
        lu, pivots, order = self.factors
        if transposed:
            return jax.scipy.linalg.lu_solve((lu, pivots), b.T, 1).T / self.rows
        return one_by_one(_substitute)(lu, (b / self.rows).T[order]).T

    def solve_and_reach(self, b: Float[Array, "count size"]) -> tuple[Array, Vector]:
        """`solve`, and how far the unknowns move if each term changes by its own size.

        Times the unit round-off, that is the noise of a solution.
        """
        size = self.jacobian.basis.size
        probe = (self.jacobian.size[:, None] * generic(len(self.column)).reshape(-1, size)).ravel()
        if not self.dense:
            return self.solve(b), jnp.append(self.precondition(probe), 0)
        solutions = self.solve(jnp.concatenate([b, jnp.append(probe, 0)[None]]))
        return solutions[:-1], solutions[-1]

    def _iterate(self, b: Vector, transposed: bool) -> Vector:
        """Preconditioned from the right, with the border's row and column scaled to length 1."""
        times, rows = self.jacobian.flat(self.jacobian.times), self.rows[:-1]
        unit = 1 / (jnp.linalg.norm(self.column / rows) + jnp.abs(self.border[-1]))

        def adjoint(function: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
            return lambda y: jax.linear_transpose(function, y)(y)[0]

        def unknowns(y: Vector) -> Vector:
            return jnp.append(self.precondition(y[:-1] * rows), y[-1] * unit)

        scale = jnp.append(rows, jnp.linalg.norm(adjoint(unknowns)(self.border)))

        def operator(y: Vector) -> Vector:
            x = unknowns(y)
            return jnp.append(times(x[:-1]) + self.column * x[-1], self.border @ x) / scale

        apply = adjoint(operator) if transposed else operator
        right = adjoint(unknowns)(b) if transposed else b / scale
        size = jnp.linalg.norm(right)
        right /= jnp.where(size > 0, size, 1)
        y = gmres(
            apply,
            right,
            tol=self.accuracy,
            restart=_RESTART,
            maxiter=_MOST_RESTARTS,
            solve_method="incremental",
        )[0]
        y = jnp.where(jnp.linalg.norm(apply(y) - right) <= 50 * self.accuracy, y * size, jnp.nan)
        y = jnp.where(size == 0, 0, y)
        return y / scale if transposed else unknowns(y)
