"""`fit` beyond the series' radius, and with every kind of system."""

import jax.numpy as jnp
import numpy as np
import pytest
from measured import tones
from scipy.integrate import solve_ivp

import qltf_jax as qj

COUNT = 64


def settled(slope, start, omega, laps=40):
    """One period of each state, by SciPy, after the transient."""
    t = 2 * np.pi / omega * (laps + np.arange(COUNT) / COUNT)
    return solve_ivp(slope, (0, t[-1]), start, "DOP853", t, rtol=1e-10, atol=1e-13).y, t


def assert_found(fit, truth, rtol=1e-5):
    assert fit.converged
    assert fit.params == pytest.approx({name: truth[name] for name in fit.params}, rel=rtol)


@pytest.mark.slow
def test_the_papers_example_at_forty_times_its_radius():
    def force(t):
        return 0.25 * np.cos(2.5 * t) + 0.75 * np.cos(7.5 * t)

    def slope(t, x):
        return x[1], force(t) - 2 * x[1] - 100 * (x[0] + 1e3 * x[0] ** 2 + 5e5 * x[0] ** 3)

    (y, _), t = settled(slope, [0, 0], 2.5, 12)
    start, wrt = qj.Duffing(8, 0.2, 300, 2e5), ("omega_n", "zeta", "eps2", "eps3")
    fit = qj.fit(start, force(t), y, t[1] - t[0], wrt, method="harmonic_balance")
    assert_found(fit, qj.Duffing(10, 0.1, 1e3, 5e5).params)


@pytest.mark.slow
def test_the_larger_of_two_coexisting_responses():
    def slope(t, x):
        return x[1], 0.2 * np.cos(1.4 * t) - 0.1 * x[1] - x[0] - x[0] ** 3

    (y, _), t = settled(slope, [1, 1], 1.4, 100)
    assert np.ptp(y) > 2
    guess = qj.Duffing(1, 0.08, 0, 0.6)
    fit = qj.fit(guess, 0.2 * np.cos(1.4 * t), y, t[1] - t[0], ("zeta", "eps3"))
    assert_found(fit, {"zeta": 0.05, "eps3": 1})
    assert fit.method == "harmonic_balance"


def two_masses(size):
    """Both positions of a chain with a cubic spring, and the force on its second mass."""

    def slope(t, x):
        p, q, v, w = x
        link = q - p + 0.8 * (q - p) ** 3
        return v, w, link - p - 0.6 * v, size * np.cos(0.8 * t) - link - 0.6 * w

    x, t = settled(slope, np.zeros(4), 0.8, 12)
    return size * np.cos(0.8 * t), x[:2], t[1] - t[0]


def chain(kind):
    K, link = np.array([[2.0, -1], [-1, 1]]), np.array([-1.0, 1])
    if kind == "structure":
        matrices = np.eye(2), 0.6 * np.eye(2), K
        force = lambda x, v, p: p["k3"] * x**3  # noqa: E731
        return qj.Structure(*matrices, [0, 1], link, force, np.eye(2), {"k3": 0.3})

    def linear(omega, p):
        receptance = jnp.linalg.inv(K + (0.6j * omega - omega**2) * np.eye(2))
        return np.vstack([np.eye(2), link]) @ receptance @ np.c_[[0, 1], -link]

    return qj.Feedback(linear, lambda v, p: p["k3"] * v**3, {"k3": 0.3}, outputs=2, stable=True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["structure", "feedback"])
def test_one_rig_written_in_each_kind(kind):
    fit = qj.fit(chain(kind), *two_masses(1.5), method="harmonic_balance")
    assert_found(fit, {"k3": 0.8})
    assert fit.residuals.shape == (2, COUNT) and "by harmonic balance" in repr(fit)


@pytest.mark.slow
def test_coupled_equations_with_a_delay_and_two_inputs():
    u, dt = np.r_[tones([1], [0.1], COUNT), tones([2], [0.1j], COUNT)], 2 * np.pi / COUNT
    omega, y = np.arange(COUNT // 2 + 1), np.zeros((2, COUNT))
    for _ in range(60):
        late = np.fft.irfft(np.fft.rfft(y[1]) * np.exp(-0.7j * omega))
        y = np.fft.irfft(np.fft.rfft([u[0] - 0.5 * late**2, u[1] + y[0]]) / (1 + 1j * omega))
    texts, start = ["x' + x + a*y(t-tau)^2 = u", "y' + y = x + v"], {"a": 0.2, "tau": 0.5}
    system = qj.Equation(texts, start, output=["x", "y"], input=("u", "v"))
    fit = qj.fit(system, u, y, dt, order=12)
    assert_found(fit, {"a": 0.5, "tau": 0.7})
    assert fit.method == "series" and fit.predicted.shape == (2, COUNT)


def test_several_inputs_in_a_record_that_is_not_periodic():
    u, y = 0.3 * np.random.default_rng(0).standard_normal((2, COUNT)), np.zeros(2 * COUNT + 1)
    for k in range(2 * COUNT):
        y[k + 1] = 0.4 * y[k] + u[0, k % COUNT] + 0.7 * u[0, k % COUNT] * u[1, k % COUNT]
    text, truth = "y[k] = a*y[k-1] + u[k] + b*u[k]*v[k]", {"a": 0.4, "b": 0.7}
    mixer = qj.Equation(text, {"a": 0.1, "b": 0}, input=("u", "v"), dt=1)
    assert_found(qj.fit(mixer, u, y[1 : COUNT + 1], 1, periodic=False), truth)
    with pytest.raises(ValueError, match="has 2 inputs, so u needs an axis"):
        qj.fit(mixer, u[0], y[-COUNT:], 1)
    with pytest.raises(ValueError, match="QLTFs are fitted for one input"):
        qj.fit(mixer, qj.estimate(u[0], u[0], 1, 1, discrete=True))


def test_what_cannot_be_simulated_is_refused_by_name():
    with pytest.raises(ValueError, match=r"Feedback|simulat"):
        qj.fit(chain("feedback"), np.arange(9), np.ones((2, 1)) * np.arange(9), 1, periodic=False)
