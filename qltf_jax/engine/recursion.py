"""The order recursion: each order is the linear part's response to products of lower orders."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.engine.arrays import computed_once
from qltf_jax.engine.products import Store, empty_store, multiply, remember
from qltf_jax.frequencies.plan import Indices, Plan, Stage
from qltf_jax.signals import ROUNDING, Signal, mix, pick, power, scale, times
from qltf_jax.systems.expansion import Expansion


def advance(
    model: Expansion, order: Any, omega: Array, u: Array | None, products: Signal | None
) -> tuple[Signal, Signal, Array]:
    """One order from its input and its products: outputs, factors, and which lines hit a pole.

    `omega` and `u` have shape (..., batch), signals one more axis in front. None stands for zero.
    """
    inputs = len(model.linear.input_terms)
    drive: list[Signal] = []
    if u is not None:
        given = Signal(u[None], ROUNDING * power(u[None]))
        drive += [times(given, factor) for factor in model.linear.input_factors(omega)]
    if products is not None:
        weight = (1 / model.factors.weight(order)).reshape(-1, *[1] * omega.ndim)
        # The rounding that `noise` adds here covers the few linear steps that follow.
        drive.append(Signal(scale(products.value, weight), products.noise * weight**2))
    used = slice(inputs if u is None else 0, inputs if products is None else None)
    states, on_pole = model.linear.solve(omega, mix(model.forcing[:, used], drive))

    def read(rows: Array, picks: tuple[int, ...] | None) -> Signal:
        count = rows.shape[1] - model.forcing.shape[1]
        columns = np.r_[:count, np.arange(count, rows.shape[1])[used]].tolist()
        if picks is None:
            matrix = jnp.concatenate([rows[:, :count], rows[:, count:][:, used]], axis=1)
            return mix(matrix, [*states, *drive])
        places = [columns.index(c) if c in columns else None for c in picks]
        picked = pick([*states, *drive], places)
        if model.picks_states_only:
            return jax.tree.map(jnp.add, picked, mix(rows[:, count:][:, used], drive))
        return picked

    outputs = read(model.to_outputs, model.output_picks)
    return outputs, read(model.to_factors, model.factor_picks), on_pole


def _step(
    model: Expansion, stage: Stage, powers: bool, batch: int, u: Array | None, stores: list[Store], item: Any
) -> tuple[list[Store], tuple[Signal, Array]]:
    position, omega, indices = item
    order, products = stage.orders.start + position, None
    for level, store, index in zip(stage.levels, stores, indices, strict=False):
        if stage.orders.stop == 2:
            break
        part = multiply(store, level.table(powers), position, index, batch)
        if index.line is not None:
            assert products is not None
            part = jax.tree.map(partial(_overwrite, index.line), products, part)
        products = part
    u = None if u is None else jnp.where(order == 1, u, 0)
    heavy = bool(stores) and stores[0].right.size > 1e4
    step = partial(advance, model, order, omega, u, products)
    outputs, factors, on_pole = computed_once(step, indices[0].offset > 0) if heavy else step()
    stores = [
        remember(store, index, factors, model.factors, order)
        for store, index in zip(stores, indices, strict=False)
    ]
    return stores, (outputs, on_pole[None])


def _overwrite(line: Array, whole: Array, part: Array) -> Array:
    return whole.at[:, line].set(part, mode="promise_in_bounds", unique_indices=True)


def _pad(flat: Array, counts: tuple[int, ...], stage: Stage) -> Array:
    """(lines of all orders, batch) -> (orders, padded lines, batch); the padding is arbitrary."""
    padded = jnp.pad(flat, ((0, stage.lines), (0, 0)), mode="edge")
    starts = np.cumsum([0, *counts])
    return jnp.stack([padded[starts[n - 1] :][: stage.lines] for n in stage.orders])


def recurse(
    model: Expansion,
    plan: Plan,
    indices: tuple[tuple[Indices, ...], ...],
    omega: Array,
    u: Array,
    powers: bool = False,
) -> tuple[Signal, Array]:
    """Every order's outputs, shape (outputs, lines, batch), and which lines hit a pole.

    Parameters
    ----------
    model
        Its arrays end in a batch axis. Every batch axis here may have length 1.
    indices
        `plan.indices`, apart from it so that they can be traced.
    omega : (lines of all orders, batch)
    u : (lines of order 1, batch)
    powers
        Promises that every left factor is of order 1 alone, which saves most products.
    """
    batch = max(omega.shape[-1], u.shape[-1], model.forcing.shape[-1])
    count, first = len(model.factors.left), plan.stages[0]
    stores = [empty_store(x.table(powers), count * batch, x.width) for x in first.levels if count]
    u = jnp.pad(jnp.broadcast_to(u, (len(u), batch)), ((0, first.lines - len(u)), (0, 0)))
    pieces = []
    for stage, index in zip(plan.stages, indices, strict=True):
        drive = u if stage is first else None if count else jnp.zeros((stage.lines, batch), complex)
        positions = np.arange(len(stage.orders), dtype=np.int32)
        stores, stacked = lax.scan(
            partial(_step, model, stage, powers, batch, drive),
            stores,
            (positions, _pad(omega, plan.counts, stage), index),
        )
        for position, n in enumerate(stage.orders):
            lines = (position, slice(None), slice(plan.counts[n - 1]))
            pieces.append(jax.tree.map(lambda x, lines=lines: x[lines], stacked))
    outputs, on_pole = jax.tree.map(lambda *xs: jnp.concatenate(xs, axis=1), *pieces)
    return outputs, on_pole[0]
