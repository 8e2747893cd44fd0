"""Turn what the compiled code found into errors and warnings. Values are known, on the host."""

from typing import Any

import numpy as np

from qltf_jax.expansion.form import Faults


def raise_faults(faults: Faults) -> None:
    for message, applies in faults.items():
        if np.any(applies):
            raise ValueError(message)


def pole_message(omega: Any, order: int) -> str:
    return (
        f"the line at {abs(omega):.9g} rad/s of order {order} falls on a pole, where the response "
        "is infinite, so no Volterra series exists; add damping or move the tones"
    )
