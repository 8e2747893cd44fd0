"""Harmonic balance against reference values, closed forms, the series and time integration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import qltf_jax as qj

BENT = qj.Duffing(1.0, 0.025, 0.0, 0.1)
PAPER = qj.Duffing(10, 0.1, 1e3, 5e5), qj.Multitone([2.5, 7.5], [0.25, 0.75])
ROUGH = qj.Equation("y'' + c*y' + y + mu*sign(y') + k*abs(y) = u", {"c": 0.1, "mu": 0.1, "k": 0.0})
PUMPED = qj.Equation("x'' + (1 - u)*x + x^3 + 0.005x' = 0")


def settled(rates, x0, start, span, points=400, method="DOP853"):
    """Times from `start` on, and the first state there."""
    t = start + span * np.arange(points) / points
    return t, solve_ivp(rates, (0, t[-1]), x0, method, t, rtol=1e-11, atol=1e-13).y[0]


def distance(result, t, y):
    return np.linalg.norm(result.waveform(t) - y) / np.linalg.norm(y)


@pytest.mark.slow
def test_the_papers_example_at_40_times_its_radius():
    s = qj.harmonic_balance(*PAPER)
    lines = [
        -0.0006392166875993,
        0.0001062062022842 + 8.9796254570168e-05j,
        0.0024099328938823 - 0.00061930291414595j,
        -0.0006305846257668 + 0.0012589271315313j,
    ]
    assert_allclose(s.at([0, 2.5, 7.5, 22.5]), lines, rtol=1e-7)
    assert s.converged and s.stable and s.error < 1e-8
    assert_allclose(s.multipliers.prod(), np.exp(-2 * 2 * np.pi / 2.5), rtol=1e-9)  # Liouville

    with pytest.warns(qj.QLTFWarning, match="has not converged: with 16 harmonics"):
        few = qj.harmonic_balance(*PAPER, harmonics=16)
    assert few.error > 0.1


def test_inside_the_radius_it_is_the_series():
    tones = qj.Multitone([2.5, 7.5], [0.0005, 0.0015], [0.3, -1.0])
    series, s = qj.output_spectrum(PAPER[0], tones, 15), qj.harmonic_balance(PAPER[0], tones)
    assert_allclose(s.amplitude[:16], series.at(s.omega[:16]), 0, 1e-9 * abs(s.at(7.5)))


@pytest.mark.parametrize("seed", range(4))
def test_outside_the_radius_it_is_the_steady_state_in_any_units(seed):
    rng = np.random.default_rng(seed)
    w, size = 10 ** rng.uniform(-2, 10), 10 ** rng.uniform(-12, 6)
    system = qj.Duffing(w, rng.uniform(0.1, 0.3), rng.uniform(-1, 1) / size, 1 / size**2, w**2)
    tones = qj.Multitone(
        w * rng.uniform(0.6, 0.9) * np.array([1, 2]), size * rng.uniform(0.4, 0.7, 2)
    )
    s, simulated = qj.harmonic_balance(system, tones), qj.steady_state(system, tones)
    assert s.stable and abs(s.at(3 * tones.omega[0])) > 0.01 * size
    assert_allclose(s.amplitude[:16], simulated.amplitude[:16], 0, 3e-8 * size)


@pytest.mark.parametrize("detuning", [0.0, 3e-5, 1e-4, 1e-3])
def test_a_resonator_with_a_q_of_100_000(detuning):
    """At so small an amplitude, one harmonic's cubic in |y|^2 is right to 1e-5."""
    mass, w0, k3, force = 1e-12, 2e6 * np.pi, 4e13, 4e-11
    c, k, w = mass * w0 / 1e5, mass * w0**2, w0 * (1 + detuning)
    s = qj.harmonic_balance(qj.Duffing.from_physical(mass, c, k, 0, k3), qj.Multitone(w, force))
    a, b = k - mass * w**2, 0.75 * k3 * 1e-18
    roots = np.roots([b**2, 2 * a * b, a**2 + (c * w) ** 2, -((force * 1e9) ** 2)])
    assert_allclose(abs(s.at(w)), 1e-9 * roots[roots.imag == 0].real.min() ** 0.5, rtol=1e-5)
    assert s.stable and s.error < 1e-8
    assert_allclose(np.log(abs(s.multipliers)), -np.pi * c / (mass * w), rtol=1e-6)


def test_a_diode_rectifier_at_5_volts():
    system = qj.Equation("1e-5 y' + y/1e4 = 1e-14 (exp((u - y)/0.02585) - 1)")
    s = qj.harmonic_balance(system, qj.Multitone.from_hz(50, 5.0), tolerance=1e-4)

    def rates(t, y):
        return 1e-9 * np.expm1(np.minimum((5 * np.cos(100 * np.pi * t) - y) / 0.02585, 60)) - 10 * y

    t, y = settled(rates, [4.3], 0.04, 0.02, method="LSODA")
    assert s.stable and s.error / 10 < distance(s, t, y) < s.error < 1e-4


@pytest.mark.slow
def test_a_bilinear_spring_to_the_error_that_it_reports():
    system = ROUGH.with_params(c=0.3, mu=0.0, k=0.6)
    t, y = settled(
        lambda t, x: [x[1], np.cos(0.8 * t) - 0.3 * x[1] - x[0] - 0.6 * abs(x[0])],
        [0, 0],
        250.0,
        2 * np.pi / 0.8,
    )
    for tolerance in (1e-2, 1e-5):
        s = qj.harmonic_balance(system, qj.Multitone(0.8, 1.0), tolerance=tolerance)
        assert s.stable and s.error / 10 < distance(s, t, y) < s.error < tolerance


@pytest.mark.slow
def test_a_jump_leaves_stability_and_derivatives_unknown_but_a_kink_does_not():
    def solved(level, **params):
        tone = qj.Multitone(1.2, level)
        s = qj.harmonic_balance(ROUGH.with_params(**params), tone, harmonics=16)
        return abs(s.at(1.2)), s.stable

    size, slope, stable = jax.jvp(solved, (1.0,), (1.0,), has_aux=True)
    assert np.isnan(slope) and stable is None
    assert abs(0.44 * size + 1j * (0.12 * size + 0.4 / np.pi)) == pytest.approx(1, rel=0.01)
    size, slope, stable = jax.jvp(lambda x: solved(x, mu=0.0, k=0.2), (1.0,), (1.0,), has_aux=True)
    assert stable and slope == pytest.approx(size)  # the spring is homogeneous


def test_a_pumped_oscillator_leaves_zero_for_a_subharmonic():
    with pytest.warns(qj.QLTFWarning, match="unstable.*periods=2"):
        zero = qj.harmonic_balance(PUMPED, qj.Multitone(2.0, 0.03))
    assert zero.converged and not zero.stable and not zero.amplitude.any()
    s = qj.harmonic_balance(PUMPED, qj.Multitone(2.0, 0.03), harmonics=8, periods=2)
    assert s.stable and abs(abs(s.at(1.0)) - 0.13731) < 5e-6


def test_a_subharmonic_that_no_branch_leads_to():
    system = BENT.with_params(zeta=0.01, eps3=1.0)
    s = qj.harmonic_balance(system, qj.Multitone(4.2, 5.0), harmonics=5, periods=3)
    x0 = [s.waveform(0.0), (1j * s.omega * s.amplitude).real.sum()]
    t, y = settled(
        lambda t, x: [x[1], 5 * np.cos(4.2 * t) - 0.02 * x[1] - x[0] - x[0] ** 3], x0, 0.0, 50.0
    )
    assert s.stable and abs(s.at(1.4)) > abs(s.at(4.2)) and distance(s, t, y) < 1e-5


def test_a_broken_symmetry_is_preferred_to_the_unstable_symmetric_solution():
    system, tone = BENT.with_params(zeta=0.1, eps3=1.0), qj.Multitone(1.0, 3.3)
    s = qj.harmonic_balance(system, tone)
    assert s.stable and abs(s.at(0)) > 0.05
    symmetric = qj.harmonic_balance(system, tone, qj.Spectrum(s.omega[1::2], s.amplitude[1::2]))
    assert not symmetric.stable and abs(symmetric.at(0)) < 1e-12


def test_a_guess_picks_the_solution():
    middle = qj.harmonic_balance(BENT, qj.Multitone(1.2, 0.18), -1.5 - 1.7j)
    assert_allclose(middle.at(1.2), -1.483856992874 - 1.705359114994j, rtol=1e-9)
    moved = qj.harmonic_balance(BENT, qj.Multitone(1.21, 0.18), middle)
    assert not middle.stable and not moved.stable
    assert abs(qj.harmonic_balance(BENT, qj.Multitone(1.2, 0.18)).at(1.2)) < 0.5


def test_no_solution_is_a_warning_and_nan():
    resonant = BENT.with_params(zeta=0.0, eps3=0.0)
    with pytest.warns(qj.QLTFWarning, match="found no solution"):
        s = qj.harmonic_balance(resonant, qj.Multitone(1.0, 1.0))
    assert not s.converged and not s.stable and np.isnan(s.amplitude).all()


def test_new_values_compile_nothing(compilations):
    qj.harmonic_balance(BENT, qj.Multitone(1.0, 0.18))
    compilations.clear()
    qj.harmonic_balance(BENT.with_params(eps2=0.01), qj.Multitone([0.7, 1.4], [0.01, 0.02]))
    assert not compilations


def test_incommensurate_tones():
    w = np.array([0.7, 2**0.5])
    s = qj.harmonic_balance(BENT.with_params(zeta=0.1, eps2=0.1), qj.Multitone(w, 0.3), harmonics=8)
    t, y = settled(
        lambda t, x: [
            x[1],
            0.3 * np.cos(w * t).sum() - 0.2 * x[1] - x[0] - 0.1 * (x[0] ** 2 + x[0] ** 3),
        ],
        [0, 0],
        200.0,
        400.0,
    )
    assert s.stable and s.error / 10 < distance(s, t, y) < s.error < 1e-4
    assert_allclose(s.intermodulation().im3[1], abs(s.at(2 * w[1] - w[0]) / s.at(w[1])))


def test_a_discrete_system_with_a_kink():
    system = qj.Equation("y[k] = 0.9y[k-1] - 0.5y[k-2] + 0.2abs(y[k-1]) + u[k-1]", dt=0.1)

    def iterated(u):
        y = np.zeros(len(u))
        for k in range(2, len(u)):
            y[k] = 0.9 * y[k - 1] - 0.5 * y[k - 2] + 0.2 * abs(y[k - 1]) + u[k - 1]
        return 0.1 * np.arange(400, len(u)), y[400:]

    u = np.random.default_rng(1).normal(size=20)
    s = qj.harmonic_balance(system, qj.Sampled(u, 0.1))
    t, y = iterated(np.tile(u, 21))
    assert distance(s, t, y) < 1e-13 and s.omega[-1] == pytest.approx(10 * np.pi)
    steps = [[[0.9 + 0.2 * np.sign(x), -0.5], [1, 0]] for x in y[::-1]]
    expected = np.linalg.eigvals(np.linalg.multi_dot(np.array(steps)))
    assert_allclose(np.sort_complex(s.multipliers), np.sort_complex(expected), rtol=1e-9)

    sliding = qj.harmonic_balance(system, qj.Multitone(7.0, 1.0), harmonics=32)
    assert sliding.stable and sliding.omega[-1] < 10 * np.pi
    assert distance(sliding, *iterated(np.cos(0.7 * np.arange(2000)))) < sliding.error < 0.01


def test_a_delay_has_multipliers_and_two_inputs_have_a_list():
    """Without a nonlinearity, the multipliers are exp(s T) with s = W(-k tau) / tau."""
    from scipy.special import lambertw

    system = qj.Equation("y' + k*y(t-1) = u + 2v", {"k": 1.0}, input=("u", "v"))
    inputs = [qj.Multitone(2.0, 1.0), qj.Multitone(4.0, 1.0)]
    s = qj.harmonic_balance(system, inputs)
    w = np.array([2.0, 4.0])
    assert_allclose(s.at(w), [1, 2] / (1j * w + np.exp(-1j * w)), rtol=1e-12)
    assert s.stable
    assert_allclose(abs(s.multipliers[0]), np.exp(np.pi * lambertw(-1).real), rtol=1e-8)
    with pytest.warns(qj.QLTFWarning, match="unstable"):
        assert not qj.harmonic_balance(system.with_params(k=1.6), inputs).stable
    assert qj.harmonic_balance(system.with_params(k=100.0), inputs).stable is None


def test_a_frequency_response_has_no_verdict_on_stability():
    def linear(omega, p):
        g = 1 / (1 - omega**2 + 0.05j * omega)
        return jnp.array([[g, -g], [g, -g]])

    s = qj.harmonic_balance(qj.Feedback(linear, lambda v, p: 0.1 * v**3), qj.Multitone(1.0, 0.18))
    assert s.stable is None and s.multipliers is None and "unknown stability" in repr(s)
    assert_allclose(s.at(1.0), qj.harmonic_balance(BENT, qj.Multitone(1.0, 0.18)).at(1.0), 1e-10)


@pytest.mark.slow
def test_an_isolators_damping_is_found_by_gradient():
    def transmitted(x, u, p):
        return x[0] + 0.2 * x[1] + p["c"] * x[1] ** 3

    def rates(x, u, p):
        return x[1], u - transmitted(x, u, p)

    system = qj.StateSpace(rates, transmitted, [0.0, 0.0], {"c": 0.01})

    def force(c):
        s = qj.harmonic_balance(system.with_params(c=c), qj.Multitone(1.0, 1.0), harmonics=24)
        return abs(s.at(1.0))

    c = 0.01
    assert abs(force(c) - 3.593715) < 1e-6
    for _ in range(8):
        value, slope = jax.value_and_grad(force)(c)
        c -= float((value - 2) / slope)
    assert abs(c - 0.1603081) < 1e-7


@pytest.mark.slow
def test_batched_derivatives_and_failures():
    """The second member needs more harmonics than the first, and the third has no solution."""

    def size(zeta, eps3, level, **options):
        system = BENT.with_params(zeta=zeta, eps3=eps3)
        s = qj.harmonic_balance(system, qj.Multitone(1.0, level), stability=False, **options)
        return abs(s.at(1.0)), s.converged

    rows = np.array([[0.025, 0.1, 0.18], [0.3, 1.0, 30.0], [0.0, 0.0, 1.0]])
    (values, converged), slopes = jax.jit(jax.vmap(jax.value_and_grad(size, 2, True)))(*rows.T)
    assert converged.tolist() == [True, True, False] and np.isnan([values[2], slopes[2]]).all()
    for (zeta, eps3, level), value, slope in zip(rows[:2], values, slopes, strict=False):
        system = BENT.with_params(zeta=zeta, eps3=eps3)
        near = [
            abs(qj.harmonic_balance(system, qj.Multitone(1.0, level * x)).at(1.0))
            for x in (1 - 1e-4, 1, 1 + 1e-4)
        ]
        assert_allclose([value, slope], [near[1], (near[2] - near[0]) / (2e-4 * level)], 1e-6)


@pytest.mark.slow
def test_a_multisine_without_a_matrix():
    rng, bins = np.random.default_rng(0), np.arange(1, 101)
    tones = qj.Multitone(0.02 * bins, 0.04, rng.uniform(0, 7, 100))
    system = BENT.with_params(zeta=0.1)
    s = qj.harmonic_balance(system, tones, harmonics=600)
    simulated = qj.steady_state(system, tones).at(s.omega)
    assert s.stable and np.linalg.norm(s.amplitude - simulated) < 1e-7 * np.linalg.norm(simulated)

    def size(eps3):
        s = qj.harmonic_balance(system.with_params(eps3=eps3), tones, harmonics=600)
        return abs(s.at(2.2))

    assert_allclose(jax.grad(size)(0.1), (size(0.10001) - size(0.09999)) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"input": qj.Multitone(np.sqrt([1, 2, 3, 5]), 0.1)}, "at most 3 tones without"),
        ({"input": qj.Multitone([1, 2**0.5], 0.1), "periods": 2}, "periods must be 1"),
        ({"input": qj.Multitone([1, 5], 0.1), "harmonics": 3}, "harmonics must be at least 5"),
        ({"input": [qj.Multitone(1, 0.1)] * 2}, "has 1 input"),
        ({"input": np.ones(8)}, "needs a Multitone or a Sampled"),
        ({"system": qj.GFRFs([lambda w: 1 + 0 * w])}, "has no equations"),
        ({"harmonics": 10**8}, "fewer harmonics"),
        ({"tolerance": 2.0}, "must be below 1"),
        ({"periods": 0}, "periods must be a whole number"),
        ({"guess": np.ones(3)}, "guess must be an earlier result"),
        ({"guess": qj.Multitone(0.77, 1.0)}, "no line in common"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        qj.harmonic_balance(**{"system": BENT, "input": qj.Multitone(1.0, 0.1)} | arguments)
