"""The stability verdict on coupled linear equations, against closed forms and eigenvalues."""

import numpy as np
import pytest

from qltf_jax.linear.determinant import term_stability


def second_order(M, C, K):
    n = M.shape[-1]
    orders = np.repeat([0, 1, 2], n)
    return term_stability(np.concatenate([K, C, M], -1), [*range(n)] * 3, orders, None, None)


def test_random_equations_in_any_units_agree_with_their_eigenvalues():
    rng = np.random.default_rng(0)
    M, C, K = np.eye(3) + rng.normal(size=(3, 200, 3, 3)) * 0.4
    top = np.broadcast_to(np.eye(3, 6, 3), (200, 3, 6))
    matrix = np.concatenate([top, -np.linalg.solve(M, np.concatenate([K, C], -1))], -2)
    grows = np.linalg.eigvals(matrix).real.max(-1) > 0
    units = 10 ** rng.uniform(-12, 12, (200, 3, 1)) * 10 ** rng.uniform(-12, 12, (200, 1, 3))
    verdict = second_order(M * units * 1e-18, C * units * 1e-9, K * units)
    assert 20 < grows.sum() < 180
    np.testing.assert_array_equal(verdict.unstable, grows)


def test_free_bodies_and_floating_capacitors_do_not_grow():
    rng = np.random.default_rng(1)
    joint = np.array([[1.0, -1.0], [-1.0, 1.0]])
    a, b = 10 ** rng.uniform(-3, 3, (2, 50, 1, 1))
    diagonal = rng.uniform(0.1, 10, (50, 2, 1)) * np.eye(2)
    assert not second_order(diagonal, a * joint, b * joint).unstable.any()
    assert not second_order(0 * diagonal, 1e-12 * a * joint, diagonal / b).unstable.any()
    verdict = second_order(0 * joint, 1e-12 * joint, -1e-3 * np.eye(2))
    assert verdict.unstable
    assert verdict.pole == pytest.approx(5e8)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_a_delay_destabilises_at_a_quarter_turn(unit):
    """x' = -w, w = x(t - tau) is stable for tau < pi / 2."""
    equations = np.broadcast_to([[unit, 0, 1], [0, -1, 1]], (4, 2, 3))
    delays = np.array([0.0, 1.56, 1.58, 300])[:, None] * [0, unit, 0]
    verdict = term_stability(equations, [0, 0, 1], [1, 0, 0], delays, None)
    assert verdict.unstable.tolist() == [False, False, True, True]
    assert not verdict.undecided.any()


def test_delayed_highest_derivatives():
    equations = np.array([[[1, 0.5, 0, 1]], [[1, 1.5, 0, 1]], [[1, 0.7, 0.7, 1]]])
    verdict = term_stability(equations, [0] * 4, [1, 1, 1, 0], np.array([0, 1, 2.0, 0]), None)
    assert verdict.unstable.tolist() == [False, True, False]
    assert verdict.undecided.tolist() == [False, False, True]


@pytest.mark.parametrize("lag", [3, 2001])
def test_lags(lag):
    """x[k] = a w[k - lag], w[k] = x[k - 1]."""
    equations = np.array([[[1, 0, 0, -a], [0, -1, 1, 0]] for a in (0.9, 1.0, -1.1)])
    verdict = term_stability(equations, [0, 0, 1, 1], [0, 1, 0, lag], None, 0.1)
    assert verdict.unstable.tolist() == [False, False, True]
    assert not verdict.undecided.any()
