"""Right answers: the paper, enumerated references, and brute force on random models."""

import numpy as np
import pytest
from oracles import PAPER, brute_force, duffing_exact, duffing_gfrfs, polynomial_gfrf
from reference import CASES

import qltf_jax as qj

DUFFING, TONES = qj.Duffing(**PAPER), qj.Multitone([2.5, 7.5], [0.25, 0.75])
H = duffing_gfrfs(**PAPER)


def test_table_3():
    lines = qj.qltf(DUFFING, TONES, 5)[2].two_sided()
    assert lines.omega.tolist() == [-15, -10, -5, 0, 5, 10, 15]
    sizes = [0.3637, 1.1515, 0.2820, 0.4321, 0.2820, 1.1515, 0.3637]
    assert np.abs(np.asarray(lines.G)).round(4).tolist() == sizes
    phases = [24.35, -68.02, -157.27, 180, 157.27, 68.02, -24.35]
    assert np.angle(lines.G, deg=True).round(2).tolist() == phases
    assert "0.432091       180.00" in repr(lines)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["recursion", "sum"])
@pytest.mark.parametrize("name", CASES)
def test_reference_values(name, method):
    case = CASES[name]
    system = DUFFING if "duffing" in case else qj.Equation(case["equation"], dt=case.get("dt"))
    tones = qj.Multitone(case["omega"], case["amplitude"], case.get("phase", 0.0))
    r = qj.qltf(system, tones, max(case["G"]), method)
    assert r.method == method
    for n, rows in case["G"].items():
        omega, real, imaginary = np.array(rows, float).T
        np.testing.assert_allclose(r[n].omega, omega, atol=1e-9)
        np.testing.assert_allclose(r[n].G, real + 1j * imaginary, rtol=1e-10)
        np.testing.assert_array_equal(r[n].valid, ~np.isnan(real))


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "method"), [(0, "sum"), (1, "recursion"), (2, "recursion")])
def test_random_equations_against_brute_force(seed, method):
    rng = np.random.default_rng(seed)
    signals = [("y", 0), ("y", 1), ("y", 2), ("u", 0), ("u", 1)]
    terms = [(rng.normal(), [signals[i] for i in rng.integers(5, size=n)]) for n in (2, 2, 3, 4)]
    text = " + ".join(f"{c!r}*" + "*".join(s + "'" * k for s, k in part) for c, part in terms)
    system = qj.Equation(f"y'' + 0.7y' + 3y + {text} = u - 0.4u'")
    h = polynomial_gfrf(
        lambda w: 3 - w**2 + 0.7j * w, lambda w: 1 - 0.4j * w, terms, lambda k, w: (1j * w) ** k
    )
    omega = [0.7, 1.4, rng.uniform(1, 3)]  # two are commensurate, one is not
    amplitude = rng.normal(size=3) + 1j * rng.normal(size=3)
    r = qj.qltf(system, qj.Multitone(omega, amplitude), 4, method)
    for lines in r:
        where, Y, U = brute_force(h, lines.order, omega, amplitude)
        np.testing.assert_allclose(lines.omega, where, atol=1e-8)
        np.testing.assert_allclose(lines.U, U, rtol=1e-11)
        np.testing.assert_allclose(lines.Y, Y, rtol=1e-10)
        np.testing.assert_allclose(lines.G, Y / U, rtol=1e-10)


@pytest.mark.slow
def test_the_sum_in_blocks_and_its_derivative_against_direct_convolution():
    harmonics = np.arange(1, 18)  # in blocks of two at orders 3 and 4, the last half empty
    amplitude = np.exp(1j * harmonics**2)
    tones = qj.Multitone(1.5 * harmonics, amplitude)

    def exact(eps3):
        return duffing_exact(harmonics, amplitude, 1.5, 4, **PAPER | {"eps3": eps3})[4]

    np.testing.assert_allclose(qj.qltf(DUFFING, tones, 4, "sum")[4].G, exact(5e5), rtol=1e-10)
    slope = qj.sensitivity(DUFFING, tones, 4, wrt="eps3", method="sum")["eps3"][4].G
    np.testing.assert_allclose(slope, (exact(5e5) - exact(0)) / 5e5, rtol=1e-9)  # linear in eps3


@pytest.mark.parametrize("factor", [1e-70, -3.0, 1e70])
def test_property_3_1_amplitude_does_not_matter(factor):
    scaled = qj.qltf(DUFFING, qj.Multitone(TONES.omega, factor * TONES.amplitude), 5)
    np.testing.assert_allclose(scaled[5].G, qj.qltf(DUFFING, TONES, 5)[5].G, rtol=1e-13)


def lopsided(a, b, c):
    return -100 * H[0](a + b + c) * H[0](a) * (2e3 * H[1](b, c) + 5e5 * H[0](b) * H[0](c))


@pytest.mark.slow
@pytest.mark.parametrize("h3", [H[2], lopsided])
def test_property_3_2_an_asymmetric_gfrf_gives_the_same(h3):
    # Enough evenly spaced tones for blocks, and for the symmetry to be looked into.
    tones = qj.Multitone(0.5 * np.arange(53), np.exp(1j * np.arange(53) ** 2))
    r, want = qj.qltf(qj.GFRFs([H[0], H[1], h3]), tones, 3), qj.qltf(DUFFING, tones, 3)
    assert (r.method, want.method) == ("sum", "recursion")
    for n in (1, 2, 3):
        np.testing.assert_allclose(r[n].G, want[n].G, rtol=1e-10)


def test_property_3_3_negative_frequencies_are_conjugate():
    lines = qj.qltf(DUFFING, TONES, 5)[2]
    assert lines.at(-15.0) == pytest.approx(H[1](-7.5, -7.5), rel=1e-13)
    np.testing.assert_array_equal(lines.two_sided().at([-5, 10]), lines.at([-5, 10]))
    with pytest.raises(ValueError, match="no line at 6 rad/s; the nearest is at 5"):
        lines.at(6)


def test_the_spectrum_keeps_a_line_whose_input_power_vanishes():
    amplitude = [1e-4, -0.5e-4]
    r = qj.qltf(DUFFING, qj.Multitone([1, 3], amplitude), 2)
    _, Y, _ = brute_force(H[1], 2, [1, 3], amplitude)
    assert not r[2].valid[1] and np.isnan(r[2].G[1])
    np.testing.assert_allclose(r._summed().at([0, 2]), Y[:2] / [2 * np.pi, np.pi], rtol=1e-12)


@pytest.mark.slow
def test_the_waveform_of_a_static_polynomial():
    tones, t = qj.Multitone([0, 1, 2**0.5], [0.1, 0.5, 0.2], [0, 1, 2]), np.linspace(0, 9, 50)
    u = 0.1 + 0.5 * np.cos(t + 1) + 0.2 * np.cos(2**0.5 * t + 2)
    r = qj.qltf(qj.Equation("y = 2 + u + 30u^2 - 500u^3"), tones, 3)
    np.testing.assert_allclose(r.waveform(t), 2 + u + 30 * u**2 - 500 * u**3, atol=1e-11)
    assert r.equilibrium == pytest.approx(2)


def test_repeated_and_negative_tones():
    tones = qj.Multitone([7.5, -2.5, 7.5], [0.5, 0.25, 0.25], [0, 0.4, 0])
    _, Y, _ = brute_force(H[1], 2, [2.5, 7.5], [0.25 * np.exp(-0.4j), 0.75])
    np.testing.assert_allclose(qj.qltf(DUFFING, tones, 2)[2].Y, Y, rtol=1e-13)


@pytest.mark.parametrize("start", [np.sqrt(2), 3.5])
def test_many_evenly_spaced_tones_at_any_offset(start):
    omega = np.r_[start + 0.5 * np.arange(40), np.pi if start == 3.5 else []]
    amplitude = np.exp(1j * np.arange(len(omega)) ** 2)
    r = qj.qltf(DUFFING, qj.Multitone(omega, amplitude), 2)
    where, Y, U = brute_force(H[1], 2, omega, amplitude)
    np.testing.assert_allclose(r[2].omega, where, atol=1e-8)
    np.testing.assert_allclose(r[2].G, Y / U, rtol=1e-10)


def test_a_line_that_cancels_exactly_is_a_valid_zero():
    r = qj.qltf(
        qj.Equation("y' + y + y*y' = u"), qj.Multitone([1, 2, 3], [1, 0.7, 0.3], [1, 2, 4]), 2
    )
    assert r[2].valid.all() and r[2].G[0] == 0


def test_from_physical_is_equation_69():
    system = qj.Duffing.from_physical(2.0, 3.0, 50.0, 7.0, 900.0)
    h = polynomial_gfrf(
        lambda w: 50 - 2 * w**2 + 3j * w,
        lambda w: 1,
        [(7, [("y", 0)] * 2), (900, [("y", 0)] * 3)],
        lambda k, w: 1,
    )
    _, Y, _ = brute_force(h, 3, TONES.omega, TONES.amplitude)
    np.testing.assert_allclose(qj.qltf(system, TONES, 5)[3].Y, Y, rtol=1e-12)


def test_gfrfs_written_with_numpy_and_a_missing_order():
    system = qj.GFRFs([None, lambda a, b: np.exp(-1j * a) if a > b else 1.0])
    _, Y, _ = brute_force(system._functions[1], 2, TONES.omega, TONES.amplitude)
    r = qj.qltf(system, TONES, 2)
    np.testing.assert_allclose(r[2].Y[1:], Y[1:], rtol=1e-13)
    assert (r[1].G == 0).all()
