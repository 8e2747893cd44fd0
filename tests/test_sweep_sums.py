"""Sweeps of the summed output, of moving tones, and by harmonic balance."""

import json

import numpy as np
import pytest
from oracles import PAPER, duffing_exact, duffing_gfrfs
from scipy.integrate import solve_ivp

import qltf_jax as qj
from qltf_jax.cli.main import main

DUFFING, TONE = qj.Duffing(**PAPER), qj.Multitone(4.0, 1.0)
LEVELS = np.array([1e-4, 1e-3, 1.0])
PAIR = qj.Multitone([3.0, 13**0.5], [1e-4, 2e-4], [0.3, -1.0])
W1, W2 = np.array([2.0, 3.0, 4.4]), np.array([1.0, 3.0, 6.0, 7.1])


def harmonics(level, order=3):
    """The amplitudes of harmonics 0..`order` under TONE, by direct convolution."""
    G, total = duffing_exact([1], [level], 4.0, order, **PAPER), np.zeros(order + 1, complex)
    power = np.ones(1)
    for n in range(1, order + 1):
        power = np.convolve(power, [level / 2, 0, level / 2])
        total[: n + 1] += np.nan_to_num(G[n]) * power[n:]
    return total * np.r_[1, [2] * order]


def thd(amplitudes):
    return np.linalg.norm(amplitudes[2:]) / abs(amplitudes[1])


def figures(r):
    return {"thd": r.harmonic_distortion().thd, "error": r.spectrum().error}


def test_the_result_sums_its_orders_and_says_how_wrong_that_is():
    r = qj.sweep(DUFFING, TONE, 3, amplitude=LEVELS)
    with pytest.warns(qj.QLTFWarning, match="at 1 of the 3 points the sum .* more than 1% off"):
        spectrum = r.spectrum()
    np.testing.assert_allclose(spectrum.amplitude, list(map(harmonics, LEVELS)), rtol=1e-8)
    true, sides = harmonics(1e-3, 15), np.r_[2, [1] * 15] ** 0.5
    off = np.linalg.norm((true - np.pad(harmonics(1e-3), (0, 12))) * sides)
    assert 0.7 < spectrum.error[1] * np.linalg.norm(true * sides) / off < 1.4
    assert spectrum.error[2] > 0.1 and not r.failed.any()


def test_a_reduction_of_the_sum_marks_diverging_points_and_computes_no_line(monkeypatch):
    monkeypatch.setattr("qltf_jax.sweeps.choices.on_lines", lambda *a: pytest.fail("lines"))
    with pytest.warns(qj.QLTFWarning, match="marks 1 where the sum of the orders"):
        r = qj.sweep(DUFFING, TONE, 3, amplitude=LEVELS, reduce=figures)
    assert r.failed.tolist() == [False, False, True] and r.value["error"][2] > 0.1
    np.testing.assert_allclose(r.value["thd"], [thd(harmonics(x)) for x in LEVELS], rtol=1e-9)
    panel = r.plot("thd").axes[0]
    assert np.isnan(panel.lines[0].get_ydata()[2]) and "1 of 3" in panel.get_title()


@pytest.mark.slow
def test_a_figure_that_rests_on_a_missing_order_is_marked():
    system = qj.Equation("y'' + 0.1y' + y + a*y^3 + y^5 = u", {"a": 1.0})
    with pytest.warns(qj.QLTFWarning, match="marks 1 where the orders left out change"):
        r = qj.sweep(system, qj.Multitone(0.5, 0.05), 3, {"a": [1e-4, 1.0]}, reduce=figures)
    assert r.failed.tolist() == [True, False] and (r.value["error"] < 0.01).all()


def test_a_reduction_goes_no_further_than_the_orders_that_it_reads():
    h1, h2, _ = duffing_gfrfs(**PAPER)
    r = qj.sweep(qj.GFRFs([h1, h2]), TONE, 5, base_frequency=W1, reduce=lambda r: r[2].at(8.0))
    np.testing.assert_allclose(r.value, h2(W1, W1), rtol=1e-12)


def test_gfrfs_have_a_sum_but_no_estimate_of_its_error():
    with pytest.warns(qj.QLTFWarning, match="marks 1 where the sum"):
        r = qj.sweep(qj.GFRFs(duffing_gfrfs(**PAPER)[:2]), TONE, 2, amplitude=LEVELS, orders=())
    right = [harmonics(x, 2) for x in LEVELS]
    np.testing.assert_allclose(r.spectrum().amplitude, right, rtol=1e-10)
    assert np.isnan(r.spectrum().error).all()


def test_gfrfs_sum_to_one_tones_output_where_two_tones_meet():
    tones = qj.Multitone(PAIR.omega, [3e-4, 7e-4])
    r = qj.sweep(qj.GFRFs(duffing_gfrfs(**PAPER)[:2]), tones, 2, omega=[4.0, [4.0]], orders=())
    found = r.spectrum().at([0, PAIR.omega[1], PAIR.omega.sum()])[0]
    np.testing.assert_allclose(found, harmonics(1e-3, 2), rtol=1e-10)


@pytest.fixture(scope="module")
def tone_map():
    return qj.sweep(DUFFING, PAIR, 3, omega=[W1, W2])


@pytest.mark.slow
def test_moving_tones_give_what_qltf_gives_also_where_lines_meet(tone_map):
    assert list(tone_map.axes) == ["tone_1", "tone_2"] and not tone_map.failed.any()
    spectrum, figures = tone_map.spectrum(), tone_map.intermodulation()
    for i, j in np.ndindex(3, 4):
        alone = qj.qltf(DUFFING, qj.Multitone([W1[i], W2[j]], PAIR.amplitude), 3)
        for n in (1, 2, 3):
            right = alone[n].at(tone_map.frequencies(n)[i, j])
            np.testing.assert_allclose(tone_map[n].G[i, j], right, rtol=1e-10)
        right = alone._summed().at(tone_map.frequencies()[i, j])
        np.testing.assert_allclose(spectrum.amplitude[i, j], right, rtol=1e-7)
    h1, _, h3 = duffing_gfrfs(**PAPER)
    named, a, b = 2 * PAIR.omega[0] - PAIR.omega[1], W1[2], W2[3]
    np.testing.assert_allclose(tone_map[3].at(named)[2, 3], h3(a, a, -b), rtol=1e-12)
    iip3 = abs(4 / 3 * h1(a) / h3(a, a, -b)) ** 0.5
    np.testing.assert_allclose(figures.iip3[2, 3, 0], iip3, rtol=1e-12)
    assert np.isnan(figures.im3[1, 1]).all() and np.isfinite(figures.im3[2]).all()
    with pytest.raises(ValueError, match="only names"):
        tone_map.waveform(0.0)


def test_a_map_of_tones_is_stored_listed_and_drawn(tone_map, tmp_path):
    tone_map.save(tmp_path / "map.nc")
    r = qj.load_sweep(tmp_path / "map.nc")
    np.testing.assert_array_equal(r.intermodulation().im3, tone_map.intermodulation().im3)
    rows = r.to_pandas().query("order == 2 and tone_1 == 4.4 and tone_2 == 1")
    np.testing.assert_allclose(rows.omega, [0, -3.4, 8.8, 5.4, 2])
    figure = r.plot(3, 2 * PAIR.omega[0] - PAIR.omega[1], kind="map")
    assert figure.axes[1].get_ylabel() == r"$|G_{3}|$ at $2\omega_1-\omega_2$"


def test_moving_tones_that_alias_onto_each_other():
    system = qj.Equation("y[k] = 0.5*y[k-1] + u[k] + u[k-1]*u[k]", dt=1.0)
    moved = [1.0, np.pi - 0.7, np.pi]
    r = qj.sweep(system, qj.Multitone([0.5, 2**0.5], [1, 0.5j + 1]), 2, omega=[0.7, moved])
    for i, w in enumerate(moved):
        alone = qj.qltf(system, qj.Multitone([0.7, w], [1, 0.5j + 1]), 2)[2]
        folded = np.angle(np.exp(1j * r.frequencies(2)[i])).round(12)
        np.testing.assert_allclose(r[2].G[i], alone.at(folded), rtol=1e-10)


MIXER = qj.Equation("y' + y = a*u*v + u^2", {"a": 1.0}, input=("u", "v"))
CARRIERS = [qj.Multitone(5.0, 2.0), qj.Multitone(3.0, 0.5)]


@pytest.mark.slow
def test_several_inputs_give_a_mixers_parts_and_output(tmp_path):
    qj.sweep(MIXER, CARRIERS, 2, {"a": [1.0, 3.0]}, path=tmp_path / "s.nc")
    r = qj.load_sweep(tmp_path / "s.nc")
    np.testing.assert_allclose(r[1, 1].G, np.outer([1, 3], 1 / (1 + 1j * np.array([2, 8]))))
    np.testing.assert_allclose(r.spectrum().at(2.0), np.array([0.5, 1.5]) / (1 + 2j), rtol=1e-12)
    assert set(r.to_pandas().query("degree_0 == 2").omega) == {0, 10}
    with pytest.raises(ValueError, match=r"no one G.*r\[1, 1\]"):
        r[2]


def test_a_mixers_oscillator_moves_by_itself():
    moved = np.array([1.0, 5.0, 7.0])
    r = qj.sweep(MIXER, CARRIERS, 2, omega=[None, moved], reduce=lambda r: r[1, 1].at(2.0))
    np.testing.assert_allclose(r.value, 1 / (1 + 1j * (5 - moved)), rtol=1e-12)


BENT = qj.Duffing(1.0, 0.05, 0.0, 1.0)


def integrated(omega, level):
    """The first three harmonics of BENT, after its transient has died away."""

    def rates(t, x):
        return x[1], level * np.cos(omega * t) - 0.1 * x[1] - x[0] - x[0] ** 3

    t = 2 * np.pi / omega * (np.ceil(60 * omega) + np.arange(128) / 128)
    y = solve_ivp(rates, (0, t[-1]), [0, 0], "DOP853", t, rtol=1e-9, atol=1e-11).y[0]
    return np.fft.rfft(y)[1:4] / 64


@pytest.mark.slow
def test_harmonic_balance_goes_beyond_the_radius(tmp_path):
    bases, levels = [0.3, 1.0, 2.5], [0.01, 1.0]
    r = qj.sweep(
        BENT,
        qj.Multitone(1.0, 1.0),
        base_frequency=bases,
        amplitude=levels,
        method="harmonic_balance",
        path=tmp_path / "s.nc",
    )
    spectrum = qj.load_sweep(tmp_path / "s.nc").spectrum()
    assert not r.failed.any() and (spectrum.error <= 1e-8).all()
    assert spectrum.amplitude[0, 1, 17] != 0  # this point needed more harmonics than the others
    for i, j in np.ndindex(3, 2):
        right = integrated(bases[i], levels[j])
        np.testing.assert_allclose(spectrum.at([1, 2, 3])[i, j], right, atol=1e-6 * abs(right[0]))
    assert r.harmonic_distortion().thd.shape == (3, 2)
    assert r.to_pandas().query("base_frequency == 2.5").omega.iloc[3] == 7.5


STUDY = """
system = { kind = "duffing", omega_n = 10, zeta = 0.1, eps2 = 1e3, eps3 = 5e5 }
analysis = { order = 3 }
balance = { harmonics = 3 }
"""


@pytest.fixture
def command(tmp_path, capsys):
    def run(text, *flags):
        (tmp_path / "study.toml").write_text(STUDY + text)
        plot = ["--plot", str(tmp_path / "s.png")]
        assert main(["sweep", str(tmp_path / "study.toml"), "--format=json", *plot, *flags]) == 0
        return json.loads(capsys.readouterr().out)

    return run


@pytest.mark.slow
def test_a_study_maps_intermodulation(command, tone_map):
    found = command(f"""
        input = {{ kind = "multitone", omega = {PAIR.omega.tolist()}, amplitude = [1e-4, 2e-4] }}
        [sweep]
        hz = [{4.4 / 2 / np.pi}, {(W2 / 2 / np.pi).tolist()}]
        reduce = "intermodulation"
    """)["columns"]
    np.testing.assert_allclose(found["im3[1]"], tone_map.intermodulation().im3[2, :, 1], rtol=1e-7)
    np.testing.assert_allclose(found["iip2[0]"], tone_map.intermodulation().iip2[2, :, 0])
    assert max(found["error"]) < 1e-4


@pytest.mark.slow
def test_a_study_by_harmonic_balance_marks_what_misses_the_tolerance(command):
    found = command("""
        input = { kind = "multitone", omega = [4], amplitude = [1] }
        sweep = { amplitude = [1e-5, 1e-2], method = "harmonic_balance", reduce = "thd" }
    """)
    np.testing.assert_allclose(found["columns"]["thd"][0], thd(harmonics(1e-5, 7)), rtol=1e-6)
    reasons = [found["reasons"][x] for x in found["columns"]["status"]]
    assert reasons[0] == "fine" and "above the tolerance" in reasons[1]
