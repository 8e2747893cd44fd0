"""What an `Equation` is when it has several unknowns, several inputs or delays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.core.rounding import Rounded
from qltf_jax.expansion.form import Expansion, OperatingPoint
from qltf_jax.linear.base import Stability, term_response
from qltf_jax.linear.determinant import term_stability
from qltf_jax.linear.network import term_gain
from qltf_jax.systems.base import BIAS
from qltf_jax.systems.dynamics import Dynamics
from qltf_jax.systems.equations import Filters
from qltf_jax.systems.filtered import FilteredSystem
from qltf_jax.systems.text import Parsed
from qltf_jax.systems.text.expression import Term, evaluate
from qltf_jax.systems.text.reduction import Reduction

NEGATIVE_DELAY = "a delay is negative, so the system would read the future: check its parameters"


class Coupled(FilteredSystem):
    """Each term of the text is one path: a signal through a derivative or a lag, and a delay."""

    _children = ("_params", "_start_guess")
    _no_equilibrium = (
        "no equilibrium was found: with the inputs at their bias, no constant unknowns solve the "
        "equations near the guess. Give a better guess as y0=, or check the constant terms"
    )
    _parsed: Parsed
    _paths: tuple[Term, ...]
    _start_guess: Any
    _output_shape: tuple[int, ...]

    def __init__(
        self,
        parsed: Parsed,
        params: dict[str, Any],
        dt: float | None,
        guess: Any,
        output_shape: tuple[int, ...],
    ) -> None:
        paths = tuple(dict.fromkeys([*parsed.terms, *map(Term, parsed.outputs)]))
        signals = parsed.unknowns + parsed.inputs
        self._set(_parsed=parsed, _paths=paths, _params=params, dt=dt, _output_shape=output_shape)
        self._set(_unknowns=len(parsed.unknowns), _inputs=len(parsed.inputs))
        self._set(_sources=tuple(signals.index(term.signal) for term in paths))
        self._set(_start_guess=guess)

    def _guess(self) -> Any:
        return self._start_guess

    def _delays(self) -> Array | None:
        """Each path's delay, shape (..., paths); None if there is none."""
        if not any(term.delay for term in self._paths):
            return None
        each = [evaluate(t.delay, self._params) if t.delay else 0.0 for t in self._paths]
        return jnp.stack(jnp.broadcast_arrays(*each), -1)

    def _gains(self, omega: Array) -> Rounded:
        filters = {(term.order, term.delay): None for term in self._paths}
        gains = [
            term_gain(order, omega, self.dt, evaluate(delay, self._params) if delay else None)
            for order, delay in filters
        ]
        place = {key: i for i, key in enumerate(filters)}
        chosen = np.array([place[term.order, term.delay] for term in self._paths])
        return jax.tree.map(lambda *x: jnp.stack(x)[chosen], *gains)

    def _residual(self, terms: Array) -> Array:
        value_of = dict(zip(self._paths, terms, strict=True)).__getitem__
        return jnp.stack([evaluate(p, self._params, value_of) for p in self._parsed.programs])

    def _output(self, terms: Array) -> Array:
        places = [self._paths.index(Term(name)) for name in self._parsed.outputs]
        return jnp.stack([terms[i] for i in places]).reshape(self._output_shape)

    def _stability(self, equations: np.ndarray) -> Stability:
        delays, orders = self._delays(), [term.order for term in self._paths]
        delays_seen = None if delays is None else np.asarray(delays)
        return term_stability(equations, self._sources, orders, delays_seen, self.dt)

    def _expand(self) -> tuple[Expansion, OperatingPoint]:
        model, point = super()._expand()
        if (delays := self._delays()) is not None:
            point.faults[NEGATIVE_DELAY] = (delays < 0).any()
        return model, point

    def _reduction(self) -> Reduction:
        return Reduction(self._parsed, self._params, self._params.get(BIAS, 0.0), self._start_guess)

    def _state(self, unknowns: Array) -> Array:
        steady = self.dt is not None
        return self._reduction().state(unknowns, lambda orders: 1.0 * (steady | (orders == 0)))

    def _state_lines(self, omega: Array, z: Array, u: Array) -> Array:
        def gains(orders: np.ndarray) -> Array:
            if self.dt is not None:
                return jnp.exp(-1j * self.dt * orders[:, None] * omega)
            each = [term_response(n, omega, None) for n in range(orders.max(initial=0) + 1)]
            return jnp.stack(each)[orders]

        return self._reduction().state(z, gains)

    def _state_filters(self) -> Filters | None:
        return None if self._reduction().plan.refusal else self._state_lines

    def _dynamics(self) -> Dynamics:
        return self._reduction().dynamics(self._output_shape)
