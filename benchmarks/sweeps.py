"""Workloads of `sweep`. The NumPy loop is timed on a sample of the points, and scaled up."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.signal import convolve2d

import qltf_jax as qj
from benchmarks import baselines
from benchmarks.analysis import DUFFING, multitone
from benchmarks.baselines import PAPER
from benchmarks.timing import agree, best_times, first_call, peak_gb, row

_SAMPLE = 200


def _against_loop(work, ours, count, order, ours_at, theirs_at, **target):
    """`ours_at(result, index)` must equal `theirs_at(G by order)` at the sampled points."""
    result, first = first_call(ours)
    shape, rng = result.status.shape, np.random.default_rng(0)
    sample = [tuple(rng.integers(shape).tolist()) for _ in range(_SAMPLE)]
    step, amplitude = baselines.tones(count)
    powers = baselines.input_powers(amplitude, order)
    points = [{k: v[i] for (k, v), i in zip(result.axes.items(), at, strict=True)} for at in sample]
    points = [(point.pop("base_frequency", step), PAPER | point) for point in points]

    def loop():
        return [theirs_at(baselines.convolution(base, powers, **point)) for base, point in points]

    agree([ours_at(result, at) for at in sample], loop())
    ours_s, loop_s = best_times(ours, loop)
    baseline = f"NumPy loop, timed on {_SAMPLE} points"
    return row(work, baseline, ours_s, loop_s * math.prod(shape) / _SAMPLE, **target, **first)


def _peak(r):
    return jnp.nanmax(abs(r[r.order].G))


def polynomial_sweep():
    axes = {"eps2": np.linspace(10, 2e3, 1000), "eps3": np.linspace(1e3, 1e6, 1000)}
    yield _against_loop(
        "1000 x 1000 grid of (eps2, eps3), K = 64, order 7, peak of abs(G_7)",
        partial(qj.sweep, DUFFING, multitone(64), 7, axes, orders=7, reduce=_peak),
        64,
        7,
        lambda r, at: r.value[at],
        lambda G: abs(G[7]).max(),
        faster=300,
        under_gb=2,
    )


def _linear_axes(count):
    return {"zeta": np.linspace(0.02, 0.3, count), "omega_n": np.linspace(5, 15, 100)}


def linear_sweep():
    yield _against_loop(
        "100 x 100 grid of (zeta, omega_n), K = 64, order 5",
        partial(qj.sweep, DUFFING, multitone(64), 5, _linear_axes(100)),
        64,
        5,
        lambda r, at: r[5].G[at],
        lambda G: G[5],
        faster=5,
    )
    yield _against_jitted_fft()


def _against_jitted_fft():
    axes, (step, amplitude) = _linear_axes(100), baselines.tones(64)
    ours = partial(qj.sweep, DUFFING, multitone(64), 5, axes)
    result = ours()
    zeta, omega_n = (x.ravel() for x in np.meshgrid(*axes.values(), indexing="ij"))

    @jax.jit
    @jax.vmap
    def peer(zeta, omega_n):
        return baselines.jitted_fft(
            step, amplitude, 5, **PAPER | {"zeta": zeta, "omega_n": omega_n}
        )

    theirs = partial(peer, zeta, omega_n)
    agree(result[5].G.reshape(len(zeta), -1)[:, :128], theirs()[5][:, :128], 1e-6)
    work = "100 x 100 grid of (zeta, omega_n), K = 64, order 5"
    return row(work, "plain jitted FFT, vmapped", *best_times(ours, theirs, rounds=3), at_most=2)


def _two_tones(w1, w2, powers, omega_n, zeta, eps2, eps3):
    """G_n by the recursion on arrays over the multiples of the two tones."""
    y, square, answers = {}, {}, {}
    for n, power in powers.items():
        w, forcing = np.add.outer(*np.outer([w1, w2], np.arange(-n, n + 1))), power
        if n > 1:
            halves = range(1, n // 2 + 1)
            square[n] = sum((1 + (2 * i < n)) * convolve2d(y[i], y[n - i]) for i in halves)
            cube = sum(convolve2d(y[i], square[n - i]) for i in range(1, n - 1))
            forcing = -(omega_n**2) * (eps2 * square[n] + eps3 * cube)
        y[n] = forcing / (omega_n**2 - w**2 + 2j * zeta * omega_n * w)
        answers[n] = np.divide(y[n], power, out=np.zeros_like(y[n]), where=power != 0)
    return answers


def tone_map():
    w1, w2 = np.linspace(1, 15, 100), np.linspace(1, 15, 100) * 2**0.5
    tones, third = qj.Multitone([1.0, 2**0.5], [0.25, 0.75]), 2 - 2**0.5
    powers = {1: np.array([[0, 0.25, 0], [0.75, 0, 0.75], [0, 0.25, 0]], complex) / 2}
    for n in range(2, 8):
        powers[n] = convolve2d(powers[n - 1], powers[1])
    sample = np.random.default_rng(0).integers(100, size=(_SAMPLE, 2))

    def loop():
        return [_two_tones(w1[i], w2[j], powers, **PAPER)[7][7 + 2, 7 - 1] for i, j in sample]

    for kept, options in {
        "every line": {},
        "G_7 at 2 w1 - w2": {"orders": 7, "lines": third},
    }.items():
        ours = partial(qj.sweep, DUFFING, tones, 7, omega=[w1, w2], **options)
        result, first = first_call(ours)
        agree(result[7].at(third)[*sample.T], loop())
        ours_s, loop_s = best_times(ours, loop, rounds=3)
        work = f"100 x 100 map of two tones' frequencies, order 7, {kept}"
        baseline = f"NumPy loop, timed on {_SAMPLE} points"
        yield row(work, baseline, ours_s, loop_s * 1e4 / _SAMPLE, faster=200, **first)


def _settled(omega, level):
    """The fundamental of the bent resonance, integrated from rest until the transient is 1e-8."""

    def rates(t, x):
        return x[1], level * math.cos(omega * t) - 0.05 * x[1] - x[0] - 0.1 * x[0] ** 3

    period = 2 * np.pi / omega
    t = period * (math.ceil(np.log(1e8) / 0.025 / period) + np.arange(64) / 64)
    y = solve_ivp(rates, (0, t[-1]), [0, 0], "DOP853", t, rtol=1e-9, atol=1e-9 * level).y[0]
    return np.fft.rfft(y)[1] / 32


def balance_sweep():
    bases, levels = np.linspace(0.5, 1.6, 100), np.linspace(0.0018, 0.18, 100)
    system, tone = qj.Duffing(1.0, 0.025, 0.0, 0.1), qj.Multitone(1.0, 1.0)
    axes = {"base_frequency": bases, "amplitude": levels}
    ours = partial(qj.sweep, system, tone, method="harmonic_balance", **axes)
    result, first = first_call(ours)
    assert not result.failed.any()
    sample = np.random.default_rng(0).integers(100, size=(8, 2))

    def loop():
        return [_settled(bases[i], levels[j]) for i, j in sample]

    # Between the folds a start from rest may end on the other branch.
    single = (bases[sample[:, 0]] < 1.04) | (bases[sample[:, 0]] > 1.28)
    agree(result.spectrum().at(1.0)[*sample[single].T], np.array(loop())[single], 1e-6)
    ours_s, loop_s = best_times(ours, loop, rounds=2)
    work = "100 x 100 grid of level and frequency, by harmonic balance, with stability"
    baseline = f"solve_ivp loop, timed on {len(sample)} points"
    yield row(work, baseline, ours_s, loop_s * 1e4 / len(sample), faster=500, **first)


def frequency_sweep():
    yield _against_loop(
        "one tone at 10,000 frequencies, order 15",
        partial(qj.sweep, DUFFING, multitone(1), 15, base_frequency=np.linspace(0.1, 30, 10_000)),
        1,
        15,
        lambda r, at: r[15].G[at],
        lambda G: G[15][1::2],
        faster=100,
    )


def more_points():
    """100,000 points at once against their ten parts, which need the same compiled code."""
    run = partial(qj.sweep, DUFFING, multitone(64), 5, orders=5, reduce=_peak)
    axes = _linear_axes(1000)

    def parts():
        return np.vstack([run(axes | {"zeta": z}).value for z in np.split(axes["zeta"], 10)])

    expected, before = parts(), peak_gb()
    agree(run(axes).value, expected)
    whole_s, parts_s = best_times(partial(run, axes), parts, rounds=2)
    after = peak_gb()
    note = f"peak memory {before:.3f} GB before the larger sweep, and {after:.3f} GB after"
    found = row(
        "ten times the points", "our own sweep", whole_s, parts_s / 10, at_most=11, note=note
    )
    yield found | {"met": found["met"] and after < 1.05 * before, "peak_gb": after}
