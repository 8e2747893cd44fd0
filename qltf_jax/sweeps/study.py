"""What a sweep is about, as plain data, and a fingerprint that tells two studies apart."""

from typing import Any

import numpy as np

from qltf_jax.sweeps import version1
from qltf_jax.sweeps.kernels import Kernel
from qltf_jax.sweeps.points import BASE, Points
from qltf_jax.systems.base import System
from qltf_jax.volterra.jobs import expansion_shapes


def describe(system: System, points: Points) -> dict[str, Any]:
    input, amplitude = points.input, np.asarray(points.input.amplitude)
    return {
        "model": {
            "kind": type(system).__name__,
            "dt": system.dt,
            "params": {
                name: np.asarray(value).tolist() for name, value in sorted(system.params.items())
            },
            **system._definition(),
        },
        "input": {
            "kind": type(input).__name__,
            "omega": input.omega.tolist(),
            "amplitude_re": amplitude.real.tolist(),
            "amplitude_im": amplitude.imag.tolist(),
            "weight": input._weight,
        },
        "swept_base": float(input.omega[input.omega > 0].min())
        if BASE in points.of_input
        else None,
    }


def fingerprint(system: System, points: Points, kernel: Kernel) -> str:
    """Covers all that decides the results, and nothing that only decides how they are computed."""
    wanted = kernel.wanted
    outputs = expansion_shapes(system)[1].output.shape if system._has_expansion else ()
    lines = dict(zip(wanted.orders, wanted.split(wanted.omega), strict=True))
    study, positions = describe(system, points), wanted.positions.tolist()
    facts = points.axes, points.paired, lines, positions, kernel.reduce, outputs
    return next(version1.fingerprints(system, study, *facts))
