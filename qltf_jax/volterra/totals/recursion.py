"""The order recursion with products taken point by point on an FFT grid.

Its error is relative to the largest line, so it serves sums of orders and never G_n. Products
alias on the grid: rightly for a discrete system, while for a continuous one the caller must make
the grid fine enough.

Signals are lists of blocks of rows. A model with few products gets a block for each row, which
XLA works through several times faster than the rows of one array.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.rounding import Rounded, power, scale
from qltf_jax.expansion.form import Expansion, Factors
from qltf_jax.volterra.engine.evaluate import with_batch
from qltf_jax.volterra.engine.step import advance

_FEW_PRODUCTS = 4
_UNROLLED = 2  # pairs of orders that one pass over the grid takes, each both ways round

Blocks = list[Array]


class Sums(NamedTuple):
    lines: Array  # (sums, outputs, lines)
    energy: Array  # (orders, outputs): of each order by itself
    on_pole: Array


def _products(stores: Blocks, groups: list[Factors], order: Array) -> Blocks:
    """One order of every product. Stores are (orders, factors, points), and their row 0 is zero."""

    def factor(rows: tuple[int, ...], n: Array) -> Array:
        store = stores[rows[0] if len(rows) == 1 else 0]
        stored = lax.dynamic_index_in_dim(store, n, keepdims=False, allow_negative_indices=False)
        return stored if len(rows) == 1 else stored[np.array(rows)]

    def pair(f: Factors, i: Array, j: Array) -> Array:
        first, second = f.weight(i)[:, None], f.weight(j)[:, None]
        if f.left == f.right:
            return factor(f.left, i) * factor(f.left, j) * (first + second)
        forth, back = (factor(f.left, a) * factor(f.right, b) for a, b in ((i, j), (j, i)))
        return forth * first + back * second

    def add(block: Array, totals: Blocks) -> Blocks:
        for offset in range(1, _UNROLLED + 1):
            i = block * _UNROLLED + offset
            i, j = (jnp.where(2 * i <= order, n, 0) for n in (i, order - i))
            share = jnp.where(i == j, 0.5, 1.0)
            totals = [t + share * pair(f, i, j) for t, f in zip(totals, groups, strict=True)]
        return totals

    start = [jnp.zeros((len(f.left), stores[0].shape[-1])) for f in groups]
    totals = lax.fori_loop(0, (order // 2 + _UNROLLED - 1) // _UNROLLED, add, start)
    return [t * (1 / f.weight(order))[:, None] for t, f in zip(totals, groups, strict=True)]


def _driven(model: Expansion, omega: Array, products: Array) -> tuple[Array, Array, Array]:
    """`advance` for products of shape (products, ..., lines) that have their weights already."""
    signal = Rounded(products[..., None], jnp.zeros((*products.shape, 1)))
    omega = jnp.broadcast_to(omega, products.shape[1:])[..., None]
    outputs, factors, on_pole = advance(model, 1, omega, None, signal)
    return outputs.value[..., 0], factors.value[..., 0], on_pole


def _linear_step(model: Expansion, omega: Array) -> Callable[[Blocks], tuple[Array, Blocks]]:
    """From the lines of one order's products to those of its outputs and its factors."""
    count = len(model.factors.left)
    if count > _FEW_PRODUCTS:

        def directly(products: Blocks) -> tuple[Array, Blocks]:
            outputs, factors, _ = _driven(model, omega, products[0])
            return outputs, [factors]

        return directly
    # The step is linear and the same for every order, so take it once for each product.
    units = jnp.broadcast_to(jnp.eye(count, dtype=complex)[..., None], (count, count, len(omega)))
    outputs, factors, _ = _driven(model, omega, units)
    gains = [list(block.swapaxes(0, 1)) for block in (outputs, *factors[:, None])]

    def by_gains(products: Blocks) -> tuple[Array, Blocks]:
        outputs, *factors = (sum(map(jnp.multiply, row, products)) for row in gains)
        return outputs, factors  # type: ignore[return-value]

    return by_gains


def sum_orders(
    model: Expansion, omega: Array, u: Array, points: int, order: Any, weights: Array
) -> Sums:
    """Weighted sums of the orders up to `order`, which may be traced.

    Parameters
    ----------
    model
        Without a batch axis.
    omega, u : (points // 2 + 1,)
        The grid's frequencies, and the input's Fourier coefficients.
    weights : (most orders, sums)
    """
    model, table = with_batch(model), model.factors
    outputs, factors, on_pole = advance(model, 1, omega[:, None], u[:, None], None)
    y, first = outputs.value[..., 0], [factors.value[..., 0]]
    lines = scale(y, weights[0][:, None, None])
    energy = jnp.zeros((len(weights), len(y))).at[0].set(power(y).sum(-1))
    if not table.left:
        return Sums(lines, energy, on_pole.any())
    groups, linear_step = [table], _linear_step(model, omega)
    if len(table.left) <= _FEW_PRODUCTS:
        each = zip(table.left, table.right, table.weighted, strict=True)
        groups, first = [Factors((a,), (b,), (w,)) for a, b, w in each], list(first[0][:, None])

    def remember(stores: Blocks, factors: Blocks, n: Any) -> Blocks:
        waves = (jnp.fft.irfft(block, points) for block in factors)
        return [
            lax.dynamic_update_index_in_dim(store, wave, n, 0, allow_negative_indices=False)
            for store, wave in zip(stores, waves, strict=True)
        ]

    def step(n: Array, state: Any) -> Any:
        stores, sums, energy = state
        products = _products(stores, groups, n)
        y, factors = linear_step([jnp.fft.rfft(block) for block in products])
        weight = weights[n - 1][:, None]
        sums = [total + weight * q[:, None] for total, q in zip(sums, products, strict=True)]
        return remember(stores, factors, n), sums, energy.at[n - 1].set(power(y / points).sum(-1))

    stores = [jnp.zeros((len(weights) + 1, len(block), points)) for block in first]
    stores = remember(stores, [scale(block, points) for block in first], 1)
    sums = [jnp.zeros((len(f.left), weights.shape[1], points)) for f in groups]
    _, sums, energy = lax.fori_loop(2, order + 1, step, (stores, sums, energy))
    # The outputs are linear in the products too, so their sums need one step in all.
    y, _, forced = _driven(model, omega, jnp.fft.rfft(jnp.concatenate(sums), norm="forward"))
    return Sums(lines + y.swapaxes(0, 1), energy, on_pole.any() | forced.any())
