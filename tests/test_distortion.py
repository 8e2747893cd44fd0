"""Distortion figures, against the closed forms of a static polynomial."""

import jax
import numpy as np
import pytest

import qltf_jax as qj
from qltf_jax.spectra.distortion import harmonic_lines, product_lines

A1, A2, A3 = 2.0, 0.3, -0.5
CUBIC = qj.Equation("y = 1 + a1*u + a2*u^2 + a3*u^3", params={"a1": A1, "a2": A2, "a3": A3})
A, B = 0.2, 0.1
TONE = qj.Multitone([3.0], A, 0.4)
PAIR = qj.Multitone([10.0, 11.0], [A, B], [0.3, -1.0])


def thd(a3):
    return np.hypot(A2 * A**2 / 2, a3 * A**3 / 4) / (A1 * A + 0.75 * a3 * A**3)


def test_harmonics():
    d = qj.qltf(CUBIC, TONE, 3).harmonic_distortion()
    fundamental = A1 * A + 0.75 * A3 * A**3
    exact = {2: A2 * A**2 / 2 / fundamental, 3: -A3 * A**3 / 4 / fundamental}
    assert d.fundamental == pytest.approx(fundamental, rel=1e-12)
    assert d.ratio == pytest.approx(exact, rel=1e-12)
    assert d.dbc == pytest.approx({k: 20 * np.log10(x) for k, x in exact.items()})
    assert (d.thd, d.thd_dbc) == pytest.approx((thd(A3), 20 * np.log10(thd(A3))), rel=1e-12)


@pytest.mark.slow
def test_thd_is_differentiable_even_at_zero():
    @jax.jit
    @jax.grad
    def slope(system):
        return qj.qltf(system, TONE, 3).harmonic_distortion().thd

    exact = (thd(A3 + 1e-6) - thd(A3 - 1e-6)) / 2e-6
    assert slope(CUBIC).params["a3"] == pytest.approx(exact, rel=1e-6)
    assert slope(CUBIC.with_params(a2=0.0, a3=0.0)).params["a3"] == 0


def test_intermodulation():
    d = qj.qltf(CUBIC, PAIR, 3).intermodulation()
    own, other = np.array([A, B]), np.array([B, A])
    tones = own * (A1 + A3 * (0.75 * own**2 + 1.5 * other**2))
    np.testing.assert_allclose(d.im2, [A2 * A * B / np.sqrt(tones.prod())] * 2, rtol=1e-12)
    np.testing.assert_allclose(d.im3, -0.75 * A3 * own**2 * other / tones, rtol=1e-12)
    np.testing.assert_allclose([d.im2_dbc, d.im3_dbc], 20 * np.log10([d.im2, d.im3]))
    inputs = np.array([[A1 / A2] * 2, [np.sqrt(-4 * A1 / (3 * A3))] * 2])
    np.testing.assert_allclose([d.iip2, d.iip3], inputs, rtol=1e-12)
    np.testing.assert_allclose([d.oip2, d.oip3], A1 * inputs, rtol=1e-12)


def test_intercepts_extrapolate_the_small_signal_ratios():
    small = 1e-6
    pair = qj.Multitone([10.0, 11.0], small)
    d = qj.qltf(qj.Duffing(10.0, 0.1, 1e3, 5e5), pair, 3).intermodulation()
    np.testing.assert_allclose(d.iip2, small / d.im2, rtol=1e-6)
    np.testing.assert_allclose(d.iip3, small / np.sqrt(d.im3), rtol=1e-6)


def test_an_absent_product_has_no_intercept():
    d = qj.qltf(CUBIC.with_params(a2=0.0), PAIR, 3).intermodulation()
    assert (d.iip2 == np.inf).all() and (d.im2_dbc == -np.inf).all()


def test_power_share():
    powers = np.array([(A1 * A) ** 2 / 2, (A2 * A**2) ** 2 * 3 / 8, (A3 * A**3) ** 2 * 5 / 16])
    shares = dict(enumerate(powers / powers.sum(), 1))
    assert qj.qltf(CUBIC, TONE, 3).power_share() == pytest.approx(shares, rel=1e-12)


def test_a_discrete_system_folds():
    system = qj.Kernels([np.full((1,) * n, a) for n, a in enumerate((A1, A2, A3), 1)], 1.0)
    assert qj.qltf(
        system, qj.Multitone([1.3], A), 3, "recursion"
    ).harmonic_distortion().thd == pytest.approx(thd(A3), rel=1e-12)
    u = A * np.cos(np.pi / 2 * np.arange(4) + 0.3)
    r = qj.qltf(system, qj.Sampled(u, 1.0), 3, "recursion")
    powers = np.array([np.mean((a * u**n) ** 2) for n, a in enumerate((A1, A2, A3), 1)])
    np.testing.assert_allclose(list(r.power_share().values()), powers / powers.sum(), rtol=1e-12)
    with pytest.raises(ValueError, match="harmonic 2 folds"):
        r.harmonic_distortion()


@pytest.mark.slow
def test_the_energy_share_of_a_pulse():
    r = qj.qltf(CUBIC, qj.BandLimited((0, np.pi), A, resolution=30), 3)
    # The pulse is A sinc(t), and sinc to the powers 2, 4, 6 integrates to 1, 2/3, 11/20.
    energy = np.array([(A1 * A) ** 2, (A2 * A**2) ** 2 * 2 / 3, (A3 * A**3) ** 2 * 11 / 20])
    np.testing.assert_allclose(list(r.power_share().values()), energy / energy.sum(), rtol=1e-9)


def test_a_diverging_series_warns():
    r = qj.qltf(qj.Equation("y = u + u*y"), qj.Multitone([3.0], 2.0), 16)
    for figure in (r.harmonic_distortion, r.power_share):
        with pytest.warns(qj.QLTFWarning, match="diverges"):
            figure()


def test_the_wrong_number_of_tones():
    with pytest.raises(ValueError, match="one tone, but the input has 2"):
        qj.qltf(CUBIC, PAIR, 3).harmonic_distortion()
    with pytest.raises(ValueError, match="two tones, but the input has 1"):
        qj.qltf(CUBIC, TONE, 3).intermodulation()


@pytest.mark.parametrize(
    ("lines", "tones", "order", "message"),
    [
        (harmonic_lines, [3.0], 1, "orders up to 2"),
        (harmonic_lines, [40.0], 3, "harmonic 3 folds"),
        (product_lines, [10.0, 11.0], 2, "orders up to 3"),
        (product_lines, [2.5, 7.5], 3, "cannot be told apart"),
        (product_lines, [49.0, 51.0], 3, "cannot be told apart"),
        (product_lines, [0.0, 3.0], 3, "bias u0"),
    ],
)
def test_lines_that_cannot_be_read(lines, tones, order, message):
    with pytest.raises(ValueError, match=message):
        lines(np.array(tones), order, nyquist=100.0)
