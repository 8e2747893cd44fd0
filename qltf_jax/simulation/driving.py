"""A user's inputs in the form that the solvers take."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qltf_jax.core.tree import namespace
from qltf_jax.inputs.base import Periodic, each_input
from qltf_jax.inputs.sampled import Sampled
from qltf_jax.planning import limits
from qltf_jax.planning.lattice import TOLERANCE, harmonics
from qltf_jax.simulation.excitation import (
    Excitation,
    Held,
    Several,
    Spline,
    Tones,
    periodic_samples,
)
from qltf_jax.spectra.spectrum import Spectrum
from qltf_jax.systems.base import System, check_system


def check_simulated(system: Any, input: Any) -> list[Periodic]:
    """One input for each of the system's, which must have equations in time."""
    check_system(system)._dynamics()
    for one in input if isinstance(input, Sequence) else [input]:
        if not isinstance(one, Periodic):
            raise ValueError(
                f"only a Multitone or a Sampled input can be simulated, not a {type(one).__name__}"
                ". Give samples as Sampled(u, dt), and a band as a Multitone with tones across it"
            )
    return each_input(input, system)


def make_drive(system: System, inputs: list[Periodic], hold: bool) -> Excitation:
    """The input terms of a continuous system."""
    steps = [one.dt for one in inputs if isinstance(one, Sampled)]
    if hold and not steps:
        raise ValueError("only samples can be held: give the input as Sampled(u, dt)")
    if hold and min(steps) != max(steps):
        raise ValueError(f"held inputs must share one dt, but they have {steps}")
    return drive_each(system, inputs, lambda one, terms: _drive(one, terms, hold))


def drive_each(system: System, inputs: Any, drive: Callable[..., Excitation]) -> Excitation:
    """The system's input terms, from ``drive(input, its terms)`` for each of the `inputs`."""
    dynamics = system._dynamics()
    if dynamics.input_of is None:
        return drive(inputs[0], dynamics.input_terms)
    terms, owner = np.array(dynamics.input_terms), np.array(dynamics.input_of)
    drives = [drive(one, tuple(terms[owner == i].tolist())) for i, one in enumerate(inputs)]
    return Several(drives, dynamics.input_of)


def _drive(input: Periodic, terms: tuple[int, ...], hold: bool) -> Excitation:
    omega = input.omega
    if hold and isinstance(input, Sampled):
        return Held(periodic_samples(input._bins, input.amplitude, input._samples), input.dt, terms)
    if len(omega) > limits.SUMMED_TONES:
        if isinstance(input, Sampled):
            return Spline(input._bins, input._samples * input.dt, input.amplitude, terms)
        bins = harmonics(omega, TOLERANCE / 100, 100 * len(omega))
        if bins is not None and bins.any():
            return Spline(bins, 2 * np.pi * bins.max() / omega.max(), input.amplitude, terms)
    return Tones(omega, input.amplitude, terms)


def input_samples(inputs: list[Periodic], k: np.ndarray, dt: float) -> Any:
    """The inputs of a discrete system at the samples `k`; shape (inputs, samples)."""
    rows = [
        periodic_samples(one._bins, one.amplitude, one._samples)[k % one._samples]
        if isinstance(one, Sampled)
        else Spectrum(one.omega, one.amplitude).waveform(k * dt)
        for one in inputs
    ]
    return namespace(rows).stack(rows)
