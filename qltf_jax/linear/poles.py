"""The eigenvalues of real matrices, fit to judge stability by. NumPy, on the host."""

from functools import lru_cache

import numpy as np

from qltf_jax.planning import limits

_STIFF = 1e-6  # of the fastest pole: below this, rounding can give a pole the wrong sign
_SINGULAR = 1e13  # a condition number, entry by entry, that rounding alone can explain


def matrix_poles(matrix: np.ndarray, dt: float | None) -> np.ndarray:
    """The poles in s or z of (..., n, n) state matrices. Asking again costs nothing."""
    matrix = np.where(np.isfinite(matrix), matrix, 0).astype(float)
    find = _poles if matrix.nbytes <= limits.KEPT_MATRIX else _poles.__wrapped__
    return find(matrix.tobytes(), matrix.shape, float(dt is not None))


@lru_cache(maxsize=8)
def _poles(data: bytes, shape: tuple[int, ...], rest: float) -> np.ndarray:
    matrices = np.frombuffer(data).reshape(-1, *shape[-2:]) - rest * np.eye(shape[-1])
    poles = np.linalg.eigvals(matrices).astype(complex)
    for i in np.flatnonzero(np.abs(poles).min(1) < _STIFF * _fastest(matrices, poles)):
        poles[i] = _stiff_poles(matrices[i])
    return (poles + rest).reshape(shape[:-1])


def _fastest(matrix: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """The rate that sets the rounding, in any units of the states; a free body's poles hide it."""
    loops = np.sqrt(np.abs(matrix)) * np.sqrt(np.abs(matrix.swapaxes(-1, -2)))
    return np.maximum(np.abs(poles).max(-1), loops.max((-1, -2)))


def _stiff_poles(matrix: np.ndarray) -> np.ndarray:
    """Each feedback loop by itself, with its slow poles from its inverse, where they are fast."""
    from scipy.sparse.csgraph import connected_components

    count, loop = connected_components(matrix != 0, connection="strong")
    if count > 1:
        return np.concatenate([_stiff_poles(matrix[loop == i][:, loop == i]) for i in range(count)])
    poles = np.linalg.eigvals(matrix).astype(complex)
    poles = poles[np.argsort(np.abs(poles))]
    fastest = _fastest(matrix, poles)
    if np.linalg.slogdet(matrix)[0]:
        inverse = np.linalg.inv(matrix)
        if np.abs(inverse * matrix.T).sum() < _SINGULAR:
            with np.errstate(all="ignore"):
                slow = 1 / np.linalg.eigvals(inverse).astype(complex)
            slow = slow[np.argsort(np.abs(slow))]
            return np.where(np.abs(slow) ** 2 < np.abs(slow[0]) * fastest, slow, poles)
    # Round-off splits the double pole of a free body by far more than it moves their mean.
    close = np.abs(poles) < _STIFF * fastest
    at_rest = np.abs(poles[close].sum()) < 1e-13 * fastest
    return np.where(close & at_rest | (np.abs(poles) < 1e-13 * fastest), 0, poles)
