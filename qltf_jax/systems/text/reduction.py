"""A set of equations as a state and its rate of change, or its next value."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.expansion.equilibrium import find_root
from qltf_jax.expansion.lifting import count_products
from qltf_jax.systems.dynamics import Delays, Dynamics
from qltf_jax.systems.text.expression import Term, evaluate, terms_of
from qltf_jax.systems.text.parsed import Parsed
from qltf_jax.systems.text.states import states_of

ValueOf = Callable[[Term], Any]


class Reduction:
    """Follows the plan of `states_of`. Building one computes nothing."""

    def __init__(self, parsed: Parsed, params: Mapping[str, Any], bias: Any, guess: Any) -> None:
        self.parsed, self.params, self.bias, self.guess = parsed, params, bias, guess
        self.plan = plan = states_of(parsed)
        self.starts = np.cumsum([0, *plan.counts]).tolist()
        self.first = [lag + 1 if parsed.discrete else 0 for lag in plan.solved]  # state's order
        read = dict.fromkeys(
            term.lagged(shift)
            for program, shift in zip(parsed.programs, plan.shifts, strict=True)
            for term in terms_of(program)
        )
        self.given = [term for term in read if term.signal in parsed.inputs]
        self.late = [term for term in read if term.delay and term.signal in parsed.unknowns]

    def _residual(self, value_of: ValueOf) -> Array:
        def one(program: Any, shift: int) -> Array:
            return evaluate(program, self.params, lambda term: value_of(term.lagged(shift)))

        return jnp.stack(list(map(one, self.parsed.programs, self.plan.shifts)))

    def _steady(self, term: Term) -> Any:
        """The term where the unknowns stay at their guess, and the inputs at their bias."""
        if term.order and not self.parsed.discrete:
            return 0.0
        if term.signal in self.parsed.unknowns:
            return self.guess[self.parsed.unknowns.index(term.signal)]
        return self.bias[self.parsed.inputs.index(term.signal)] if np.ndim(self.bias) else self.bias

    def _weights(self) -> Array:
        """How much of each free unknown is in each kept one's last state; (kept, free)."""
        assert self.plan.combined is not None
        kept, free, rows = self.plan.combined
        names = [self.parsed.unknowns[j] for j in kept + free]
        highest = [Term(name, self.parsed.orders(name)[-1]) for name in names]

        def residual(values: Array) -> Array:
            given = dict(zip(highest, values, strict=True))
            return self._residual(lambda term: given[term] if term in given else self._steady(term))

        mass = jax.jacfwd(residual)(jnp.zeros(len(highest)))[np.array(rows, int)]
        return _solved(mass[:, : len(kept)], mass[:, len(kept) :])

    def state(self, z: Array, gains: Callable[[np.ndarray], Any]) -> Array:
        """The state of the (unknowns, ...) `z`; `gains` gives a row for each derivative or lag."""
        plan = self.plan
        owner = np.repeat(np.arange(len(plan.counts)), plan.counts)
        orders = np.arange(len(owner)) + np.subtract(self.first, self.starts[:-1])[owner]
        x = gains(orders) * jnp.asarray(z)[owner]
        if plan.combined is None or plan.refusal:
            return x
        kept, free = np.array(plan.combined.kept, int), np.array(plan.combined.free)
        share = self._weights() @ (gains(np.array(plan.solved)[free]) * z[free])
        return x.at[np.array(self.starts)[kept + 1] - 1].add(share)

    def _values(self, x: Array, terms: Array, solved: Array, weights: Any) -> ValueOf:
        """Every term, from the state, the terms that `Dynamics` is given, and those solved for."""
        plan, places = self.plan, {term: i for i, term in enumerate(self.given + self.late)}

        def value_of(term: Term) -> Any:
            if term in places:
                given = term.signal in self.parsed.inputs
                return terms[places[term]] + self._steady(term) if given else terms[places[term]]
            j = self.parsed.unknowns.index(term.signal)
            if term.order == plan.solved[j]:
                return solved[j]
            at = term.order - self.first[j]
            if at >= plan.counts[j]:  # a free unknown's highest derivative: the kept ones carry it
                return 0.0
            value = x[self.starts[j] + at]
            if plan.combined and j in plan.combined.kept and at == plan.counts[j] - 1:
                value -= weights[plan.combined.kept.index(j)] @ solved[np.array(plan.combined.free)]
            return value

        return value_of

    def _complete(self, x: Array, terms: Array) -> ValueOf:
        """Every term, with the equations solved."""
        plan, zero = self.plan, jnp.zeros(len(self.parsed.unknowns))
        values = partial(self._values, x, terms, weights=plan.combined and self._weights())

        def residual(solved: Array) -> Array:
            return self._residual(values(solved))

        if count_products(residual, zero) == 0:
            slope, offset = jax.jacfwd(lambda w: (residual(w),) * 2, has_aux=True)(zero)
            return values(-_solved(slope, offset[:, None])[:, 0])
        guesses = [
            x[self.starts[j]] if self.parsed.discrete and plan.counts[j] else self._steady(term)
            for j, term in enumerate(map(Term, self.parsed.unknowns, plan.solved))
        ]
        root = find_root(residual, jnp.array(guesses))
        return values(jnp.where(root.found, root.value, jnp.nan))

    def _advance(self, x: Array, terms: Array) -> Array:
        value_of, plan, parts = self._complete(x, terms), self.plan, [jnp.zeros(0)]
        for j, name in enumerate(self.parsed.unknowns):
            if not self.parsed.discrete:
                parts += [jnp.array([value_of(Term(name, n + 1))]) for n in range(plan.counts[j])]
            elif plan.counts[j]:
                newest = value_of(Term(name, plan.solved[j]))
                parts += [newest[None], x[self.starts[j] : self.starts[j + 1] - 1]]
        return jnp.concatenate(parts)

    def _read(self, wanted: list[Term], x: Array, terms: Array) -> Array:
        value_of = self._complete(x, terms)
        return jnp.array([value_of(term._replace(delay=())) for term in wanted])

    def _delays(self) -> Delays | None:
        if not any(term.delay for term in self.given + self.late):
            return None
        of_inputs, of_signals = (
            jnp.array([evaluate(t.delay, self.params) if t.delay else 0.0 for t in terms])
            for terms in (self.given, self.late)
        )

        def at_rest(x: Array) -> Array:
            still = [0.0] * len(self.given) + [self._steady(term) for term in self.late]
            return self._read(self.late, x, jnp.array(still))

        return Delays(of_inputs, of_signals, partial(self._read, self.late), at_rest)

    def dynamics(self, output_shape: tuple[int, ...]) -> Dynamics:
        """What a simulation takes."""
        if self.plan.refusal:
            raise ValueError(self.plan.refusal)
        outputs, inputs = list(map(Term, self.parsed.outputs)), self.parsed.inputs
        return Dynamics(
            self._advance,
            lambda x, terms: self._read(outputs, x, terms).reshape(output_shape),
            tuple(term.order for term in self.given),
            tuple(inputs.index(term.signal) for term in self.given) if len(inputs) > 1 else None,
            self._delays(),
        )


def _solved(matrix: Array, right: Array) -> Array:
    """Each equation has its own unit, so the rows are scaled before pivots are chosen."""
    size = jax.lax.stop_gradient(jnp.abs(matrix).max(1, keepdims=True, initial=0))
    return jnp.linalg.solve(matrix / size, right / size)
