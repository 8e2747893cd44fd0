"""The recursion's one expensive step: ``product[k] = sum of left[i] * right[j]`` over a table.

It is a JAX primitive, for two reasons. Its transposes are the same sum with the table's columns
exchanged, so a gradient costs two more sums and keeps no pairs in memory. And each kind of device
gets its own loops: a CPU's stop where the table does, and an accelerator's have fixed lengths, so
that they never wait for the host.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from qltf_jax.core.arrays import conjugate_where, row, take, window
from qltf_jax.core.compiling import as_one_kernel
from qltf_jax.planning import costs
from qltf_jax.planning.pairs import PairTable, Parts

_UNROLLED = 4  # left factors in one step of a block

_pair_sum = Primitive("pair_sum")


def pair_sum(table: PairTable, position: Array, left: Array, right: Array) -> Array:
    """The sums of the order at `position` in `table`; arrays are (rows, ...)."""
    return _pair_sum.bind(left, right, position, table=table, parts=(0, 1, 2))


def _factor(store: Array, codes: Array) -> Array:
    flag = (codes & 1).reshape(*codes.shape, *[1] * (store.ndim - 1))
    return conjugate_where(flag, take(store, codes >> 1))


def _add_pairs(a: Array, b: Array, first: Array, second: Array, total: Array) -> Array:
    for i, j in zip(first, second, strict=True):
        total += _factor(a, i) * _factor(b, j)
    return total


def _sum_pairs(a: Array, b: Array, first: Array, second: Array, ends: Array) -> Array:
    """One group of rows, from the listed pairs of each."""

    def step(index: Array, total: Array) -> Array:
        # This changes nothing, but stops XLA from adding in place. Its vector code checks that
        # arrays do not overlap, and would fall back to scalar code, at a third of the speed.
        total = jnp.where(index < 0, total[(slice(1),) * total.ndim], total)
        return _add_pairs(a, b, row(first, index), row(second, index), total)

    zero = jnp.zeros((first.shape[2], *a.shape[1:]), a.dtype)
    return lax.fori_loop(ends[0], ends[1], step, zero)


def _sum_blocks(a: Array, b: Array, first: Array, second: Array, ends: Array) -> Array:
    """One group of neighbouring rows, as dense convolutions, with the rows as vector lanes."""
    size, is_complex = first.shape[1], jnp.iscomplexobj(a)

    def planes(store: Array, codes: Array) -> list[Array]:
        x = _factor(store, codes).reshape(len(codes), -1).T
        return [x.real, x.imag] if is_complex else [x]

    def block(index: Array, total: list[Array]) -> list[Array]:
        left, right = planes(a, row(first, index)), planes(b, row(second, index))

        def step(number: Array, total: list[Array]) -> list[Array]:
            for d in (number * _UNROLLED + i for i in range(_UNROLLED)):
                x = [window(part, d, 1, axis=1) for part in left]
                y = [window(part, size - 1 - d, size, axis=1) for part in right]
                terms = [x[0] * y[0]]
                if is_complex:
                    terms = [terms[0] - x[1] * y[1], x[0] * y[1] + x[1] * y[0]]
                total = [old + new for old, new in zip(total, terms, strict=True)]
            return total

        return lax.fori_loop(0, size // _UNROLLED, step, total)

    zero = jnp.zeros((a.size // len(a), size), a.real.dtype)
    total = lax.fori_loop(ends[0], ends[1], block, [zero] * (1 + is_complex))
    return (lax.complex(*total) if is_complex else total[0]).T.reshape(size, *a.shape[1:])


def _at_once(a: Array, b: Array, position: Array, table: PairTable, parts: Parts) -> Array:
    first, second = (row(jnp.asarray(codes), position) for codes in table.padded(parts))
    return (_factor(a, first) * _factor(b, second)).sum(1)


def on_cpu(a: Array, b: Array, position: Array, *, table: PairTable, parts: Parts) -> Array:
    """The sum in loops that stop where the table does."""
    length = a.size // len(a)
    if costs.sums_at_once(table.padded_size(parts), length, accelerator=False):
        return _at_once(a, b, position, table, parts)
    blocks = table.blocks if parts[0] == 0 and costs.tries_blocks(length) else None
    short = costs.is_short_row(length)
    cost = length * (1 if jnp.iscomplexobj(a) else costs.REAL_SHARE)
    schedule = blocks or table.schedule(parts, cost, costs.step_overhead(short))
    first, second, bounds, place = map(jnp.asarray, schedule)

    def by_groups(a: Array, b: Array, first: Array, second: Array, bounds: Array) -> Array:
        return lax.map(partial(_sum_blocks if blocks else _sum_pairs, a, b, first, second), bounds)

    loops = as_one_kernel(by_groups) if short else by_groups
    groups = loops(a, b, first, second, row(bounds, position))
    if groups.shape[1] == 1:  # the rows are in their own order
        return groups[:, 0]
    return take(groups.reshape(-1, *a.shape[1:]), row(place, position))


def on_accelerator(a: Array, b: Array, position: Array, *, table: PairTable, parts: Parts) -> Array:
    """The sum in large steps, as many for each order."""
    length = a.size // len(a)
    if costs.sums_at_once(table.padded_size(parts), length, accelerator=True):
        return _at_once(a, b, position, table, parts)
    schedule = table.schedule(parts, length, costs.ACCELERATOR_OVERHEAD)
    (start, stop), (_, _, size) = np.moveaxis(schedule.bounds, -1, 0), schedule.first.shape
    groups = start.shape[1]
    owner = np.repeat(np.arange(start.size) % groups, (stop - start).ravel())
    first, second, group = (
        jnp.asarray(np.concatenate([x, np.zeros((1, *x.shape[1:]), x.dtype)]))
        for x in (schedule.first[: len(owner)], schedule.second[: len(owner)], owner)
    )
    begin, end = (row(jnp.asarray(x), position) for x in (start[:, 0], stop[:, -1]))

    def step(number: Array, totals: Array) -> Array:
        index = jnp.where(begin + number < end, begin + number, len(group) - 1)  # else of zeros
        at = row(group, index)
        total = _add_pairs(a, b, row(first, index), row(second, index), row(totals, at))
        return lax.dynamic_update_index_in_dim(totals, total, at, 0)

    zero = jnp.zeros((groups, size, *a.shape[1:]), a.dtype)
    totals = lax.fori_loop(0, int((stop[:, -1] - start[:, 0]).max()), step, zero)
    return take(totals.reshape(-1, *a.shape[1:]), row(jnp.asarray(schedule.place), position))


def _shape(a: Any, b: Any, position: Any, *, table: PairTable, parts: Parts) -> Any:
    return jax.core.ShapedArray((table.rows[parts[0]], *a.shape[1:]), a.dtype)


def _transpose(
    cotangent: Any, a: Any, b: Any, position: Array, *, table: PairTable, parts: Parts
) -> tuple[Any, Any, None]:
    made, first, second = parts
    back = partial(_pair_sum.bind, ad.instantiate_zeros(cotangent), table=table)
    if ad.is_undefined_primal(a):
        return back(b, position, parts=(first, made, second)), None, None
    return None, back(a, position, parts=(second, made, first)), None


def _batch(args: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    """The batch joins the elementwise axis, so a batch runs on vector instructions."""
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)

    def widen(x: Array, axis: int | None) -> Array:
        return jnp.stack([x], 1).repeat(size, 1) if axis is None else jnp.moveaxis(x, axis, 1)

    return _pair_sum.bind(widen(args[0], axes[0]), widen(args[1], axes[1]), args[2], **params), 1


_pair_sum.def_impl(on_accelerator)
_pair_sum.def_abstract_eval(_shape)
mlir.register_lowering(_pair_sum, mlir.lower_fun(on_accelerator, multiple_results=False))
mlir.register_lowering(_pair_sum, mlir.lower_fun(on_cpu, multiple_results=False), platform="cpu")
ad.defjvp(
    _pair_sum,
    lambda da, a, b, position, **params: _pair_sum.bind(da, b, position, **params),
    lambda db, a, b, position, **params: _pair_sum.bind(a, db, position, **params),
    None,
)
ad.primitive_transposes[_pair_sum] = _transpose
batching.primitive_batchers[_pair_sum] = _batch
