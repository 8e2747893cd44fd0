"""What a sweep computes for a batch of points: by the engine, or from polynomials.

A kernel is static and hashable, so the same sweep with other values compiles nothing. Its
`shared` arrays are the same for all points. Results start with the axis of the points.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.core.rounding import scale
from qltf_jax.core.tree import Node
from qltf_jax.spectra.lines import ARRAYS, Lines
from qltf_jax.spectra.orders import Orders
from qltf_jax.sweeps.ofrf.coefficients import combine, monomial_values
from qltf_jax.volterra.engine.evaluate import evaluate, first_order, input_powers


class Selection(Node):
    """The wanted orders, and for each its positions among all reported lines and its omega."""

    orders: tuple[int, ...]
    counts: tuple[int, ...]
    positions: np.ndarray
    omega: np.ndarray

    def split(self, joined: Any) -> list[Any]:
        """Each order's part of an array over the wanted lines."""
        stops = np.cumsum(self.counts).tolist()
        return [
            joined[..., stop - count : stop] for stop, count in zip(stops, self.counts, strict=True)
        ]

    def as_orders(self, joined: dict[str, Any]) -> Orders:
        """From G, Y, U and valid over the wanted lines."""
        arrays = (self.split(joined[name]) for name in ARRAYS)
        return Orders(list(map(Lines, self.orders, self.split(self.omega), *arrays)))


class Batch(NamedTuple):
    arrays: dict[str, Any]  # G, Y, U and valid, or what the reduction returned
    faults: Any  # message -> (points,) flags
    invalid: Array | None  # (points,) the orders' shares of invalid lines, added up
    linear: Any


@dataclass(frozen=True)
class Kernel:
    selection: Any  # a Selection, flattened so that it compares by value
    reduce: Callable[[Any], Any] | None
    weight: float

    def prepare(self, shared: Any) -> Any:
        """Work that all batches of a chunk share."""
        return shared

    def __call__(self, shared: Any, points: dict[str, Any]) -> Batch:
        raise NotImplementedError

    @property
    def wanted(self) -> Selection:
        return jax.tree.unflatten(self.selection, [])

    def _arrays(self, G: Array, Y: Array, U: Array, valid: Array) -> dict[str, Array]:
        """Name or reduce arrays over the wanted lines. Only U can lack the axis of the points."""
        joined = {"G": G, "Y": scale(Y, self.weight), "U": scale(U, self.weight), "valid": valid}
        if self.reduce is None:
            return joined
        joined["U"] = jnp.broadcast_to(joined["U"], (len(G), G.shape[-1]))
        return jax.vmap(self.reduced)(self.wanted.as_orders(joined))

    def reduced(self, orders: Orders) -> dict[str, Array]:
        assert self.reduce is not None
        result = self.reduce(orders)
        named = result if isinstance(result, dict) else {"value": result}
        if not named or not all(isinstance(key, str) and key.isidentifier() for key in named):
            raise ValueError("reduce must return an array, or a dict from names to arrays")
        return {key: jnp.asarray(value) for key, value in named.items()}


POLE = "a line falls on a pole"


@dataclass(frozen=True)
class Direct(Kernel):
    """Shares (system, job, amplitude). The engine's batch axis runs over the points."""

    same_input: bool

    def prepare(self, shared: Any) -> Any:
        _, job, amplitude = shared
        if job.plan is None or not self.same_input:
            return *shared, None
        return *shared, input_powers(job, first_order(job, amplitude[:, None])[0])

    def __call__(self, shared: Any, points: dict[str, Any]) -> Batch:
        system, job, amplitude, powers = shared
        count, axes = len(jax.tree.leaves(points)[0]), None
        if points["params"]:
            system = system._replace(_params=system._params | points["params"])
            marks = {name: 0 if name in points["params"] else None for name in system._params}
            axes = jax.tree.map(lambda _: None, system)._replace(_params=marks)
        job = job._replace(omega=job.omega * points.get("stretch", 1.0))
        amplitude = amplitude[:, None] if self.same_input else points["amplitude"].T
        positions = self.wanted.positions
        # The line before the first one wanted is kept, since a line is judged by its neighbours.
        skip = max(int(positions[0]) - 1, 0)
        a = evaluate(system, job, amplitude, axes, powers, skip)

        def by_point(x: Array) -> Array:
            return jnp.broadcast_to(jnp.moveaxis(x, -1, 0), (count, *x.shape[:-1]))

        def pick(x: Array) -> Array:
            if positions[-1] - positions[0] == len(positions) - 1:
                return x[:, positions[0] - skip : positions[-1] + 1 - skip]
            return x[:, positions - skip]

        shape = (count, *a.point.output.shape[:-1], len(positions))
        G, Y, valid = (by_point(pick(x)).reshape(shape) for x in (a.G, a.Y, a.valid))
        U = pick(a.U)[0, :, 0] if self.same_input else by_point(pick(a.U)[0])
        # Each line counts for its share of its order, so the sum bounds the worst order's share.
        shares = 1 / np.repeat(self.wanted.counts, self.wanted.counts)
        invalid = jnp.broadcast_to(shares @ (~pick(a.valid)).any(0).astype(float), (count,))
        faults = a.point.faults | {POLE: a.on_pole.any(0)}
        linear = jax.tree.map(by_point if points["params"] else lambda x: x[..., 0], a.linear)
        return Batch(self._arrays(G, Y, U, valid), jax.tree.map(by_point, faults), invalid, linear)


@dataclass(frozen=True)
class FromPolynomials(Kernel):
    """Shares the parameters' scales and, for each wanted order, its `Coefficients`."""

    names: tuple[str, ...]
    exponents: tuple[tuple[tuple[int, ...], ...], ...]  # by wanted order

    def __call__(self, shared: Any, points: dict[str, Any]) -> Batch:
        scales, coefficients = shared
        values = [points["params"][name] / scales[i] for i, name in enumerate(self.names)]
        orders = []
        for exponents, c in zip(self.exponents, coefficients, strict=True):
            G, Y, valid = combine(monomial_values(exponents, values), c)
            orders.append((G, Y, c.U[0], valid))
        joined = (jnp.concatenate(parts, axis=-1) for parts in zip(*orders, strict=True))
        return Batch(self._arrays(*joined), {}, None, None)
