"""The symmetric H_n of an expansion: the recursion over subsets of n probing tones.

With one unit tone per argument, the part of order n that holds every tone once is n! H_n.
"""

import math
from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.errors import TooLarge
from qltf_jax.core.rounding import Rounded, power, scale
from qltf_jax.expansion.form import Expansion, Factors
from qltf_jax.planning import costs
from qltf_jax.planning.plan import plan_subsets
from qltf_jax.volterra.engine.holding import next_order
from qltf_jax.volterra.engine.recursion import recurse

# Broadcasting frequencies -> H_n, shape (outputs, ...), and where it is infinite, shape (...).
Gfrf = Callable[..., tuple[Rounded, Array]]

_MOST_SPLITS = 3**15
_MOST_UNROLLED = 3


class Ports(NamedTuple):
    """Which of a system's inputs each probing tone drives."""

    total: int
    chosen: tuple[int, ...]


class _Subsets(NamedTuple):
    """Factors `Held` by subset of the tones, for the products of one more, `subset`.

    Each keeps its own broadcast shape, so on a grid only the last is full size.
    """

    factors: Factors
    errors: bool
    signals: dict[frozenset[int], Rounded]
    subset: frozenset[int] = frozenset()

    def _product(self, first: frozenset[int]) -> Rounded:
        left, right = np.array([self.factors.left, self.factors.right])
        a = jax.tree.map(lambda x: x[left], self.signals[first])
        b = jax.tree.map(lambda x: x[right], self.signals[self.subset - first])
        axes = tuple(range(1, a.value.ndim))
        weight = jnp.expand_dims(self.factors.weight(len(first)), axes)
        if self.errors:
            variance = a.noise * power(b.value) + power(a.value) * b.noise
        else:  # only whether the product is there at all, which decides if a pole matters
            there = (a.noise > 0).any(axes) & (b.noise > 0).any(axes)
            variance = 1.0 * there.reshape(weight.shape)
        return Rounded(scale(a.value, weight) * b.value, variance * weight**2)

    def products(self) -> Rounded | None:
        terms = [self._product(x) for x in self.signals if x < self.subset and self.factors.left]
        return jax.tree.map(lambda *xs: sum(xs[1:], xs[0]), *terms) if terms else None

    def with_factors(self, factors: Rounded) -> "_Subsets":
        return self._replace(signals=self.signals | {self.subset: factors})


def _unrolled(
    model: Expansion, omegas: tuple[Array, ...], tones: np.ndarray, errors: bool
) -> tuple[Rounded, Array]:
    held, on_pole = _Subsets(model.factors, errors, {}), jnp.zeros((), bool)
    for n in range(1, len(omegas) + 1):
        for subset in combinations(range(len(omegas)), n):
            omega, u = jnp.asarray(sum(omegas[i] for i in subset)), None
            if n == 1 or not model.factors.left:
                u = jnp.tensordot(
                    tones[..., subset[0]] * (n == 1), jnp.ones(omega.shape, complex), 0
                )
            held = held._replace(subset=frozenset(subset))
            outputs, held, hit = next_order(model, held, n, omega, u)
            on_pole |= hit
    return outputs, on_pole


def _tabled(
    model: Expansion, omegas: tuple[Array, ...], tones: np.ndarray
) -> tuple[Rounded, Array]:
    plan, indices, members = plan_subsets(len(omegas))
    shape = jnp.broadcast_shapes(*(w.shape for w in omegas))
    omega = members @ jnp.stack([jnp.broadcast_to(w, shape).ravel() for w in omegas])
    outputs, hit = recurse(model, plan, indices, omega, jnp.asarray(tones[..., None], complex))
    return jax.tree.map(lambda x: x[:, -1].reshape(-1, *shape), outputs), hit.any(0).reshape(shape)


def probe(
    model: Expansion, order: int, errors: bool, ports: Ports | None = None
) -> tuple[Gfrf, int]:
    """H_n of a model whose batch axis has length 1, and the numbers it holds for each point.

    Without `errors` the variances are meaningless, and a grid is several times faster. A
    model with several inputs needs `ports`.
    """
    if 3**order > _MOST_SPLITS:
        remedy = "The QLTFs of this order are far cheaper: use qltf with the recursion."
        raise TooLarge(f"too many products in H_{order}", 3**order, _MOST_SPLITS, remedy)

    tones = np.ones(order) if ports is None else np.eye(ports.total)[:, ports.chosen]
    share = 1 / math.prod(math.factorial(int(n)) for n in np.atleast_1d(tones.sum(-1)))

    def kernel(*omegas: Array) -> tuple[Rounded, Array]:
        small = order <= _MOST_UNROLLED
        outputs, on_pole = (
            _unrolled(model, omegas, tones, errors) if small else _tabled(model, omegas, tones)
        )
        return Rounded(scale(outputs.value, share), outputs.variance * share**2), on_pole

    return kernel, model.to_outputs.shape[1] * (1 if order <= _MOST_UNROLLED else 2**order)


def direct(function: Callable[..., Rounded]) -> Gfrf:
    """The kernel of a system that knows its own H_n; a pole shows in the values themselves."""
    return lambda *omegas: (function(*omegas), jnp.zeros((1,) * omegas[0].ndim, bool))


def on_points(kernel: Gfrf, size: int, omegas: tuple[Array, ...]) -> tuple[Rounded, Array]:
    """H_n at broadcasting `omegas`, in chunks where each point holds `size` numbers too many."""
    shape = jnp.broadcast_shapes(*(w.shape for w in omegas))
    rank, count = max(len(shape), 1), math.prod(shape)

    def at(*points: Array) -> list[Array]:
        signal, on_pole = kernel(*points)
        return [
            *jnp.broadcast_arrays(*signal),
            jnp.broadcast_to(on_pole, signal.value.shape[1:])[None],
        ]

    if size <= 16 or count * size <= costs.GRID_WORKSPACE:
        found = at(*(w.reshape((1,) * (rank - w.ndim) + w.shape) for w in omegas))
    else:
        chunk = max(1, costs.GRID_WORKSPACE // size)
        flat = jnp.stack([jnp.broadcast_to(w, shape).ravel() for w in omegas], axis=1)
        flat = jnp.pad(flat, ((0, -count % chunk), (0, 0)), mode="edge")
        chunks = lax.map(lambda points: at(*points.T), flat.reshape(-1, chunk, len(omegas)))
        found = [x.swapaxes(0, 1).reshape(x.shape[1], -1)[:, :count] for x in chunks]
    value, variance, on_pole = (x.reshape(len(x), *shape) for x in found)
    return Rounded(value, variance), on_pole[0]
