"""Band-limited inputs, against closed forms and independent quadrature."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import qltf_jax as qj
from qltf_jax.planning import limits

# One kind of system, order and resolution, so that most tests share a compilation.
DUFFING = qj.Duffing(10.0, 0.1, 1e3, 5e5)
A, B = 4.0, 4.0 * math.sqrt(11)
FLAT = qj.BandLimited((A, B), 1e-3)


def H1(w, zeta=0.1):
    return 1 / (100 - w**2 + 20j * zeta * w)


def H2(w1, w2, zeta=0.1):
    return -1e5 * H1(w1, zeta) * H1(w2, zeta) * H1(w1 + w2, zeta)


def H3(w1, w2, w3):
    mixed = H1(w1) * H2(w2, w3) + H1(w2) * H2(w3, w1) + H1(w3) * H2(w1, w2)
    return -100 * (2e3 / 3 * mixed + 5e5 * H1(w1) * H1(w2) * H1(w3)) * H1(w1 + w2 + w3)


def convolve(f, w, a, b, points=()):
    """The integral of f(w1, w - w1) / 2 pi where both frequencies lie in the band or its mirror."""
    total = 0j
    for low, high in ((a, b), (-b, -a)):
        for other in ((a, b), (-b, -a)):
            start, stop = max(low, w - other[1]), min(high, w - other[0])
            if start < stop:
                inner = [p for p in points if start < p < stop] or None
                options = {"epsabs": 0, "epsrel": 1e-9, "limit": 400, "points": inner}
                size = quad(lambda x: abs(f(x, w - x)), start, stop, **options)[0]
                options["epsabs"] = 1e-10 * size
                total += quad(lambda x: f(x, w - x), start, stop, complex_func=True, **options)[0]
    return total / (2 * np.pi)


def second_order(kernel, w, a, b, points=()):
    return convolve(kernel, w, a, b, points) / convolve(lambda *_: 1.0, w, a, b)


def flat_density(w, n, a, b):
    """U_n of a unit spectrum: a sum of Irwin-Hall densities."""
    total = 0.0
    for k in range(n + 1):
        x = (w - k * a + (n - k) * b) / (b - a)
        x = np.minimum(x, n - x)
        terms = ((-1) ** p * math.comb(n, p) * np.maximum(x - p, 0) ** (n - 1) for p in range(n))
        total = total + math.comb(n, k) * sum(terms) / math.factorial(n - 1)
    return total * ((b - a) / (2 * np.pi)) ** (n - 1)


@pytest.fixture(scope="module")
def flat():
    return qj.qltf(DUFFING, FLAT, 3)


@pytest.mark.slow
def test_lang_and_billings():
    system = qj.Equation("y'' + 20*y' + 1e4*y + 1e7*y^2 + 5e9*y^3 = u")
    r = qj.qltf(system, qj.BandLimited.from_hz((30, 55)), 4)
    given = 1.6214046e-7 + 1.5515377e-6j, -1.58833e-7 - 5.70817e-8j, -1.35783e-10 + 2.74054e-10j
    for n, value in enumerate(given, 2):
        assert abs(r[n].at(2 * np.pi * 16) / value - 1) < 1e-5
        assert r[n].valid.all()


def test_a_flat_band_has_its_closed_form(flat):
    np.testing.assert_allclose(flat[1].G, H1(flat[1].omega), rtol=1e-8)
    np.testing.assert_allclose(flat[1].U, 1e-3, rtol=1e-12)
    for n in (2, 3):
        np.testing.assert_allclose(flat[n].bands, qj.output_bands((A, B), n), rtol=1e-14)
        exact = 1e-3**n * flat_density(flat[n].omega, n, A, B)
        np.testing.assert_allclose(flat[n].U, exact, rtol=1e-9, atol=1e-14 * exact.max())
    assert flat[3].at(3 * B) == pytest.approx(H3(B, B, B), rel=1e-6)  # the limit at an edge


def test_third_order_matches_a_double_integral(flat):
    nodes, weights = np.polynomial.legendre.leggauss(80)

    def integral(kernel, w):
        total = 0j
        knots = [w - i * A - j * B for i in range(-2, 3) for j in range(-2, 3)]
        for low, high in ((A, B), (-B, -A)):
            cuts = np.unique(np.clip([low, high, *knots], low, high))
            half = np.diff(cuts)[:, None] / 2
            w1, outer = (cuts[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
            for second in ((A, B), (-B, -A)):
                for third in ((A, B), (-B, -A)):
                    start = np.maximum(second[0], w - w1 - third[1])
                    span = np.maximum(np.minimum(second[1], w - w1 - third[0]) - start, 0) / 2
                    w2 = start[:, None] + span[:, None] * (1 + nodes)
                    total += (
                        (outer * span) @ kernel(w1[:, None], w2, w - w1[:, None] - w2) @ weights
                    )
        return total

    for w in (0.0, A, 9.87, B + 1e-3, 30.0):  # A and B are knots
        exact = integral(H3, w) / integral(lambda _, w2, __: np.ones_like(w2), w)
        assert flat[3].at(w) == pytest.approx(exact, rel=1e-6)


def test_the_reported_error_follows_the_true_one(flat):
    coarse = qj.qltf(DUFFING, qj.BandLimited((A, B), tolerance=0.1, resolution=120), 3)
    assert coarse.resolution == 120
    for n in (2, 3):
        true = np.abs(coarse[n].G / flat[n].at(coarse[n].omega) - 1)
        assert (true <= coarse[n].error).mean() > 0.99  # an estimate can pass through zero
        assert true.max() < coarse[n].error.max() < 1e4 * true.max()


def test_a_complex_spectrum_from_zero():
    def spectrum(w):
        return (1 + 0.1 * np.abs(w)) * np.exp(-0.3j * w)

    r = qj.qltf(DUFFING, qj.BandLimited((0, 12), spectrum), 3)
    np.testing.assert_allclose(r[1].U, spectrum(r[1].omega), rtol=1e-9)
    for line in (0, 333, 480, 900):
        w = r[2].omega[line]
        U = convolve(lambda x, y: spectrum(x) * spectrum(y), w, 0, 12)
        Y = convolve(lambda x, y: spectrum(x) * spectrum(y) * H2(x, y), w, 0, 12)
        assert (r[2].U[line], r[2].Y[line]) == pytest.approx((U, Y), rel=1e-6)
        assert r[2].at(-w) == pytest.approx(np.conj(Y / U), rel=1e-6)


def test_a_spectrum_that_fades_at_its_edges_needs_no_refinement():
    r = qj.qltf(DUFFING, qj.BandLimited((A, B), lambda w: math.sin(np.pi * (w - A) / (B - A))), 3)
    assert r.resolution == 480
    assert all(lines.valid.mean() > 0.9 for lines in r)
    assert not r[1].valid[0] and np.isnan(r[1].G[0])  # U is zero there


def test_a_sharp_resonance_is_refined():
    r = qj.qltf(DUFFING.with_params(zeta=0.004), FLAT, 3)
    assert r.resolution > 480 and r[2].valid.all()
    for w in (0.013, 10.02, 20.01):
        exact = second_order(lambda x, y: H2(x, y, 0.004), w, A, B, (-10, 10, w - 10, w + 10))
        assert r[2].at(w) == pytest.approx(exact, rel=1e-4)


def test_a_miss_warns_and_marks_its_lines(monkeypatch):
    monkeypatch.setattr(limits, "BAND_TONES", 480)
    with pytest.warns(qj.QLTFWarning, match="misses its tolerance"):
        r = qj.qltf(DUFFING.with_params(zeta=1e-4), FLAT, 3)
    assert np.isnan(r[1].at(10.0)) and np.isnan(r[2].at(20.0))
    valid = r[1].valid
    assert 0.8 < valid.mean() < 1
    np.testing.assert_allclose(r[1].G[valid], H1(r[1].omega[valid], 1e-4), rtol=1e-4)
    with pytest.warns(qj.QLTFWarning, match="misses its tolerance"):
        r = qj.qltf(DUFFING, qj.BandLimited((A, B), lambda w: 1.0 * (w < 9)), 3)
    assert not r[1].valid[r[1].omega > 9].any()


def test_an_unstable_system_warns():
    with pytest.warns(qj.QLTFWarning, match="unstable"):
        qj.qltf(DUFFING.with_params(zeta=-0.1), FLAT, 3)


def test_gfrfs_give_the_same(flat):
    r = qj.qltf(qj.GFRFs([H1, H2]), FLAT, 2)
    np.testing.assert_allclose(r[2].G, flat[2].G, rtol=1e-9)


@pytest.mark.parametrize("band", [(70.0, 250.0), (0.0, np.pi / 0.01)])
def test_discrete_orders_fold_at_nyquist(band):
    dt, (a, b) = 0.01, band
    h1, h2 = np.array([1.0, 0.5]), np.array([[0.3, -0.2], [0.7, 0.1]])
    input = qj.BandLimited(band, 2.0, resolution=120)
    r = qj.qltf(qj.Kernels([h1, h2], dt), input, 2)
    assert r[2].omega[-1] == np.pi / dt and r[2].G[-1].imag == 0
    np.testing.assert_allclose(r[1].U, 2.0, rtol=1e-12)

    def kernel(x, y):
        return np.exp(-1j * x * dt * np.arange(2)) @ h2 @ np.exp(-1j * y * dt * np.arange(2))

    for line in (0, 100, 200, -1):
        aliases = r[2].omega[line] + 2 * np.pi / dt * np.arange(-1, 2)
        Y, U = (4 * dt * sum(convolve(f, w, a, b) for w in aliases) for f in (kernel, lambda *_: 1))
        assert (r[2].Y[line], r[2].U[line]) == pytest.approx((Y, U), rel=1e-7)

    k = np.arange(-6, 7)
    u = 2 * dt / np.pi * (b * np.sinc(b * dt * k / np.pi) - a * np.sinc(a * dt * k / np.pi))
    np.testing.assert_allclose(input.waveform(k * dt, dt), u, atol=1e-12)
    past = np.stack([u[1:], u[:-1]])
    y = h1 @ past + np.einsum("ij,ik,jk->k", h2, past, past)
    np.testing.assert_allclose(r.waveform(k[1:] * dt), y, atol=1e-7)


def test_the_waveform_is_the_simulated_response(flat):
    def u(t):
        return 1e-3 / np.pi * (B * np.sinc(B * t / np.pi) - A * np.sinc(A * t / np.pi))

    def f(t, x):
        return x[1], u(t) - 2 * x[1] - 100 * (x[0] + 1e3 * x[0] ** 2 + 5e5 * x[0] ** 3)

    t = np.linspace(-2, 6, 41)
    y = solve_ivp(f, (-25, 6), [0, 0], "DOP853", t, rtol=1e-10, atol=1e-16).y[0]
    np.testing.assert_allclose(FLAT.waveform(t), u(t), atol=1e-14)
    # The orders left out are far smaller than order 3.
    third = np.sqrt(flat.power_share()[3])
    assert np.abs(flat.waveform(t) - y).max() < 0.2 * third * np.abs(y).max()
    # No echo of the pulse arrives with the period of the quadrature's tones.
    echo = 2 * np.pi * flat.resolution / (B - A)
    assert abs(flat.waveform(echo + 0.1)) < 1e-2 * np.abs(y).max()

    spectrum = flat.spectrum()
    omega, density = spectrum
    assert omega[0] == 0 and omega[-1] == pytest.approx(3 * B) and density.shape == omega.shape
    top = flat[3].omega > 2 * B
    np.testing.assert_allclose(spectrum.at(flat[3].omega[top]), flat[3].Y[top], rtol=1e-12)
    assert spectrum.at(4 * B) == 0


def test_the_radius_of_a_static_pole():
    system = qj.GFRFs([lambda *_: 1.0] * 3, symmetric=True)  # u / (1 - u), up to order 3
    input = qj.BandLimited((0, 2 * np.pi), resolution=30)
    # The pulse is 2 sinc(2 t), and sinc to the powers 2 and 6 integrates to 1 and 11/20. So
    # orders 1 and 3 suggest a radius a little above the true one, which is 1/2.
    with pytest.warns(qj.QLTFWarning, match="rough"):
        assert qj.convergence_radius(system, input) == pytest.approx(0.5 / 0.55**0.25, rel=0.02)
    with pytest.warns(qj.QLTFWarning, match="diverges"):
        qj.qltf(system, input, 2).spectrum()


@pytest.mark.slow
def test_sensitivity_and_transformations():
    def slope(x, y):
        return (H2(x, y, 0.5 + 1e-6) - H2(x, y, 0.5 - 1e-6)) / 2e-6

    exact, settings = second_order(slope, 11.0, A, B), {"resolution": 45, "tolerance": 1e-2}
    input = qj.BandLimited((A, B), **settings)
    s = qj.sensitivity(DUFFING.with_params(zeta=0.5), input, 2, "zeta")
    assert s["zeta"][2].at(11.0) == pytest.approx(exact, rel=1e-4)
    with pytest.raises(ValueError, match="a sensitivity has no power share"):
        s["zeta"].power_share()

    def gain(zeta, level):
        r = qj.qltf(DUFFING.with_params(zeta=zeta), qj.BandLimited((A, B), level, **settings), 2)
        return r[2].at(11.0).imag, r

    batch = jax.jit(jax.vmap(jax.grad(gain, has_aux=True)))
    slopes, r = batch(jnp.array([0.5, 0.7]), jnp.array([1.0, 1e-200]))
    assert slopes[0] == pytest.approx(exact.imag, rel=1e-4)
    both = [second_order(lambda x, y, z=z: H2(x, y, z), 3.0, A, B) for z in (0.5, 0.7)]
    np.testing.assert_allclose(r[2].at(3.0), both, rtol=1e-4)


def test_two_sided(flat):
    both = flat[2].two_sided()
    np.testing.assert_array_equal(both.omega, -both.omega[::-1])
    np.testing.assert_array_equal(both.G, both.G[::-1].conj())
    np.testing.assert_allclose(both.bands, qj.output_bands((A, B), 2, two_sided=True))
    assert both.error.shape == both.omega.shape and both.at(-3.0) == flat[2].at(-3.0)


def test_a_function_given_in_hz_takes_hz():
    t = np.linspace(-1, 1, 5)
    in_hz = qj.BandLimited.from_hz((1, 2), lambda f: f)
    same = qj.BandLimited((2 * np.pi, 4 * np.pi), lambda w: w / (2 * np.pi))
    np.testing.assert_allclose(in_hz.waveform(t), same.waveform(t), atol=1e-13)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qj.BandLimited((5, 2)), "0 <= a <= b"),
        (lambda: qj.BandLimited((2, 2)), "Multitone"),
        (lambda: qj.BandLimited((1, np.inf)), "finite"),
        (lambda: qj.BandLimited([(1, 2), (3, 4)]), "one band"),
        (lambda: qj.BandLimited((1, 2), [1, 2]), "one number or a function"),
        (lambda: qj.BandLimited((1, 2), tolerance=1), "tolerance"),
        (lambda: qj.qltf(DUFFING, qj.BandLimited((1, 2), 0), 3), "zero throughout"),
        (lambda: qj.qltf(DUFFING, qj.BandLimited((1, 2), lambda w: w * np.nan), 3), "finite"),
        (lambda: qj.qltf(DUFFING, qj.BandLimited((1, 2), lambda w: w[:3]), 3), "per frequency"),
        (lambda: qj.qltf(qj.Kernels([np.ones(2)], 1.0), qj.BandLimited((1, 4)), 1), "Nyquist"),
        (lambda: qj.qltf(DUFFING, FLAT, 3)[1].at(1.0), "does not reach 1 rad/s"),
        (lambda: qj.qltf(DUFFING, FLAT, 3).harmonic_distortion(), "use a Multitone"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
