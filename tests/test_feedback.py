"""`Feedback`: functions, measurements and python-control's systems in a nonlinear loop."""

from functools import partial

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import duffing_gfrfs

import qltf_jax as qj
from qltf_jax.volterra.qltf import analyse

TONES = qj.Multitone([0.4, 1.1], [1, 0.5])
# y'' + 0.3 D y + y + 0.5 y^2 + 0.2 y^3 = u, where D has the response sqrt(j omega)
FRACTIONAL = {
    1: {0.4: 1.0074130907436905 - 0.13874320774265095j},
    2: {0.0: -2.427511743511195, 1.5: 0.3898234418460699 - 2.1945724478474253j},
    3: {
        0.3: 0.40380888563141265 - 2.328944385067964j,
        1.1: -4.76948741946223 + 1.5156024633810072j,
        3.3: -0.7873986197250785 + 3.1419760741836122j,
    },
}


def lure(g):
    return jnp.array([[g, -g], [g, -g]])


def fractional(omega, p):
    return lure(1 / (1 - omega**2 + 0.3 * (1j * omega) ** p["alpha"]))


def spring(v, p):
    return 0.5 * v**2 + 0.2 * v**3


def transfer(top, bottom, dt=0):
    return control.tf([[top, -np.array(top)]] * 2, [[bottom] * 2] * 2, dt)


def verdict(system):
    linear = jax.jit(lambda s: s._expand()[0].linear)(system)
    found = jax.tree.map(np.asarray, linear).stability()
    return "unstable" if found.unstable else "undecided" if found.undecided else "stable"


def test_a_fractional_damper_and_the_derivative_in_its_order():
    system = qj.Feedback(fractional, spring, {"alpha": 0.5}, stable=True)
    r, slopes = analyse(system, TONES, 3, wrt=("alpha",))
    for n, lines in FRACTIONAL.items():
        np.testing.assert_allclose(r[n].at(list(lines)), list(lines.values()), rtol=1e-10)
    s, g = 1j * TONES.omega, r[1].G
    np.testing.assert_allclose(slopes["alpha"][1].G, -0.3 * g**2 * s**0.5 * np.log(s), rtol=1e-10)
    assert np.isfinite(slopes["alpha"][3].G).all()


@pytest.mark.slow
def test_a_measured_response_is_interpolated_and_its_range_is_kept():
    omega = np.geomspace(0.2, 3, 3000)
    values = np.moveaxis(jax.vmap(fractional, (0, None))(omega, {"alpha": 0.5}), 0, -1)
    system = qj.Feedback(control.frd(values, omega), lambda v, p: 0.2 * v**3)
    with pytest.warns(qj.QLTFWarning, match="cannot be decided.*stable=True"):
        r = qj.qltf(system, qj.Multitone([0.4], [1]), 3)  # nothing forces the line at zero
    g1, g3 = (fractional(w, {"alpha": 0.5})[0, 0] for w in (0.4, 1.2))
    assert r[3].at(1.2) == pytest.approx(complex(-0.2 * g1**3 * g3), rel=1e-8)
    with pytest.raises(ValueError, match=r"3\.3 rad/s of order 3 lies outside .* 0\.2 to 3 rad/s"):
        qj.qltf(system, qj.Multitone([1.1], [1]), 3)
    with pytest.raises(ValueError, match=r"cannot be simulated.*harmonic_balance"):
        qj.steady_state(system, TONES)


def test_an_integrator_that_the_loop_holds_has_its_limit_at_zero():
    """v'' + 0.3 v' = u - w and y = gain v, with all of the spring in w."""

    def linear(omega, p):
        return jnp.array([[p["gain"]], [1]]) * lure(1 / (0.3j * omega - omega**2))

    params, tone = {"k": 1, "gain": 3}, qj.Multitone([0.7], [1])
    system = qj.Feedback(linear, lambda v, p: p["k"] * v + spring(v, p), params, stable=True)
    r, slopes = analyse(system, tone, 2, wrt=("gain",))
    expected = duffing_gfrfs(1, 0.15, 0.5, 0.2)[1](0.7, np.array([-0.7, 0.7]))
    np.testing.assert_allclose([r[2].G / 3, slopes["gain"][2].G], [expected] * 2, rtol=1e-10)
    with pytest.raises(ValueError, match="line at 0 rad/s of order 2 falls on a pole"):
        analyse(system.with_params(k=0.0), tone, 2, wrt=("gain",))


@pytest.mark.slow
def test_a_discrete_state_space_with_a_bias_agrees_with_its_simulation():
    rng = np.random.default_rng(0)
    a, b, c = 0.3 * rng.normal(size=(3, 3)), rng.normal(size=(3, 3)), rng.normal(size=(4, 3))
    block = control.ss(a, b, c, 0.1 * rng.normal(size=(4, 3)), 0.5)
    system = qj.Feedback(block, lambda v, p: 0.1 * jnp.tanh(v) * v[::-1], outputs=2, u0=0.1)
    tone = qj.Multitone([2 * np.pi / 3.5], [0.02])  # harmonics 4 and up fold
    summed, simulated = qj.qltf(system, tone, 7)._summed(), qj.steady_state(system, tone)
    np.testing.assert_allclose(summed.amplitude, simulated.at(summed.omega), atol=1e-9)


@pytest.mark.parametrize(
    ("bottom", "as_function", "verdicts"),
    [
        ([1, -1], False, {0.5: "unstable", 2: "stable"}),  # each entry has the pole, the loop none
        ([1, 2, 1, 0], True, {1.9: "stable", 2.1: "unstable", -0.1: "unstable"}),
    ],
)
def test_stability_of_the_closed_loop(bottom, as_function, verdicts):
    def function(omega, p):
        return lure(1 / jnp.polyval(np.array(bottom, float), 1j * omega))

    linear = function if as_function else transfer([1], bottom)
    system = qj.Feedback(linear, lambda v, p: p["k"] * v, {"k": 1.0}, stable=True)
    assert {k: verdict(system.with_params(k=k)) for k in verdicts} == verdicts


@pytest.mark.parametrize(
    ("linear", "nonlinear", "message"),
    [
        (control.tf(1, [1, 1]), spring, r"\[\[g, -g\], \[g, -g\]\]"),
        (lambda w, p: lure(np.sqrt(w)), spring, "jax.numpy"),
        (fractional, spring, "asks for 'alpha'"),
        (transfer([1], [1, 1]), lambda v, p: jnp.ones(2), "each of the 1 columns"),
        (([2.0, 1.0], np.ones((2, 2, 2))), spring, "rising"),
        (([1.0, 2.0, 3.0], np.ones(3)), spring, "a matrix for each frequency"),
        ("g", spring, "linear must be"),
    ],
)
def test_mistakes_are_named(linear, nonlinear, message):
    with pytest.raises(ValueError, match=message):
        qj.Feedback(linear, nonlinear)


def polynomial(v, p):
    return p["a"] * v**2 + p["b"] * v**3


def without_zero():
    """A resonance that is measured from 0.1 to 5 rad/s, in a loop with coefficients of zero."""
    omega = np.linspace(0.1, 5, 2001)
    measured = omega, np.array(lure(1 / (1 - omega**2 + 0.3j * omega)))
    return qj.Feedback(measured, polynomial, {"a": 0.0, "b": 0.0}, stable=True)


def test_the_derivative_at_a_zero_coefficient_needs_the_lines_that_its_term_forces():
    with pytest.raises(ValueError, match=" 0 rad/s of order 2 lies outside"):
        qj.sensitivity(without_zero(), qj.Multitone(0.7, 0.1), 2, "a")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["recursion", "sum", "output_spectrum"])
def test_jax_gives_nan_for_a_derivative_that_needs_a_line_without_a_response(method):
    system, tone = without_zero(), qj.Multitone(0.7, 0.1)

    def lines(name, value):
        """The output at 0 and at the third harmonic."""
        varied = system.with_params(**{name: value})
        if method == "output_spectrum":
            return qj.output_spectrum(varied, tone, 3).at([0, 2.1]).real
        r = qj.qltf(varied, tone, 3, method)
        return jnp.array([r[2].Y[0] / 2, r[3].Y[-1]]).real / np.pi

    g1, g3 = (1 / (1 - w**2 + 0.3j * w) for w in (0.7, 2.1))
    expected = [0, (-((0.1 * g1) ** 3) * g3 / 4).real]
    assert np.isnan(jax.grad(lambda a: lines("a", a)[0])(0.0))
    np.testing.assert_allclose(jax.jacfwd(partial(lines, "b"))(0.0), expected, 1e-8, 1e-18)
    backwards = jax.jit(jax.jacrev(partial(lines, "b")))
    np.testing.assert_allclose(backwards(0.0)[1], expected[1], 1e-8)
    np.testing.assert_allclose(backwards(0.2), expected, 1e-8, 1e-18)


@pytest.mark.slow
def test_a_line_without_a_response_spoils_the_derivatives_of_the_lines_that_it_feeds():
    """At order 4, the cubic term takes the mean of order 2 to the second harmonic."""

    system, tone = without_zero().with_params(b=0.2), qj.Multitone(0.7, 0.1)

    def lines(a):
        return qj.output_spectrum(system.with_params(a=a), tone, 4).at([1.4, 2.1]).real

    np.testing.assert_allclose(jax.jit(jax.jacrev(lines))(0.0), [np.nan, 0], atol=1e-15)


@pytest.mark.slow
def test_harmonic_balance_has_no_derivative_in_a_parameter_that_forces_an_unknown_mean():
    system, tone = without_zero(), qj.Multitone(0.7, 0.1)

    def third(values):
        varied = system.with_params(a=values[0], b=values[1])
        return qj.harmonic_balance(varied, tone, harmonics=5).at(2.1).real

    g1, g3 = (1 / (1 - w**2 + 0.3j * w) for w in (0.7, 2.1))
    expected = [np.nan, (-((0.1 * g1) ** 3) * g3 / 4).real]
    for derivative in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(derivative(third)(jnp.zeros(2)), expected, 1e-7)
