# mypy: disallow-any-generics, disallow-untyped-calls, disallow-untyped-decorators
# mypy: disallow-incomplete-defs, disallow-subclassing-any, check-untyped-defs, strict-equality
# mypy: warn-return-any, warn-unused-ignores, extra-checks
"""A user's script for `test_public.py`, with the options of ``mypy --strict``. It is not run.

Each ``type: ignore`` marks a mistake that the types must catch; an unused one is an error.
"""

from typing import assert_type

import jax
import numpy as np

import qltf_jax as qj

Values = jax.Array | np.ndarray


def thd(system: qj.System, level: float) -> float:
    response = qj.qltf(system, qj.Multitone([2.0], level), 5, tolerance=1e-6)
    assert_type(response, qj.Response)
    assert_type(response[2], qj.Lines)
    assert_type(response[2].G, Values)
    assert_type(response[2].omega, np.ndarray)
    assert_type(response.spectrum(), qj.Spectrum)
    assert_type(response.harmonic_distortion(), qj.HarmonicDistortion)
    response.spectra()  # type: ignore[attr-defined]
    return float(response.harmonic_distortion().thd)


def analyses(system: qj.Equation, tones: qj.Multitone) -> None:
    assert_type(system.with_params(a=1.0), qj.Equation)
    assert_type(qj.qltf(system, qj.BandLimited((1, 2)), 2)[2], qj.Band)
    assert_type(qj.sensitivity(system, tones, 3, "a"), dict[str, qj.Response])
    assert_type(qj.output_spectrum(system, tones, 9).error, Values)
    assert_type(qj.gfrf(system, 1.0, np.ones(3)), jax.Array)
    assert_type(qj.sweep(system, tones, 3, {"a": [1, 2]}), qj.Sweep)
    assert_type(qj.ofrf(system, tones, 3, "a")[3], qj.Polynomial)
    assert_type(qj.harmonic_balance(system, tones), qj.Balance)
    assert_type(qj.response_curve(system, tones, "level", (0.1, 1.0)), qj.ResponseCurve)
    assert_type(qj.simulate(system, tones, np.arange(9.0)), qj.Trajectory)
    assert_type(qj.steady_state(system, tones), qj.SteadyState)
    qj.qltf(tones, system, 3)  # type: ignore[call-overload]
    qj.qltf(system, tones, 3, "recursive")  # type: ignore[call-overload]
    qj.Multitone(None, 1.0)  # type: ignore[arg-type]


def measurements(system: qj.System) -> None:
    record = qj.read("test.csv")
    assert_type(record, qj.Record)
    u, y = record["u"], record["y"]
    assert_type(qj.fit(system, u, y, 0.1), qj.Fit)
    assert_type(qj.estimate(u, y, 0.1, 3), qj.Estimate)
    assert_type(qj.harmonics(u, y, 0.1), qj.Harmonics)
    assert_type(qj.Baseline.load("healthy.npz").check(u, y), qj.Diagnosis)


thd(qj.Duffing(10, 0.1, 1e3, 5e5), 1e-3)
analyses(qj.Equation("y' + y + a*y^2 = u", {"a": 1.0}), qj.Multitone.from_hz([1, 2], 0.1))
