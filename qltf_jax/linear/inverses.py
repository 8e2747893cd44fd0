"""Approximate inverses of s I - A for many shifts s at once; `resolvent` refines their results.

A has shape (n, n, batch), s (lines, batch), and right sides (n, columns, lines, batch). The
batch axis of A may have length 1. A zero pivot becomes tiny, so that 0 / 0 gives 0.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.rounding import Rounded, mix, power, scale

# Right sides, and whether to solve with the transpose -> solutions
Inverse = Callable[[Array, bool], Array]

FEW_STATES = 6  # up to here, elementwise elimination beats a decomposition
_BLOCK = 10  # rows of the triangle that are substituted between two matrix products
TINY_PIVOT = 1e-60
_MOST_SKEW = 1e4  # the condition of the eigenvectors beyond which they lose too many digits


class Schur(NamedTuple):
    """``A = back @ triangle @ forth``, where `forth` is the inverse of `back`."""

    forth: Array
    triangle: Array
    back: Array


class Modes(NamedTuple):
    """The same with real eigenvectors: a complex pair is its real and its imaginary part."""

    forth: Array
    poles: Array
    back: Array


class Forms(NamedTuple):
    """The modes are much the quicker, but near a defective matrix only the Schur form serves."""

    defective: Array
    modes: Modes
    schur: Schur


def real_times(matrix: Array, x: Array) -> Array:
    """A real (out, in, batch) matrix times x, shape (in, ..., batch)."""
    return mix(matrix, [Rounded(x, power(x))]).value


def _reciprocal(pivot: Array) -> Array:
    pivot = jnp.where(pivot == 0, TINY_PIVOT, pivot)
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
    blocks, basis = lax.linalg.schur(matrix)[:2]
    below, above, diagonal = (jnp.diag(blocks, k) for k in (-1, 1, 0))
    half = (diagonal[:-1] - diagonal[1:]) / 2
    top = half + jnp.sqrt(half**2 + above * below + 0j)  # (top, below) is an eigenvector
    length = jnp.sqrt(power(top) + below**2)
    cosine, sine = jnp.where(below == 0, 1, top / length), jnp.where(below == 0, 0, below / length)
    rotation = jnp.diag(jnp.r_[cosine, 1] * jnp.r_[1, cosine.conj()])
    rotation += jnp.diag(sine, -1) - jnp.diag(sine, 1)
    basis = basis @ rotation
    triangle = jnp.triu(rotation.conj().T @ blocks @ rotation)
    return Schur(basis.conj().T, triangle, basis)


def _forms(matrix: Array, unused: Schur) -> Forms:
    units = _balance(matrix)
    matrix = matrix * units / units[:, None]
    poles, vectors = lax.linalg.eig(matrix, compute_left_eigenvectors=False)
    basis = jnp.where(poles.imag < 0, -vectors.imag, vectors.real)
    modes = Modes(jnp.linalg.inv(basis), poles, basis)
    defective = ~(jnp.linalg.norm(modes.forth, axis=1).max() < _MOST_SKEW)
    schur = lax.cond(defective, _schur, lambda _: unused, matrix)

    def in_given_units(form: Any) -> Any:
        return form._replace(forth=form.forth / units, back=form.back * units[:, None])

    return Forms(defective, in_given_units(modes), in_given_units(schur))


def prepare(matrix: Array) -> Forms | None:
    """What `inverse` needs of one (n, n) matrix for all shifts. Only a CPU computes these forms."""
    if len(matrix) <= FEW_STATES:
        return None
    matrix = lax.stop_gradient(jnp.where(jnp.isfinite(matrix), matrix, 0))
    zero = jnp.zeros(matrix.shape, complex)
    unused = Forms(jnp.array(False), Modes(zero.real, zero[0], zero.real), Schur(zero, zero, zero))
    return lax.platform_dependent(
        matrix, cpu=partial(_forms, unused=unused.schur), default=lambda _: unused
    )


def _by_modes(modes: Modes, s: Array, b: Array, transposed: bool) -> Array:
    """Each complex pair is a 2 x 2 block, inverted in closed form. b is (n, columns, lines)."""
    forth, poles, back = modes
    partner = np.arange(len(b)) + jnp.sign(poles.imag).astype(int)
    if transposed:
        forth, poles, back = back.T, poles.conj(), forth.T
    first, second = (_reciprocal(s - p[:, None, None]) for p in (poles, poles.conj()))
    z = real_times(forth[..., None], b)
    z = (first + second) * z - 1j * (first - second) * z[partner]
    return real_times(back[..., None] / 2, z)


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
    forth, triangle, back = form
    if transposed:  # reversing the order of the states makes the triangle upper again
        forth, triangle, back = back.T[::-1], triangle.T[::-1, ::-1], forth.T[:, ::-1]
    return jnp.tensordot(back, _substitute(triangle, s, jnp.tensordot(forth, b, 1)), 1)


def _shifted(matrix: Array, reach: Array, s: Array) -> Array:
    """s I - A, shape (n, n, lines, batch).

    A state in no feedback loop is a pole of its own. On it, the diagonal itself becomes tiny, so
    that the states downstream keep their response.
    """
    diagonal = np.eye(len(matrix), dtype=bool)[..., None, None]
    alone = (reach * reach.swapaxes(0, 1)).sum(0)[:, None] == 1
    shifted = jnp.where(diagonal, s, 0) - matrix[:, :, None]
    return jnp.where(diagonal & alone & (shifted == 0), TINY_PIVOT, shifted)


def _by_factoring(shifted: Array, b: Array, transposed: bool) -> Array:
    """One LU factorisation per line: an accelerator does them all at once."""
    from jax.scipy.linalg import lu_factor, lu_solve

    lu, order = lu_factor(shifted.transpose(2, 3, 0, 1))
    lu = jnp.where(np.eye(len(b), dtype=bool) & (lu == 0), TINY_PIVOT, lu)
    return lu_solve((lu, order), b.transpose(2, 3, 0, 1), int(transposed)).transpose(2, 3, 0, 1)


def invert_by_elimination(m: Array) -> Array:
    """The inverse over the first two axes: Cramer's rule, or Gauss-Jordan with row exchanges."""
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


def _multiply(matrix: Array, b: Array, transposed: bool) -> Array:
    columns = matrix if transposed else matrix.swapaxes(0, 1)
    first, *others = (column[:, None] * row for column, row in zip(columns, b, strict=True))
    return sum(others, first)


def _by_forms(forms: Forms, s: Array, b: Array, transposed: bool) -> Array:
    def one(forms: Forms, s: Array, b: Array) -> Array:
        ways = (partial(_by_schur, forms.schur), partial(_by_modes, forms.modes))
        return lax.cond(forms.defective, *(partial(f, transposed=transposed) for f in ways), s, b)

    if len(forms.defective) > 1:
        return jax.vmap(one, -1, -1)(forms, s, b)
    single = jax.tree.map(lambda x: x[..., 0], forms)
    return one(single, s.ravel(), b.reshape(*b.shape[:2], -1)).reshape(b.shape)


def inverse(matrix: Array, reach: Array, forms: Forms | None, s: Array) -> Inverse:
    """The solver for these shifts, given what `prepare` made. It carries no derivatives."""
    matrix, reach, forms, s = lax.stop_gradient((matrix, reach, forms, s))
    if forms is None:
        return partial(_multiply, invert_by_elimination(_shifted(matrix, reach, s)))
    return lambda b, transposed: lax.platform_dependent(
        b,
        cpu=partial(_by_forms, forms, s, transposed=transposed),
        default=lambda b: _by_factoring(_shifted(matrix, reach, s), b, transposed),
    )
