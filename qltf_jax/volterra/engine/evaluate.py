"""The QLTFs of a batch of systems and inputs, by either method: one pure function."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.arrays import ldexp, take, two_to
from qltf_jax.core.compiling import computed_once
from qltf_jax.core.rounding import Rounded, power, scale, zeros_unless
from qltf_jax.core.tree import Node
from qltf_jax.core.types import Scalar
from qltf_jax.expansion.form import Expansion, Factors, Faults, OperatingPoint
from qltf_jax.linear.base import LinearPart
from qltf_jax.planning import costs
from qltf_jax.planning.plan import Plan
from qltf_jax.systems.base import System
from qltf_jax.volterra.engine.nfold import nfold_sum
from qltf_jax.volterra.engine.probing import Gfrf, Ports, direct, probe
from qltf_jax.volterra.engine.quotient import TOLERANCE, Reporting, divide, report
from qltf_jax.volterra.engine.recursion import recurse, recurse_in_range
from qltf_jax.volterra.engine.scaling import Scaled, raised


class Tables(Node):
    """What is known from the frequencies alone. The arrays are traced; the shapes are not.

    `plan` is None for the n-fold sum, whose `indices` are then one `Multisets` per order.
    """

    _children = ("omega", "tone_line", "sides", "indices", "reporting")
    omega: Any  # (computed lines, batch)
    tone_line: Any  # (tones,)
    sides: Any  # (lines of order 1,) 1 for the key zero, which has no mirror image; else 2
    indices: Any
    reporting: Reporting
    plan: Plan | None
    counts: tuple[int, ...]  # computed lines per order

    @property
    def nbytes(self) -> int:
        return sum(x.nbytes for x in jax.tree.leaves(self))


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


def input_powers(tables: Tables, u: Array) -> Rounded:
    """U_n is the response of y = u + u y, where the left factor u is y's first order."""
    assert tables.plan is not None
    model = Expansion(
        _Static(dt=None, input_terms=(0,)),
        np.ones((1, 2)),
        np.eye(1, 3),
        np.eye(1, 3),
        Factors((0,), (0,), (False,)),
    )
    model = model._replace(output_picks=(0,), factor_picks=(0,))
    return recurse(
        with_batch(model), tables.plan, tables.indices, tables.omega[:, :1], u, powers=True
    )[0]


def scaled_powers(tables: Tables, u: Array) -> Scaled:
    """`input_powers`, held as high as floats allow, which leaves room for their smallest lines."""
    large, exponent = raised(u, len(tables.counts))
    return Scaled(input_powers(tables, large), exponent)


def at_rest() -> OperatingPoint:
    """The operating point of a system that is given by its kernels."""
    return OperatingPoint(jnp.zeros(()), jnp.zeros(0), Faults())


def kernels(
    system: System, errors: bool, ports: Ports | None = None
) -> tuple[Callable[[int], tuple[Gfrf, int]], OperatingPoint, Any]:
    """A function from the order to H_n and its workspace; the operating point; the linear part."""
    if system._kernel(1) is not None:

        def own(order: int) -> tuple[Gfrf, int]:
            function = system._kernel(order)
            assert function is not None
            return direct(function), system._kernel_size(order)

        return own, at_rest(), None
    model, point = system._expand()
    return lambda order: probe(with_batch(model), order, errors, ports), point, model.linear


def _by_sum(system: System, tables: Tables, omega: Array, u: Array) -> Any:
    kernel, point, linear = kernels(system, errors=True)
    orders = [
        nfold_sum(*kernel(n), terms, count, omega[: len(u)], u)
        for n, (terms, count) in enumerate(zip(tables.indices, tables.counts, strict=True), 1)
    ]
    return *jax.tree.map(lambda *xs: jnp.concatenate(xs, axis=-1), *orders), point, linear


def first_order(tables: Tables, amplitude: Array) -> tuple[Array, Array]:
    """The input's Fourier coefficients, scaled to about unit power, and that scale.

    G does not depend on the scale (Property 3.1), and so cannot overflow because of it.
    """
    count = tables.counts[0]
    u = jnp.zeros((count, amplitude.shape[1]), complex).at[tables.tone_line].add(amplitude)
    u = scale(jnp.where(tables.omega[:count, :1] == 0, u.real, u), 1 / tables.sides[:, None])
    largest = lax.stop_gradient(jnp.abs(u).max(0))
    largest = jnp.where(largest > 0, largest, 1)
    size = largest * jnp.sqrt(jnp.maximum(2 * power(scale(u, 1 / largest)).sum(0), 1))
    size = two_to(jnp.frexp(size)[1] - 1)
    return scale(u, 1 / size), size


def _finish(
    tables: Tables, y: Scaled, u: Scaled, size: Array, failed: Array, skip: int, tolerance: Scalar
) -> tuple[Array, ...]:
    """G, Y, U, valid, lost and error from the computed lines of the input divided by `size`."""
    order, real = tables.reporting.order[skip:], tables.reporting.real[skip:]
    Y, U = (jax.tree.map(lambda x: x[:, skip:], report(z.signal, tables.reporting)) for z in (y, u))
    Y = Rounded(scale(Y.value, jnp.where(failed, jnp.nan, 1)), Y.variance)
    gain = jnp.arange(1, len(tables.counts) + 1, dtype=jnp.int32)[:, None] * (
        jnp.frexp(size)[1] - 1
    )
    of_y, of_u = (take(computed_once(gain - z.exponent), jnp.maximum(order - 1, 0)) for z in (y, u))
    G, valid, lost, error = divide(Y, U, order, real, tolerance, of_y - of_u)
    return G, ldexp(Y.value, of_y), ldexp(U.value, of_u), valid, lost & ~failed, error


def evaluate(
    system: System,
    tables: Tables,
    amplitude: Array,
    axes: Any = None,
    powers: Scaled | None = None,
    skip: int = 0,
    tolerance: Scalar = TOLERANCE,
) -> Answer:
    """Orders 1..n for `amplitude`, shape (tones, batch). Any batch axis may have length 1.

    Parameters
    ----------
    axes
        Marks the system's batched parameters, as `jax.vmap` takes it; None for one system.
    powers
        `scaled_powers`, where many calls share one input.
    skip
        How many of the first reported lines are not wanted.
    tolerance
        The relative error that a valid line may have. It can be traced.
    """
    u, size = first_order(tables, amplitude)

    def over_batch(function: Callable[..., Any], *arrays: Array) -> Any:
        if axes is None and all(x.shape[1] == 1 for x in arrays):
            return with_batch(function(system, *(x[:, 0] for x in arrays)))
        in_axes = [1 if x.shape[1] > 1 else None for x in arrays]
        arrays = tuple(x if x.shape[1] > 1 else x[:, 0] for x in arrays)
        return jax.vmap(function, (axes, *in_axes), -1)(system, *arrays)

    unscaled = partial(Scaled, exponent=jnp.zeros((len(tables.counts), 1), jnp.int32))
    if tables.plan is None:
        *sums, on_pole, point, linear = over_batch(
            lambda one, omega, u: _by_sum(one, tables, omega, u), tables.omega, u
        )
        Y, U = map(unscaled, sums)
    else:
        model, point = over_batch(lambda one: one._expand())
        Y, on_pole = recurse_in_range(model, tables.plan, tables.indices, tables.omega, u)
        U, linear = powers or scaled_powers(tables, u), model.linear
    failed = on_pole.any(0)
    for fault in point.faults.values():
        failed |= fault
    finish = partial(_finish, tables, Y, U, size, failed, skip, tolerance)
    # A caller moves the batch to the front. Fused with that, the division is not vectorised.
    batched = Y.signal.value.shape[-1] > 1 and costs.is_worth_a_branch(Y.signal.value.size)
    found = zeros_unless(tables.tone_line[0] >= 0, finish) if batched else finish()
    return Answer(*found, on_pole, point, linear)  # type: ignore[call-arg]
