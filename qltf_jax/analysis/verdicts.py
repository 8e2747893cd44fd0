"""Turn what the compiled code found into errors and warnings. Values are known, on the host."""

from typing import Any

import numpy as np

from qltf_jax.errors import warn
from qltf_jax.systems.expansion import Faults, LinearPart


def raise_faults(faults: Faults) -> None:
    for message, applies in faults.items():
        if np.any(applies):
            raise ValueError(message)


def growing_poles(linear: LinearPart) -> tuple[np.ndarray, np.ndarray]:
    """The poles, and which of them grow by more than round-off can explain."""
    poles = linear.poles()
    if linear.dt is not None:
        return poles, np.abs(poles) > 1 + 1e-7
    size = np.abs(poles)
    return poles, poles.real > 1e-7 * size + 1e-13 * size.max(-1, keepdims=True, initial=0)


def warn_if_unstable(linear: LinearPart | None) -> None:
    if linear is None:
        return
    poles, grows = growing_poles(linear)
    if grows.any():
        warn(
            "the linear part is unstable at the operating point (it has a pole at "
            f"{'s' if linear.dt is None else 'z'} = {poles[grows][0]:.4g}), so the system has no "
            "steady state there and no Volterra series; the numbers are formal"
        )


def pole_message(omega: Any, order: int) -> str:
    return (
        f"the line at {abs(omega):.9g} rad/s of order {order} falls on a pole, where the response "
        "is infinite, so no Volterra series exists; add damping or move the tones"
    )
