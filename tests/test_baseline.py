from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from measured import PAPER, f16, noisy, paper_input, respond, tones
from scipy import signal

import qltf_jax as qj

U, DT = paper_input([0.004, 0.007, 0.01])
HEALTHY = respond(U, DT)
STORED = Path(__file__).parent / "stored" / "baseline-1.npz"
WIDE_LINES = 6e-4 * np.exp(2j * np.pi * np.random.default_rng(0).random(30))
WIDE = tones(np.arange(3, 33), WIDE_LINES, 256, [0.5, -0.5, 1, -1])
WIDE_DT = 4 * np.pi / 256


def measure(y, seed, periods=2, snr=60):
    return noisy(y, periods, snr, np.random.default_rng(seed))


@pytest.fixture(scope="module")
def baseline():
    return qj.Baseline.from_data(U, measure(HEALTHY, 0, 4), DT, 3)


def p_values(trials, old, new, dt=DT, order=3):
    """Each trial measures a new baseline, and new records; `old` and `new` give (u, y)."""
    rng = np.random.default_rng(1)
    return np.array(
        [
            qj.Baseline.from_data(*old(rng), dt, order).check(*new(rng)).p_value
            for _ in range(trials)
        ]
    )


def at_60_db(u, y, periods=2):
    return lambda rng: (u, noisy(y, periods, 60, rng))


def assert_calibrated(p):
    """Few trials cannot show the 1% tail, but they show the bulk of the distribution."""
    assert np.mean(p < 0.01) <= 0.04 and np.mean(p < 0.1) <= 0.2
    assert 0.25 < np.mean(p < 0.5) < 0.65


@pytest.mark.slow
def test_1000_healthy_trials_give_at_most_2_percent_false_alarms():
    p = p_values(1000, at_60_db(U, HEALTHY), at_60_db(U, HEALTHY))
    assert np.mean(p < 0.01) <= 0.02
    assert np.mean(p < 0.2) == pytest.approx(0.2, abs=0.04)


@pytest.mark.parametrize("name", ["eps2", "eps3"])
def test_a_10_percent_change_at_60_db_is_found_in_95_percent_of_trials(name):
    faulty = respond(U, DT, **{name: 1.1 * PAPER[name]})
    assert np.mean(p_values(100, at_60_db(U, HEALTHY), at_60_db(U, faulty)) < 0.01) >= 0.95


def test_calibrated_with_one_period_at_one_level():
    assert_calibrated(p_values(100, at_60_db(U, HEALTHY), at_60_db(U[2:], HEALTHY[2:], 1)))


def test_calibrated_at_other_levels_and_shifts():
    old = paper_input([0.001, 0.002, 0.003, 0.004])[0]
    new = paper_input([0.0015, -0.0035], shifts=[3.3, 20])[0]
    assert_calibrated(p_values(100, *(at_60_db(u, respond(u, DT)) for u in (old, new))))


def test_calibrated_when_the_input_is_the_noisier_channel():
    def records(rng):
        return noisy(U, 3, 40, rng), noisy(HEALTHY, 3, 90, rng)

    assert_calibrated(p_values(100, records, records))


def test_calibrated_with_many_lines_coloured_noise_and_hum():
    y, bins = respond(WIDE, WIDE_DT), np.arange(129)
    colour = 1 + 30 / (1 + (bins / 2 - 6) ** 2) + 50 * (bins == 30)

    def records(rng):
        noise = np.fft.rfft(noisy(y, 2, 60, rng) - y[:, None]) * colour
        return WIDE, y[:, None] + np.fft.irfft(noise)

    assert_calibrated(p_values(100, records, records, WIDE_DT))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lines", "running"])
def test_two_periods_and_sharply_peaked_noise_give_at_most_2_percent_false_alarms(kind):
    def records(rng):
        white = rng.standard_normal((3, 8 * 64))
        if kind == "running":  # a resonance, whose noise leaks from the ends of each period
            noise = 0.15 * signal.lfilter([1], [1, -1.9 * np.cos(0.5), 0.95**2], white)
        else:
            peak = 1 + 30 / (1 + (np.arange(33) - 7) ** 2)
            noise = np.fft.irfft(np.fft.rfft(white.reshape(3, 8, 64)) * peak)
        return U, HEALTHY[:, None] + 1e-3 * HEALTHY.std() * noise.reshape(3, 8, 64)[:, -2:]

    assert np.mean(p_values(200, records, records) < 0.01) <= 0.02


def test_orders_left_out_cancel_at_the_baselines_levels():
    linear = qj.Baseline.from_data(U, measure(HEALTHY, 2, snr=120), DT, 1)
    assert linear.residual > 0.01
    assert not linear.check(U[::-1], measure(HEALTHY[::-1], 3, snr=120)).changed
    assert not linear.check(U[0], HEALTHY[0]).changed


def test_noise_free_records_can_be_compared():
    exact = qj.Baseline.from_data(U, np.stack([HEALTHY] * 2, 1), DT, 3)
    shifted = paper_input([0.004, 0.007, 0.01], shifts=5.5)[0]
    assert not exact.check(shifted, respond(shifted, DT)).changed
    assert exact.check(U, respond(U, DT, eps3=5.0001e5)).changed


@pytest.mark.parametrize(("volt", "metre"), [(1e-12, 1e9), (1e9, 1e-12)])
def test_the_units_do_not_matter(volt, metre):
    def p_value(a, b):
        before = qj.Baseline.from_data(a * measure(U, 22), b * measure(HEALTHY, 23), DT, 3)
        return before.check(a * measure(U, 24), b * measure(HEALTHY, 25)).p_value

    assert p_value(volt, metre) == pytest.approx(p_value(1, 1), rel=1e-6)


def test_a_drifting_sensor_offset_is_no_change(baseline):
    first, second = (baseline.check(U, measure(HEALTHY, 4) + offset) for offset in (0, 0.1))
    assert first.p_value == pytest.approx(second.p_value, rel=1e-4)
    assert not first.changed and not first.orders and not first.moved.any()
    assert repr(first).startswith("No change found")


@pytest.mark.parametrize("order", [1, 2, 3])
def test_names_the_order_and_the_line_that_moved(order):
    u = 200 * WIDE
    parts = np.fft.rfft([u, u**2, u**3])
    before = qj.Baseline.from_data(u, measure(np.fft.irfft(parts.sum(0)), 5, 4, 80), WIDE_DT, 3)
    parts[order - 1, :, 20] *= 1.2
    d = before.check(u, measure(np.fft.irfft(parts.sum(0)), 6, 4, 80))
    assert d.changed and d.orders == (order,) and d.by_order[order] < 1e-6
    lines = d.lines[order]
    np.testing.assert_allclose([d.omega[d.moved], lines.omega[lines.moved]], [[10], [10]])
    np.testing.assert_allclose(lines.G[lines.moved], 1.2, rtol=0.01)
    assert "1 of 96: 10 rad/s" in repr(d)


def test_one_level_cannot_single_out_orders_that_share_their_lines(baseline):
    d = baseline.check(U[2:], measure(respond(U[2:], DT, zeta=0.11), 7))
    assert d.changed and np.isnan(d.by_order[1]) and 1 not in d.orders
    np.testing.assert_allclose(d.lines[3].omega, [12.5, 17.5, 22.5])
    assert "cannot single it out" in repr(d)


@pytest.mark.parametrize(
    ("levels", "level", "reason"),
    [
        ([0.004, 0.01], 0.007, "no level to spare"),
        ([0.004, 0.007, 0.01], 0.0085, "does not explain its own records"),
        ([0.002, 0.004, 0.006], 0.01, "times its largest"),
    ],
)
def test_warns_when_higher_orders_may_pass_for_a_change(levels, level, reason):
    old, new = paper_input(levels)[0], paper_input([level])[0]
    before = qj.Baseline.from_data(old, measure(respond(old, DT), 8, 4, 110), DT, 3)
    with pytest.warns(qj.QLTFWarning, match=reason):
        before.check(new, measure(respond(new, DT), 9, 4, 110))


@pytest.fixture(scope="module")
def gentle():
    u = paper_input([0.002, 0.004, 0.006])[0]
    return u, qj.Baseline.from_data(u, measure(respond(u, DT), 10, 4), DT, 3)


@pytest.mark.parametrize(
    ("name", "value"), [("eps2", 100), ("eps3", 2.5e5), ("eps3", 5.5e5), ("zeta", 0.11)]
)
def test_a_model_names_the_parameter_and_its_new_value(gentle, name, value):
    u, before = gentle
    d = before.check(u, measure(respond(u, DT, **{name: value}), 11, 4), system=qj.Duffing(**PAPER))
    cause = d.causes[name]
    assert d.parameter == name and f"Explained by {name}" in repr(d)
    assert abs(cause.value - value) < 4 * cause.stderr + 0.01 * abs(value - PAPER[name])
    assert cause.stderr < 0.1 * abs(value - PAPER[name])


def test_a_model_explains_records_with_phase_rotations():
    u = paper_input(np.outer([0.002, 0.003], [1, 1j]).ravel())[0]
    before = qj.Baseline.from_data(u, measure(respond(u, DT), 20, 4, 80), DT, 3)
    y = measure(respond(u[1:], DT, eps2=900), 21, 4, 80)
    d = before.check(u[1:], y, system=qj.Duffing(**PAPER))
    assert d.causes["eps2"].value == pytest.approx(900, abs=2)
    assert d.causes["eps2"].explained > 0.99


def test_warns_when_two_parameters_explain_the_change_equally_well(baseline):
    system = qj.Equation("y[k] = a*b*u[k-1]", params={"a": 1.0, "b": 2.0}, dt=DT)
    y = np.roll(U, 1, -1)
    before = qj.Baseline.from_data(U, measure(2 * y, 26), DT, 1, discrete=True)
    with pytest.warns(qj.QLTFWarning, match="equally well"):
        d = before.check(U, measure(2.2 * y, 27), system=system)
    assert [d.causes[name].value for name in "ab"] == pytest.approx([1.1, 2.2], rel=1e-3)
    with pytest.raises(ValueError, match="runs in discrete time"):
        baseline.check(U, HEALTHY, system=system)


def test_a_change_that_no_parameter_explains_is_not_pinned_on_one(gentle):
    u, before = gentle
    y = respond(u, DT)
    d = before.check(u, measure(y + 1e3 * np.roll(y, 9, -1) ** 2, 12), system=qj.Duffing(**PAPER))
    assert d.changed and d.parameter is None and "no single parameter" in repr(d)


def test_the_plot_marks_the_lines_that_moved(baseline):
    d = baseline.check(U, measure(respond(U, DT, eps3=2.5e5), 13))
    figure = d.plot(hz=True)
    (marks,) = (line for line in figure.axes[0].lines if line.get_label() == "moved")
    np.testing.assert_allclose(marks.get_xdata(), d.omega[d.moved] / (2 * np.pi))
    assert d.moved.any() and "Order 3: moved" in [panel.get_title() for panel in figure.axes]
    plt.close(figure)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"false_alarm": 5}, "1% is 0.01"),
        ({"dt": 2 * DT}, "sampled every"),
        ({"u": U[:, ::2], "y": HEALTHY[:, ::2]}, "a period had 64 samples"),
        ({"u": tones([1, 3], [1, 1], 64, [1, 2, 3])}, "not a copy of the measured waveform"),
        ({"wrt": "eps2"}, "system="),
        ({"system": qj.Duffing(**PAPER), "wrt": "eps"}, "unknown parameter"),
    ],
)
def test_bad_checks(baseline, arguments, message):
    with pytest.raises(ValueError, match=message):
        baseline.check(**({"u": U, "y": HEALTHY} | arguments))


def test_a_baseline_needs_repeated_periods():
    with pytest.raises(ValueError, match="two or more periods"):
        qj.Baseline.from_data(U, HEALTHY, DT, 3)


def test_f16_interleaved_periods_agree_but_a_gain_change_and_a_drift_are_found(data):
    u, y = np.swapaxes([f16(data, level) for level in (1, 3, 5, 7)], 0, 1)
    before = qj.Baseline.from_data(u[:, ::2], y[:, ::2], 1 / 400, 3)
    assert not before.check(u[:, 1::2], y[:, 1::2]).changed
    assert before.check(u[:, 1::2], 1.02 * y[:, 1::2]).changed
    early = qj.Baseline.from_data(u[:, :4], y[:, :4], 1 / 400, 3)
    assert early.check(u[:, 4:], y[:, 4:]).changed  # the response drifts during the test


@pytest.mark.parametrize("options", [{}, {"offset": 0.0, "discrete": True, "tolerance": 0.05}])
def test_a_saved_baseline_gives_the_same_answers(tmp_path, options):
    before = qj.Baseline.from_data(measure(U, 14), measure(HEALTHY, 15), DT, 3, **options)
    before.save(tmp_path / "healthy")
    assert [path.name for path in tmp_path.iterdir()] == ["healthy"]
    after, y = qj.Baseline.load(tmp_path / "healthy"), measure(HEALTHY, 16)
    assert after.check(U, y).p_value == before.check(U, y).p_value
    assert after.to_pandas().equals(before.to_pandas()) and after.offset == before.offset


def test_a_failed_save_keeps_the_old_file(baseline, tmp_path, monkeypatch):
    def fail(file, **arrays):
        file.write(b"PK half")
        raise OSError("disk full")

    path = tmp_path / "healthy.npz"
    path.write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        baseline.save(path)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


def test_a_stored_file_of_version_1_still_works():
    stored = qj.Baseline.load(STORED)
    linear = 1 / (100 - stored[1].omega ** 2 + 2j * stored[1].omega)
    np.testing.assert_allclose(stored[1].G, linear, rtol=0.01)
    assert not stored.check(U, measure(HEALTHY, 17)).changed
    assert 3 in stored.check(U, measure(respond(U, DT, eps3=5.5e5), 18)).orders


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"version": 3}, "format version 3.*upgrade"),
        ({"version": "one"}, "damaged"),
        ({"format": "other"}, "not a baseline"),
        ({"format": None}, "not a baseline"),
        ({"Y": None}, "damaged .Y is missing"),
        ({"Y": np.zeros((2, 33), complex)}, "damaged .Y has the wrong"),
        ({"Y": np.array([{}], object)}, "damaged .Y cannot be read"),
        ({"dt": np.nan}, "damaged .dt"),
        ({"bins": np.array([1, 99])}, "damaged .bins"),
        ({"levels": np.ones(3, complex)}, "damaged .its levels"),
    ],
)
def test_foreign_newer_and_inconsistent_files_are_refused(tmp_path, entries, message):
    with np.load(STORED) as stored:
        arrays = {
            name: value for name, value in (dict(stored) | entries).items() if value is not None
        }
    np.savez(tmp_path / "other.npz", **arrays)
    with pytest.raises(ValueError, match=rf"other\.npz: .*{message}"):
        qj.Baseline.load(tmp_path / "other.npz")


def test_damaged_bytes_are_refused_or_harmless(tmp_path):
    good, path, rng = STORED.read_bytes(), tmp_path / "damaged.npz", np.random.default_rng(19)
    expected = qj.Baseline.load(STORED)[3]
    for content in (b"", b"time,u\n0,1\n", good[:100], good[:-30]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"not a baseline|is damaged"):
            qj.Baseline.load(path)
    for place in rng.integers(0, len(good), 150):
        path.write_bytes(good[:place] + bytes([good[place] ^ 0x55]) + good[place + 1 :])
        try:
            loaded = qj.Baseline.load(path)[3]
        except ValueError as error:
            assert "damaged.npz: " in str(error)
        else:
            np.testing.assert_array_equal([loaded.G, loaded.stderr], [expected.G, expected.stderr])
