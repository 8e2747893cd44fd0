"""Verdicts on linear parts, against poles that were placed or found by NumPy."""

import jax
import numpy as np
import pytest
from scipy import linalg

import qltf_jax as qj
from qltf_jax.linear.balancing import own_units
from qltf_jax.linear.characteristic import Characteristic
from qltf_jax.linear.resolvent import Resolvent
from qltf_jax.linear.winding import phase_change


def of_lags(terms, coefficients):
    linear = Characteristic(np.array(coefficients, float), tuple(terms), (0,), 1.0)
    return jax.tree.map(np.asarray, linear).stability()


def test_the_count_agrees_with_the_roots_of_sparse_polynomials():
    rng, terms = np.random.default_rng(0), [0, 1, 2, 37, 90]
    rows = np.c_[np.ones(100), rng.normal(0, 0.35, (100, 4))]
    full = np.zeros((100, 91))
    full[:, terms] = rows
    expected = [np.abs(np.roots(row)).max() > 1 for row in full]
    verdict = of_lags(terms, rows)
    assert 20 < sum(expected) < 80
    assert (verdict.unstable == expected).all() and not verdict.undecided.any()


@pytest.mark.parametrize("lag", [100, 2001, 30_000])
@pytest.mark.parametrize(("gain", "unstable"), [(0.9999, False), (1, False), (1.0001, True)])
@pytest.mark.parametrize("pole", [0.5, 1])
def test_a_comb_beside_a_short_lag(lag, gain, unstable, pole):
    verdict = of_lags([0, 1, lag, lag + 1], [1, -pole, -gain, gain * pole])
    assert verdict.unstable == unstable and not verdict.undecided


def test_a_long_lag_warns():
    system = qj.Equation("y[k] = 1.5y[k-2001] + 0.1y[k-1]^2 + u[k]", dt=1e-3)
    with pytest.warns(qj.QLTFWarning, match="unstable"):
        qj.gfrf(system, 1.0)


def test_fast_sampling_hides_no_growth_and_makes_none():
    assert of_lags([0, 1], [1, -(1 + 1e-9)]).unstable
    assert not of_lags([0, 1, 2], [1, -2 * np.cos(1e-5), 1]).unstable
    assert not of_lags([0, 1, 2, 3], np.poly([1, 1, 0.3])).unstable


def test_zeros_of_a_delay_equation_are_counted():
    def turns(delay):  # s + exp(-s delay) is stable below pi / 2
        change = phase_change(lambda w: 1j * w + np.exp(-1j * w * delay), np.linspace(0, 1e3, 4000))
        return round(0.5 - change / np.pi)

    assert [turns(1.57), turns(1.58), turns(8.0)] == [0, 2, 4]
    assert np.isnan(phase_change(lambda t: t - 1 / 3 + 0j, np.array([0, 1.0])))


def oscillator(rate, zeta):
    return rate * np.array([[0, 1], [-1, -2 * zeta]])


def coupled(*blocks):
    """The blocks in one feedback loop, too weak to move their poles."""
    matrix = linalg.block_diag(*blocks)
    slowest = min(np.abs(block).max() for block in blocks)
    return matrix + 1e-9 * slowest * np.roll(np.eye(len(matrix)), 2, 0)


FREE = np.array([[0.3, 0.9], [-0.1, -0.3]])  # a double pole at zero
CASES = [
    (coupled(oscillator(1e10, 0.5), np.array([[0, 1.0], [1, 0]])), True),  # a slow saddle
    (coupled(oscillator(1e10, 0.5), oscillator(1e-4, -0.1)), True),
    (coupled(oscillator(1e10, 0.5), oscillator(1e-4, 0.1)), False),
    (linalg.block_diag(oscillator(1, -1e-9), oscillator(2, 0.1)), True),
    (linalg.block_diag(oscillator(1, 0), oscillator(2, 0)), False),
    (linalg.block_diag(FREE, FREE), False),
    (np.kron(np.eye(2), oscillator(1, 1e-10)) + np.eye(4, k=-2), False),  # equal stages
]


@jax.jit
def linear_part(matrix):
    return Resolvent(matrix, matrix[:1], None, own_units(matrix, matrix[:, :0], True))


@pytest.mark.parametrize(("matrix", "unstable"), CASES)
def test_verdicts_on_stiff_and_marginal_models_hold_in_any_units(matrix, unstable):
    rng = np.random.default_rng(1)
    for _ in range(20):
        units, rate = 10 ** rng.uniform(-12, 12, 4), 10 ** rng.uniform(-6, 12)
        linear = linear_part(rate * matrix * units[:, None] / units)
        assert jax.tree.map(np.asarray, linear).stability().unstable == unstable
