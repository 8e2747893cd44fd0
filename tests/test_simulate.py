import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, signal

import qltf_jax as qj
from qltf_jax.simulation.driving import make_drive
from qltf_jax.simulation.excitation import Spline
from qltf_jax.simulation.integrate import integrate as solve
from qltf_jax.simulation.simulate import check_method

PAPER = qj.Duffing(10, 0.1, 1e3, 5e5)
LINEAR = PAPER.with_params(eps2=0, eps3=0)
TONES = qj.Multitone([2.5, 7.5], [0.25, 0.75])
T = np.linspace(0, 10, 2001)
NARX = qj.Equation("y[k] = 0.1*y[k-1] - 0.5*u[k-1]*y[k-1] + 0.1*u[k-2] + 0.2*y[k-3]", dt=0.01)


def paper_rates(t, x):
    u = 0.25 * np.cos(2.5 * t) + 0.75 * np.cos(7.5 * t)
    return np.array([x[1], u - 2 * x[1] - 100 * (x[0] + 1e3 * x[0] ** 2 + 5e5 * x[0] ** 3)])


def by_scipy(rates, x0, t=T):
    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-16}
    return integrate.solve_ivp(rates, t[[0, -1]], x0, t_eval=t, **options).y


def error(got, want):
    return np.abs(got - np.asarray(want)).max() / np.abs(want).max()


def test_the_papers_example():
    run, want = qj.simulate(PAPER, TONES, T), by_scipy(paper_rates, [0, 0])
    assert round(float(np.abs(run.y).max()), 4) == 0.0047
    assert error(run.y, want[0]) < 1e-7
    assert error(run.x[1], want[1]) < 1e-7
    assert "2001 times from 0 to 10 s" in repr(run)
    assert [panel.get_ylabel() for panel in run.plot(states=True).axes] == ["x[0]", "x[1]"]


def test_rk4_is_the_classical_method_with_the_papers_step():
    x, h = [np.zeros(2)], 0.005
    for t in T[:-1]:
        k1 = paper_rates(t, x[-1])
        k2 = paper_rates(t + h / 2, x[-1] + h / 2 * k1)
        k3 = paper_rates(t + h / 2, x[-1] + h / 2 * k2)
        x.append(x[-1] + h / 6 * (k1 + 2 * k2 + 2 * k3 + paper_rates(t + h, x[-1] + h * k3)))
    assert error(qj.simulate(PAPER, TONES, T, solver="rk4").x, np.transpose(x)) < 1e-11


@pytest.mark.parametrize(("size", "speed"), [(1e-14, 1), (1e12, 1), (1, 1e9), (1, 1e-6)])
def test_the_accuracy_does_not_depend_on_units(size, speed):
    system = qj.Duffing(10 * speed, 0.1, 1e3 / size, 5e5 / size**2, size * speed**2)
    run = qj.simulate(system, qj.Multitone(TONES.omega * speed, TONES.amplitude), T / speed)
    assert error(run.y / size, qj.simulate(PAPER, TONES, T).y) < 1e-7


def test_initial_state_and_start():
    whole = qj.simulate(PAPER, TONES, T, x0=[1e-3, 0])
    assert error(whole.x, by_scipy(paper_rates, [1e-3, 0])) < 1e-7
    late = np.linspace(5, 10, 2001)
    resumed = qj.simulate(PAPER, TONES, late, x0=whole.x[:, 1000])
    assert error(resumed.y[::2], whole.y[1000:]) < 1e-7
    assert error(qj.simulate(PAPER, TONES, late, x0=[1e-3, 0], t0=0).y, resumed.y) < 1e-7


def test_a_stiff_system():
    lag, tone = qj.Equation("1e-8*y' + y + y^3 = u"), qj.Multitone(1.0, 2.0, -np.pi / 2)
    y = qj.simulate(lag, tone, T, solver="stiff").y
    assert np.abs(y + y**3 - 2 * np.sin(T)).max() < 1e-7
    with pytest.raises(ValueError, match=r'ran out of steps.*solver="stiff"'):
        qj.simulate(lag, tone, T, max_steps=2000)


def test_a_blow_up_is_reported_with_its_time():
    system, one = qj.Equation("y' = y^2 + u"), qj.Multitone(0.0, 1.0)  # y = tan t
    with pytest.raises(ValueError, match=r"blows up at t = 1\.5708 s"):
        qj.simulate(system, one, T)
    with pytest.raises(ValueError, match=r"blows up at t = 0\.11 s"):
        qj.simulate(qj.Equation("y[k] = y[k-1]^2 + u[k]", dt=0.01), one, 0.01 * np.arange(50))


@pytest.mark.slow
def test_jit_vmap_and_both_kinds_of_derivative():
    def final(eps3, **options):
        t = jnp.linspace(0, 1, 11)
        return qj.simulate(PAPER.with_params(eps3=eps3), TONES, t, **options).y[-1]

    low, high, blown = jax.jit(jax.vmap(final))(jnp.array([5e5 - 50, 5e5 + 50, -5e5]))
    assert np.isnan(blown)
    slope = float(high - low) / 100
    assert float(jax.grad(final)(5e5)) == pytest.approx(slope, rel=1e-4, abs=0)
    forward = jax.jacfwd(lambda eps3: final(eps3, autodiff="forward"))(5e5)
    assert float(forward) == pytest.approx(slope, rel=1e-4, abs=0)


def test_models_without_a_series_still_simulate():
    # A kink at an unstable equilibrium, an input derivative, and a dead zone that delays the start.
    system = qj.Equation("y'' + y'*abs(y') - y + y^3 = max(u - 0.5, 0)*(1 + u')")

    def rates(t, x):
        force = max(np.sin(t) - 0.5, 0) * (1 + np.cos(t))
        return [x[1], force - x[1] * abs(x[1]) + x[0] - x[0] ** 3]

    run = qj.simulate(system, qj.Multitone(1.0, 1.0, -np.pi / 2), T)
    assert error(run.x, by_scipy(rates, [0, 0])) < 1e-6


def test_a_model_that_cannot_be_expanded_or_has_no_equilibrium():
    def rates(x, u, p):
        return jax.lax.while_loop(lambda v: v < 1, lambda v: 2 * v, 0.25 + 0 * x) + u

    system = qj.StateSpace(rates, lambda x, u, p: (x, u), 0.0)
    with pytest.raises(ValueError, match=r"no equilibrium.*initial state"):
        qj.simulate(system, qj.Multitone(1.0, 1.0), T)
    run = qj.simulate(system, qj.Multitone(1.0, 1.0), T, x0=2.0)
    assert error(run.y, [2 + T + np.sin(T), np.cos(T)]) < 1e-8


def test_a_model_that_cannot_be_expanded_starts_at_its_equilibrium():
    system = qj.StateSpace(lambda x, u, p: 3 + u - jax.numpy.sort(x), lambda x, u, p: x[0], [0.0])
    want = 3 + (np.cos(T) + np.sin(T) - np.exp(-T)) / 2
    assert error(qj.simulate(system, qj.Multitone(1.0, 1.0), T).y, want) < 1e-8
    with pytest.raises(ValueError, match="applies 'sort'"):
        qj.qltf(system, qj.Multitone(1.0, 1.0), 2)


def test_an_implicit_equation_with_a_bias_starts_at_its_equilibrium():
    system = qj.Equation("sinh(y') + exp(y) = u", u0=2.0)
    want = by_scipy(lambda t, x: np.arcsinh(2 + np.cos(t) - np.exp(x)), [np.log(2)])
    assert error(qj.simulate(system, qj.Multitone(1.0, 1.0), T).y, want[0]) < 1e-7


def test_a_static_equation():
    y = qj.simulate(qj.Equation("y = u + u'^2"), qj.Multitone(2.0, 1.0), T).y
    assert error(y, np.cos(2 * T) + 4 * np.sin(2 * T) ** 2) < 1e-13


@pytest.mark.parametrize("count", [200, 201])
def test_the_spline_is_the_band_limited_signal_and_its_derivatives(count):
    rng = np.random.default_rng(count)
    lines, t = qj.Sampled(rng.standard_normal(count), 0.1), rng.uniform(-30, 30, 50)
    got = jax.vmap(Spline(lines._bins, 0.1 * count, lines.amplitude, (0, 2)))(t)
    for column, amplitude in enumerate([lines.amplitude, -(lines.omega**2) * lines.amplitude]):
        assert error(got[:, column], qj.Multitone(lines.omega, amplitude).waveform(t)) < 1e-11


def test_a_sampled_input_is_band_limited_or_held():
    u, t = np.random.default_rng(0).standard_normal(300), np.linspace(0, 30, 601)
    samples, plant = qj.Sampled(u, 0.1), ([1.0], [1.0, 2.0, 100.0])
    gain = 1 / np.polyval(plant[1], 1j * samples.omega) * samples.amplitude
    want = qj.Multitone(samples.omega, gain).waveform(t)
    assert error(qj.simulate(LINEAR, samples, t).y[400:], want[400:]) < 1e-7
    held = signal.lsim(plant, np.r_[u.repeat(2), u[0]], t, interp=False)[1]
    assert error(qj.simulate(LINEAR, samples, t, hold=True).y, held) < 1e-8


def test_a_difference_equation_against_a_loop():
    u, y = np.r_[np.zeros(3), np.random.default_rng(1).standard_normal(50)], np.zeros(53)
    for k in range(3, 53):
        y[k] = 0.1 * y[k - 1] - 0.5 * u[k - 1] * y[k - 1] + 0.1 * u[k - 2] + 0.2 * y[k - 3]
    t = 0.01 * np.arange(50)
    run = qj.simulate(NARX, qj.Sampled(u[3:], 0.01), t[::7])
    assert error(run.y, y[3::7]) < 1e-13
    assert error(run.x, [y[2:-1:7], y[1:-2:7], y[:-3:7]]) < 1e-13
    slope = jax.grad(lambda u: qj.simulate(NARX, qj.Sampled(u, 0.01), t).y[2])(u[3:])
    assert error(slope, 0.1 * np.eye(50)[0]) < 1e-13


def test_kernels_too_large_to_expand():
    rng = np.random.default_rng(2)
    a, b, u = rng.standard_normal(110), rng.standard_normal(110), rng.standard_normal(130)
    system = qj.Kernels([a, None, np.einsum("i,j,k", b, b, b)], 1.0)
    want = signal.lfilter(a, 1, u) + signal.lfilter(b, 1, u) ** 3
    assert error(qj.simulate(system, qj.Sampled(u, 1.0), np.arange(130)).y, want) < 1e-12


@pytest.mark.parametrize(
    ("system", "input", "options", "message"),
    [
        (PAPER, np.ones(5), {}, "only a Multitone or a Sampled"),
        (qj.GFRFs([lambda w: 1.0]), TONES, {}, "no equations in time"),
        (PAPER, TONES, {"t": T[::-1]}, "must ascend"),
        (PAPER, TONES, {"t": 10.0}, "times to report"),
        (PAPER, TONES, {"t0": 1.0}, "before the start"),
        (PAPER, TONES, {"x0": [0.0]}, "2 states"),
        (PAPER, TONES, {"atol": [0.0] * 3}, "each of the 2 states"),
        (PAPER, TONES, {"solver": "rk45"}, "did you mean 'rk4'"),
        (PAPER, TONES, {"step": 0.01}, "fixed step"),
        (PAPER, TONES, {"hold": True}, "only samples can be held"),
        (qj.Equation("y' + y = u'"), qj.Sampled([1, 2], 1), {"hold": True}, "derivative"),
        (NARX, TONES, {}, "multiples of its dt"),
        (NARX, qj.Sampled([1, 2], 1), {}, "same dt"),
    ],
)
def test_refusals(system, input, options, message):
    with pytest.raises(ValueError, match=message):
        qj.simulate(system, input, **{"t": T} | options)


def test_a_band_is_refused():
    with pytest.raises(ValueError, match="not a BandLimited"):
        qj.simulate(PAPER, qj.BandLimited((1, 2)), T)


@pytest.mark.parametrize("solver", ["adaptive", "stiff", "rk4"])
def test_nothing_calls_back_into_python_which_would_bar_the_disk_cache(solver):
    drive, method = make_drive(PAPER, [TONES], False), check_method(PAPER, solver)
    assert "callback" not in solve.lower(PAPER, drive, np.zeros(2), T[0], T, method).as_text()
