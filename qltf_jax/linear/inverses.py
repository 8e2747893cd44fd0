"""Approximate inverses of s I - A for many shifts s at once; `resolvent` refines their results.

A has shape (n, n, batch), s (lines, batch), and right sides (n, columns, lines, batch). The
batch axis of A may have length 1. A zero pivot becomes tiny, so that 0 / 0 gives 0.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.rounding import float_info, power, scale
from qltf_jax.linear.base import real_times
from qltf_jax.planning.costs import FEW_STATES

Inverse = Callable[[Array], Array]  # from right sides to solutions


class Modes(NamedTuple):
    """``A = back @ poles @ forth`` with real vectors: a complex pair is its two parts."""

    forth: Array
    poles: Array
    back: Array

    def transposed(self) -> "Modes":
        return Modes(self.back.swapaxes(0, 1), self.poles.conj(), self.forth.swapaxes(0, 1))


def tiny_pivot() -> float:
    """What stands in for a pivot of zero; its square is a float too."""
    return max(1e-60, float(float_info().tiny) ** (1 / 3))


def _reciprocal(pivot: Array) -> Array:
    pivot = jnp.where(pivot == 0, tiny_pivot(), pivot)
    return scale(pivot.conj(), 1 / power(pivot))


def find_modes(matrix: Array) -> Modes:
    """The modes of one (n, n) matrix. Only a CPU computes them, and only it uses them."""

    def decompose(matrix: Array) -> Modes:
        poles, vectors = lax.linalg.eig(matrix, compute_left_eigenvectors=False)
        basis = jnp.where(poles.imag < 0, -vectors.imag, vectors.real)
        return Modes(jnp.linalg.inv(basis), poles, basis)

    matrix = lax.stop_gradient(jnp.where(jnp.isfinite(matrix), matrix, 0))
    return lax.platform_dependent(matrix, cpu=decompose, default=lambda m: Modes(m, m[0] + 0j, m))


def by_modes(modes: Modes, s: Array) -> Inverse:
    """Each complex pair is a 2 x 2 block, inverted in closed form.

    This is much the quickest way for many states, but its errors are relative to the largest of
    them, and near a defective matrix it fails altogether.
    """
    forth, poles, back = modes
    first, second = (_reciprocal(s - p[:, None, None]) for p in (poles, poles.conj()))
    same, crossed, back = first + second, -1j * (first - second), back / 2
    partner = np.arange(len(poles))[:, None] + jnp.sign(poles.imag).astype(int)

    def solve(b: Array) -> Array:
        z = real_times(forth, b)
        if partner.shape[1] == 1:
            other = z[partner[:, 0]]
        else:
            other = jnp.take_along_axis(z, partner[:, None, None], 0)
        return real_times(back, same * z + crossed * other)

    return solve


def by_pivoting(matrix: Array, reach: Array, s: Array) -> Inverse:
    """One elimination with row exchanges for each line, which serves all its right sides.

    A state in no feedback loop is a pole of its own. On it, the diagonal itself becomes tiny, so
    that the states downstream keep their response.
    """
    diagonal = np.eye(len(matrix), dtype=bool)[..., None, None]
    alone = (reach * reach.swapaxes(0, 1)).sum(0)[:, None] == 1
    shifted = jnp.where(diagonal, s, 0) - matrix[:, :, None]
    shifted = jnp.where(diagonal & alone & (shifted == 0), tiny_pivot(), shifted)
    if len(matrix) <= FEW_STATES:
        return partial(_multiply, invert_by_elimination(shifted))
    lu, _, order = lax.linalg.lu(shifted.transpose(2, 3, 0, 1))
    lu = jnp.where(diagonal[..., 0, 0] & (lu == 0), tiny_pivot(), lu)
    substitute = partial(lax.linalg.triangular_solve, lu, left_side=True)

    def solve(b: Array) -> Array:
        b = jnp.take_along_axis(b.transpose(2, 3, 0, 1), order[..., None], 2)
        return substitute(substitute(b, lower=True, unit_diagonal=True)).transpose(2, 3, 0, 1)

    return solve


def invert_by_elimination(m: Array) -> Array:
    """The inverse over the first two axes: Cramer's rule, or Gauss-Jordan with row exchanges.

    Measured on 2000 lines, LAPACK takes 7 times as long for 2 states and 2.5 times for 3. It draws
    level at 4.
    """
    n = len(m)
    if n == 1:
        return _reciprocal(m)
    if n == 2:
        (a, b), (c, d) = m
        return jnp.array([[d, -b], [-c, a]]) * _reciprocal(a * d - b * c)
    index = np.arange(n).reshape(n, 1, 1, 1)

    def with_pivot(k: Any, rows: Array) -> tuple[Array, Array, Array]:
        """Carried by the loop, the pivot is found once and not again for every element."""
        column = lax.dynamic_index_in_dim(rows, k, 1, keepdims=False)
        best = jnp.where(index[:, 0] < k, -1, power(column)).argmax(0)
        return rows, best, _reciprocal(lax.select_n(best, *column))

    def eliminate(k: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, best, reciprocal = state
        chosen = lax.select_n(jnp.broadcast_to(best, rows.shape[1:]), *rows) * reciprocal
        rows = jnp.where(index == best, rows[k], rows)
        return with_pivot(k + 1, jnp.where(index == k, chosen, rows - rows[:, k, None] * chosen))

    identity = jnp.broadcast_to(np.eye(n)[..., None, None], m.shape)
    start = with_pivot(0, jnp.concatenate([m, identity], 1))
    return lax.fori_loop(0, n, eliminate, start)[0][:, n:]


def _multiply(matrix: Array, b: Array) -> Array:
    first, *others = (matrix[:, i, None] * row for i, row in enumerate(b))
    return sum(others, first)
