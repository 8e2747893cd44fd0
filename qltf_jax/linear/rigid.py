"""The response of a free structure as the frequency goes to zero. SciPy, on the host.

With R the rigid modes and W the damping, or the mass if no damping resists them, the response is

    R (R' W R)^-1 R' / s^k  +  P K^+ P',    P = 1 - R (R' W R)^-1 R' W.

So it stays finite between two ports unless the rigid modes move both.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from qltf_jax.linear.factorising import is_symmetric

_MOST_MODES = 15
_ROUND_OFF = 1e-14  # of the stiffness, in units where its diagonal is near 1
_STILL = 1e-9  # a port or a matrix that the rigid modes move less than this is not moved


class Limit(NamedTuple):
    elastic: np.ndarray  # (n, ports): P K^+ P' times the ports
    rigid: np.ndarray  # (ports, ports): the factor on 1 / s^k; NaN where the limit is not known
    exponent: int  # k


def _held(K: Any) -> tuple[Any, np.ndarray] | None:
    """K factorised with one spring to ground for each rigid mode, and those modes."""
    n = K.shape[0]
    shifted = splu(sparse.csc_array(K + 10 * _ROUND_OFF * sparse.eye_array(n)))
    block = np.random.default_rng(0).normal(size=(n, min(n, _MOST_MODES + 1)))
    for _ in range(4):
        block = linalg.qr(shifted.solve(block), mode="economic")[0]
    energy, turn = linalg.eigh(block.T @ (K @ block))
    modes = block @ turn[:, np.abs(energy) < _ROUND_OFF]
    if not 0 < modes.shape[1] <= _MOST_MODES:
        return None
    places = linalg.qr(modes.T, mode="r", pivoting=True)[1][: modes.shape[1]]
    springs = sparse.eye_array(n, format="csc")[:, places]
    held = splu(sparse.csc_array(K + springs @ springs.T))
    return held, held.solve(springs.toarray())


def at_zero(matrices: Sequence[Any], ports: np.ndarray) -> Limit | None:
    """The limit between (ports, n) rows; None unless symmetric matrices have plain rigid modes."""
    K, C, M = matrices
    try:
        found = _held(K) if all(map(is_symmetric, (K, C, M))) else None
    except RuntimeError:  # a pivot of exactly zero
        return None
    if found is None:
        return None
    held, R = found
    for W in (C, M):
        size = np.sqrt((np.abs(R) * (abs(W) @ np.abs(R))).sum(0))
        resisted = R.T @ (W @ R)
        shares = linalg.eigvalsh(resisted / np.maximum(np.outer(size, size), 1e-300))
        if shares.max() > 10 * _ROUND_OFF:
            break
    if shares.min() < _STILL:
        return None
    moved = ports @ R
    moved[np.abs(moved) <= _STILL * (np.abs(ports) @ np.abs(R))] = 0
    drift = linalg.solve(resisted, moved.T)
    x = held.solve(ports.T - W @ (R @ drift))
    x -= R @ linalg.solve(resisted, R.T @ (W @ x))
    rigid, sizes = moved @ drift, np.sqrt((moved * drift.T).sum(1))
    unknown = np.abs(rigid) < _STILL * np.outer(sizes, sizes)
    return Limit(x, np.where(unknown, np.nan, rigid), 1 if W is C else 2)
