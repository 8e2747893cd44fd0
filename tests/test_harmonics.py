"""`harmonics` and `swept_sine`, against closed forms, harmonic balance and a measured cell."""

import json
import warnings

import numpy as np
import pytest
from scipy import signal
from scipy.integrate import odeint

import qltf_jax as qj
from qltf_jax.cli.main import main
from qltf_jax.measurements.harmonics import sweep as stretches

RATE = 8000
H = np.array([0.7 - 0.4j, 0.01 + 0.02j, -0.003j, 0, 1e-5])


def steady(theta, amplitudes=H):
    return sum((a * np.exp(1j * k * theta)).real for k, a in enumerate(amplitudes, start=1))


def stacked(values):
    return np.array([*values.values()])


@pytest.mark.parametrize("seed", range(12))
def test_any_tone_with_an_offset_and_a_drift(seed):
    rng = np.random.default_rng(seed)
    cycles, period = 1.7 * 2 ** rng.uniform(0, 9 * (seed % 3) / 2), rng.uniform(17, 90)
    dt, level, gain = 10.0 ** rng.uniform([-12, -9, -9], [2, 6, 9])
    n = np.arange(int(cycles * period))
    theta, ramp = 2 * np.pi * n / period + rng.uniform(0, 7), n / len(n)
    bend = ramp**2 * (cycles > 2.9)
    u = level * (np.cos(theta) + 3 - 0.5 * ramp)
    y = gain * (steady(theta, [*H, 0, 0.01]) - 40 + 2 * ramp - bend)
    h = qj.harmonics(u, y, dt)
    assert h.sweep_rate == 0 and h.omega.shape == h[1].shape == (1,)
    np.testing.assert_allclose([h.omega * dt, h.level / level], [[2 * np.pi / period], [1]], 1e-9)
    np.testing.assert_allclose(stacked(h.amplitude)[:, 0] / gain, H, atol=1e-8)
    np.testing.assert_allclose(h.thd, np.linalg.norm(H[1:]) / abs(H[0]), 1e-6)


def test_tone_beside_hum_silence_and_a_curved_drift():
    t = np.arange(6000) / RATE
    theta, on = 2 * np.pi * 173.3 * t, (t > 0.1) & (t < 0.68)
    y = on * steady(theta) + 0.05 * np.cos(2 * np.pi * 50 * t) + 5 * np.exp(-3 * t)
    h = qj.harmonics(on * np.cos(theta), y, 1 / RATE)
    np.testing.assert_allclose(stacked(h.amplitude)[:, 0], H, atol=3e-6)


def test_long_tone_whose_clock_wanders():
    n = np.arange(700_000)
    theta = 0.13 * n + 0.6 * (n / len(n) * 2) ** 2
    u = np.round(30_000 * np.cos(theta)).astype(np.int16)
    h = qj.harmonics(u, steady(theta).astype(np.float32), 1.0)
    np.testing.assert_allclose(stacked(h.amplitude)[:, 0], H, rtol=2e-3, atol=1e-7)


def test_harmonics_above_half_the_sample_rate_are_not_numbers():
    theta = 0.9 * np.arange(500)
    h = qj.harmonics(np.cos(theta), [steady(theta, H[:3]), np.sin(theta)], 1.0)
    np.testing.assert_allclose(h[1], [[H[0]], [-1j]], atol=1e-10)
    assert np.isnan(h[4]).all() and not h.valid[4].any() and h.valid[3].all()
    np.testing.assert_allclose(h.thd[0], np.linalg.norm(H[1:3]) / abs(H[0]))


def coverage(errors, stderr):
    """A circular complex error lies within 1.73 times its RMS value 95 times in 100."""
    return np.mean(np.abs(errors) < 1.73 * np.asarray(stderr))


@pytest.mark.parametrize(("cycles", "pole"), [(3.3, 0), (30.7, 0.9)])
def test_standard_errors_of_a_tone(cycles, pole):
    rng, theta = np.random.default_rng(0), 2 * np.pi * np.arange(int(cycles * 25)) / 25.3
    runs = []
    for _ in range(80):
        noise = 1e-3 * signal.lfilter([1], [1, -pole], rng.standard_normal((2, len(theta))))
        with warnings.catch_warnings():  # noise may now and then pass for the source's harmonic
            warnings.filterwarnings("ignore", "the source")
            runs.append(qj.harmonics(np.cos(theta) + noise[0], steady(theta) + noise[1], 1.0, 3))
    errors = [stacked(h.amplitude)[:, 0] - H[:3] for h in runs]
    assert 0.9 < coverage(errors, [stacked(h.stderr)[:, 0] for h in runs]) < 0.985
    spread = np.std([h.thd for h in runs]) / np.mean([h.thd_stderr for h in runs])
    assert 0.75 < spread < 1.3


def test_tone_that_is_not_steady():
    n = np.arange(4000)
    u = np.cos(0.2 * n)
    with pytest.warns(qj.QLTFWarning, match="y has not settled"):
        qj.harmonics(u, u + np.exp(-n / 300) * np.cos(0.23 * n), 1.0)
    for unsteady in (u * np.where(n < 2000, 0.7, 1), u + 0.3 * np.cos(0.27 * n)):
        with pytest.warns(qj.QLTFWarning, match="not one steady tone"):
            qj.harmonics(unsteady, unsteady + 0.1 * unsteady**2, 1.0, 2)


@pytest.mark.parametrize(
    ("charge", "impedance", "second"),
    [
        (30, 0.031555 - 0.003383j, (-1.08 + 2.22j) * 1e-5),
        (50, 0.025490 - 0.001497j, (0.85 - 0.14j) * 1e-5),
    ],
)
def test_battery_cut_off_anywhere(data, charge, impedance, second):
    record = qj.read(data / "battery" / f"soc{charge}_1Hz_0.5A.txt")
    cuts = np.random.default_rng(0).integers([0, 3000], [1000, 4096], (10, 2))
    for start, stop in [(0, 4096), *cuts]:
        with pytest.warns(
            qj.QLTFWarning, match="source's own distortion could explain harmonics? 2"
        ):
            h = qj.harmonics(*(record[name][start:stop] for name in record), record.dt)
        assert h.hz[0] == pytest.approx(1, abs=1e-5)
        assert h[1][0] / h.level[0] == pytest.approx(impedance, rel=2e-4)
        assert abs(h[2][0] - second) < 2 * h.stderr[2][0] < 2.5e-6
        assert abs(h.source[2][0]) / h.level[0] == pytest.approx(6e-4, rel=0.05)


def chirp(first, last, duration, phase=0.3):
    """Not synchronised, and without fades."""
    t, scale = np.arange(int(duration * RATE)) / RATE, duration / np.log(last / first)
    return 0.8 * np.sin(2 * np.pi * first * scale * np.expm1(t / scale) + phase)


RESONANCE = signal.iirpeak(200, 4, fs=RATE)


def hammerstein(u, linear=RESONANCE):
    return signal.lfilter(*linear, u + 0.1 * u**2 + 0.05 * u**3)


def closed_form(h, delay=0, linear=RESONANCE):
    a = 0.8
    static = [a + 0.05 * 0.75 * a**3, 0.1 * a**2 / 2, 0.05 * a**3 / 4]
    lines = np.outer([1, 2, 3], h.hz)
    response = [signal.freqz(*linear, f, fs=RATE)[1] for f in lines]
    return np.c_[static] * response * np.exp(-2j * np.pi * lines * delay / RATE)


SWEEPS = {
    "designed": lambda: qj.swept_sine((20, 1200), 4, 1 / RATE, peak=0.8, hz=True).u,
    "not synchronised": lambda: chirp(21.3, 1200, 3.7),
    "falling": lambda: chirp(1200, 20, 4),
    "narrow": lambda: chirp(100, 300, 4),
    "in silence": lambda: np.pad(chirp(20, 1200, 4), (9000, 5000)),
}


@pytest.mark.parametrize("kind", SWEEPS)
def test_sweep_gives_a_hammerstein_closed_form(kind):
    u = SWEEPS[kind]()
    h = qj.harmonics(u + 0.2, hammerstein(u) + np.linspace(3, 4, len(u)), 1 / RATE, 3)
    exact = closed_form(h)
    assert h.hz[0] < 120 if kind == "narrow" else (h.hz[0] < 45 and h.hz[-1] > 1000)
    np.testing.assert_allclose(stacked(h.amplitude), exact, rtol=0.01)
    np.testing.assert_allclose(h.level, 0.8, rtol=0.003)
    np.testing.assert_allclose(h.thd, np.linalg.norm(exact[1:], axis=0) / abs(exact[0]), rtol=0.01)
    assert coverage(stacked(h.amplitude) - exact, stacked(h.stderr)) > 0.95
    assert stacked(h.valid).all() and (h.sweep_rate < 0) == (kind == "falling")


def test_each_output_of_a_sweep_has_its_own_delay():
    u, delays = np.pad(chirp(20, 1200, 4), 6000), (0, 5000, -900)
    h = qj.harmonics(u, [np.roll(hammerstein(u), delay) for delay in delays], 1 / RATE, 3)
    for channel, delay in enumerate(delays):
        np.testing.assert_allclose(stacked(h.amplitude)[:, channel], closed_form(h, delay), 0.01)


def test_sweep_whose_force_drops_out():
    u = chirp(20, 1200, 4)
    u -= 0.8 * signal.lfilter(*RESONANCE, u)
    with pytest.warns(qj.QLTFWarning, match="changes too quickly"):
        h = qj.harmonics(u, u + 0.1 * u**2, 1 / RATE, 2)
    assert h.level.min() == pytest.approx(0.16, rel=0.02)
    assert coverage(h[2] - 0.05 * h.level**2, h.stderr[2]) > 0.9


def test_sweep_without_a_fundamental():
    u = chirp(20, 1200, 4)
    h = qj.harmonics(u, u**2, 1 / RATE, 3)
    np.testing.assert_allclose(stacked(h.amplitude), np.outer([0, 0.32, 0], h.hz**0), atol=2e-3)


def test_long_sweep_is_read_in_stretches(monkeypatch):
    monkeypatch.setattr(stretches, "_STRETCH", 2**15)
    u = chirp(300, 1200, 25)
    h = qj.harmonics(u, hammerstein(u), 1 / RATE, 3, points=100)
    np.testing.assert_allclose(stacked(h.amplitude), closed_form(h), 0.01)


def test_sweep_far_below_the_sample_rate():
    u = chirp(0.5, 2, 90)
    h = qj.harmonics(u, u + 0.1 * u**2, 1 / RATE, 2, points=20)
    np.testing.assert_allclose(stacked(h.amplitude), np.outer([0.8, 0.032], h.hz**0), 0.01)


def test_sweep_whose_harmonics_are_aliased():
    u, linear = chirp(100, 3800, 6), signal.butter(1, 2000, fs=RATE)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "an overlap")
        h = qj.harmonics(u, hammerstein(u, linear), 1 / RATE, 3)
    error, valid = (
        np.abs(stacked(h.amplitude) - (exact := closed_form(h, 0, linear))),
        stacked(h.valid),
    )
    assert np.isnan(h[2][h.hz > 2000]).all() and valid[0].mean() > 0.98
    assert np.mean(error[valid] < 0.01 * abs(exact[valid])) > 0.98
    assert (error < 3 * stacked(h.stderr) + 1e-5 * abs(exact))[valid].all()


def test_standard_errors_of_a_sweep():
    u, rng, errors, stderr = chirp(20, 1200, 4), np.random.default_rng(0), [], []
    for _ in range(4):
        noise = 1e-3 * signal.lfilter([1], [1, -0.8], rng.standard_normal((2, len(u))))
        h = qj.harmonics(u + noise[0], hammerstein(u) + noise[1], 1 / RATE, 3)
        errors.append(stacked(h.amplitude) - closed_form(h))
        stderr.append(stacked(h.stderr))
    assert 0.9 < coverage(errors, stderr) < 0.985


def test_duffing_sweep_against_harmonic_balance():
    first, scale, level, dt = 4.0, 300.0, 0.6, 0.03
    t = dt * np.arange(int(scale * np.log(4) / dt))

    def drive(t):
        return level * np.sin(first * scale * np.expm1(t / scale))

    def motion(x, t):
        return x[1], drive(t) - 5 * x[1] - 100 * x[0] - 1e3 * x[0] ** 2 - 5e4 * x[0] ** 3

    y = odeint(motion, [0, 0], t, rtol=1e-7, atol=1e-10)[:, 0]
    h = qj.harmonics(drive(t), y, dt, 3, points=9)
    model = qj.Equation("y'' + 5y' + 100y + 1e3y^2 + 5e4y^3 = u")
    assert h.thd.max() > 0.04
    for point, omega in enumerate(h.omega):
        balance = qj.harmonic_balance(model, qj.Multitone([omega], [level]))
        exact = np.asarray(balance.at(omega * np.arange(1, 4)))
        # What is left comes from the sweep's speed, and is largest for harmonic 3 at resonance.
        np.testing.assert_allclose(stacked(h.amplitude)[:, point], exact, rtol=0.01)


@pytest.mark.parametrize("clean", [np.cos(0.1 * np.arange(2000)), chirp(20, 1200, 4)])
def test_the_source_may_explain_a_harmonic(clean):
    u = clean + 0.002 * clean**2
    with pytest.warns(qj.QLTFWarning, match="source's own distortion could explain harmonic 2"):
        h = qj.harmonics(u, 3 * u + 0.1 * u**3, 1 / RATE, 3)
    assert not h.valid[2].any() and h.valid[3].all()
    np.testing.assert_allclose(h.source[2], 0.001 * h.level**2, rtol=0.01)
    assert qj.harmonics(u, u + 0.2 * u**2, 1 / RATE, 2).valid[2].all()


def test_a_sweep_too_fast_for_the_ringing():
    linear = signal.iirpeak(200, 60, fs=RATE)
    fast, slow = chirp(20, 1200, 1.5), chirp(60, 400, 14)
    with pytest.warns(qj.QLTFWarning, match="overlap of harmonics.*more slowly"):
        h = qj.harmonics(fast, hammerstein(fast, linear), 1 / RATE, 3)
    assert not h.valid[1][np.argmin(abs(h.hz - 200))] and not h.valid[2][np.argmin(abs(h.hz - 100))]
    assert coverage(stacked(h.amplitude) - closed_form(h, 0, linear), stacked(h.stderr)) > 0.95
    h = qj.harmonics(slow, hammerstein(slow, linear), 1 / RATE, 3)
    np.testing.assert_allclose(stacked(h.amplitude), closed_form(h, 0, linear), 0.01)


TONE, N = np.cos(0.3 * np.arange(400)), np.arange(20_000)
REFUSED = {
    "linear sweep": (np.cos(0.01 * N + 2e-5 * N**2), "neither"),
    "two sweeps": (np.tile(chirp(20, 1200, 2), 2), "neither"),
    "two tones": (np.cos(0.3 * N) + np.cos(0.41 * N), "neither"),
    "noise": (np.random.default_rng(0).standard_normal(5000), "neither"),
    "pulse": (N == 70, "numeric"),
    "spike": (1.0 * (N == 70), "neither"),
    "ramp": (1.0 * N, "neither|too little"),
    "one period": (np.cos(3e-4 * N), "1.5 periods"),
    "brief sweep": (chirp(300, 900, 0.03), "too fast|neither"),
    "constant": (0 * TONE, "u is constant"),
    "gap": (np.where(N == 7, np.nan, np.cos(N)), "finite.* index 7"),
    "complex": (1j * TONE, "real"),
    "short": (TONE[:9], "only 9 samples"),
    "matrix": (TONE.reshape(2, -1), "shape"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_what_is_no_tone_or_sweep(kind):
    u, message = REFUSED[kind]
    with pytest.raises(ValueError, match=message):
        qj.harmonics(u, u, 1.0)


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"\(channels, samples\)"):
        qj.harmonics(TONE, np.c_[TONE, TONE], 1.0)
    for options in ({"dt": 0}, {"count": 0}, {"count": 10**6}, {"points": 0.5}):
        with pytest.raises(ValueError, match=next(iter(options))):
            qj.harmonics(TONE, TONE, **{"dt": 1.0} | options)
    with pytest.raises(IndexError, match="from 1 to 5"):
        qj.harmonics(TONE, TONE, 1.0)[6]


def test_designed_sweep(tmp_path):
    sweep = qj.swept_sine((20, 1000), 2, 1 / RATE, peak=0.5, silence=0.25, hz=True)
    scale = sweep.duration / np.log(50)
    assert 20 * scale == pytest.approx(10) and not sweep.u[-2000:].any()
    t = np.arange(900, 15_000) / RATE
    exact = 0.5 * np.sin(2 * np.pi * 20 * scale * np.exp(t / scale))
    np.testing.assert_allclose(sweep.u[900:15_000], exact, atol=1e-9)
    for name, channel in (("a.csv", "u"), ("a.wav", "data")):
        sweep.save(tmp_path / name)
        record = qj.read(tmp_path / name)
        assert record.dt == 1 / RATE
        np.testing.assert_allclose(record[channel], sweep.u, atol=1e-7)
    with pytest.warns(qj.QLTFWarning, match="harmonic 5 passes half"):
        qj.swept_sine((20, 1000), 2, 1 / RATE, count=5, hz=True)
    for band, duration, message in (
        ((0, 9), 2, "positive"), ((20, 5000), 2, "half"), ((20, 1000), 0.01, "too short"),
        ((20, 1000), 1e9, "too many"),
    ):  # fmt: skip
        with pytest.raises(ValueError, match=message):
            qj.swept_sine(band, duration, 1 / RATE, hz=True)


@pytest.mark.parametrize("u", [0.8 * np.cos(0.1 * np.arange(2000)), chirp(50, 1200, 2)])
def test_command_table_and_plot(u, tmp_path, capsys):
    y = [u + 0.1 * u**2, u + u**3]
    np.savez(tmp_path / "a.npz", u=u, a=y[0], b=y[1], Fs=RATE)
    h = qj.harmonics(u[100:], np.array(y)[:, 100:], 1 / RATE, 3)
    command = [
        "harmonics",
        str(tmp_path / "a.npz"),
        *["-y", "a", "-y", "b", "--count", "3", "--start", "100"],
    ]
    assert main([*command, "--format", "json", "--plot", str(tmp_path / "a.png")]) == 0
    table = json.loads(capsys.readouterr().out)["columns"]
    assert table == h.to_pandas().to_dict("list") and (tmp_path / "a.png").stat().st_size
    chosen = (np.array(table["harmonic"]) == 3) & (np.array(table["output"]) == 1)
    np.testing.assert_allclose(np.array(table["Y_re"])[chosen], 0.128, rtol=0.01)
    assert main(command) == 0 and "0.1280" in capsys.readouterr().out
    assert main([*command, "--stop", "50"]) == 2 and "from 100 to 50" in capsys.readouterr().err
