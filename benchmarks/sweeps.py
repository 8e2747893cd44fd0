"""Workloads of `sweep`. The NumPy loop is timed on a sample of the points, and scaled up."""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np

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
