"""The order recursion on lines: a compiled loop over the orders, and its derivative."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from qltf_jax.core.arrays import overwrite, take, two_to, window
from qltf_jax.core.rounding import Rounded, scale, zeros_unless
from qltf_jax.expansion.form import Expansion
from qltf_jax.planning import costs
from qltf_jax.planning.plan import Indices, Plan, Stage, StageIndices
from qltf_jax.volterra.engine.products import (
    Store,
    empty_store,
    multiply,
    peak_energy,
    remember,
    to_rows,
)
from qltf_jax.volterra.engine.scaling import Scaled, keep_in_range
from qltf_jax.volterra.engine.step import advance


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


def _products(
    stores: list[Store], stage: Stage, powers: bool, position: Array, indices: tuple[Indices, ...]
) -> Rounded:
    """Each level of tiles overrides the one before on the lines that it computes."""
    lines, *finer = (
        multiply(store, level.table(powers), position, index)
        for store, level, index in zip(stores, stage.levels, indices, strict=True)
    )
    for part, index in zip(finer, indices[1:], strict=True):
        assert index.source is not None
        chosen, source = (index.source >= 0)[:, None], jnp.maximum(index.source, 0)
        pairs = zip(part, lines, strict=True)
        lines = Rounded(*(jnp.where(chosen, take(new, source, 1), old) for new, old in pairs))
    return lines


@jax.custom_jvp
def _with_slope_of(value: Array, other: Array) -> Array:
    """`value`, with the derivative of `other`."""
    return value


_with_slope_of.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def _one_order(
    kind: _Kind,
    stage: Stage,
    given: tuple[Expansion, Array, Array, _State | None],
    state: _State,
    item: Any,
) -> tuple[_State, Any]:
    """Multiply the stored orders, `advance`, and store the new factors."""
    model, omega, u, final = given
    position, (start, indices), products, exponent = item
    order, stores = stage.orders.start + position, state.stores
    large = bool(stores) and costs.is_worth_a_branch(stores[0].right.size)

    def unless(condition: Array, function: Any, *arguments: Any) -> Any:
        call = partial(function, *arguments)
        return zeros_unless(condition, call) if large else call()

    def of(stores: list[Store]) -> Rounded:
        return _products(stores, stage, kind.powers, position, indices)

    # A derivative is taken on the final stores, which may have been rescaled since this order.
    gain = two_to(order * (final.exponent - exponent)) if final and kind.rescales else 1.0
    if final and products is not None:
        pairs = list(zip(stores, final.stores, strict=True))
        slope = of([done._replace(left=new.left) for new, done in pairs]).value
        slope += of([done._replace(right=new.right) for new, done in pairs]).value
        products = products._replace(value=_with_slope_of(products.value, scale(slope, 1 / gain)))
    elif stores and stage.orders.stop > 2:
        products = unless(order > 1, of, stores)

    v = None if stores else jnp.zeros((*u.shape[:-2], stage.lines, u.shape[-1]), complex)
    v = jnp.where(order == 1, u, 0) if stage.orders.start == 1 else v
    at = window(omega, start, stage.lines)
    outputs, factors, on_pole = unless(start >= 0, advance, model, order, at, v, products)

    def new_rows() -> list[Store]:
        signal = Rounded(scale(factors.value, gain), factors.variance)
        return [to_rows(signal, index, model.factors, order) for index in indices]

    exponent = later = state.exponent
    if stores and stage.orders.start < len(kind.plan.counts):
        rows = unless(order < len(kind.plan.counts), new_rows)
        stores = list(map(remember, stores, rows, indices))
        if kind.rescales and not final:
            stores, change = keep_in_range(stores, stage.levels, peak_energy(rows[0]), order)
            later += change
    # Each order's padding is overwritten by the next order.
    found = jax.tree.map(
        lambda old, new: overwrite(
            old, jnp.broadcast_to(new, (len(old), stage.lines, old.shape[2])), start, 1
        ),
        (state.outputs, state.on_pole),
        (outputs, on_pole),
    )
    return _State(stores, later, *found), (products, exponent)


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
        items = (np.arange(len(stage.orders), dtype=np.int32), index, *known)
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
    (values, tree), slopes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moving = [i for i, slope in enumerate(slopes) if not isinstance(slope, SymbolicZero)]

    def again(moved: dict[int, Array]) -> _Run:
        arguments = jax.tree.unflatten(
            tree, [moved.get(i, value) for i, value in enumerate(values)]
        )
        return _loop(kind, *arguments, earlier=earlier)  # type: ignore[misc]

    at, along = ({i: x[i] for i in moving} for x in (values, slopes))
    return earlier, jax.jvp(again, (at,), (along,))[1]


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
    orders = np.arange(1, len(plan.counts) + 1, dtype=np.int32)[:, None]
    return Scaled(outputs, orders * jnp.concatenate(run.exponents)), on_pole


def _lines(state: _State, count: int) -> tuple[Rounded, Array]:
    return jax.tree.map(lambda x: x[:, :count], state.outputs), state.on_pole[0, :count]
