"""Floquet multipliers: the eigenvalues of the linearised motion over one period of a solution."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex

from qltf_jax.core.compiling import one_by_one
from qltf_jax.core.types import AnyArray
from qltf_jax.linear.base import term_response
from qltf_jax.planning import limits
from qltf_jax.simulation.orbit.basis import Basis
from qltf_jax.simulation.orbit.monodromy import NODES, PRODUCTS, magnus_steps, product, radius
from qltf_jax.systems.base import System
from qltf_jax.systems.dynamics import Dynamics
from qltf_jax.systems.equations import Equations

_CYCLES, _STEPS_PER_CYCLE = 64, 32  # of the fastest tone, for a motion that never repeats
_FEWEST_STEPS = 96
_SLIDING_SAMPLES = 2048
_MOST_OPERATIONS = 2e11
# A delayed signal's past is this many Legendre coefficients. They are right for a motion that turns
# by up to this angle during the delay.
_HISTORY, _HISTORY_ANGLE = 24, 30.0


def margin(multipliers: Complex[AnyArray, "..."]) -> float:
    return max(1e-7, 100 * float(np.finfo(multipliers.dtype).eps))


def grows(multipliers: Complex[AnyArray, "..."]) -> Bool[AnyArray, "..."]:
    """Which of them exceed 1 by more than their own error."""
    return (np if isinstance(multipliers, np.ndarray) else jnp).abs(multipliers) > 1 + margin(
        multipliers
    )


def count_multipliers(system: System, equations: Equations, basis: Basis) -> int | None:
    """None unless the system has states, and few enough to multiply their matrices."""
    if equations.states is None:
        return None
    count = len(equations.states[0])
    if late := _late_signals(system._dynamics()):
        if basis.bases > 1 or not count:
            return None
        count += _HISTORY * late
    products = PRODUCTS if system.dt is None else 1
    return count if count**3 * _steps(system, basis) * products <= _MOST_OPERATIONS else None


def _late_signals(dynamics: Dynamics) -> int:
    return 0 if dynamics.delays is None else len(dynamics.delays.of_signals)


def _steps(system: System, basis: Basis) -> int:
    if basis.exact or (system.dt is None and basis.bases == 1):
        return basis.samples if basis.exact else max(basis.samples, _FEWEST_STEPS)
    return _CYCLES * _STEPS_PER_CYCLE if system.dt is None else _SLIDING_SAMPLES


def _return_time(base: Array, times: Array) -> Array:
    """The position in `times` at which every base frequency comes closest to whole cycles."""
    cycles = times[:, None] * base / (2 * jnp.pi)
    miss = jnp.abs(cycles - jnp.maximum(jnp.rint(cycles), 1)).max(1)
    return jnp.argmin(jnp.maximum(miss, 1e-9))


def _sampling(
    system: System, basis: Basis, base: Array
) -> tuple[Array, Array | int, Callable[[Array], Array]]:
    """The time of a step, how many steps count, and the way from lines to samples at the steps."""
    steps = _steps(system, basis)
    if basis.exact or (system.dt is None and basis.bases == 1):
        return 2 * jnp.pi / (base[0] * steps), steps, replace(basis, side=steps).to_samples
    if system.dt is None:
        times = 2 * jnp.pi / base.max() * jnp.arange(_CYCLES // 4, _CYCLES + 1)
        step, count = times[_return_time(base, times)] / steps, jnp.asarray(steps)
    else:
        step = jnp.asarray(system.dt)
        count = 1 + _return_time(base, step * jnp.arange(1, steps + 1))
        # A period too long for that is passed through faster, which keeps the mean growth.
        base = base * jnp.maximum(2 * jnp.pi / (base.max() * step * steps), 1)

    def to_samples(lines: Array) -> Array:
        def at(t: Array) -> Array:
            return ((lines * basis.sides) @ jnp.exp(1j * basis.omega(base) * t)).real

        together = max(limits.FLOQUET_WORKSPACE // basis.lines, 1)
        samples = lax.map(at, step * jnp.arange(steps), batch_size=together)
        return jnp.moveaxis(samples, 0, -1)

    return step, count, to_samples


def _orbit(
    dynamics: Dynamics,
    equations: Equations,
    basis: Basis,
    omega: Array,
    z: Array,
    u: Array,
    dt: float | None,
) -> Complex[Array, "states+terms lines"]:
    """The lines of what `dynamics` takes: the state, and then the terms."""
    assert equations.states is not None
    (rest, state_lines), delays = equations.states, dynamics.delays
    whose = dynamics.input_of or (0,) * len(dynamics.input_terms)
    terms = zip(whose, dynamics.input_terms, strict=True)
    inputs = jnp.array([u[i] * term_response(n, omega, dt) for i, n in terms]).reshape(
        -1, basis.lines
    )
    state = state_lines(omega, z, u).at[:, 0].add(rest)
    if delays is None:
        return jnp.concatenate([state, inputs])
    inputs *= jnp.exp(-1j * delays.of_inputs[:, None] * omega)
    if not _late_signals(dynamics):
        return jnp.concatenate([state, inputs])
    still = delays.at_rest(rest)
    signals = jax.vmap(lambda x, u: delays.signals(x, jnp.append(u, still)), 1, 1)(
        basis.to_samples(state), basis.to_samples(inputs)
    )
    late = basis.from_samples(signals) * jnp.exp(-1j * delays.of_signals[:, None] * omega)
    return jnp.concatenate([state, inputs, late])


def _with_history(dynamics: Dynamics, x: Array, terms: Array, step: Array) -> tuple[Array, Array]:
    """The linearised motion's matrix, with each delayed signal's past as further states.

    Also the sizes of the matrix that it would have without the delays.
    """
    assert dynamics.delays is not None
    direct, from_terms = jax.jacfwd(dynamics.evolve, (0, 1))(x, terms)
    from_late = from_terms[:, len(dynamics.input_terms) :]
    to_signals = jax.jacfwd(dynamics.delays.signals)(x, terms)
    rate = 1 / jnp.maximum(dynamics.delays.of_signals, 1e-9 * step)
    i, j = np.ogrid[:_HISTORY, :_HISTORY]
    ageing, entry = (
        (2 * i + 1) * np.where(i < j, -1, (-1.0) ** (i - j + 1)),
        (2 * i + 1) * (-1.0) ** i,
    )
    matrix = jnp.block(
        [
            [direct, jnp.repeat(from_late, _HISTORY, 1)],
            [jnp.kron(rate[:, None] * to_signals, entry), jnp.kron(jnp.diag(rate), ageing)],
        ]
    )
    return matrix, jnp.abs(direct) + jnp.abs(from_late) @ jnp.abs(to_signals)


def multipliers(
    system: System, equations: Equations, basis: Basis, base: Array, z: Array, u: Array
) -> Complex[Array, " count"]:
    """The multipliers of the solution z, largest first. They are NaN if a delay is too long.

    A motion that never repeats is followed until it nearly does. Only the multipliers' sizes mean
    anything then, and they are given for one cycle of the slowest base frequency.
    """
    if not (size := count_multipliers(system, equations, basis)):
        return jnp.zeros(0, complex)
    dynamics, omega, continuous = system._dynamics(), basis.omega(base), system.dt is None
    lines = _orbit(dynamics, equations, basis, omega, z, u, system.dt)
    states = size - _HISTORY * _late_signals(dynamics)
    step, count, to_samples = _sampling(system, basis, base)
    nodes = NODES if continuous else np.zeros(1)
    samples = to_samples(lines[:, None] * jnp.exp(1j * step * nodes[:, None] * omega))
    steps = samples.shape[-1]

    def transition(samples: Array, index: Array) -> Array:
        """Over a block of steps, from samples of shape (rows, nodes, steps)."""
        x, terms = jnp.split(samples.reshape(len(samples), -1), [states])
        if states == size:
            a = jax.vmap(jax.jacfwd(dynamics.evolve), 1, 2)(x, terms)
        else:
            assert dynamics.delays is not None
            a, sizes = jax.vmap(partial(_with_history, dynamics, step=step), 1, 2)(x, terms)
            a = jnp.where(
                radius(sizes * dynamics.delays.of_signals.max()) < _HISTORY_ANGLE, a, jnp.nan
            )
        a = magnus_steps(*jnp.split(a * step, 2, -1)) if continuous else a
        return jnp.where(index < count, a, jnp.eye(size)[..., None])

    def multiply(state: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        a = transition(samples[..., index % steps] if blocks > 1 else samples, index)
        return (product(a) @ state[0], state[1] | jnp.isnan(a).any()), None

    blocks = min(-(-steps * size**2 // limits.FLOQUET_WORKSPACE), steps)
    index = jnp.arange(blocks * -(-steps // blocks)).reshape(blocks, -1)
    (monodromy, unknown), _ = lax.scan(multiply, (jnp.eye(size), jnp.array(False)), index)
    finite = jnp.isfinite(monodromy).all()
    values = one_by_one(jnp.linalg.eigvals)(jnp.where(finite, monodromy, 0))
    values = jnp.where(
        finite, values[jnp.argsort(-jnp.abs(values))], jnp.where(unknown, jnp.nan, jnp.inf)
    )
    cycles = step * count * base.min() / (2 * jnp.pi)
    return jnp.where(jnp.abs(cycles - 1) < 1e-6, values, jnp.abs(values) ** (1 / cycles))
