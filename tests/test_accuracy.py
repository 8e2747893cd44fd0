"""Every valid line is within 1e-8 of direct convolution in extended precision."""

import re
import warnings

import jax
import numpy as np
import pytest
from oracles import PAPER, duffing_exact

import qltf_jax as qj

pytestmark = pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="no long double")
HUNDRED = np.arange(1, 101)


def phases(count, seed=0):
    return np.exp(2j * np.pi * np.random.default_rng(seed).random(count))


def valid_share(harmonics, amplitude, order, parameters=PAPER, **options):
    """Check all valid lines, and return the least share of them in any order."""
    step = 30 / harmonics.max()
    exact = duffing_exact(harmonics, amplitude, step, order, **parameters)
    r = qj.qltf(
        qj.Duffing(**parameters), qj.Multitone(step * harmonics, amplitude), order, **options
    )
    for lines in r:
        valid, G = np.asarray(lines.valid), np.asarray(lines.G)
        want = exact[lines.order][np.rint(lines.omega / step).astype(int)]
        np.testing.assert_allclose(G[valid], want[valid], rtol=1e-8)
        assert np.isnan(G[~valid]).all()
    return min(np.asarray(lines.valid).mean() for lines in r)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "order"), [(100, 9), (1000, 7), (100, 15), (2, 30)])
def test_equal_random_phase_tones(count, order):
    assert valid_share(np.arange(1, count + 1), phases(count), order, precision="standard") >= 0.999


@pytest.mark.slow
@pytest.mark.parametrize("harmonics", [np.arange(181, 201), np.r_[3:40, 300:340]])
def test_narrow_bands(harmonics):
    assert valid_share(harmonics, phases(len(harmonics)), 9, precision="standard") >= 0.999


@pytest.mark.parametrize(
    "decades",
    [3 * np.random.default_rng(1).random(100), np.linspace(0, 3, 100), np.linspace(3, 0, 100)],
)
def test_amplitudes_over_60_db(decades):
    assert valid_share(HUNDRED, phases(100) * 10**-decades, 9, precision="standard") >= 0.999


def test_tones_in_phase():
    assert valid_share(HUNDRED, np.ones(100), 15, precision="standard") >= 0.999


@pytest.mark.parametrize("seed", range(12))
def test_hostile_inputs_lose_lines_but_never_mislead(seed):
    rng = np.random.default_rng(seed)
    decades = [
        np.where(rng.integers(10, 90) < HUNDRED, rng.uniform(4, 14), 0),
        ((HUNDRED - rng.uniform(0, 100)) / rng.uniform(12, 30)) ** 2,
        np.where(rng.integers(1, 100) == HUNDRED, 0, rng.uniform(3, 9)),
        rng.uniform(0, 12, 100),
    ][seed % 4]
    parameters = PAPER | {"zeta": 10 ** rng.uniform(-5, 0), "eps3": rng.normal() * 1e6}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qj.QLTFWarning)
        valid_share(
            HUNDRED, phases(100, seed) * 10.0**-decades, 9, parameters, precision="standard"
        )


def test_a_cliff_in_the_input_is_redone_with_finer_tiles():
    amplitude = phases(100) * np.where(HUNDRED < 50, 1, 1e-9)
    with pytest.warns(qj.QLTFWarning, match="cannot be computed to 1e-8"):
        assert valid_share(HUNDRED, amplitude, 9, precision="standard") < 0.9
    assert valid_share(HUNDRED, amplitude, 9) == 1


TWO = np.array([1, 2])


@pytest.mark.parametrize("gain", [1e-8, 1e8])
def test_any_g_that_fits_a_float_is_valid(gain):
    r = qj.qltf(qj.Duffing(**PAPER, gain=gain), qj.Multitone(15.0 * TWO, phases(2) * [1, 1e-6]), 30)
    exact = duffing_exact(TWO, phases(2) * [1, 1e-6], 15.0, 30, **PAPER)
    np.testing.assert_allclose(r[30].G, exact[30] * gain**30, rtol=1e-8, equal_nan=False)


@pytest.mark.parametrize("gain", [1e-14, 1e14])
def test_a_g_beyond_the_range_of_floats_is_not_valid(gain):
    with pytest.warns(qj.QLTFWarning, match="range of floats"):
        r = qj.qltf(qj.Duffing(**PAPER, gain=gain), qj.Multitone(15.0 * TWO, 1.0), 30)
    assert r[15].valid.all() and not r[30].valid.any()


def test_the_tolerance_that_the_warning_names_keeps_the_lines():
    system, tones = qj.Duffing(**PAPER), qj.Multitone(0.3 * HUNDRED, phases(100))
    with pytest.warns(qj.QLTFWarning, match="to 1e-13") as caught:
        strict = qj.qltf(system, tones, 9, precision="standard", tolerance=1e-13)
    enough = float(re.search(r"tolerance=(\S+)", str(caught[0].message))[1])
    r = qj.qltf(system, tones, 9, precision="standard", tolerance=enough)
    assert enough / 10 <= max(lines.error.max() for lines in r) <= enough
    np.testing.assert_array_equal(strict[9].valid, r[9].error <= 1e-13)
    exact = duffing_exact(HUNDRED, phases(100), 0.3, 9, **PAPER)[9]
    assert (abs(np.asarray(r[9].G) / exact - 1) <= np.asarray(r[9].error)).all()


@pytest.mark.filterwarnings("ignore::qltf_jax.QLTFWarning")
def test_32_bit_mode_keeps_its_promise_and_stays_out_of_later_calls():
    harmonics = np.arange(1, 201)
    amplitude = phases(200) * 10 ** (-harmonics / 50)
    tones, exact = (
        qj.Multitone(0.15 * harmonics, amplitude),
        duffing_exact(harmonics, amplitude, 0.15, 3, **PAPER),
    )
    for double, tolerance in ((False, 1e-3), (True, 1e-8)):
        with jax.enable_x64(double):
            lines = qj.qltf(qj.Duffing(**PAPER), tones, 3, precision="standard")[3]
        valid = np.asarray(lines.valid)
        assert valid.mean() > (0.999 if double else 0.2)
        np.testing.assert_allclose(np.asarray(lines.G)[valid], exact[3][valid], rtol=tolerance)
