"""Turn what the compiled code found into errors and warnings. Values are known, on the host."""

import math
from collections import deque
from typing import Any

import jax
import numpy as np

from qltf_jax.core.tree import concrete, is_traced
from qltf_jax.expansion.form import Faults
from qltf_jax.linear.base import LinearPart
from qltf_jax.linear.stability import warn_if_unstable
from qltf_jax.systems.base import System
from qltf_jax.volterra.engine.quotient import allowed

ACCEPTED = 1e-3  # the share of an order's lines that may be invalid without further ado
CAUSES = "The usual causes are terms that nearly cancel and a line very close to a pole"
_STABLE: deque[Any] = deque(maxlen=8)  # the latest small linear parts that were found stable


def check_stability(linear: LinearPart | None) -> None:
    """Warn of an unstable linear part, if its values are known."""
    leaves, structure = jax.tree.flatten(linear)
    if is_traced(leaves) or linear is None or sum(x.size for x in leaves) > 64:
        warn_if_unstable(concrete(linear))
    elif (key := (structure, [np.asarray(x).tobytes() for x in leaves])) not in list(_STABLE):
        verdict = (seen := concrete(linear)).stability()
        if verdict.unstable.any() or verdict.undecided.any():
            warn_if_unstable(seen)
        else:
            _STABLE.append(key)


def raise_faults(faults: Faults) -> None:
    for message, applies in faults.items():
        if np.any(applies):
            raise ValueError(message)


def refusal(system: System | None, omega: float) -> str | None:
    """Why `system` has no response at `omega`, if that is not a pole."""
    return getattr(system, "_refusal", lambda _: None)(abs(float(omega)))


def pole_message(omega: Any, order: int, system: System | None = None) -> str:
    reason = refusal(system, omega) or (
        "falls on a pole, where the response is infinite, so no Volterra series exists; add "
        "damping or move the tones"
    )
    return f"the line at {abs(omega):.9g} rad/s of order {order} {reason}"


def lost_message(share: float, order: int, reached: float, tolerance: float) -> str:
    """The warning for a `share` of an order's lines whose errors, up to `reached`, are too large.

    `reached` is the largest error below 1 among the lost lines of all orders, or else infinite.
    """
    start = (
        f"{share:.1%} of the lines of order {order} cannot be computed to "
        f"{_short(float(allowed(tolerance)))} and are marked invalid. "
    )
    if not 0 < reached < 1:
        return f"{start}No digit of them is certain. {CAUSES}, or a G_n outside the range of floats"
    enough = min(10.0 ** math.ceil(math.log10(reached)), (1 + reached) / 2)
    return (
        f"{start}The accuracy reached is {_short(reached)}, so tolerance={_short(enough)} would "
        f"keep every line that has a certain digit. {CAUSES}"
    )


def _short(number: float) -> str:
    return f"{number:.2g}".replace("e-0", "e-")
