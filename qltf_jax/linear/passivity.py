"""The stability of M q'' + C q' + K q = 0 with springs and dampers at taps. SciPy, on the host."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from qltf_jax.linear.base import Stability
from qltf_jax.linear.condensed import Condensed
from qltf_jax.linear.determinant import each_distinct, term_stability
from qltf_jax.linear.factorising import is_semidefinite, is_symmetric

_MOST_DENSE = 500  # degrees of freedom whose poles are all computed if need be


@lru_cache(maxsize=4)
def _is_passive(condensed: Condensed) -> bool:
    return _cannot_gain_energy(*condensed.matrices)


def _cannot_gain_energy(K: sparse.csr_array, C: sparse.csr_array, M: sparse.csr_array) -> bool:
    return is_symmetric(M) and is_symmetric(K) and all(map(is_semidefinite, (M, C, K)))


@lru_cache(maxsize=256)
def _judge(condensed: Condensed, count: int, slopes: tuple[float, ...]) -> tuple[float, complex]:
    springs, dampers = map(sparse.csr_array, np.split(np.reshape(slopes, (count, -1)), 2, 1))
    if _is_passive(condensed) and _cannot_gain_energy(springs, dampers, 0 * springs):
        return 0, np.nan
    taps, (K, C, M) = sparse.csr_array(condensed.left[-count:]), condensed.matrices
    K, C, n = K + taps.T @ springs @ taps, C + taps.T @ dampers @ taps, M.shape[0]
    if _cannot_gain_energy(K, C, M):
        return 0, np.nan
    if n <= _MOST_DENSE:
        equations, orders = sparse.hstack([K, C, M]).toarray(), np.repeat([0, 1, 2], n).tolist()
        verdict = term_stability(equations, [*range(n)] * 3, orders, None, None)
        return float(verdict.unstable), complex(verdict.pole)
    # With nothing but its stiffness at fault, a structure buckles (Kelvin, Tait and Chetaev).
    buckles = all(map(is_symmetric, (K, C))) and _cannot_gain_energy(0 * K, C, M)
    return 1 if buckles else np.nan, np.nan


def structure_stability(condensed: Condensed, slopes: np.ndarray) -> Stability:
    """The verdict, given the taps' forces' slopes in x and then x', shape (..., taps, 2 taps).

    The taps are the last of the left ports.
    """
    reason = (
        f"the structure can gain energy (a matrix is not symmetric or not positive semidefinite), "
        f"and with over {_MOST_DENSE} degrees of freedom its poles are not computed"
    )
    return each_distinct(
        lambda x: _judge(condensed, slopes.shape[-2], tuple(x.tolist())),
        reason,
        slopes.reshape(*slopes.shape[:-2], -1),
    )
