"""Simulating sets of equations, several inputs and delays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize
from test_coupled import LATE, RIG, TONES

import qltf_jax as qj

T = np.linspace(0, 10, 201)
ONE = qj.Multitone(0.0, 1.0)


def error(got, want):
    return np.abs(got - np.asarray(want)).max() / np.abs(want).max()


def by_scipy(rates, x0):
    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-14}
    return integrate.solve_ivp(rates, T[[0, -1]], x0, t_eval=T, **options).y


@pytest.mark.slow
def test_an_algebraic_unknown_against_scipy():
    def force(x, z):
        return optimize.brentq(lambda w: w + 0.4 * w**3 - 0.7 * x * (x - z), -9, 9, xtol=1e-15)

    def rates(t, s):
        (x, dx, z, dz), w = s, force(s[0], s[2])
        return (
            dx,
            np.cos(0.7 * t) - 0.3 * dx - 3 * x + z - 2 * x**3 - w,
            dz,
            2 * (w + x - z) - 0.4 * dz,
        )

    run = qj.simulate(qj.Equation(RIG, output=["w", "z"]), qj.Multitone(0.7, 1.0), T)
    want = by_scipy(rates, np.zeros(4))
    assert error(run.x, want) < 1e-7
    assert error(run.y, [list(map(force, want[0], want[2])), want[2]]) < 1e-7


def test_a_singular_mass_matrix_in_si_units_with_two_inputs():
    # A floating capacitor between two resistors, and a current source at its far side.
    texts = ["C (a' - b') = (u - a)/1e3", "C (b' - a') + b/3e3 = v'"]
    system = qj.Equation(texts, {"C": 1e-12}, output=["a", "b"], input=["u", "v"], u0=[2, 0])
    inputs, t = [qj.Multitone(1e9, 1.0), qj.Multitone(2e9, 1e-12)], 1e-9 * T

    def sides(t, across):
        u, source = 2 + np.cos(t), -2e-3 * np.sin(2 * t)
        current = (u - across - 3e3 * source) / 4e3
        return u - 1e3 * current, 3e3 * (current + source), current

    across = by_scipy(lambda t, x: 1e3 * sides(t, x)[2], [2.0])
    run = qj.simulate(system, inputs, t)
    assert error(run.x, across) < 1e-7
    assert error(run.y, sides(T, across[0])[:2]) < 1e-7


def test_difference_equations_that_need_shifting_and_read_ahead():
    texts = ["x[k+1] = 0.5x[k] + z[k]", "z[k] + x[k+1]^3 = u[k] + v[k+1]", "y = z + x"]
    u, v = np.random.default_rng(0).uniform(-0.3, 0.3, (2, 20))
    x, y = 0.0, []
    for k in range(20):
        drive = 0.5 * x + u[k] + v[(k + 1) % 20]
        after = optimize.brentq(lambda a, drive=drive: a + a**3 - drive, -9, 9, xtol=1e-15)
        y.append(after + 0.5 * x)
        x = after
    system = qj.Equation(texts, dt=1.0, input=["u", "v"])
    run = qj.simulate(system, [qj.Sampled(u, 1.0), qj.Sampled(v, 1.0)], np.arange(20))
    assert error(run.y, y) < 1e-12


def test_two_inputs_of_a_state_space_one_of_them_held():
    system = qj.StateSpace(lambda x, u, p: u[0] - u[1], lambda x, u, p: x, 0.0, u0=[0.0, 0.0])
    samples = np.random.default_rng(1).standard_normal(20)
    run = qj.simulate(system, [qj.Multitone(1.0, 1.0), qj.Sampled(samples, 0.5)], T, hold=True)
    want = np.sin(T) - np.interp(T, 0.5 * np.arange(21), 0.5 * np.r_[0, samples.cumsum()])
    assert error(run.y, want) < 1e-8


def delayed_step(t, tau):
    """y' + y(t - tau) = 1 from rest, by the method of steps."""
    n = np.arange(12)[:, None]
    terms = (-1.0) ** n * jnp.maximum(t - n * tau, 0) ** (n + 1) / np.cumprod(n + 1.0, 0)
    return terms.sum(0)


@pytest.mark.slow
def test_delays_and_their_derivative_against_the_method_of_steps():
    system = qj.Equation(["x' + w(t-tau) = u(t-tau/2)", "w = x", "y = x(t-0.95)"], {"tau": 1.0})

    def simulated(tau):
        return qj.simulate(system.with_params(tau=tau), ONE, T, autodiff="forward").y

    got = jax.jvp(simulated, (0.93,), (1.0,))
    want = jax.jvp(lambda tau: delayed_step(T - 0.95 - tau / 2, tau), (0.93,), (1.0,))
    assert error(got[0], want[0]) < 1e-7
    assert error(got[1], want[1]) < 1e-5


@pytest.mark.slow
def test_the_steady_state_with_a_delay_is_the_sum_of_the_series():
    state = qj.steady_state(LATE, TONES)
    omega, amplitude = qj.output_spectrum(LATE, TONES, 9)
    assert state.settled
    assert error(state.at(omega), amplitude) < 1e-8


ECHO = qj.Equation(
    "y' + a y + b y(t-tau) + c y^3 = g u", dict.fromkeys(["a", "b", "c", "g", "tau"], 1)
)


def test_the_calm_between_the_echoes_of_a_long_delay_is_no_steady_state():
    system = ECHO.with_params(a=10, b=2, c=0, tau=7)
    want = 1 / (10j + 10 + 2 * np.exp(-70j))
    assert qj.steady_state(system, qj.Multitone(10.0, 1.0), rtol=1e-7).at(10.0) == pytest.approx(
        want, rel=1e-6
    )


def test_an_unstable_solution_with_a_delay_is_not_settled():
    system, tone = ECHO.with_params(a=0, g=0), qj.Multitone(0.3, 1.0)  # stable up to tau = pi / 2
    assert qj.steady_state(system.with_params(tau=1.5), tone).settled
    with pytest.warns(qj.QLTFWarning, match="it is unstable.*does not settle"):
        assert not qj.steady_state(system.with_params(tau=1.65), tone, max_periods=40).settled


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (["x'' = u - y x", "z'' = -1 - y z", "x^2 + z^2 = 1"], {}, "index above 1.*'y'"),
        (["y = v'", "v = u"], {}, "index above 1"),
        (["x' + y y' = u", "x = y"], {}, "combination that changes"),
        ("y' + 0.5y'(t-1) + y = u", {}, "y' is delayed.*neutral.*harmonic_balance"),
        ("y = 0.5y(t-1) + u", {}, "neutral"),
        ("y' + y(t-1) = u", {"solver": "rk4"}, "with delays"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(ValueError, match=message):
        qj.simulate(qj.Equation(text), ONE, T, **options)


def test_a_zero_delay_and_a_wrong_number_of_inputs_are_refused():
    with pytest.raises(ValueError, match="a delay is zero"):
        qj.simulate(LATE.with_params(tau=0), ONE, T)
    with pytest.raises(ValueError, match="has 2 inputs"):
        qj.simulate(qj.Equation("y = u*v", input=["u", "v"]), ONE, T)
