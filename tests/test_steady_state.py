import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qltf_jax as qj

PAPER = qj.Duffing(10, 0.1, 1e3, 5e5)
NARX = qj.Equation("y[k] = 0.1*y[k-1] - 0.5*u[k-1]*y[k-1] + 0.1*u[k-2]", dt=0.01)


def chain(x, u, p):
    stretch = jnp.array([x[0], x[1] - x[0]])
    force = stretch + 0.3 * stretch**2 + stretch**3
    return x[2:], force[1] - force[0] - 0.5 * x[2], u - force[1] - 0.5 * x[3]


CASES = {
    "duffing": (PAPER, qj.Multitone([2.5, 7.5], [0.002, 0.006])),
    "pendulum": (qj.Equation("y'' + 0.5*y' + sin(y) = u", u0=0.3), qj.Multitone(0.7, 0.08)),
    "chain": (
        qj.StateSpace(chain, lambda x, u, p: x[:2], np.zeros(4)),
        qj.Multitone([0.5, 1.5], [0.03, 0.04], [0, 1]),
    ),
    "narx": (NARX, qj.Multitone.from_hz([5, 20], [0.4, 0.2])),
    "narx whose samples never repeat": (NARX, qj.Multitone([20, 50], [0.4, 0.2])),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cannot be computed to 1e-8")  # G_n is not used here
@pytest.mark.parametrize("case", CASES)
def test_the_series_approaches_the_steady_state_down_to_the_solvers_tolerance(case):
    system, input = CASES[case]
    state, series = qj.steady_state(system, input), qj.qltf(system, input, 21)
    omega, amplitude = series.spectrum()
    size = np.abs(amplitude).max()
    assert state.settled
    assert np.abs(state.at(omega) - amplitude).max() < 2e-9 * size

    t = 0.01 * np.arange(0, 1300, 7)
    rest, errors = state.waveform(t) - np.asarray(series.equilibrium)[..., None], []
    for lines in series:
        sides = np.where((lines.omega == 0) | np.isclose(lines.hz, 50), 1, 2) / (2 * np.pi)
        rest = rest - (np.asarray(lines.Y) * sides @ np.exp(1j * np.outer(lines.omega, t))).real
        errors.append(np.abs(rest).max() / size)
    assert errors[0] > 1e-2
    assert (np.diff(np.log10(errors[:9:2])) < -0.4).all()
    assert errors[-1] < 1e-8


def test_beyond_the_radius_it_is_the_end_of_a_long_simulation():
    tones = qj.Multitone([2.5, 7.5], [0.25, 0.75])
    state, t = qj.steady_state(PAPER, tones), np.linspace(60, 65, 129)
    assert np.abs(state.waveform(t) - qj.simulate(PAPER, tones, t, t0=0).y).max() < 1e-9
    assert state.at(2.5 * 10_000) == 0
    with pytest.raises(ValueError, match="no line at"):
        state.at(2.5 * 10_000.5)
    assert repr(state).startswith("Steady state after")
    assert state.plot(hz=True).axes[0].get_xlabel() == "$f$ (Hz)"


def test_a_slow_transient_is_waited_for():
    system = qj.Equation("y[k] = 0.9995*y[k-1] + u[k]", dt=1.0)
    state = qj.steady_state(system, qj.Sampled([1.001, 0.001, -0.999, 0.001], 1.0))
    assert state.at([0, np.pi / 2]) == pytest.approx([2, 1 / (1 + 0.9995j)], rel=1e-8)


def test_harmonics_of_a_kink_do_not_alias():
    state = qj.steady_state(qj.Equation("y = abs(u)"), qj.Multitone(1.0, 1.0))
    want = np.array([2, 0, 4 / 3, 0, -4 / 15]) / np.pi
    assert np.abs(state.at(np.arange(5.0)) - want).max() < 1e-8
    with pytest.warns(qj.QLTFWarning, match="harmonics beyond"):
        qj.steady_state(qj.Equation("y = sign(u)"), qj.Multitone(1.0, 1.0))


@pytest.mark.slow
def test_a_held_input_has_the_lines_of_its_staircase():
    u = np.random.default_rng(0).standard_normal(12)
    samples, linear = qj.Sampled(u, 0.1), PAPER.with_params(eps2=0, eps3=0)
    w = samples.omega[:-1]
    hold = np.sinc(0.05 * w / np.pi) * np.exp(-0.05j * w)
    want = samples.amplitude[:-1] * hold / (100 - w**2 + 2j * w)
    got = qj.steady_state(linear, samples, hold=True).at(w)
    assert np.abs(got - want).max() < 1e-8 * np.abs(want).max()


def test_subharmonics_chaos_and_blow_up():
    wells = qj.Equation("y'' + 0.3*y' - y + y^3 = u", y0=1.0)
    with pytest.warns(qj.QLTFWarning, match="repeats only after 2 periods"):
        doubled = qj.steady_state(wells, qj.Multitone(1.2, 0.28))
    assert not doubled.settled
    assert abs(doubled.at(0.6)) > 0.01
    with pytest.warns(qj.QLTFWarning, match="does not settle.*chaotic"):
        assert not qj.steady_state(wells, qj.Multitone(1.2, 0.5), max_periods=200).settled
    with pytest.raises(ValueError, match="blows up"):
        qj.steady_state(PAPER.with_params(eps3=-5e5), qj.Multitone([2.5, 7.5], 1.0))


@pytest.mark.slow
def test_an_unstable_periodic_solution_is_left_and_the_period_is_the_least():
    pumped, pump = qj.Equation("x'' + (1 - u) x + x^3 + 0.005x' = 0"), qj.Multitone(2.0, 0.03)
    with pytest.warns(qj.QLTFWarning, match=r"unstable.*grows by 1\.0158.*after 2 periods"):
        from_rest = qj.steady_state(pumped, pump)
    with pytest.warns(qj.QLTFWarning, match="^the response.*after 2 periods"):
        nudged = qj.steady_state(pumped, pump, x0=[0.01, 0])
    for state in (from_rest, nudged):
        assert not state.settled
        assert abs(state.at(1.0)) == pytest.approx(0.13731, abs=1e-5)
    assert qj.steady_state(pumped, qj.Multitone(2.0, 0.009)).settled  # below the threshold, 0.01


@pytest.mark.parametrize(("size", "speed"), [(1, 1), (1e-9, 1e9)])
def test_stability_is_judged_at_a_level_and_in_any_units(size, speed):
    # The equilibrium leaves round-off in the velocity. The pump's threshold is 0.2.
    text = "x''/w^2 + 0.1x'/w + (1 - u) a sin(x/a + pi) = 0"
    system, top = qj.Equation(text, {"w": speed, "a": size}), [np.pi * size, 0]
    assert qj.steady_state(system, qj.Multitone(2.0 * speed, 0.17), x0=top).settled
    with pytest.warns(qj.QLTFWarning, match="it is unstable.*after 2 periods"):
        qj.steady_state(system, qj.Multitone(2.0 * speed, 0.23), x0=top)


def test_an_unstable_solution_with_no_stable_one_near_is_not_settled():
    pump = qj.Sampled([0.1, -0.1], 1.0)
    for text in ("y[k] = (1.1 + u[k]) y[k-1]", "y[k] = (1.1 + u[k]) y[k-1] + y[k-1]^3"):
        with pytest.warns(qj.QLTFWarning, match=r"grows by 1\.2 .*No stable motion"):
            assert not qj.steady_state(qj.Equation(text, dt=1.0), pump).settled


def test_fixed_steps_leave_no_lines_at_their_own_rate():
    tones = qj.Multitone([2.5, 7.5], [0.25, 0.75])
    omega, amplitude = qj.steady_state(PAPER, tones, solver="rk4")
    assert omega[np.abs(amplitude) > 1e-8 * np.abs(amplitude).max()].max() < 300
    assert np.abs(qj.steady_state(PAPER, tones).at(omega) - amplitude).max() < 2e-7


def test_distortion_figures():
    static = qj.Equation("y = u + 0.1u^2 + 0.2u^3")
    thd = qj.steady_state(static, qj.Multitone(1.0, 1.0)).harmonic_distortion().thd
    assert thd == pytest.approx(np.hypot(0.05, 0.05) / 1.15, rel=1e-12)


def test_drift_is_not_a_steady_state():
    with pytest.warns(qj.QLTFWarning, match="after 2000 periods"):
        qj.steady_state(qj.Equation("y[k] = y[k-1] + u[k]", dt=1.0), qj.Sampled([1, 0, 0], 1.0))


def test_refusals():
    with pytest.raises(ValueError, match="too long to sample the input"):
        qj.steady_state(PAPER, qj.Multitone(1000.0, 1e-3), solver="rk4")
    with pytest.raises(ValueError, match="no common period"):
        qj.steady_state(PAPER, qj.Multitone([1, np.sqrt(2)], 1e-3))
    with pytest.raises(ValueError, match="use simulate"):
        jax.grad(lambda a: qj.steady_state(PAPER, qj.Multitone(1.0, a)).amplitude[0].real)(1.0)
