"""The order recursion on lines: a compiled loop over the orders, and its derivative."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.arrays import overwrite, take, two_to, window
from qltf_jax.core.compiling import computed_once
from qltf_jax.core.rounding import Rounded, scale, zeros_unless
from qltf_jax.core.tree import jvp_of_moving
from qltf_jax.expansion.form import Expansion, Factors
from qltf_jax.planning import costs
from qltf_jax.planning.plan import Indices, Plan, Stage, StageIndices
from qltf_jax.volterra.engine.holding import next_order
from qltf_jax.volterra.engine.products import (
    Store,
    empty_store,
    multiply,
    remember,
    to_rows,
)
from qltf_jax.volterra.engine.scaling import Scaled, keep_in_range


class _Kind(NamedTuple):
    """What a recursion is compiled for."""

    plan: Plan
    powers: bool  # every left factor is of order 1 alone
    rescales: bool


class _State(NamedTuple):
    """What one order hands to the next."""

    stores: list[Store]  # by level
    exponent: Array  # (batch,) the stores are those of an input 2^exponent times as large
    outputs: Rounded  # (outputs, lines of all orders and then padding, batch)
    on_pole: Array  # the same, with one row


class _Run(NamedTuple):
    last: _State
    products: list[Rounded | None]  # by stage, with the orders stacked
    exponents: list[Array]  # likewise: `_State.exponent` when each order was computed


@jax.custom_jvp
def _with_slope_of(value: Array, other: Array) -> Array:
    """`value`, with the derivative of `other`."""
    return value


_with_slope_of.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


@dataclass(frozen=True)
class _Tiled:
    """Factors `Held` as tiles of lines, in one store for each level."""

    kind: _Kind
    stage: Stage
    factors: Factors
    order: Array
    indices: tuple[Indices, ...]
    stores: list[Store]
    exponent: Array

    def _unless(self, condition: Array, function: Callable[[], Any]) -> Any:
        large = costs.is_worth_a_branch(self.stores[0].right.size)
        return zeros_unless(condition, function) if large else function()

    def _multiply(self, stores: list[Store]) -> Rounded:
        """Each level of tiles overrides the one before on the lines that it computes."""
        position = self.order - self.stage.orders.start
        lines, *finer = (
            multiply(store, level.table(self.kind.powers), position, index)
            for store, level, index in zip(stores, self.stage.levels, self.indices, strict=True)
        )
        for part, index in zip(finer, self.indices[1:], strict=True):
            chosen, source = (index.source >= 0)[:, None], jnp.maximum(index.source, 0)
            pairs = zip(computed_once(part), lines, strict=True)
            lines = Rounded(*(jnp.where(chosen, take(new, source, 1), old) for new, old in pairs))
        return lines

    @cached_property
    def found(self) -> Rounded | None:
        if not self.stores or self.stage.orders.stop == 2:
            return None
        return self._unless(self.order > 1, lambda: self._multiply(self.stores))

    def products(self) -> Rounded | None:
        return self.found

    def with_factors(self, factors: Rounded) -> Self:
        last = len(self.kind.plan.counts)  # no product needs its factors
        if not self.stores or self.stage.orders.start == last:
            return self
        factors = computed_once(factors)
        rows = self._unless(
            self.order < last,
            lambda: [to_rows(factors, index, self.factors, self.order) for index in self.indices],
        )
        stores = list(map(remember, self.stores, rows, self.indices))
        if not self.kind.rescales:
            return replace(self, stores=stores)
        stores, change = keep_in_range(stores, self.stage.levels, rows, self.order)
        return replace(self, stores=stores, exponent=self.exponent + change)


@dataclass(frozen=True)
class _Replayed(_Tiled):
    """The same for derivatives alone: values are taken from an earlier run's final stores."""

    final: list[Store]
    earlier: Rounded | None  # this order's products
    gain: Array | float  # what this order has been rescaled by since

    @cached_property
    def found(self) -> Rounded | None:
        if self.earlier is None:
            return None
        pairs = list(zip(self.stores, self.final, strict=True))
        slope = self._multiply([done._replace(left=new.left) for new, done in pairs]).value
        slope += self._multiply([done._replace(right=new.right) for new, done in pairs]).value
        value = _with_slope_of(self.earlier.value, scale(slope, 1 / self.gain))
        return self.earlier._replace(value=value)

    def with_factors(self, factors: Rounded) -> Self:
        return super().with_factors(factors._replace(value=scale(factors.value, self.gain)))


def _one_order(
    kind: _Kind,
    stage: Stage,
    given: tuple[Expansion, Array, Array, _State | None],
    state: _State,
    item: Any,
) -> tuple[_State, Any]:
    """`next_order` as the body of a stage's loop."""
    (model, omega, u, final), (order, (start, indices), products, exponent) = given, item
    fields = (stage, model.factors, order, indices, state.stores, state.exponent)
    held = _Tiled(kind, *fields)
    if final:
        gain = two_to(order * (final.exponent - exponent)) if kind.rescales else 1.0
        held = _Replayed(kind._replace(rescales=False), *fields, final.stores, products, gain)
    v = None if state.stores else jnp.zeros((*u.shape[:-2], stage.lines, u.shape[-1]), complex)
    v = jnp.where(order == 1, u, 0) if stage.orders.start == 1 else v
    outputs, later, on_pole = next_order(model, held, order, window(omega, start, stage.lines), v)

    def write(old: Array, new: Array) -> Array:  # the next order overwrites the padding
        new = jnp.broadcast_to(new, (len(old), stage.lines, old.shape[2]))
        return overwrite(old, new, start, 1)

    found = jax.tree.map(write, (state.outputs, state.on_pole), (outputs, on_pole))
    return _State(later.stores, later.exponent, *found), (held.found, state.exponent)


def _loop(
    kind: _Kind,
    model: Expansion,
    indices: tuple[StageIndices, ...],
    omega: Array,
    u: Array,
    earlier: _Run | None = None,
) -> _Run:
    """All orders. Given an `earlier` run with the same arguments, only derivatives are new."""
    stages, count = kind.plan.stages, len(model.factors.left)
    batch = max(omega.shape[-1], u.shape[-1], model.forcing.shape[-1])
    padding = [(0, 0)] * (u.ndim - 2) + [(0, stages[0].lines - u.shape[-2]), (0, 0)]
    u = jnp.pad(jnp.broadcast_to(u, (*u.shape[:-1], batch)), padding)
    ends = (sum(kind.plan.counts[: x.orders.stop - 2]) + x.lines for x in stages)
    omega = jnp.pad(omega, ((0, max(ends) - len(omega)), (0, 0)), mode="edge")
    shape = (len(model.to_outputs), len(omega), batch)
    state = _State(
        [
            empty_store(x.table(kind.powers), count, batch, x.width)
            for x in stages[0].levels
            if count
        ],
        jnp.zeros(batch, jnp.int32),
        Rounded(jnp.zeros(shape, complex), jnp.zeros(shape)),
        jnp.zeros((1, *shape[1:]), bool),
    )
    given, records = (model, omega, u, earlier.last if earlier else None), []
    for number, (stage, index) in enumerate(zip(stages, indices, strict=True)):
        known = (earlier.products[number], earlier.exponents[number]) if earlier else (None, None)
        items = (np.array(stage.orders, np.int32), index, *known)
        state, record = lax.scan(partial(_one_order, kind, stage, given), state, items)
        records.append(record)
    return _Run(state, *map(list, zip(*records, strict=True)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run(kind: _Kind, *arguments: Any) -> _Run:
    return _loop(kind, *arguments)


@partial(_run.defjvp, symbolic_zeros=True)
def _run_jvp(kind: _Kind, primals: Any, tangents: Any) -> tuple[_Run, _Run]:
    """A store's rows are written once, so the final stores serve the derivative of every order.

    Left to itself, reverse mode would keep a copy of the stores for each order.
    """
    earlier = _run(kind, *primals)
    return earlier, jvp_of_moving(partial(_loop, kind, earlier=earlier), primals, tangents)[1]


def recurse(
    model: Expansion,
    plan: Plan,
    indices: tuple[StageIndices, ...],
    omega: Array,
    u: Array,
    powers: bool = False,
) -> tuple[Rounded, Array]:
    """Every order's outputs, shape (outputs, lines, batch), and which lines hit a pole.

    Parameters
    ----------
    model
        Its arrays end in a batch axis. Every batch axis here may have length 1.
    indices
        From `plan.indices`; apart from the plan, so that they can be traced.
    omega : (lines of all orders, batch)
    u : (lines of order 1, batch), or (inputs, lines of order 1, batch)
    powers
        Promises that every left factor is of order 1 alone, which saves most products.
    """
    last = _run(_Kind(plan, powers, False), model, indices, omega, u).last
    return _lines(last, len(omega))


def recurse_in_range(
    model: Expansion, plan: Plan, indices: tuple[StageIndices, ...], omega: Array, u: Array
) -> tuple[Scaled, Array]:
    """`recurse`, with each order scaled so that it neither overflows nor underflows."""
    run = _run(_Kind(plan, False, True), model, indices, omega, u)
    outputs, on_pole = _lines(run.last, len(omega))
    orders = jnp.arange(1, len(plan.counts) + 1, dtype=np.int32)[:, None]
    return Scaled(outputs, orders * jnp.concatenate(run.exponents)), on_pole


def _lines(state: _State, count: int) -> tuple[Rounded, Array]:
    return jax.tree.map(lambda x: x[:, :count], state.outputs), state.on_pole[0, :count]
