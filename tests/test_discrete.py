"""Sampled inputs, difference equations and kernels, against sums in the time domain."""

from itertools import product

import jax
import numpy as np
import pytest

import qltf_jax as qj

DT = 0.01
RNG = np.random.default_rng(0)
KERNELS = [RNG.normal(size=4), RNG.normal(size=(3, 2)), RNG.normal(size=(2, 2, 2))]


def volterra(h, u):
    """(34) for a periodic u."""
    lags = product(*map(range, h.shape))
    return sum(h[i] * np.prod([np.roll(u, lag) for lag in i], axis=0) for i in lags)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "method"), [(8, "recursion"), (9, "sum"), (255, "recursion")])
def test_the_dqltf_of_kernels(count, method):
    u = np.random.default_rng(count).normal(size=count) + 0.4
    r = qj.qltf(qj.Kernels(KERNELS, DT), qj.Sampled(u, DT), 4, method)
    for n, h in enumerate(KERNELS, 1):
        Y, U = np.fft.rfft(volterra(h, u)), np.fft.rfft(u**n)
        np.testing.assert_allclose(r[n].hz, np.fft.rfftfreq(count, DT))
        np.testing.assert_allclose(r[n].U, U, rtol=1e-10)
        np.testing.assert_allclose(r[n].G, Y / U, rtol=1e-9)
    assert (r[4].G == 0).all()
    y = sum(volterra(h, u) for h in KERNELS)
    np.testing.assert_allclose(r.waveform(DT * np.arange(count)), y, atol=1e-10)


@pytest.mark.slow
def test_kernels_gfrf_and_sensitivity():
    system, h = qj.Kernels(KERNELS[:2], DT), KERNELS[1]
    a, b = (np.exp(-1j * w * DT * np.arange(3)) for w in (30.0, -70.0))
    assert qj.gfrf(system, 30.0, -70.0) == pytest.approx((a @ h @ b[:2] + b @ h @ a[:2]) / 2)
    slope = qj.sensitivity(system, qj.Multitone(30.0, 1.0), 2, "h2")["h2"][2]
    np.testing.assert_allclose(slope.G[..., 1], np.outer(a, a[:2]), rtol=1e-12)
    assert qj.convergence_radius(system, qj.Multitone(30.0, 1.0)) == np.inf


def test_tones_fold_at_nyquist():
    omega, k = np.pi / DT * np.array([0.5, 1.25]), np.arange(8)
    u = np.cos(omega[0] * DT * k + 0.3) + 0.5 * np.cos(omega[1] * DT * k + 1)
    r = qj.qltf(qj.Kernels(KERNELS, DT), qj.Multitone(omega, [1, 0.5], [0.3, 1]), 3)
    for n, h in enumerate(KERNELS, 1):
        bins = np.rint(r[n].omega * 8 * DT / (2 * np.pi)).astype(int)
        np.testing.assert_allclose(
            r[n].Y, np.fft.rfft(volterra(h, u))[bins] * np.pi / 4, atol=1e-12
        )


@pytest.mark.slow
@pytest.mark.parametrize("count", [6, 7])
def test_a_continuous_system_does_not_alias(count):
    from scipy.signal import resample

    u = np.random.default_rng(count).normal(size=count) + 1
    r = qj.qltf(qj.Equation("y' + 50y = u^3"), qj.Sampled(u, DT), 3)
    U = np.fft.rfft(resample(u, 8 * count) ** 3)[:10] / 8
    np.testing.assert_allclose(r[3].hz, np.arange(10) / (count * DT))
    np.testing.assert_allclose(r[3].Y, U / (50 + 1j * r[3].omega), rtol=1e-11)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_empty_bins_are_not_lines(dtype):
    t = np.arange(4096) / 4096
    u = np.cos(2 * np.pi * 1900 * t) + 1e-4 * np.sin(2 * np.pi * 3 * t)
    np.testing.assert_allclose(qj.Sampled(u.astype(dtype), 1 / 4096).hz, [3, 1900])
    np.testing.assert_allclose(qj.Sampled(u, 1 / 4096, floor=1e-3).hz, [1900])


@pytest.mark.slow
def test_gradients_reach_the_empty_bins_of_traced_samples():
    u, h = np.cos(2 * np.pi * np.arange(8) / 8), KERNELS[1]

    def loss(u):
        return qj.qltf(qj.Kernels([None, h], DT), qj.Sampled(u, DT), 2)[2].Y[2].real

    want = [np.fft.rfft(volterra(h, u + e) - volterra(h, u - e))[2].real / 2 for e in np.eye(8)]
    np.testing.assert_allclose(jax.grad(loss)(u), want, atol=1e-12)
