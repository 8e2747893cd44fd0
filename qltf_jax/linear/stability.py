"""Whether a linear part is stable. Values are concrete, on the host."""

import numpy as np

from qltf_jax.core.errors import warn
from qltf_jax.linear.base import LinearPart


def warn_if_unstable(linear: LinearPart | None) -> None:
    if linear is None:
        return
    verdict = linear.stability()
    if verdict.unstable.any():
        pole, name = verdict.pole[verdict.unstable][0], "s" if linear.dt is None else "z"
        where = f" (it has a pole at {name} = {pole:.4g})" if np.isfinite(pole) else ""
        warn(
            f"the linear part is unstable at the operating point{where}, so the system has no "
            "steady state there and no Volterra series; the numbers are formal"
        )
    elif verdict.undecided.any():
        warn(
            f"the stability of the linear part cannot be decided: {verdict.reason}. The numbers "
            "describe a steady state only if it is stable"
        )
