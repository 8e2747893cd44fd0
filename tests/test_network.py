"""The general linear part against extended precision: its errors, its zeros and its poles."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from qltf_jax.core.rounding import Rounded
from qltf_jax.core.tree import Node
from qltf_jax.linear.network import Network, term_gain

CASES, OMEGA = 24, np.array([0, 0.7e9, 1.3e9])


class Derivatives(Node):
    """Each unknown, and then each one's derivative."""

    count: int

    def _path_gains(self, omega):
        gains = [term_gain(term, omega, None) for term in (0, 1)]
        return jax.tree.map(lambda *x: jnp.stack(x).repeat(self.count, 0), *gains)


@jax.jit
def solve(equations, forcing):
    """The unknowns for (cases, n, 2 n) equations: each array of shape (cases, ..., lines)."""
    n = equations.shape[1]

    def network(own):
        rows = jnp.concatenate([own, np.eye(n, 2 * n)])
        steady, sources = np.arange(2 * n) < n, (*range(n), *range(n))
        return Network(
            Derivatives(count=n), sources, jnp.stack([rows, 0 * rows]), n, steady, 0, None
        )

    forcing = forcing.T[:, None] + 0j
    linear = jax.vmap(network, 0, -1)(equations)
    (z,), on_pole = linear.solve(OMEGA[:, None], Rounded(forcing, 0 * forcing.real))
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (*z, on_pole))


@pytest.mark.slow
@pytest.mark.parametrize("n", [4, 8])
def test_sparse_equations_in_wild_units(n):
    rng = np.random.default_rng(n)
    present = (rng.random((CASES, n, 2 * n)) < 1 / n) | np.eye(n, 2 * n, dtype=bool)
    plain = present * rng.normal(size=present.shape) * 10 ** rng.uniform(-3, 3, present.shape)
    plain[0, -1], plain[1, -1] = np.eye(2 * n)[-1], np.eye(2 * n)[-1]  # the last one integrates
    forcing = np.eye(n)[rng.integers(n - 1, size=CASES)]
    forcing[1, -1] = 1
    order = rng.permutation(n)
    plain, forcing = plain[:, order], forcing[:, order]
    rows, columns = 10 ** rng.uniform(-15, 15, (2, CASES, n))
    equations = plain * rows[..., None] * np.hstack([columns, 1e-9 * columns])[:, None]
    value, variance, on_pole = map(np.asarray, solve(equations, forcing * rows))
    assert np.argwhere(on_pole).tolist() == [[1, 0]]

    estimates, zeros = [], 0
    with mpmath.workdps(150):
        for case, line in np.ndindex(CASES, len(OMEGA)):
            if case < 2 and not line:
                continue
            K, C = map(mpmath.matrix, np.split(equations[case], 2, 1))
            exact = mpmath.lu_solve(K + C * mpmath.mpc(0, OMEGA[line]), (forcing * rows)[case])
            for i in range(n):
                deviation = np.finfo(float).eps * np.sqrt(variance[case, i, line])
                if abs(exact[i]) * columns[case, i] < 1e-80:
                    zeros += 1
                    assert value[case, i, line] == deviation == 0
                else:
                    assert abs(value[case, i, line] - exact[i]) <= 2 * deviation
                    estimates.append(deviation / float(abs(exact[i])))
    assert zeros > CASES
    assert max(estimates) < 1e-12
