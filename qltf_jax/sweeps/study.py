"""What a sweep is about, as plain data, and a fingerprint that tells two studies apart."""

import hashlib
import json
from typing import Any

import jax
import numpy as np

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


def _code(function: Any, *arguments: Any) -> str:
    """What a Python function computes, its closed-over numbers included, whatever its name."""
    return jax.jit(lambda *values: function(*values)).lower(*arguments).as_text()


def _model_code(system: System, order: int) -> list[str]:
    if "functions" not in system._definition():
        return []
    if not system._has_expansion:
        return [
            _code(lambda s, *w: s._kernel(len(w))(*w), system, *np.ones((n, 1)))
            for n in range(1, order + 1)
        ]

    def step(one: System, x: Any, u: Any) -> Any:
        dynamics = one._dynamics()
        return dynamics.advance(x, u), dynamics.output(x, u)

    state = expansion_shapes(system)[1].state
    return [_code(step, system, state, np.zeros(1))]


def _reduction_code(kernel: Kernel, outputs: tuple[int, ...]) -> str:
    U = np.zeros(len(kernel.wanted.omega), complex)
    G = np.zeros((*outputs, len(U)), complex)
    return _code(kernel.reduced, kernel.wanted.as_orders({"G": G, "Y": G, "U": U, "valid": G == 0}))


def fingerprint(system: System, points: Points, kernel: Kernel) -> str:
    """Covers all that decides the results, and nothing that only decides how they are computed."""
    wanted = kernel.wanted
    facts = [describe(system, points), list(points.axes), points.paired, wanted.orders]
    facts += [wanted.positions.tolist(), _model_code(system, wanted.orders[-1])]
    if kernel.reduce is not None:
        outputs = expansion_shapes(system)[1].output.shape if system._has_expansion else ()
        facts.append(_reduction_code(kernel, outputs))
    digest = hashlib.sha256(json.dumps(facts).encode())
    for values in points.axes.values():
        digest.update(str(values.shape).encode() + values.tobytes())
    return digest.hexdigest()
