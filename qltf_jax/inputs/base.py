"""What the analysis needs from an input that is a sum of lines."""

from typing import Any

import numpy as np

from qltf_jax.core.tree import Node


class Periodic(Node):
    """``u(t) = sum of Re(amplitude * exp(j omega t))``: periodic, or nearly so.

    Attributes
    ----------
    omega, hz : (tones,) arrays
        The frequencies, none negative, in rad/s and in Hz.
    amplitude : (tones,) complex array
        The pytree's only leaf.
    """

    _children = ("amplitude",)
    omega: np.ndarray
    amplitude: Any
    _weight: float  # what turns a Fourier coefficient into the paper's U and Y

    @property
    def hz(self) -> np.ndarray:
        return self.omega / (2 * np.pi)

    def _check_system(self, dt: float | None) -> None:
        """Refuse a system whose sample time `dt` this input cannot drive."""
