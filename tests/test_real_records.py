"""`estimate` and `Baseline` on records as they come: channels, no cut into periods, hits."""

import numpy as np
import pytest
from measured import noisy, tones
from scipy import signal

import qltf_jax as qj

LEVELS = [1, -0.8, 0.6, -0.3]
GAINS = np.array([[2, -0.5], [1, 0.0], [-3e-6, 1e-6]])  # G_1 and G_2 of three channels
U = tones([1, 2, 5], [0.5, 0.4j, -0.3], 64, LEVELS)


def three_channels(u, gains=GAINS):
    return np.stack([a * u + b * u**2 for a, b in gains], -2)


def with_noise(y, periods, rng):
    """(experiments, channels, samples) to (experiments, periods, channels, samples)."""
    return np.stack([noisy(channel, periods, 60, rng) for channel in y.swapaxes(0, 1)], 2)


def test_several_channels_in_one_call():
    y = three_channels(U) + np.c_[[1, 2, 0]]
    e = qj.estimate(U, y, 0.1, 2, channels=True)
    for lines, gain in zip(e, GAINS.T, strict=True):
        assert lines.valid.all()
        np.testing.assert_allclose(lines.G - gain[:, None], 0, atol=1e-12)
    np.testing.assert_allclose(e.offset, [1, 2, 0], atol=1e-12)
    np.testing.assert_allclose(e.predict(U), y, atol=1e-12)
    assert set(e.to_pandas()["output"]) == {0, 1, 2} and "3 channels" in repr(e)
    y = with_noise(y, 3, np.random.default_rng(0))
    together, alone = qj.estimate(U, y, 0.1, 2), qj.estimate(U, y[:, :, 2], 0.1, 2)
    np.testing.assert_allclose(together[2].stderr[2], alone[2].stderr)
    assert together.cross_validate()[1][2] == pytest.approx(alone.cross_validate()[1])


@pytest.mark.parametrize("gains", [np.arange(1, 11), [1, 1.3], [1, -1, 2]])
def test_channels_that_are_taken_for_periods_are_warned_of(gains):
    with pytest.warns(qj.QLTFWarning, match="channels=True"):
        qj.estimate(U, np.c_[gains] * U[:, None], 0.1, 1)


def test_a_baseline_of_several_channels_names_the_one_that_moved(tmp_path):
    rng, worn = np.random.default_rng(1), GAINS * [[1, 1], [1, 1], [1, 1.1]]
    before = qj.Baseline.from_data(U, with_noise(three_channels(U), 3, rng), 0.1, 2)
    before.save(tmp_path / "b.npz")
    y = with_noise(three_channels(U, worn), 3, rng)
    d = qj.Baseline.load(tmp_path / "b.npz").check(U, y)
    assert d.channels == (2,) and d.orders == (2,) and d.p_value == before.check(U, y).p_value
    assert d.moved.any(1).tolist() == [False, False, True]
    assert np.median(d.lines[2].G[2].real) == pytest.approx(1.1e-6, rel=0.01)
    assert "Channel 2" in d.plot().get_suptitle() and "Channels that moved: 2" in repr(d)
    assert not before.check(U, with_noise(three_channels(U), 1, rng)[:, 0]).changed
    with pytest.raises(ValueError, match="has 3 channel"):
        before.check(U, y[:, :, :2])


def running(bins, period, length, levels, rng):
    """Records that start anywhere, of a static nonlinearity behind a delay of 1.3 samples."""
    lines = rng.uniform(0.5, 1, len(bins)) * np.exp(2j * np.pi * rng.random(len(bins)))
    time = np.arange(length) + rng.uniform(0, period, (len(levels), 1))

    def wave(time):
        waves = np.exp(2j * np.pi / period * time[..., None] * np.asarray(bins))
        return np.c_[levels] * (waves @ lines).real / np.linalg.norm(lines)

    return wave(time), 2 * wave(time - 1.3) + 0.1 * wave(time - 1.3) ** 2


@pytest.mark.parametrize(
    ("bins", "period", "periods"),
    [
        ([1], 409.6, 10),
        ([1], 12.3456, 300.4),
        ([2, 3], 100, 2),
        ([30, 31, 32], 500.5, 3.3),
        (range(3, 60), 255.77, 2.1),
        (range(1, 60, 2), 256, 4.5),
    ],
)
@pytest.mark.parametrize("given", [True, False])
def test_continuous_records_need_no_whole_number_of_samples(bins, period, periods, given):
    u, y = running(bins, period, round(periods * period), LEVELS, np.random.default_rng(2))
    drift = np.linspace(0, 0.05, u.shape[1])
    e = qj.estimate(u, y + drift, 1e-3, 2, period=1e-3 * period if given else "auto")
    assert e.period == pytest.approx(1e-3 * period, rel=1e-10)
    assert e.periods == int(periods) and e.dt == 1e-3
    for lines, gain in zip(e, (2, 0.1), strict=True):
        np.testing.assert_allclose(lines.G, gain * np.exp(-1.3e-3j * lines.omega), atol=1e-7)
    np.testing.assert_allclose(np.ptp(e.predict(u) - y), 0, atol=1e-8)


def test_noisy_continuous_records_have_honest_errors_and_false_alarms():
    scores, p = [], []
    u, y = running([2, 3, 7], 90.37, 400, LEVELS, np.random.default_rng(3))
    for rng in map(np.random.default_rng, range(12)):
        old, new = ([x + 1e-3 * rng.standard_normal(x.shape) for x in (u, y)] for _ in range(2))
        e = qj.Baseline.from_data(*old, 1.0, 2)
        scores += [*np.abs(e[2].G - 0.1 * np.exp(-1.3j * e[2].omega)) / e[2].stderr]
        p.append(e.check(*([x[i, i:] for i in range(4)] for x in new)).p_value)
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.25)
    assert min(p) > 1e-3 and 0.2 < np.median(p) < 0.8
    assert e.check(u, 1.01 * y).changed


def test_wrong_periods_are_refused_with_the_true_one():
    u, y = running([1, 2], 204.8, 2048, LEVELS, np.random.default_rng(4))
    for samples, count in [(204, 10), (205, 2), (180, 10)]:
        cut = [x[:, : samples * count].reshape(4, count, samples) for x in (u, y)]
        with pytest.raises(ValueError, match=r"true period is 204\.8 samples"):
            qj.estimate(*cut, 1.0, 2)
    with pytest.raises(ValueError, match=r"its period is 204\.8 s"):
        qj.estimate(u, y, 1.0, 2, period=200)
    with pytest.warns(qj.QLTFWarning, match="no whole number of periods"):
        qj.estimate(u[0, :205], y[0, :205], 1.0, 1)
    with pytest.raises(ValueError, match="discrete system repeats only"):
        qj.estimate(u, y, 1.0, 2, period="auto", discrete=True)
    with pytest.raises(ValueError, match="no period was found"):
        qj.estimate(*np.random.default_rng(5).standard_normal((2, 500)), 1.0, 1, period="auto")
    with pytest.raises(ValueError, match="period is in seconds"):
        qj.estimate(u, y, 1e-3, 2, period=204.8)


def half_sines(sizes, widths, starts, samples=1024):
    phase = (np.arange(samples) - np.c_[starts]) / np.c_[widths]
    return np.c_[sizes] * np.sin(np.pi * phase) * ((phase > 0) & (phase < 1))


RINGING = [1], [1, -2 * 0.97 * np.cos(0.15), 0.97**2]


def struck(u, square=0.2):
    return signal.lfilter(*RINGING, u + square * u**2)


def blows(count, rng):
    sizes = np.linspace(0.3, 1, count)
    widths = 16 * (1 + 0.08 * rng.uniform(-1, 1, count))
    return half_sines(sizes, widths, rng.uniform(20, 30, count))


@pytest.mark.parametrize("shape", ["half sine", "late", "triangle", "burst", "decay"])
def test_one_pulse_through_a_gain(shape):
    n = np.arange(2048)
    p = {
        "half sine": half_sines([1], [15], [0], 2048)[0],
        "late": 7 + half_sines([-300], [9.3], [100.4], 2048)[0],
        "triangle": np.maximum(0, 8 - abs(n - 50)),
        "burst": np.sin(n * np.pi / 8) * (n < 96),
        "decay": n * np.exp(-n / 100),
    }[shape]
    lines = qj.estimate(p, 2 * p, 5e-4, 1)[1]
    assert len(lines.omega) > 50
    np.testing.assert_allclose(lines.G, 2, rtol=1e-8)


def test_hits_of_different_shapes_give_a_hammerstein_systems_qltfs():
    u = blows(6, np.random.default_rng(6))
    e = qj.estimate(u + 0.1, struck(u) - 3, 1.0, 2, discrete=True)
    assert 0.02 < e.misfit.max() < 0.2 and f"{e.misfit.max():.1%}" in repr(e)
    for lines, gain in zip(e, (1, 0.2), strict=True):
        exact, band = gain * signal.freqz(*RINGING, lines.omega)[1], lines.omega < 0.4
        np.testing.assert_allclose(lines.G[band], exact[band], rtol=1e-6)
    new = half_sines([0.7], [16.9], [41.3])[0]
    np.testing.assert_allclose(e.predict(new) + 3, struck(new), atol=1e-5)
    u[2] += np.roll(u[2], 40)
    with pytest.raises(ValueError, match=r"u\[2\] is not a copy.*double hits"):
        qj.estimate(u, struck(u), 1.0, 2)


def test_the_errors_of_hits_cover_the_approximation():
    rng = np.random.default_rng(7)
    u = blows(8, rng)
    linear = signal.lfilter(*RINGING, u)
    e = qj.estimate(u, linear + 2e-3 * linear**2 + 1e-4 * rng.standard_normal(u.shape), 1.0, 2)
    mean = np.fft.irfft(np.r_[e[1].U, np.zeros(513 - len(e[1].U))])
    exact = 2e-3 * np.fft.rfft(signal.lfilter(*RINGING, mean) ** 2)[:60] / e[2].U[:60]
    score = np.abs(e[2].G[:60] - exact) / e[2].stderr[:60]
    assert np.mean(score < 3) > 0.95 and np.median(e[2].stderr[:60] / abs(exact)) < 0.3


def test_a_baseline_of_hits(tmp_path):
    def measure(count, rng, square=0.2):
        u = blows(count, rng)
        return u + 1e-4 * rng.standard_normal(u.shape), noisy(struck(u, square), 1, 50, rng)[:, 0]

    rng = np.random.default_rng(8)
    p = [qj.Baseline.from_data(*measure(8, rng), 1, 2).check(*measure(3, rng)) for _ in range(10)]
    assert not any(d.changed for d in p)
    qj.Baseline.from_data(*measure(8, rng), 1.0, 2).save(tmp_path / "hits.npz")
    assert qj.Baseline.load(tmp_path / "hits.npz").check(*measure(3, rng, 0.3)).changed
    with pytest.raises(ValueError, match="needs 4 or more hits"):
        qj.Baseline.from_data(*measure(3, rng), 1.0, 2)


def test_a_hit_that_still_rings_is_warned_of():
    u = half_sines([1, 0.5], [8, 8], [4, 4], 80)
    with pytest.warns(qj.QLTFWarning, match="not died away"):
        qj.estimate(u, struck(u, 0), 1.0, 1)


def assert_honest(lines, exact):
    """Each line is not valid, or within three errors of the truth."""
    error = np.fmax(lines.stderr, lines.bias) + 1e-9
    assert not (np.abs(lines.G - exact) > 3 * error).any(), (lines.G, exact, error)


@pytest.mark.parametrize("levels", [[0.3, 0.6], [0.3, 0.45, 0.6], [0.6, -0.6, 0.3, -0.3]])
@pytest.mark.parametrize("periods", [1, 4])
@pytest.mark.parametrize("power", [1, 2, 3])
def test_errors_cover_neglected_orders_and_the_sources_harmonics(levels, periods, power):
    a, angle = np.c_[levels], 2 * np.pi * np.arange(64) / 64
    u = a * np.cos(angle) + 7e-4 * a * (a / 0.6) ** (power - 1) * np.cos(2 * angle + 1)
    y = noisy(
        u + 0.01 * u**2 + 0.1 * u**3, periods, 110 if periods > 1 else 300, np.random.default_rng(9)
    )
    e = qj.estimate(u, y, 1.0, 2, offset=0)
    assert_honest(e[1], 1)
    assert_honest(e[2], 0.01)
    assert e[1].valid[0] and e[1].bias[0] < 0.2


@pytest.mark.parametrize("seed", range(12))
def test_errors_cover_the_neglected_orders_of_filtered_polynomials(seed):
    rng = np.random.default_rng(seed)
    bins = [[1], [2, 3], np.arange(3, 12)][seed % 3]
    levels = [[1, 0.7, 0.4], [1, -1, 0.5, -0.5], [1, 0.8, 0.6, 0.4, 0.2]][seed // 4]
    u = tones(bins, np.exp(2j * np.pi * rng.random(len(bins))) / len(bins), 256, levels)
    series, order = np.r_[0, 0.25 ** np.arange(6) * rng.choice([-1, 1], 6)], 2 + seed % 2

    def lag(k):
        return 1 / (1 + 1j * k / np.max(bins))

    y = np.fft.irfft(np.fft.rfft(np.polyval(series[::-1], u)) * lag(np.arange(129)))
    e = qj.estimate(u, noisy(y, 3, 120, rng), 2 * np.pi / 256, order, offset=0)
    for lines in e:
        assert_honest(lines, series[lines.order] * lag(lines.omega))
    assert e[1].valid.all() and np.median(e[1].stderr) < 0.1


def test_the_energy_indicator():
    e = qj.estimate(U, three_channels(U), 0.1, 2, channels=True)
    energy = GAINS**2 * [len(lines.omega) for lines in e]
    shares = np.array(list(e.energy_indicator().values())).T
    np.testing.assert_allclose(shares, energy / energy.sum(1, keepdims=True), atol=1e-12)
    linear = qj.estimate(U, noisy(U, 4, 40, np.random.default_rng(10)), 0.1, 3)
    assert linear.energy_indicator() == {1: 1, 2: 0, 3: 0}


def battery(data, charge):
    records = [qj.read(path) for path in sorted(data.glob(f"battery/soc{charge}_*.txt"))]
    return (np.array([r[name] for r in records]) for name in ("Current (AC)", "Potential (AC)"))


def test_the_batterys_period_is_found_and_a_wrong_cut_is_refused(data):
    (u, y), dt = battery(data, 30), 10 / 4096
    e = qj.estimate(u, y, dt, 2, period="auto")
    assert e.period == pytest.approx(1, abs=1e-5)
    whole = qj.estimate(u.reshape(3, 2, 2048), y.reshape(3, 2, 2048), dt, 2)
    second = 2 * np.pi * 2 / e.period
    assert e[2].at(second) == pytest.approx(whole[2].at(4 * np.pi), rel=0.01)
    assert e[2].at(second) == pytest.approx((-1.08 + 2.22j) * 2e-5 / 0.46**2, rel=0.1)
    (line,) = np.flatnonzero(np.isclose(e[2].omega, second))
    assert 0.25 < e[2].bias[line] / abs(e[2].G[line]) < 0.5  # the source's own third
    for samples in (409, 410):
        with pytest.raises(ValueError, match=r"true period is 409\.(6|59)"):
            qj.estimate(*(x[:, : 9 * samples].reshape(3, 9, -1) for x in (u, y)), dt, 2)
