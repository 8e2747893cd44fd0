"""What all plots share."""

from typing import Any

import numpy as np

from qltf_jax.core.tree import concrete


def on_host(values: Any) -> Any:
    """An array, or one order, in NumPy."""
    seen = concrete(values)
    if seen is None:
        raise ValueError("plots and tables need known values: make them outside jit and vmap")
    return seen


def frequency_axis(hz: bool, index: str = "") -> tuple[float, str]:
    """The factor from rad/s to the unit shown, and the axis label."""
    return (1 / (2 * np.pi), f"$f{index}$ (Hz)") if hz else (1.0, rf"$\omega{index}$ (rad/s)")


def phase_degrees(values: np.ndarray) -> np.ndarray:
    """The phase; zero has none, and a negative real number has +180 whatever its zero's sign."""
    return np.where(values == 0, np.nan, np.angle(values + 0j, deg=True))
