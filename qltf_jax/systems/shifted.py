"""Approximate inverses of s I - A for many shifts s at once; `resolvent` refines their results.

A has shape (n, n, batch), s (lines, batch), and right sides (n, columns, lines, batch). The
batch axis of A may have length 1. A zero pivot becomes tiny, so that 0 / 0 gives 0.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.signals import power, scale

# Right sides, and whether to solve with the transpose -> solutions
Inverse = Callable[[Array, bool], Array]

FEW_STATES = 6  # up to here, elementwise elimination beats a Schur form
_BLOCK = 10  # rows of the triangle that are substituted between two matrix products
_TINY_PIVOT = 1e-30


class Schur(NamedTuple):
    """``A = back @ triangle @ forth``, where `forth` is the inverse of `back`."""

    forth: Array
    triangle: Array
    back: Array


def _reciprocal(pivot: Array) -> Array:
    pivot = jnp.where(pivot == 0, _TINY_PIVOT, pivot)
    return scale(pivot.conj(), 1 / power(pivot))


def _balance(matrix: Array) -> Array:
    """Units for the states, powers of two, in which each row is as large as its column."""

    def improve(_: int, units: Array) -> Array:
        squares = (matrix * units / units[:, None]) ** 2
        rows, columns = squares.sum(1), squares.sum(0)
        return units * jnp.where((rows > 0) & (columns > 0), rows / columns, 1) ** (1 / 8)

    units = lax.fori_loop(0, 40, improve, jnp.ones(len(matrix)))
    return jnp.ldexp(1.0, jnp.frexp(units * np.sqrt(2))[1])


def _schur(matrix: Array) -> Schur:
    """The real Schur form is several times quicker; rotations then split its 2 x 2 blocks."""
    units = _balance(matrix)
    blocks, basis = lax.linalg.schur(matrix * units / units[:, None])[:2]
    below, above, diagonal = (jnp.diag(blocks, k) for k in (-1, 1, 0))
    half = (diagonal[:-1] - diagonal[1:]) / 2
    top = half + jnp.sqrt(half**2 + above * below + 0j)  # (top, below) is an eigenvector
    length = jnp.sqrt(power(top) + below**2)
    cosine, sine = jnp.where(below == 0, 1, top / length), jnp.where(below == 0, 0, below / length)
    rotation = jnp.diag(jnp.r_[cosine, 1] * jnp.r_[1, cosine.conj()])
    rotation += jnp.diag(sine, -1) - jnp.diag(sine, 1)
    basis = basis @ rotation
    triangle = jnp.triu(rotation.conj().T @ blocks @ rotation)
    return Schur(basis.conj().T / units, triangle, basis * units[:, None])


def prepare(matrix: Array) -> Schur | None:
    """What `inverse` needs of one (n, n) matrix for all shifts. Only a CPU has a Schur form."""
    if len(matrix) <= FEW_STATES:
        return None
    matrix = lax.stop_gradient(jnp.where(jnp.isfinite(matrix), matrix, 0))
    unused = Schur(*[jnp.zeros(matrix.shape, complex)] * 3)
    return lax.platform_dependent(matrix, cpu=_schur, default=lambda _: unused)


def _substitute(triangle: Array, s: Array, b: Array) -> Array:
    """Solve (s I - triangle) x = b, shape (n, columns, lines), from the last block upward."""
    n, count = len(b), -(-len(b) // _BLOCK)
    size = -(-n // count)
    extra = count * size - n
    pivots = jnp.pad(_reciprocal(s - jnp.diag(triangle)[:, None]), ((0, extra), (0, 0)))[:, None]
    upper = jnp.pad(jnp.triu(triangle, 1), (0, extra))

    def block(step: int, x: Array) -> Array:
        start = (count - 1 - step) * size
        rows, own, pivot = (lax.dynamic_slice_in_dim(a, start, size) for a in (upper, x, pivots))
        inner = lax.dynamic_slice_in_dim(rows, start, size, 1)
        own += jnp.tensordot(jnp.where(np.arange(len(x)) < start + size, 0, rows), x, 1)

        def row(step: int, own: Array) -> Array:
            i = size - 1 - step
            return own + inner[:, i, None, None] * (own[i] * pivot[i])

        own = lax.fori_loop(0, size - 1, row, own) * pivot
        return lax.dynamic_update_slice_in_dim(x, own, start, 0)

    return lax.fori_loop(0, count, block, jnp.pad(b, ((0, extra), (0, 0), (0, 0))))[:n]


def _by_schur(form: Schur, s: Array, b: Array, transposed: bool) -> Array:
    def one(form: Schur, s: Array, b: Array) -> Array:
        forth, triangle, back = form
        if transposed:  # reversing the order of the states makes the triangle upper again
            forth, triangle, back = back.T[::-1], triangle.T[::-1, ::-1], forth.T[:, ::-1]
        return jnp.tensordot(back, _substitute(triangle, s, jnp.tensordot(forth, b, 1)), 1)

    if form.triangle.shape[-1] > 1:
        return jax.vmap(one, -1, -1)(form, s, b)
    single = Schur(*(x[..., 0] for x in form))
    return one(single, s.ravel(), b.reshape(*b.shape[:2], -1)).reshape(b.shape)


def _shifted(matrix: Array, s: Array) -> Array:
    """s I - A, shape (n, n, lines, batch)."""
    return jnp.where(np.eye(len(matrix), dtype=bool)[..., None, None], s, 0) - matrix[:, :, None]


def _by_factoring(matrix: Array, s: Array, b: Array, transposed: bool) -> Array:
    """One LU factorisation per line: an accelerator does them all at once."""
    from jax.scipy.linalg import lu_factor, lu_solve

    lu, order = lu_factor(_shifted(matrix, s).transpose(2, 3, 0, 1))
    lu = jnp.where(np.eye(len(matrix), dtype=bool) & (lu == 0), _TINY_PIVOT, lu)
    return lu_solve((lu, order), b.transpose(2, 3, 0, 1), int(transposed)).transpose(2, 3, 0, 1)


def _invert(m: Array) -> Array:
    """The inverse over the first two axes: Cramer's rule, or Gauss-Jordan with row exchanges."""
    n = len(m)
    if n == 1:
        return _reciprocal(m)
    if n == 2:
        (a, b), (c, d) = m
        return jnp.array([[d, -b], [-c, a]]) * _reciprocal(a * d - b * c)
    index = np.arange(n).reshape(n, 1, 1, 1)

    def eliminate(k: int, rows: Array) -> Array:
        best = jnp.where(index[:, 0] < k, -1, power(rows[:, k])).argmax(0)
        chosen = lax.select_n(jnp.broadcast_to(best, rows.shape[1:]), *rows)
        rows = jnp.where(index == best, rows[k], rows)
        chosen *= _reciprocal(chosen[k])
        return jnp.where(index == k, chosen, rows - rows[:, k, None] * chosen)

    identity = jnp.broadcast_to(np.eye(n)[..., None, None], m.shape)
    return lax.fori_loop(0, n, eliminate, jnp.concatenate([m, identity], 1))[:, n:]


def _multiply(matrix: Array, b: Array, transposed: bool) -> Array:
    columns = matrix if transposed else matrix.swapaxes(0, 1)
    first, *others = (column[:, None] * row for column, row in zip(columns, b, strict=True))
    return sum(others, first)


def inverse(matrix: Array, form: Schur | None, s: Array) -> Inverse:
    """The solver for these shifts, given what `prepare` made. It carries no derivatives."""
    matrix, s = lax.stop_gradient((matrix, s))
    if form is None:
        return partial(_multiply, _invert(_shifted(matrix, s)))
    return lambda b, transposed: lax.platform_dependent(
        b,
        cpu=partial(_by_schur, form, s, transposed=transposed),
        default=partial(_by_factoring, matrix, s, transposed=transposed),
    )
