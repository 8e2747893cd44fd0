"""A system's linear part, applied to the signal of each monomial."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from qltf_jax.core.rounding import Rounded, power
from qltf_jax.core.tree import Node
from qltf_jax.linear.base import LinearPart
from qltf_jax.sweeps.ofrf.terms import NotPolynomial
from qltf_jax.systems.base import System
from qltf_jax.systems.filtered import FilteredSystem

_ANY_FREQUENCY = 0.7316  # in rad/s, or in radians a sample


def _responses(system: System, omega: Array) -> Array:
    """Of each term to each unknown and to the input, shape (terms, signals, lines)."""
    equations = system._equations()
    units = jnp.eye(equations.unknowns + 1, dtype=complex)[..., None] * jnp.ones(len(omega))
    return jax.vmap(lambda x: equations.filters(omega, x[:-1], x[-1:]), out_axes=1)(units)


_probe = jax.jit(_responses)


class Paths(Node):
    """The filters of a system's equations, as a `Network` takes them."""

    _children = ("system",)
    system: System
    terms: tuple[int, ...]  # the term that each path adds to
    sources: tuple[int, ...]  # the signal that it starts from
    steady: tuple[bool, ...]  # whether it may pass a constant

    @classmethod
    def of(cls, system: System, names: tuple[str, ...]) -> "Paths":
        omega = np.array([0, _ANY_FREQUENCY / (system.dt or 1)])
        if isinstance(system, FilteredSystem):  # it knows its paths, and a frequency may be costly
            omega = omega[:1]
        jaxpr = _probe.trace(system, omega).jaxpr.jaxpr
        used = jax.tree.unflatten(jax.tree.structure(system), dce_jaxpr(jaxpr, [True])[1][:-1])
        if inside := [name for name in names if used._params.get(name)]:
            raise NotPolynomial(f"{inside[0]} occurs in the linear part")
        present = np.asarray(_probe(system, omega)) != 0
        terms, sources = np.nonzero(present.any(-1))
        if isinstance(system, FilteredSystem):
            terms, sources = system._term_of(), np.array(system._sources)
        fields = {"terms": terms, "sources": sources, "steady": present[terms, sources, 0]}
        return cls(system=system, **{k: tuple(x.tolist()) for k, x in fields.items()})

    def _path_gains(self, omega: Array) -> Rounded:
        if isinstance(self.system, FilteredSystem):
            return self.system._gains(omega)
        # The rounding of a lag's phase acts as that of the frequency.
        gains, slopes = jax.jvp(lambda w: _responses(self.system, w), (omega,), (omega,))
        gains, slopes = (x[np.array(self.terms), np.array(self.sources)] for x in (gains, slopes))
        return Rounded(gains, power(gains) + 2 * power(slopes))

    def _stability(self, equations: np.ndarray) -> Any:
        raise NotImplementedError("the system's own linear part knows that")


class ByMonomial(LinearPart):
    """`inner` for `count` signals at once. They run fastest within the rows and the states."""

    _children = ("inner",)
    inner: LinearPart
    count: int

    def solve(self, omega: Array, forcing: Rounded) -> tuple[list[Rounded], Array]:
        apart = jax.tree.map(lambda x: x.reshape(-1, self.count, *x.shape[1:]), forcing)
        states, on_pole = self.inner.solve(omega[None], apart)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), states), on_pole.any(0)
