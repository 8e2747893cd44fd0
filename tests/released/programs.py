"""Programs written against the release. They must never be edited to suit a later one."""

import jax.numpy as jnp
import numpy as np

import qltf_jax as qj

DUFFING = qj.Duffing(10.0, 0.1, 1e3, 5e5)
TONES = qj.Multitone([2.5, 7.5], [0.001, 0.003])


def rates(x, u, p):
    return x[1], u - p["a"] * x[1] - jnp.sin(x[0])


def position(x, u, p):
    return x[0]


def h1(w, p):
    return 1 / (p["a"] + 1j * w)


def h2(v, w, p):
    return h1(v, p) * h1(v + w, p)


def peak(r):
    return {"peak": jnp.nanmax(abs(r[2].G)), "lines": r[1].valid.sum()}


# Name -> the system, and the options of its sweep.
SWEEPS = {
    "duffing": (DUFFING, {"base_frequency": [1.0, 2.0, 3.0, 4.0]}),
    "equation": (qj.Equation("y' + a*y + y^2 = u", {"a": 1.0}), {"reduce": peak}),
    "statespace": (qj.StateSpace(rates, position, [0.0, 0.0], {"a": 1.0}, u0=0.1), {}),
    "gfrfs": (qj.GFRFs([h1, h2], {"a": 1.0}), {"orders": 2}),
}


def sweep(name, path=None):
    system, options = SWEEPS[name]
    params = {"a": [0.5, 1.0, 1.5, 2.0]} if "a" in system.params else None
    return qj.sweep(system, TONES, 2, params, chunk=2, path=path, **options)


def results(folder):
    """One of everything that a public function returns, by name."""
    response = qj.qltf(DUFFING, qj.Multitone([2.0, 2.3], 1e-4), 3)
    band = qj.qltf(DUFFING, qj.BandLimited((2.0, 3.0), 1e-4), 1)
    experiment = qj.multisine((1.0, 3.0), 64, 0.25)
    levels = np.array([1.0, -1.0, 0.5, -0.5])[:, None, None]
    u = levels * np.cos(2 * np.pi * np.arange(16) / 16) * np.ones((4, 1))
    y = 2 * u + u**2 + 1e-4 * np.random.default_rng(0).standard_normal(u.shape)
    baseline = qj.Baseline.from_data(u, y, 0.1, 2)
    diagnosis = baseline.check(u, y + 0.1 * u**2)
    np.savez(folder / "record.npz", u=u[0, 0], dt=0.1)
    return {
        "system": DUFFING,
        "multitone": TONES,
        "sampled": qj.Sampled(u[0, 0], 0.1),
        "bandlimited": qj.BandLimited((2.0, 3.0)),
        "response": response,
        "lines": response[2],
        "spectrum": response.spectrum(),
        "intermodulation": response.intermodulation(),
        "distortion": qj.qltf(DUFFING, qj.Multitone(2.0, 1e-4), 3).harmonic_distortion(),
        "band response": band,
        "band": band[1],
        "density": band.spectrum(),
        "trajectory": qj.simulate(qj.Kernels([[1.0, 0.5]], 0.1), TONES, 0.1 * np.arange(4)),
        "steady state": qj.steady_state(qj.Kernels([[1.0, 0.5]], 0.1), qj.Sampled(u[0, 0], 0.1)),
        "sweep": sweep("duffing"),
        "polynomial": qj.ofrf(DUFFING, TONES, 2, "eps2")[2],
        "experiment": experiment,
        "estimate": qj.estimate(u, y, 0.1, 2),
        "estimated lines": baseline[2],
        "baseline": baseline,
        "diagnosis": diagnosis,
        "line changes": diagnosis.lines[2],
        "fit": qj.fit(qj.Kernels([[1.5], [[0.5]]], 0.1), u, y, 0.1, order=2),
        "record": qj.read(folder / "record.npz"),
    }
