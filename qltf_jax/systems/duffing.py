"""The paper's example system."""

from collections.abc import Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.core import checks
from qltf_jax.core.tree import concrete
from qltf_jax.core.types import Scalar
from qltf_jax.expansion.form import Expansion, Factors, Faults, OperatingPoint
from qltf_jax.linear.characteristic import Characteristic
from qltf_jax.systems.scalar import ScalarSystem


class Duffing(ScalarSystem):
    """The oscillator (70), with the right side ``gain * u``.

    ``y'' + 2 zeta omega_n y' + omega_n^2 (y + eps2 y^2 + eps3 y^3) = gain u``

    Parameters
    ----------
    omega_n : float
        The natural frequency in rad/s.
    zeta : float
        The damping ratio.
    eps2, eps3 : float
        The quadratic and the cubic stiffness, each divided by the linear one.
    gain : float

    Examples
    --------
    >>> qj.Duffing(10, 0.1, 1e3, 5e5)
    Duffing(eps2=1000, eps3=500000, gain=1, omega_n=10, zeta=0.1)
    """

    _output_terms = (0, 1, 2)
    _input_terms = (0,)

    def __init__(
        self, omega_n: Scalar, zeta: Scalar, eps2: Scalar, eps3: Scalar, gain: Scalar = 1.0
    ) -> None:
        self._start({"omega_n": omega_n, "zeta": zeta, "eps2": eps2, "eps3": eps3, "gain": gain})

    @classmethod
    def from_physical(
        cls, mass: Scalar, damping: Scalar, k1: Scalar, k2: Scalar, k3: Scalar
    ) -> Self:
        """``mass y'' + damping y' + k1 y + k2 y^2 + k3 y^3 = u``, (69); the input is the force.

        Parameters
        ----------
        mass, damping, k1, k2, k3 : float
            In any consistent units; `mass` and `k1` are positive.

        Returns
        -------
        Duffing
        """
        given = {"mass": mass, "damping": damping, "k1": k1, "k2": k2, "k3": k3}
        values = {name: checks.numbers(name, value) for name, value in given.items()}
        for name in ("mass", "k1"):
            if (seen := concrete(values[name])) is not None and (seen <= 0).any():
                raise ValueError(f"{name} must be positive, got {seen}; use Equation otherwise")
        mass, damping, k1, k2, k3 = values.values()
        return cls(
            (k1 / mass) ** 0.5, damping / (2 * (mass * k1) ** 0.5), k2 / k1, k3 / k1, 1 / mass
        )

    def _residual(self, y: Mapping[int, Any], u: Mapping[int, Any]) -> Array:
        p = self._params
        spring = y[0] + p["eps2"] * y[0] ** 2 + p["eps3"] * y[0] ** 3
        damper = 2 * p["zeta"] * p["omega_n"] * y[1]
        return y[2] + damper + p["omega_n"] ** 2 * spring - p["gain"] * u[0]

    def _expand(self) -> tuple[Expansion, OperatingPoint]:
        """Written out, which compiles and runs faster. The columns are y, y', y'', u, y^2, y^3."""
        p = self._params
        stiffness, damping = p["omega_n"] ** 2, 2 * p["zeta"] * p["omega_n"]
        linear = Characteristic(jnp.array([stiffness, damping, 1.0]), (0, 1, 2), (0,), None)
        forcing = jnp.array([[p["gain"], -stiffness * p["eps2"], -stiffness * p["eps3"]]])
        factors = Factors(left=(0, 0), right=(0, 1), weighted=(False, False))
        model = Expansion(linear, forcing, np.eye(6)[[0]], np.eye(6)[[0, 4]], factors)
        point = OperatingPoint(np.zeros(()), np.zeros(2), Faults())
        return model._replace(output_picks=(0,), factor_picks=(0, 4)), point
