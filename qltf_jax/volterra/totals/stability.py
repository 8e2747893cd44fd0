"""Whether a periodic sum of orders is a stable solution.

A series can converge to a solution that no experiment finds: a pump at twice a resonance starts a
subharmonic. Floquet multipliers tell, but take a compilation, so they are computed only where the
solution modulates the equations' slopes by enough to overcome the damping.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from qltf_jax.core.compiling import Compiled
from qltf_jax.linear.base import LinearPart
from qltf_jax.planning import limits
from qltf_jax.simulation.orbit.basis import Basis
from qltf_jax.simulation.orbit.floquet import count_multipliers, grows, multipliers
from qltf_jax.systems.base import System
from qltf_jax.systems.equations import Equations
from qltf_jax.volterra.totals.grid import Grid

_MOST_STATES = 24
_INSTANTS = 61
# Mathieu's equation turns unstable where the modulation times |pole| / |its real part| reaches 4.
_SAFE = 2.0
_UNKNOWN_SHARPNESS = 100.0


def modulation(
    equations: Equations,
    grid: Grid,
    z: Complex[Array, "unknowns bins"],
    u: Complex[Array, "inputs bins"],
) -> Array:
    """The largest relative swing of a slope of the equations; zero where it is not looked at."""
    states = equations.states
    if states is None or not 0 < len(states[0]) <= _MOST_STATES or grid.points > limits.SMALL_GRID:
        return jnp.zeros(())
    omega, slope = jnp.asarray(grid.omega), jax.jacfwd(equations.residual)
    terms = jnp.fft.irfft(equations.filters(omega, z, u), grid.points, norm="forward")
    terms = terms[:, np.arange(_INSTANTS) * grid.points // _INSTANTS]
    swing = jnp.ptp(jax.vmap(slope, 1)(equations.rest[:, None] + terms), axis=0) / 2
    of_unknowns = (equations.filters(omega, jnp.ones_like(z), 0 * u) != 0).any(1)
    return jnp.where(of_unknowns & (swing > 0), swing / jnp.abs(slope(equations.rest)), 0).max()


def can_destabilise(modulation: float, linear: LinearPart) -> bool:
    """Whether that much `modulation` might undo a linear part that is stable by itself."""
    if not modulation > 1e-9 or linear.stability().unstable:
        return False
    try:
        poles = linear.poles()
    except NotImplementedError:
        return modulation * _UNKNOWN_SHARPNESS > _SAFE
    damping = -poles.real if linear.dt is None else 1 - np.abs(poles)
    return bool((modulation * np.abs(poles) > _SAFE * damping).any())


def _largest(system: System, basis: Basis, base: Array, z: Array, u: Array) -> Array:
    equations = system._equations()
    if not count_multipliers(system, equations, basis):
        return jnp.zeros((), complex)
    return multipliers(system, equations, basis, base, z, u)[0]


_compiled = Compiled(_largest)


def unstable_multiplier(system: System, base: float, z: Array, u: Array) -> float | None:
    """The size of the largest multiplier if it is above 1; `z` and `u` are harmonics of `base`."""
    basis = Basis.up_to(z.shape[1] - 2, 1)
    lines = (x[:, :-1] for x in (z, u))
    largest = np.asarray(_compiled("quick", system._with_bias(), basis, np.array([base]), *lines))
    return float(abs(largest)) if grows(largest) else None
