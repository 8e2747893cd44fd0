import numpy as np
import pytest
from measured import PAPER, PERIOD, f16, noisy, paper_input, respond, tones

import qltf_jax as qj

SYSTEM = qj.Duffing(**PAPER)
SIGNED = np.outer([1, 0.8, 0.6, 0.3], [1, -1]).ravel()
BINS, SAMPLES = [1, 2, 4], 128
DT = PERIOD / SAMPLES
AMPLITUDES = 2e-3 * np.array([1, 0.8 * np.exp(1j), 0.5 * np.exp(-2j)])


def three_tones(levels, shifts=0.0):
    return tones(BINS, AMPLITUDES, SAMPLES, levels, shifts)


@pytest.fixture(scope="module")
def exact():
    return qj.qltf(SYSTEM, qj.Sampled(three_tones([1])[0], DT), 3)


def assert_recovers(e, exact, rtol=1e-3):
    for n in (1, 2, 3):
        np.testing.assert_allclose(e[n].omega, exact[n].omega, rtol=1e-12)
        np.testing.assert_allclose(e[n].G, exact[n].G, rtol=rtol)


def polynomial(u):
    """A system without memory, whose G_n is the coefficient of u^n on every line."""
    return 2 * u - 0.5 * u**2 + 0.25 * u**3


def assert_polynomial(e, rtol=1e-8):
    for lines, coefficient in zip(e, (2, -0.5, 0.25), strict=True):
        assert lines.valid.all()
        np.testing.assert_allclose(lines.G, coefficient, rtol=rtol)


@pytest.mark.parametrize(("size", "order"), [(0.005, 7), (5e-5, 3)])
def test_recovers_the_papers_qltfs_to_1e_3(size, order):
    u, dt = paper_input(size * np.array([1, 0.8, 0.6, 0.3]))
    e = qj.estimate(u, respond(u, dt), dt, order)
    assert_recovers(e, qj.qltf(SYSTEM, qj.Sampled(u[0], dt), 3))


def test_spectra_are_dft_values_of_the_first_record(exact):
    u = three_tones(SIGNED)
    e = qj.estimate(u, respond(u, DT), DT, 7)
    np.testing.assert_allclose(e.levels, SIGNED, rtol=1e-10)
    for n in (1, 2, 3):
        np.testing.assert_allclose(e[n].U, exact[n].U, rtol=1e-9)
        np.testing.assert_allclose(e[n].Y, exact[n].Y, rtol=1e-3)


def test_aligns_records_shifted_by_any_fraction_of_a_sample(exact):
    shifts = np.r_[0, np.random.default_rng(0).uniform(-60, 60, 7)]
    u = three_tones(SIGNED, shifts)
    e = qj.estimate(u, respond(u, DT), DT, 7)
    np.testing.assert_allclose(e.shifts, shifts * DT, atol=1e-10)
    assert_recovers(e, exact)


@pytest.mark.parametrize("seed", range(12))
def test_aligns_sparse_and_narrow_waveforms(seed):
    rng = np.random.default_rng(seed)
    bins = [[1, 100, 101], [150, 151, 152, 153], [2, 6, 14], [40], [3, 160], [5, 8, 11]][seed % 6]
    amplitudes = rng.uniform(0.2, 1, len(bins)) * np.exp(2j * np.pi * rng.random(len(bins)))
    u = tones(bins, amplitudes, 1024, [1, -0.7, 0.4, -0.2], rng.uniform(0, 1024, 4))
    assert_polynomial(qj.estimate(u, polynomial(u), 1.0, 3), rtol=1e-7)


@pytest.mark.parametrize(
    "angles", [np.arange(4) / 4, np.arange(3) / 3, np.arange(15) / 15, np.arange(15) / 15 + 0.01]
)
def test_phase_rotations_split_each_order_by_net_count(angles, exact):
    turned = np.exp(2j * np.pi * angles)
    levels = np.r_[1, np.outer([1, 0.85, 0.7, 0.5, 0.35, 0.2], turned).ravel()]
    u = three_tones(levels, np.random.default_rng(1).uniform(0, SAMPLES, len(levels)))
    e = qj.estimate(u, respond(u, DT), DT, 6)
    np.testing.assert_allclose(e.levels, levels, atol=1e-9)
    assert_recovers(e, exact)


def test_predicts_a_rotation_only_if_the_levels_determine_it():
    u = 200 * three_tones(np.outer([1, 0.5], np.exp(2j * np.pi * np.arange(7) / 7)).ravel())
    new = 200 * three_tones([0.8 * np.exp(0.4j)], 3.3)[0]
    predicted = qj.estimate(u, polynomial(u), DT, 3).predict(new)
    np.testing.assert_allclose(predicted, polynomial(new), atol=1e-10)
    u = 200 * three_tones(SIGNED)
    with pytest.raises(ValueError, match="phases rotated"):
        qj.estimate(u, polynomial(u), DT, 3).predict(new)


def test_predicts_other_levels_and_shifts_and_warns_of_extrapolation():
    u, new = three_tones(SIGNED), three_tones([0.9, -0.45], [7.25, -30])
    e, y = qj.estimate(u, respond(u, DT) + 3.0, DT, 7), respond(new, DT)
    np.testing.assert_allclose(e.predict(new) - 3.0, y, atol=1e-7 * y.max())
    assert e.predict(new[0]).shape == (SAMPLES,)
    with pytest.warns(qj.QLTFWarning, match="extrapolates"):
        e.predict(2 * u[0])
    with pytest.warns(qj.QLTFWarning, match="mean of u"):
        e.predict(u[0] + 1e-3)
    with pytest.raises(ValueError, match="a period had 128 samples"):
        e.predict(u[0, ::2])


def test_the_remainder_holds_the_lines_that_only_higher_orders_reach():
    u = 200 * three_tones(SIGNED)
    e = qj.estimate(u, polynomial(u), DT, 2)
    assert np.abs(np.fft.rfft(e.predict(u[0], remainder=False))[9:]).max() < 1e-12
    assert np.abs(np.fft.rfft(e.predict(u[0]))[9:]).max() > 1e-2


def test_orders_on_separate_lines_need_fewer_levels():
    u = tones([5], [1.0], 64, [1, 0.5])
    assert_polynomial(qj.estimate(u, polynomial(u), 0.1, 3))


def test_sensor_offsets_change_nothing(exact):
    u = three_tones(SIGNED)
    e = qj.estimate(u + 0.01, respond(u, DT) - 0.2, DT, 7)
    assert e.offset == pytest.approx(-0.2, abs=1e-10)
    assert_recovers(e, exact)


def test_a_mean_that_follows_the_level_is_a_line():
    u = tones([0, 3], [0.4, 1.0], 64, SIGNED, np.arange(8) * 1.7)
    e = qj.estimate(u, polynomial(u) + 1, 0.1, 3)
    assert e[1].omega[0] == 0
    assert_polynomial(e)
    with pytest.raises(ValueError, match=r"mean of u .* subtract"):
        qj.estimate(u + 0.3, polynomial(u), 0.1, 3)


def test_an_offset_that_cannot_be_separated_is_reported():
    u = 200 * three_tones([1, -1])
    with pytest.warns(qj.QLTFWarning, match="offset="):
        e = qj.estimate(u, u + u**2 + 5, DT, 2)
    assert not e[2].valid[0] and np.isnan(e[2].G[0]) and np.isnan(e.offset)
    np.testing.assert_allclose(qj.estimate(u, u + u**2 + 5, DT, 2, offset=5)[2].G, 1)


def test_a_cancelled_input_line_is_not_valid_but_keeps_its_output():
    u = tones([1, 3], [1, -0.5], 64, [1, 0.5, 0.2])
    lines = qj.estimate(u, u * np.roll(u, 5, -1), 2 * np.pi / 64, 2)[2]
    assert lines.valid.tolist() == [True, False, True, True] and np.isnan(lines.G[1])
    assert lines.Y[1] == pytest.approx(np.fft.rfft(u[0] * np.roll(u[0], 5))[2])


def test_a_continuous_system_does_not_alias(exact):
    u = three_tones(SIGNED)
    filtered = np.fft.irfft(np.fft.rfft(respond(u, DT))[:, :8], 16) / 8
    e = qj.estimate(u[:, ::8], filtered, 8 * DT, 7)
    assert len(e[3].omega) == 8
    np.testing.assert_allclose(e[3].G, exact[3].G[:8], rtol=1e-3)


@pytest.mark.parametrize("samples", [32, 33])
def test_a_discrete_system_folds_its_lines(samples):
    base = np.random.default_rng(2).standard_normal(samples)
    u = np.array([level * np.roll(base, 3 * i) for i, level in enumerate(SIGNED)])
    square = np.roll(u, 1, -1) * np.roll(u, 2, -1)
    e = qj.estimate(u, u + square + u**3, 0.1, 3, discrete=True)
    np.testing.assert_allclose(e[2].G, np.fft.rfft(square[0]) / np.fft.rfft(base**2), rtol=1e-8)
    np.testing.assert_allclose(e[3].G, 1, rtol=1e-8)


def test_a_discrete_system_refuses_shifts_between_samples():
    u = tones([3, 7, 12], [1, 1j, -1], 32, [1, 0.5], [0, 0.5])
    with pytest.raises(ValueError, match="by whole samples"):
        qj.estimate(u, u, 0.1, 1, discrete=True)


@pytest.mark.parametrize(("input_snr", "output_snr"), [(None, 60), (50, 100)])
def test_standard_errors_match_the_scatter_of_repeated_experiments(input_snr, output_snr):
    rng, u = np.random.default_rng(3), 300 * three_tones(SIGNED[::-1])
    errors, stated = [], []
    for _ in range(150):
        seen = u if input_snr is None else noisy(u, 3, input_snr, rng)
        e = qj.estimate(seen, noisy(polynomial(u), 3, output_snr, rng), DT, 3)
        errors.append(np.concatenate([e[1].G - 2, e[2].G + 0.5, e[3].G - 0.25]))
        stated.append(np.concatenate([lines.stderr for lines in e]))
    ratio = np.linalg.norm(errors, axis=0) / np.linalg.norm(stated, axis=0)
    assert ratio.min() > 0.7 and ratio.max() < 1.25
    assert np.median(ratio) == pytest.approx(1, abs=0.1)


def test_a_drifting_generator_does_not_disturb_a_linear_system():
    u = noisy(three_tones(SIGNED), 2, 45, np.random.default_rng(4))
    e = qj.estimate(u, 2 * u, DT, 3)
    np.testing.assert_allclose(e[1].G, 2, rtol=1e-10)
    assert e[1].stderr.max() < 1e-10


@pytest.mark.parametrize("levels", [[1], [1, -1], [1, 0.5, 0.2]])
@pytest.mark.parametrize("spoil", ["noise", "quantise", "float32"])
def test_finds_the_lines_of_an_imperfect_input_from_one_period(levels, spoil):
    u = 200 * three_tones(levels)
    seen = {
        "noise": noisy(u, 1, 30, np.random.default_rng(5))[:, 0],
        "quantise": np.round(u * 2**11) / 2**11,
        "float32": u.astype(np.float32),
    }[spoil]
    e = qj.estimate(seen, 2 * u, DT, 1)
    np.testing.assert_allclose(e[1].omega, 2.5 * np.array(BINS))
    np.testing.assert_allclose(e[1].G, 2, rtol=0.03)


def test_weak_tones_are_lines_unless_the_floor_is_above_them():
    u = tones([2, 3, 7], [1, 1e-2, 1e-4], 64, [1, 0.5])
    assert len(qj.estimate(u, u, 1.0, 1)[1].omega) == 3
    assert len(qj.estimate(u, u, 1.0, 1, floor=1e-3)[1].omega) == 2


def test_one_period_gives_no_standard_error_and_says_so():
    u = 200 * three_tones(SIGNED)
    e = qj.estimate(u, polynomial(u), DT, 3)
    assert all(np.isnan(lines.stderr).all() for lines in e)
    assert "no standard errors" in repr(e)


def test_tables_and_two_sided_lines_carry_the_standard_error():
    u = 200 * three_tones(SIGNED)
    e = qj.estimate(u, noisy(polynomial(u), 2, 60, np.random.default_rng(6)), DT, 3)
    np.testing.assert_array_equal(e[1].two_sided().stderr, np.r_[e[1].stderr[::-1], e[1].stderr])
    np.testing.assert_array_equal(e.to_pandas().query("order == 2")["stderr"], e[2].stderr)


def test_reports_the_condition_number_and_survives_a_large_one():
    levels = np.linspace(1, 0.1, 10)
    u = 200 * three_tones(levels)
    e, powers = qj.estimate(u, polynomial(u), DT, 10), levels[:, None] ** np.arange(1, 11)
    assert e.condition == pytest.approx(np.linalg.cond(powers / np.linalg.norm(powers, axis=0)))
    assert e.condition > 1e7  # the normal equations would keep two digits
    np.testing.assert_allclose(e[3].G, 0.25, rtol=1e-5)


def test_leaving_a_level_out_finds_the_order():
    u = 400 * three_tones(SIGNED)
    e = qj.estimate(u, noisy(polynomial(u), 2, 60, np.random.default_rng(7)), DT, 7)
    errors = e.cross_validate()
    assert errors[1] > errors[2] > 10 * errors[3] and errors[3] < errors[5]
    assert np.isnan(errors[7])


@pytest.mark.parametrize(
    "levels",
    [[1], [1, 0.5], [1, 1, 1, 1], [1, -1, 1.00001], [1, 0.5, 0.5002], [1, 1j, -1, -1j]],
)
def test_refuses_too_few_distinct_levels(levels):
    u = three_tones(levels)
    with pytest.raises(ValueError, match=r"too few distinct levels.*Measure at 2 .* both signs"):
        qj.estimate(u, polynomial(u), DT, 3)


def test_noise_does_not_make_equal_levels_distinct():
    u = noisy(three_tones([1, 1, -1, -1]), 2, 25, np.random.default_rng(8))
    with pytest.raises(ValueError, match="too few distinct levels"):
        qj.estimate(u, polynomial(u), DT, 3)


def test_the_sign_of_odd_harmonics_is_no_new_level():
    u, dt = paper_input([1, -1])
    with pytest.raises(ValueError, match="too few distinct levels"):
        qj.estimate(u, polynomial(u), dt, 3)


@pytest.mark.parametrize("other", ["phases", "one amplitude", "one more tone", "noise"])
def test_refuses_records_of_different_waveforms(other):
    rng, bins = np.random.default_rng(9), np.arange(1, 50)
    lines = np.exp(2j * np.pi * rng.random(49))
    u = tones(bins, lines, 128, [1, 0.7, 0.4])
    u[1] = {
        "phases": tones(bins, np.exp(2j * np.pi * rng.random(49)), 128)[0],
        "one amplitude": tones(bins, lines * (1 + 0.5 * (bins == 9)), 128)[0],
        "one more tone": u[1] + tones([55], [0.5], 128)[0],
        "noise": rng.standard_normal(128),
    }[other]
    with pytest.raises(ValueError, match=r"not a copy.*Play one signal"):
        qj.estimate(u, u, 1.0, 1)


def test_warns_of_a_transient():
    u = three_tones([1, 0.5])
    y = noisy(u, 4, 60, np.random.default_rng(10))
    y[1, 0] += 1e-3 * np.exp(-np.arange(SAMPLES) / 10)
    with pytest.warns(qj.QLTFWarning, match=r"first period of y\[1\]"):
        qj.estimate(u, y, DT, 1)


U = three_tones([1, 0.5])
CUT_WRONGLY = np.tile(U, 4)[:, :400].reshape(2, 4, 100)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": U[:, :-1]}, "same experiments and samples"),
        ({"u": U.T, "y": U.T}, "too few samples"),
        ({"y": np.where(U > 0, np.nan, U)}, "y must be finite"),
        ({"y": np.ma.masked_greater(U, 0)}, "masked"),
        ({"u": U + 0j}, "u must be real"),
        ({"u": [U[0], U[1, 1:]]}, "equal length"),
        ({"y": 0 * U}, "y is constant"),
        ({"u": U * [[1], [0]]}, r"u\[1\] is constant"),
        ({"u": CUT_WRONGLY, "y": CUT_WRONGLY}, "do not repeat"),
        ({"dt": 0}, "dt must be one positive"),
        ({"order": 1.5}, "order must be a whole"),
        ({"order": 1000}, "at most 30"),
        ({"tolerance": 5}, "tolerance is a fraction"),
        ({"floor": 2}, "floor is a fraction"),
        ({"offset": [1, 2]}, "offset must be one number"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        qj.estimate(**({"u": U, "y": U, "dt": DT, "order": 1} | arguments))


def test_f16_level_4_is_predicted_from_the_other_levels(data):
    u, y = np.swapaxes([f16(data, level) for level in (1, 3, 5, 7)], 0, 1)
    new_u, new_y = (periods.mean(0) for periods in f16(data, 4))
    errors = {
        order: np.std(qj.estimate(u, y, 1 / 400, order).predict(new_u) - new_y) / np.std(new_y)
        for order in (1, 3)
    }
    assert errors[1] == pytest.approx(0.250, abs=1e-3)
    assert errors[3] <= 0.104
    e = qj.estimate(u.mean(1), y.mean(1), 1 / 400, 3)
    assert len(e[1].omega) == 267
    assert np.std(e.predict(new_u) - new_y) / np.std(new_y) <= 0.104


def test_f16_shaker_force_is_not_one_waveform(data):
    u, y = np.swapaxes([f16(data, level, "Force") for level in (1, 3, 5, 7)], 0, 1)
    with pytest.raises(ValueError, match="generator's signal"):
        qj.estimate(u, y, 1 / 400, 3)
