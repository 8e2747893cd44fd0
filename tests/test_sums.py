"""The error of a sum of orders, against simulation; and `output_spectrum`, against the lines."""

import pickle
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import PAPER

import qltf_jax as qj

DUFFING = qj.Duffing(**PAPER)
TONES = qj.Multitone([2.5, 7.5], [0.001, 0.003])
# In units of its own: a length L and a frequency w.
OSCILLATOR = qj.Equation(
    "y''/w^2 + c*y'/w + y + L*(a2*(y/L)^2 + a3*(y/L)^3 + a5*(y/L)^5 + a7*(y/L)^7"
    " + s*(tanh(y/L) - y/L)) = u",
    dict.fromkeys(["w", "L", "c"], 1.0) | dict.fromkeys(["a2", "a3", "a5", "a7", "s"], 0.0),
)
NARX = qj.Equation(
    "y[k] = a*y[k-1] - 0.3*y[k-2] + b*y[k-1]^2 + c*u[k-1]*y[k-2] + u[k]",
    dict.fromkeys("abc", 0.0),
    dt=1.0,
)
POINTS, PERIODS = 128, 80


def summed(system, input, order):
    """The spectrum, and the warnings that came with it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return qj.output_spectrum(system, input, order), [str(x.message) for x in caught]


@jax.jit
def oscillate(p, omega, level):
    """The last period of the dimensionless oscillator, by Runge-Kutta from rest."""
    h = 2 * np.pi / omega / POINTS

    def rates(x, t):
        powers = sum(p[f"a{n}"] * x[0] ** n for n in (2, 3, 5, 7))
        spring = x[0] + powers + p["s"] * (jnp.tanh(x[0]) - x[0])
        drive = level * jnp.cos(omega * t) * jnp.minimum(omega * t / 100, 1)
        return jnp.array([x[1], drive - p["c"] * x[1] - spring])

    def step(x, t):
        a = rates(x, t)
        b = rates(x + h / 2 * a, t + h / 2)
        c = rates(x + h / 2 * b, t + h / 2)
        return x + h / 6 * (a + 2 * b + 2 * c + rates(x + h * c, t + h)), x[0]

    return jax.lax.scan(step, jnp.zeros(2), h * jnp.arange(POINTS * PERIODS))[1][-POINTS:]


def oscillators(term, rng):
    """A system in SI, a tone for it, the times of a period, and the truth at a level."""
    p = OSCILLATOR.params | {"c": rng.uniform(0.1, 0.6), term: rng.uniform(0.3, 0.9)}
    omega, w, L = rng.uniform(0.25, 1.6), 10 ** rng.uniform(0, 10), 10 ** rng.uniform(-9, 1)
    t = 2 * np.pi / (omega * w) * np.arange(POINTS) / POINTS
    system = OSCILLATOR.with_params(**p | {"w": w, "L": L})
    return system, omega * w, L, t, lambda level: L * np.asarray(oscillate(p, omega, level / L))


def narx_models(_, rng):
    a, b, c, omega = *rng.uniform(-0.8, 0.8, 3).tolist(), 2 * np.pi * rng.integers(1, 25) / 53

    def iterate(level):
        y, u = [0.0, 0.0], (level * np.cos(omega * np.arange(-1, 212))).tolist()
        for now, before in zip(u[1:], u, strict=False):
            y.append(a * y[-1] - 0.3 * y[-2] + b * y[-1] * y[-1] + c * before * y[-2] + now)
        return np.array(y[-53:])

    return NARX.with_params(a=a, b=b, c=c), omega, 1.0, np.arange(53.0), iterate


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "term"),
    [*((oscillators, x) for x in ("a2", "a3", "a5", "a7", "s")), (narx_models, "narx")],
)
def test_no_bad_sum_is_silent_and_no_good_one_warns(family, term):
    rng, counts = np.random.default_rng(list(term.encode())), {"good": 0, "between": 0, "bad": 0}
    for _ in range(4):
        system, omega, unit, t, truth = family(term, rng)
        radius = unit * qj.convergence_radius(system, qj.Multitone(omega, unit), order=22)
        for level in radius * np.array([0.1, 0.3, 0.5, 0.7, 0.9, 1.2, 2, 3]):
            y = truth(level)
            for order in (1, 2, 3, 5, 7, 9):
                spectrum, said = summed(system, qj.Multitone(omega, level), order)
                with np.errstate(all="ignore"):  # a simulation that escapes is NaN
                    off = np.linalg.norm(spectrum.waveform(t) - y) / np.linalg.norm(y)
                kind = "good" if off < 1e-3 else "between" if off <= 0.03 else "bad"
                counts[kind] += 1
                assert kind == "between" or bool(said) == (kind == "bad"), (level / radius, order)
                if 1e-4 < off < 0.1 and level < 0.95 * radius:
                    assert spectrum.error == pytest.approx(off, rel=0.5)
    assert min(counts.values()) >= 10, counts


def test_a_fifth_power_that_the_first_orders_do_not_show():
    spring = OSCILLATOR.with_params(c=0.1, a3=0.01, a5=1.0)
    with pytest.warns(qj.QLTFWarning, match=r"below about 0\.4.*harmonic_balance"):
        assert qj.qltf(spring, qj.Multitone(0.5, 1.0), 3).harmonic_distortion().error > 0.1
    # At a low level the sum is good, while the THD is still mostly that of order 5.
    with pytest.warns(qj.QLTFWarning, match="give the THD as"):
        assert qj.qltf(spring, qj.Multitone(0.5, 0.1), 3).harmonic_distortion().error < 1e-3


def test_the_order_that_the_warning_names_is_the_least_that_does():
    system, tone = OSCILLATOR.with_params(c=0.1, a3=1.0), qj.Multitone(1.0, 0.02034)
    spectrum, (message,) = summed(system, tone, 3)
    assert spectrum.error == pytest.approx(0.09, abs=0.005)
    order = int(re.search(r"order (\d+) would do", message)[1])
    assert summed(system, tone, order - 1)[1] and not summed(system, tone, order)[1]


def two_outputs(x, u, p):
    return x[0], 1e-9 * jnp.exp(x[1]) + u**2


BIASED = qj.StateSpace(lambda x, u, p: (x[1], u - x[1] - jnp.sinh(x[0])), two_outputs, [0, 0], u0=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "input"),
    [
        (DUFFING, qj.Multitone([0, 2.5, 7.5, 2.5], [1e-4, 1e-3, 1e-3, 1e-3j])),
        (DUFFING, qj.Multitone([3.0, 50**0.5], 1e-3)),
        (DUFFING, qj.Multitone(7 + 1e-4 * np.arange(5), 2e-4, np.arange(5) ** 2)),
        (NARX.with_params(a=0.5, b=0.3, c=0.2), qj.Sampled([0.02, 0, -0.01, 0.03, 0, 0.01], 1.0)),
        (BIASED, qj.Multitone([0.5, 1.0], 0.1)),
    ],
    ids=["constant", "incommensurate", "narrow band", "folded", "two outputs"],
)
def test_output_spectrum_is_the_lines_summed(system, input):
    lines, fast = qj.qltf(system, input, 3).spectrum(), qj.output_spectrum(system, input, 3)
    assert_allclose(fast.omega, lines.omega, atol=1e-11)
    largest = np.abs(lines.amplitude).max(-1, keepdims=True)
    assert_allclose(fast.at(lines.omega) / largest, lines.amplitude / largest, atol=1e-13)
    t = np.random.default_rng(0).integers(0, 10**6, 3000) * 1.0
    y, rest = (
        qj.output_spectrum(system, input, 15).waveform(t),
        qj.qltf(system, input, 3).equilibrium,
    )
    off = np.linalg.norm(fast.waveform(t) - y, axis=-1) / np.linalg.norm(y.T - rest, axis=0)
    assert_allclose(fast.error, off, rtol=0.15, atol=1e-12)


@pytest.mark.slow
def test_many_tones_without_a_common_period_have_an_error_too():
    tones = qj.Multitone(3 * np.sqrt([2, 3, 5, 7, 11]), 1e-3)
    low, high = qj.qltf(DUFFING, tones, 2).spectrum(), qj.qltf(DUFFING, tones, 5)._summed()
    t = np.random.default_rng(0).uniform(0, 1e5, 3000)
    off = np.linalg.norm(low.waveform(t) - high.waveform(t)) / np.linalg.norm(high.waveform(t))
    assert low.error == pytest.approx(off, rel=0.15)


def test_round_off_on_a_large_bias_is_not_taken_for_an_error():
    for level in (1e-13, 1e-15, 1e-17):
        assert (qj.output_spectrum(BIASED, qj.Multitone([0.5, 1.0], level), 3).error < 1e-6).all()


@pytest.mark.slow
def test_the_error_is_an_array_under_jit_and_vmap():
    def response(level):
        return qj.qltf(DUFFING, qj.Multitone(TONES.omega, level * TONES.amplitude), 3)

    levels = np.array([0.5, 1.0, 5.0])
    each = [summed(DUFFING, qj.Multitone(TONES.omega, x * TONES.amplitude), 3)[0] for x in levels]
    both = jax.jit(jax.vmap(lambda x: (r := response(x), r.spectrum().error)))
    batch, inside = both(levels)
    assert_allclose(inside, [x.error for x in each], rtol=0.02)
    with pytest.warns(qj.QLTFWarning, match="in 1 of 3 cases"):
        assert_allclose(batch.spectrum().error, inside, rtol=1e-6)


def test_the_gradient_of_output_spectrum():
    def thd(system):
        return qj.output_spectrum(system, qj.Multitone(2.0, 1e-3), 5).harmonic_distortion().thd

    above, below = (thd(DUFFING.with_params(zeta=0.1 + h)) for h in (1e-5, -1e-5))
    slope = jax.jit(jax.grad(thd))(DUFFING).params["zeta"]
    assert slope == pytest.approx((above - below) / 2e-5, rel=1e-6)


def test_a_series_that_ends_knows_its_rest_and_gfrfs_say_that_they_cannot():
    kernels, tone = qj.Kernels([[1.0], [[0.2]]], 1.0), qj.Multitone(0.5, 1.0)
    assert qj.qltf(kernels, tone, 2).spectrum().error == 0
    with pytest.warns(qj.QLTFWarning, match="order 2 would do"):
        error = qj.qltf(kernels, tone, 1).spectrum().error
    assert error == pytest.approx((0.015 / 0.515) ** 0.5)  # the rest is 0.1 + 0.1 cos(t)
    spectrum = qj.output_spectrum(qj.GFRFs([lambda w: 1 / (1 + 1j * w)]), tone, 1)
    assert np.isnan(spectrum.error) and "error: no estimate" in repr(spectrum)


def test_figures_print_as_tables_and_keep_their_error():
    figures = qj.output_spectrum(BIASED, qj.Multitone(0.5, 0.05), 5).harmonic_distortion()
    assert f"{figures.dbc[2][1]:.2f}" in repr(figures).split("[1]")[1]
    for copy in (jax.jit(lambda x: x)(figures), pickle.loads(pickle.dumps(figures))):
        assert_allclose(copy.error, figures.error)
    pair = qj.Multitone([3.0, 50**0.5], 1e-5)
    exact, apparent = (f(DUFFING, pair, 3).intermodulation() for f in (qj.qltf, qj.output_spectrum))
    assert_allclose(apparent, exact, rtol=1e-4)
    assert f"{exact.im3_dbc[0]:.2f}" in repr(exact)


def test_a_sum_that_is_an_unstable_solution_warns():
    """Mathieu's threshold: the stiffness 1 + 2y swings by 2/3 of the drive, against 2c."""
    system = OSCILLATOR.with_params(c=0.01, a2=1.0)
    assert summed(system, qj.Multitone(2.0, 0.028), 5)[1] == []
    spectrum, (message,) = summed(system, qj.Multitone(2.0, 0.032), 5)
    assert "that solution is unstable" in message and spectrum.error == np.inf
    pumped = qj.Equation("x'' + (1 - u)*x + x^3 + 0.005x' = 0")
    with pytest.warns(qj.QLTFWarning, match="that solution is unstable"):
        qj.qltf(pumped, qj.Multitone(2.0, 0.03), 3).waveform(0.0)
