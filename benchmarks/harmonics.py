"""`harmonics` on ten minutes at 48 kHz: its memory, and how its time grows."""

import numpy as np

import qltf_jax as qj
from benchmarks.timing import first_call, row, timed

DT = 1 / 48_000
GAINS = np.array([1 + 0.05 * 3 / 4, 0.1 / 2, 0.05 / 4])


def _sweep(seconds):
    return qj.swept_sine((20, 7000), seconds, DT, hz=True).u


def _tone(seconds):
    return np.sin(2 * np.pi * 997.3 * DT * np.arange(round(seconds / DT)))


def _analysis(u):
    """A call on the response u + 0.1 u^2 + 0.05 u^3 with noise, which checks its own result."""
    y = np.random.default_rng(0).normal(0, 1e-5, len(u))
    for x, out in zip(np.array_split(u, 100), np.array_split(y, 100), strict=True):
        out += x * (1 + x * (0.1 + 0.05 * x))

    def call():
        h = qj.harmonics(u, y, DT)
        np.testing.assert_allclose([h[k] / gain for k, gain in enumerate(GAINS, 1)], 1, rtol=0.01)

    return call


def _growth(name, make):
    _analysis(make(5))()  # imports
    _, short = timed(_analysis(make(150)))
    _, more = first_call(_analysis(make(600)))
    work = f"harmonics of a {name}, ten minutes at 48 kHz"
    yield row(work, "a quarter of it", more["first_call_s"], short, at_most=5, under_gb=2, **more)


def harmonics_sweep():
    yield from _growth("sweep", _sweep)


def harmonics_tone():
    yield from _growth("tone", _tone)
