"""Solves with ``K + j omega C - omega^2 M`` by the solver that suits its pattern. On the host."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from qltf_jax.planning import limits

# Right sides of shape (columns, n), and 1 to solve with the transpose -> solutions of that shape
Solve = Callable[[np.ndarray, int], np.ndarray]


def narrow_order(pattern: Any) -> np.ndarray:
    """An order of the unknowns that keeps the entries near the diagonal."""
    pattern = sparse.coo_array(pattern)
    order = reverse_cuthill_mckee(sparse.csr_matrix(pattern + pattern.T), symmetric_mode=True)
    place = np.argsort(order)
    width, given = (
        np.abs(i - j).max(initial=0)
        for i, j in ((place[pattern.row], place[pattern.col]), (pattern.row, pattern.col))
    )
    return order if width < given else np.arange(len(order))


class Pencil:
    """Weighted sums of some sparse (n, n) matrices."""

    def __init__(self, matrices: Sequence[Any]) -> None:
        self._pattern = sparse.csc_array(sum(abs(m) for m in matrices))
        self._pattern.sort_indices()
        entries, self._n = self._pattern.tocoo(), matrices[0].shape[0]
        self._rows, self._columns = entries.row, entries.col
        self._values = [np.ravel(m[entries.row, entries.col]) for m in matrices]
        self._width = int(np.abs(entries.row - entries.col).max(initial=0))
        self._method = (
            self._sparse if entries.nnz < limits.DENSE_SHARE * self._n**2 else self._dense
        )
        if self._width <= limits.WIDEST_BAND:
            self._method, height = self._banded, 3 * self._width + 1
            self._places = entries.col * height + 2 * self._width + entries.row - entries.col

    def factorise(self, omega: np.ndarray) -> list[Solve | None]:
        """A solver for each frequency, or None where a pivot is exactly zero."""
        K, C, M = self._values
        values = np.empty((len(omega), len(K)), complex)
        values.real, values.imag = K - np.outer(omega**2, M), np.outer(omega, C)
        return self._method(values)

    def _banded(self, values: np.ndarray) -> list[Solve | None]:
        width = self._width
        bands = np.zeros((len(values), self._n, 3 * width + 1), complex)
        bands.reshape(len(values), -1)[:, self._places] = values

        def solve(lu: np.ndarray, order: np.ndarray, b: np.ndarray, transposed: int) -> np.ndarray:
            return linalg.lapack.zgbtrs(lu, width, width, b.T, order, transposed)[0].T

        found = (linalg.lapack.zgbtrf(band.T, width, width, overwrite_ab=True) for band in bands)
        return [None if failed else partial(solve, lu, order) for lu, order, failed in found]

    def _dense(self, values: np.ndarray) -> list[Solve | None]:
        def one(entries: np.ndarray) -> Solve | None:
            matrix = np.zeros((self._n, self._n), complex, "F")
            matrix[self._rows, self._columns] = entries
            lu, order, failed = linalg.lapack.zgetrf(matrix, overwrite_a=True)
            return None if failed else lambda b, t: linalg.lapack.zgetrs(lu, order, b.T, t)[0].T

        return [one(entries) for entries in values]

    def _sparse(self, values: np.ndarray) -> list[Solve | None]:
        def one(entries: np.ndarray) -> Solve | None:
            layout = (entries, self._pattern.indices, self._pattern.indptr)
            lu = _factors(sparse.csc_array(layout, self._pattern.shape), 0.01)
            return None if lu is None else lambda b, t: lu.solve(b.T, "NT"[t]).T

        return [one(entries) for entries in values]


def _factors(matrix: Any, threshold: float) -> Any:
    """SuperLU in the mode for a symmetric pattern, which prefers pivots on the diagonal."""
    try:
        return splu(matrix, "MMD_AT_PLUS_A", threshold, options={"SymmetricMode": True})
    except RuntimeError:
        return None


def is_symmetric(matrix: Any) -> bool:
    """Whether a sparse matrix is symmetric, as far as the round-off of its assembly goes."""
    root = np.sqrt(np.abs(matrix.diagonal()))
    odd = sparse.coo_array(matrix - matrix.T)
    return bool((np.abs(odd.data) <= 1e-13 * root[odd.row] * root[odd.col]).all())


def is_semidefinite(matrix: Any) -> bool:
    """Whether x.A x >= 0 for every x, to round-off: a shifted LDL^T has no negative pivot."""
    matrix = (matrix + matrix.T) / 2
    diagonal, sums = matrix.diagonal(), abs(matrix).sum(1)
    if (diagonal * (2 + 1e-13) >= sums).all():
        return True
    if (diagonal < 0).any():
        return False
    shift = sparse.diags_array(np.where(sums > 0, 1e-13 * diagonal, 1))
    lu = _factors(sparse.csc_array(matrix + shift), 0.0)
    return lu is not None and bool((lu.perm_r == lu.perm_c).all() and (lu.U.diagonal() > 0).all())
