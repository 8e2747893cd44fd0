"""The recursion's one expensive step: ``product[k] = sum of left[i] * right[j]`` over a table.

It is a JAX primitive, for two reasons. Its transposes are the same sum with the table's columns
exchanged, so a gradient costs two more sums and keeps no pairs in memory. And its loops can stop
where the table does, which reverse mode cannot otherwise differentiate.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from qltf_jax.core.arrays import conjugate_where, take
from qltf_jax.planning.pairs import PairTable

Parts = tuple[int, int, int]

_SMALL = 3e5  # padded multiplications
# What starting a step of a loop costs, in complex multiplications.
_CPU_OVERHEAD = 250.0
_ACCELERATOR_OVERHEAD = 1e6

_pair_sum = Primitive("pair_sum")


def pair_sum(table: PairTable, position: Array, left: Array, right: Array) -> Array:
    """The sums of the order at `position` in `table`; arrays are (rows, ...)."""
    return _pair_sum.bind(left, right, position, table=table, parts=(0, 1, 2))


def _row(array: Any, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _factor(store: Array, codes: Array) -> Array:
    flag = (codes & 1).reshape(*codes.shape, *[1] * (store.ndim - 1))
    return conjugate_where(flag, take(store, codes >> 1))


def _evaluate(a: Array, b: Array, position: Array, *, table: PairTable, parts: Parts) -> Array:
    rows, length, shape = table.rows[parts[0]], a.size // len(a), a.shape[1:]
    if length <= 16 and len(table.terms) * rows * table.longest(parts[0]) * length <= _SMALL:
        # One step without loops: the padding costs less than compiling the loops would.
        first, second = (_row(jnp.asarray(codes), position) for codes in table.padded(parts))
        return (_factor(a, first) * _factor(b, second)).sum(1)
    overhead = _CPU_OVERHEAD if jax.default_backend() == "cpu" else _ACCELERATOR_OVERHEAD
    schedule = table.schedule(parts, length * (1 if jnp.iscomplexobj(a) else 0.4), overhead)
    group = schedule.first.shape[2]
    first, second, bounds, place = map(jnp.asarray, schedule)

    def step(index: Array, total: Array) -> Array:
        # This changes nothing, but stops XLA from adding in place. Its vector code checks that
        # arrays do not overlap, and would fall back to scalar code, at a third of the speed.
        total = jnp.where(index < 0, total[(slice(1),) * total.ndim], total)
        for i, j in zip(_row(first, index), _row(second, index), strict=True):
            total += _factor(a, i) * _factor(b, j)
        return total

    def one_group(steps: Array) -> Array:
        return lax.fori_loop(steps[0], steps[1], step, jnp.zeros((group, *shape), a.dtype))

    groups = lax.map(one_group, _row(bounds, position))
    return groups[:, 0] if group == 1 else take(groups.reshape(-1, *shape), _row(place, position))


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


_pair_sum.def_impl(_evaluate)
_pair_sum.def_abstract_eval(_shape)
mlir.register_lowering(_pair_sum, mlir.lower_fun(_evaluate, multiple_results=False))
ad.defjvp(
    _pair_sum,
    lambda da, a, b, position, **params: _pair_sum.bind(da, b, position, **params),
    lambda db, a, b, position, **params: _pair_sum.bind(a, db, position, **params),
    None,
)
ad.primitive_transposes[_pair_sum] = _transpose
batching.primitive_batchers[_pair_sum] = _batch
