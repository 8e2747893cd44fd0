"""Floquet multipliers: the eigenvalues of the linearised motion over one period of a solution.

In continuous time, each step is the commutator-free Magnus rule of order 4. Its exponentials are
exact for a linear system however stiff or lightly damped, and keep the determinant right.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from qltf_jax.balance.basis import Basis
from qltf_jax.core.types import AnyArray
from qltf_jax.linear.base import term_response
from qltf_jax.systems.base import System
from qltf_jax.systems.equations import Equations

_NODES = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_MIX = 0.25 + np.array([[1, -1], [-1, 1]]) * 3**0.5 / 6
_TAYLOR, _SMALL = 9, 0.2  # the terms of an exponential's series, and the norm up to which they do
_CYCLES, _STEPS_PER_CYCLE = 64, 32  # of the fastest tone, for a motion that never repeats
_FEWEST_STEPS = 96
_SLIDING_SAMPLES = 2048
_BLOCK = 2**21  # entries of the matrices that are held at once
_MOST_OPERATIONS = 2e11

Matrices = Float[Array, "states states steps"]


def grows(multipliers: Complex[AnyArray, "..."]) -> Bool[AnyArray, "..."]:
    """Which of them exceed 1 by more than their own error."""
    return ~(abs(multipliers) <= 1 + max(1e-7, 100 * float(np.finfo(multipliers.dtype).eps)))


def has_multipliers(system: System, equations: Equations, basis: Basis) -> bool:
    """Whether the system has finitely many states, and few enough to multiply their matrices."""
    if equations.states is None:
        return False
    products = 2 * _TAYLOR if system.dt is None else 1
    return len(equations.states[0]) ** 3 * _steps(system, basis) * products <= _MOST_OPERATIONS


def _steps(system: System, basis: Basis) -> int:
    if basis.exact or (system.dt is None and basis.bases == 1):
        return basis.samples if basis.exact else max(basis.samples, _FEWEST_STEPS)
    return _CYCLES * _STEPS_PER_CYCLE if system.dt is None else _SLIDING_SAMPLES


def _times(a: Matrices, b: Matrices) -> Matrices:
    if len(a) > 4:
        return jnp.einsum("ijs,jks->iks", a, b)
    return sum((a[:, j, None] * b[j] for j in range(1, len(a))), a[:, 0, None] * b[0])


def _exponentials(a: Matrices) -> Matrices:
    """By scaling and squaring. Only the number of squarings could depend on the states' units."""
    bound = jnp.abs(a).max(-1) + 1e-3 * jnp.eye(len(a))
    units = lax.fori_loop(
        0, 8, lambda _, v: jnp.sqrt(v * (bound @ v) / (bound @ v).max()), jnp.ones(len(a))
    )
    norm = jnp.nan_to_num((bound @ units / units).max())
    squarings = jnp.clip(jnp.ceil(jnp.log2(norm / _SMALL)), 0, 100)
    a, eye = a * 0.5**squarings, jnp.eye(len(a))[..., None]
    # The identity is left out until the end, where it would round slow states away.
    less_one = lax.fori_loop(
        1, _TAYLOR, lambda i, e: _times(a, e + eye) / (_TAYLOR - i), a / _TAYLOR
    )
    return eye + lax.fori_loop(
        0, squarings.astype(int), lambda _, e: _times(e, e) + 2 * e, less_one
    )


def _product(matrices: Matrices) -> Float[Array, "states states"]:
    """Later steps stand to the left. Each pass multiplies neighbours."""
    count = matrices.shape[-1]
    if len(matrices) > 4:
        steps = jnp.moveaxis(matrices, -1, 0)
        return lax.scan(lambda total, step: (step @ total, None), steps[0], steps[1:])[0]
    eyes = jnp.broadcast_to(jnp.eye(len(matrices))[..., None], matrices.shape)

    def halve(_: Array, m: Matrices) -> Matrices:
        m = jnp.concatenate([m, eyes[..., : count % 2]], -1)
        return jnp.concatenate([_times(m[..., 1::2], m[..., ::2]), eyes[..., : count // 2]], -1)

    return lax.fori_loop(0, (count - 1).bit_length(), halve, matrices)[..., 0]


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

        samples = lax.map(at, step * jnp.arange(steps), batch_size=max(_BLOCK // basis.lines, 1))
        return jnp.moveaxis(samples, 0, -1)

    return step, count, to_samples


def multipliers(
    system: System, equations: Equations, basis: Basis, base: Array, z: Array, u: Array
) -> Complex[Array, " states"]:
    """The multipliers of the solution z, largest first.

    A motion that never repeats is followed until it nearly does. Only the multipliers' sizes mean
    anything then, and they are given for one cycle of the slowest base frequency.
    """
    assert equations.states is not None
    (rest, state_lines), omega = equations.states, basis.omega(base)
    if not (states := len(rest)):
        return jnp.zeros(0, complex)
    dynamics, continuous = system._dynamics(), system.dt is None
    whose = dynamics.input_of or (0,) * len(dynamics.input_terms)
    terms = zip(whose, dynamics.input_terms, strict=True)
    inputs = [u[i, None] * term_response(term, omega, system.dt) for i, term in terms]
    lines = jnp.concatenate([state_lines(omega, z, u), *inputs])

    step, count, to_samples = _sampling(system, basis, base)
    nodes = _NODES if continuous else np.zeros(1)
    samples = to_samples(lines[:, None] * jnp.exp(1j * step * nodes[:, None] * omega))
    steps = samples.shape[-1]

    def slope(values: Array) -> Array:
        return jax.jacfwd(dynamics.advance)(rest + values[:states], values[states:])

    def transition(samples: Array, index: Array) -> Array:
        """Over a block of steps, from samples of shape (rows, nodes, steps)."""
        a = jax.vmap(slope, 1, 2)(samples.reshape(len(samples), -1))
        if continuous:
            early, late = jnp.split(a * step, 2, -1)
            a = _exponentials(jnp.concatenate([w[0] * early + w[1] * late for w in _MIX], -1))
            a = _times(*jnp.split(a, 2, -1)[::-1])
        return _product(jnp.where(index < count, a, jnp.eye(states)[..., None]))

    if (blocks := min(-(-steps * states**2 // _BLOCK), steps)) == 1:
        monodromy = transition(samples, jnp.arange(steps))
    else:
        index = jnp.arange(blocks * -(-steps // blocks)).reshape(blocks, -1)
        monodromy = lax.scan(
            lambda total, i: (transition(samples[..., i % steps], i) @ total, None),
            jnp.eye(states),
            index,
        )[0]
    finite = jnp.isfinite(monodromy).all()
    values = jnp.linalg.eigvals(jnp.where(finite, monodromy, 0))
    values = jnp.where(finite, values[jnp.argsort(-jnp.abs(values))], jnp.inf)
    cycles = step * count * base.min() / (2 * jnp.pi)
    return jnp.where(jnp.abs(cycles - 1) < 1e-6, values, jnp.abs(values) ** (1 / cycles))
