"""The QLTFs of a batch of systems and inputs, by either method: one pure function."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.arrays import take
from qltf_jax.core.rounding import Rounded, power, scale, zeros_unless
from qltf_jax.core.tree import Node
from qltf_jax.core.types import Scalar
from qltf_jax.expansion.form import Expansion, Factors, Faults, OperatingPoint
from qltf_jax.linear.base import LinearPart
from qltf_jax.planning.plan import Plan
from qltf_jax.systems.base import System
from qltf_jax.volterra.engine.nfold import nfold_sum
from qltf_jax.volterra.engine.probing import Kernel, direct, probe
from qltf_jax.volterra.engine.quotient import TOLERANCE, Reporting, divide, report
from qltf_jax.volterra.engine.recursion import recurse


class Job(Node):
    """What is known from the frequencies alone. The arrays are traced; the shapes are not.

    `plan` is None for the n-fold sum, whose `indices` are then one `Multisets` per order.
    """

    _children = ("omega", "tone_line", "indices", "reporting")
    omega: Any  # (computed lines, batch)
    tone_line: Any  # (tones,)
    indices: Any
    reporting: Reporting
    plan: Plan | None
    counts: tuple[int, ...]  # computed lines per order


class Answer(NamedTuple):
    """Arrays over the reported lines of all orders; Y and U are Fourier coefficients."""

    G: Array  # (outputs, lines, batch)
    Y: Array  # the same
    U: Array  # (1, lines, batch)
    valid: Array  # as G
    lost: Array  # as G: invalid for lack of precision
    error: Array  # as G: its estimated relative error, infinite where there is no estimate
    on_pole: Array  # (computed lines, batch)
    point: OperatingPoint  # each array ends in the batch axis, here and below
    linear: LinearPart | None


class _Static(LinearPart):
    """x = forcing."""

    def solve(self, omega: Array, forcing: Rounded) -> tuple[list[Rounded], Array]:
        return [forcing], jnp.zeros(omega.shape, bool)


def with_batch(tree: Any) -> Any:
    """Every array with a last axis of length 1."""
    return jax.tree.map(lambda x: jnp.asarray(x)[..., None], tree)


def input_powers(job: Job, u: Array) -> Rounded:
    """U_n is the response of y = u + u y."""
    assert job.plan is not None
    model = Expansion(
        _Static(dt=None, input_terms=(0,)),
        np.ones((1, 2)),
        np.eye(1, 3),
        np.eye(2, 3),
        Factors((1,), (0,), (False,)),
    )
    model = model._replace(output_picks=(0,), factor_picks=(0, 1))
    return recurse(with_batch(model), job.plan, job.indices, job.omega[:, :1], u, powers=True)[0]


def at_rest() -> OperatingPoint:
    """The operating point of a system that is given by its kernels."""
    return OperatingPoint(jnp.zeros(()), jnp.zeros(0), Faults())


def kernels(
    system: System, errors: bool
) -> tuple[Callable[[int], tuple[Kernel, int]], OperatingPoint, Any]:
    """A function from the order to H_n and its workspace; the operating point; the linear part."""
    if system._kernel(1) is not None:

        def own(order: int) -> tuple[Kernel, int]:
            function = system._kernel(order)
            assert function is not None
            return direct(function), system._kernel_size(order)

        return own, at_rest(), None
    model, point = system._expand()
    return lambda order: probe(with_batch(model), order, errors), point, model.linear


def _by_sum(system: System, job: Job, omega: Array, u: Array) -> Any:
    kernel, point, linear = kernels(system, errors=True)
    orders = [
        nfold_sum(*kernel(n), terms, count, omega[: len(u)], u)
        for n, (terms, count) in enumerate(zip(job.indices, job.counts, strict=True), 1)
    ]
    return *jax.tree.map(lambda *xs: jnp.concatenate(xs, axis=-1), *orders), point, linear


def first_order(job: Job, amplitude: Array) -> tuple[Array, Array]:
    """The input's Fourier coefficients, scaled to unit power, and that scale.

    G does not depend on the scale (Property 3.1), and so cannot overflow because of it.
    """
    count = job.counts[0]
    u = jnp.zeros((count, amplitude.shape[1]), complex).at[job.tone_line].add(amplitude)
    u = jnp.where(job.omega[:count, :1] == 0, u.real, u / 2)
    largest = lax.stop_gradient(jnp.abs(u).max(0))
    largest = jnp.where(largest > 0, largest, 1)
    size = largest * jnp.sqrt(jnp.maximum(2 * power(scale(u, 1 / largest)).sum(0), 1))
    return scale(u, 1 / size), size


def _finish(
    job: Job, y: Rounded, u: Rounded, size: Array, failed: Array, skip: int, tolerance: Scalar
) -> tuple[Array, ...]:
    """G, Y, U, valid, lost and error from the computed lines of the input divided by `size`."""
    y, u = jax.tree.map(lambda x: x[:, skip:], (report(y, job.reporting), report(u, job.reporting)))
    order, real = job.reporting.order[skip:], job.reporting.real[skip:]
    y = Rounded(scale(y.value, jnp.where(failed, jnp.nan, 1)), y.variance)
    G, valid, lost, error = divide(y, u, order, real, tolerance)
    gain = take(jnp.stack([size**n for n in range(len(job.counts) + 1)]), order)
    return G, scale(y.value, gain), scale(u.value, gain), valid, lost & ~failed, error


def evaluate(
    system: System,
    job: Job,
    amplitude: Array,
    axes: Any = None,
    powers: Rounded | None = None,
    skip: int = 0,
    tolerance: Scalar = TOLERANCE,
) -> Answer:
    """Orders 1..n for `amplitude`, shape (tones, batch). Any batch axis may have length 1.

    Parameters
    ----------
    axes
        Marks the system's batched parameters, as `jax.vmap` takes it; None for one system.
    powers
        `input_powers`, where many calls share one input.
    skip
        How many of the first reported lines are not wanted.
    tolerance
        The relative error that a valid line may have. It can be traced.
    """
    u, size = first_order(job, amplitude)

    def over_batch(function: Callable[..., Any], *arrays: Array) -> Any:
        if axes is None and all(x.shape[1] == 1 for x in arrays):
            return with_batch(function(system, *(x[:, 0] for x in arrays)))
        in_axes = [1 if x.shape[1] > 1 else None for x in arrays]
        arrays = tuple(x if x.shape[1] > 1 else x[:, 0] for x in arrays)
        return jax.vmap(function, (axes, *in_axes), -1)(system, *arrays)

    if job.plan is None:
        y, powers, on_pole, point, linear = over_batch(
            lambda one, omega, u: _by_sum(one, job, omega, u), job.omega, u
        )
    else:
        model, point = over_batch(lambda one: one._expand())
        y, on_pole = recurse(model, job.plan, job.indices, job.omega, u)
        powers, linear = powers or input_powers(job, u), model.linear
    failed = on_pole.any(0)
    for fault in point.faults.values():
        failed |= fault
    finish = partial(_finish, job, y, powers, size, failed, skip, tolerance)
    # A caller moves the batch to the front. Fused with that, the division is not vectorised.
    batched = y.value.shape[-1] > 1
    G, Y, U, valid, lost, error = (
        zeros_unless(job.tone_line[0] >= 0, finish) if batched else finish()
    )
    return Answer(G, Y, U, valid, lost, error, on_pole, point, linear)
