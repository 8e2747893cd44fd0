"""Harmonic balance: a response curve, a multisine beyond the radius, and gradients."""

import contextlib
import io

import jax
import numpy as np

import qltf_jax as qj
from benchmarks.timing import agree, best_times, first_call, row, timed

BENT = qj.Duffing(1.0, 0.025, 0.0, 0.1)
PAPER = qj.Duffing(10.0, 0.1, 1e3, 5e5)


def response_curve():
    from harmonicbalance.fourier import Fourier
    from harmonicbalance.predictorcorrector import PredictorCorrectorSolver

    def ours():
        tone = qj.Multitone(1.0, 0.18)
        return qj.response_curve(BENT, tone, "base_frequency", (0.5, 1.6), harmonics=7, step=0.0248)

    def theirs():
        def residual(y):
            force = Fourier(0.0, 0.18 * np.eye(7)[0], omega=y.omega, n=7)
            return y.dt().dt() + 0.05 * y.dt() + y + 0.1 * y**3 - force

        start = Fourier(0.0, 0.24 * np.eye(7)[0], omega=0.5, n=7)
        with contextlib.redirect_stdout(io.StringIO()):
            return PredictorCorrectorSolver(residual, start, 0.5, 1.6, 0.0305).solve()

    (curve, first), points = first_call(ours), theirs()
    for y in points[:-1:20]:
        fundamental = np.hypot(y.coeffs_cos[0], y.coeffs_sin[0])
        found = np.abs([s.at(y.omega) for s in curve.at(y.omega)])
        agree(found[np.abs(found - fundamental).argmin()], fundamental, 1e-5)
    yield row(
        f"a bent resonance, 7 harmonics, {len(curve.values)} points with stability and folds",
        f"harmonicbalance, {len(points)} points without either",
        *best_times(ours, theirs, rounds=2),
        faster=10,
        **first,
    )


def balanced_multisine():
    phase = np.random.default_rng(0).uniform(0, 2 * np.pi, 1000)
    omega = 0.02 * np.arange(1, 1001)
    radius = qj.convergence_radius(PAPER, qj.Multitone(omega, 1.0, phase))
    tones = qj.Multitone(omega, 1.5 * radius, phase)

    found, first = first_call(lambda: qj.harmonic_balance(PAPER, tones))
    simulated = qj.steady_state(PAPER, tones).at(found.omega)
    assert found.stable
    assert np.linalg.norm(found.amplitude - simulated) < 1e-7 * np.linalg.norm(simulated)
    yield row(
        f"1000 tones at 1.5 times the radius, {found.harmonics} harmonics, with stability",
        "steady_state",
        *(timed(lambda f=f: f(PAPER, tones))[1] for f in (qj.harmonic_balance, qj.steady_state)),
        faster=1,
        under_gb=2,
        **first,
    )


def balance_gradient():
    for name, system, tones, harmonics in (
        ("a bent resonance", BENT, qj.Multitone(1.0, 0.18), 7),
        ("the paper's example", PAPER, qj.Multitone([2.5, 7.5], [0.25, 0.75]), 100),
    ):

        def size(system, tones=tones, harmonics=harmonics):
            return abs(qj.harmonic_balance(system, tones, harmonics=harmonics).at(tones.omega[0]))

        solve, gradient = jax.jit(size), jax.jit(jax.value_and_grad(size))
        (_, slopes), first = first_call(lambda: gradient(system))  # noqa: B023
        eps3 = system.params["eps3"]
        above, below = (solve(system.with_params(eps3=eps3 * x)) for x in (1 + 1e-5, 1 - 1e-5))
        agree(slopes.params["eps3"], (above - below) / (2e-5 * eps3), 1e-6)
        yield row(
            f"the gradient in all 5 parameters: {name}, {harmonics} harmonics",
            "the solve",
            *best_times(lambda: gradient(system), lambda: solve(system), rounds=3),  # noqa: B023
            at_most=2,
            **first,
        )
