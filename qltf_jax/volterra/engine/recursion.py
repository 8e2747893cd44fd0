"""The order recursion on lines: a compiled loop over the orders, and its derivative."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from qltf_jax.core.rounding import Rounded, zeros_unless
from qltf_jax.expansion.form import Expansion
from qltf_jax.planning.plan import Indices, Plan, Stage
from qltf_jax.volterra.engine.products import Store, empty_store, multiply, remember
from qltf_jax.volterra.engine.step import advance

_LARGE_STORE = 1e4  # elements; from here on, repeating work costs more than a branch


class _Run(NamedTuple):
    outputs: Rounded
    on_pole: Array
    stores: list[Store]  # by level, once all orders are in them
    products: list[Rounded | None]  # by stage, with the orders stacked


def _products(
    stores: list[Store], stage: Stage, powers: bool, position: Array, indices: Any
) -> Rounded:
    """Each level of tiles overrides the one before on the lines that it computes."""
    first, *finer = (
        multiply(store, level.table(powers), position, index)
        for store, level, index in zip(stores, stage.levels, indices, strict=True)
    )
    for part, index in zip(finer, indices[1:], strict=True):
        line = slice(None) if index.line is None else index.line
        first = Rounded(
            *(
                x.at[:, line].set(y, mode="promise_in_bounds")
                for x, y in zip(first, part, strict=True)
            )
        )
    return first


@jax.custom_jvp
def _with_slope_of(value: Array, other: Array) -> Array:
    """`value`, with the derivative of `other`."""
    return value


_with_slope_of.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def _pad(flat: Array, counts: tuple[int, ...], stage: Stage) -> Array:
    """(lines of all orders, batch) -> (orders, padded lines, batch); the padding is arbitrary."""
    padded = jnp.pad(flat, ((0, stage.lines), (0, 0)), mode="edge")
    starts = np.cumsum([0, *counts])
    return jnp.stack([padded[starts[n - 1] :][: stage.lines] for n in stage.orders])


def _loop(
    plan: Plan,
    powers: bool,
    model: Expansion,
    indices: Any,
    omega: Array,
    u: Array,
    earlier: _Run | None = None,
) -> _Run:
    """All orders. Given an `earlier` run with the same arguments, only derivatives are new."""
    batch = max(omega.shape[-1], u.shape[-1], model.forcing.shape[-1])
    count, first = len(model.factors.left), plan.stages[0]
    stores = [empty_store(x.table(powers), count, batch, x.width) for x in first.levels if count]
    padding = [(0, 0)] * (u.ndim - 2) + [(0, first.lines - u.shape[-2]), (0, 0)]
    u = jnp.pad(jnp.broadcast_to(u, (*u.shape[:-1], batch)), padding)

    def step(stage: Stage, stores: list[Store], item: Any) -> Any:
        position, omega, indices, products = item
        order = stage.orders.start + position
        of = partial(_products, stage=stage, powers=powers, position=position, indices=indices)
        if earlier is not None and products is not None:
            pairs = list(zip(stores, earlier.stores, strict=True))
            slope = of([done._replace(left=new.left) for new, done in pairs]).value
            slope += of([done._replace(right=new.right) for new, done in pairs]).value
            products = products._replace(value=_with_slope_of(products.value, slope))
        elif stores and stage.orders.stop > 2:
            products = of(stores)
        drive = None if stores else jnp.zeros((*u.shape[:-2], stage.lines, batch), complex)
        drive = jnp.where(order == 1, u, 0) if stage is first else drive
        respond = partial(advance, model, order, omega, drive, products)
        large = stores and stores[0].right.size > _LARGE_STORE
        outputs, factors, on_pole = (
            zeros_unless(indices[0].offset > 0, respond) if large else respond()
        )
        stores = [
            remember(s, i, factors, model.factors, order)
            for s, i in zip(stores, indices, strict=False)
        ]
        return stores, ((outputs, on_pole[None]), products)

    pieces, products = [], []
    for number, (stage, index) in enumerate(zip(plan.stages, indices, strict=True)):
        positions = np.arange(len(stage.orders), dtype=np.int32)
        items = (
            positions,
            _pad(omega, plan.counts, stage),
            index,
            earlier and earlier.products[number],
        )
        stores, (stacked, found) = lax.scan(partial(step, stage), stores, items)
        products.append(found)
        for position, n in enumerate(stage.orders):
            lines = (position, slice(None), slice(plan.counts[n - 1]))
            pieces.append(jax.tree.map(lambda x, lines=lines: x[lines], stacked))
    outputs, on_pole = jax.tree.map(lambda *xs: jnp.concatenate(xs, axis=1), *pieces)
    return _Run(outputs, on_pole[0], stores, products)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _run(plan: Plan, powers: bool, *arguments: Any) -> _Run:
    return _loop(plan, powers, *arguments)


@partial(_run.defjvp, symbolic_zeros=True)
def _run_jvp(plan: Plan, powers: bool, primals: Any, tangents: Any) -> tuple[_Run, _Run]:
    """A store's rows are written once, so the final stores serve the derivative of every order.

    Left to itself, reverse mode would keep a copy of the stores for each order.
    """
    earlier = _run(plan, powers, *primals)
    (values, tree), slopes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moving = [i for i, slope in enumerate(slopes) if not isinstance(slope, SymbolicZero)]

    def again(moved: dict[int, Array]) -> _Run:
        arguments = jax.tree.unflatten(
            tree, [moved.get(i, value) for i, value in enumerate(values)]
        )
        return _loop(plan, powers, *arguments, earlier=earlier)  # type: ignore[misc]

    at, along = ({i: x[i] for i in moving} for x in (values, slopes))
    return earlier, jax.jvp(again, (at,), (along,))[1]


def recurse(
    model: Expansion,
    plan: Plan,
    indices: tuple[tuple[Indices, ...], ...],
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
        `plan.indices`, apart from it so that they can be traced.
    omega : (lines of all orders, batch)
    u : (lines of order 1, batch), or (inputs, lines of order 1, batch)
    powers
        Promises that every left factor is of order 1 alone, which saves most products.
    """
    run = _run(plan, powers, model, indices, omega, u)
    return run.outputs, run.on_pole
