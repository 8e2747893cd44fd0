"""The order recursion with products taken point by point on an FFT grid.

Its error is relative to the largest line, so it serves sums of orders and never G_n. Products
alias on the grid: rightly for a discrete system, while for a continuous one the caller must make
the grid fine enough.

Signals are lists of blocks of rows. A model with few products gets a block for each row, which
XLA works through several times faster than the rows of one array.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.rounding import Rounded, float_info, mix, power, scale, zeros_unless
from qltf_jax.expansion.form import Expansion, Factors
from qltf_jax.linear.base import Combination
from qltf_jax.linear.network import Network
from qltf_jax.planning import limits
from qltf_jax.volterra.engine.evaluate import with_batch
from qltf_jax.volterra.engine.step import advance

_ROUND_OFF = 64  # in eps, of the largest line: what an FFT leaves on empty bins

Blocks = list[Array]


class Sums(NamedTuple):
    lines: Array  # (sums, outputs, lines)
    energy: Array  # (orders, outputs): of each order by itself
    on_pole: Array


def _products(stores: Blocks, groups: list[Factors], order: Array, highest: Any) -> Blocks:
    """One order of every product, in a loop long enough for the order `highest`.

    Stores are (orders, factors, points), and their row 0 is zero.
    """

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
        for offset in range(1, limits.UNROLLED_PAIRS + 1):
            i = block * limits.UNROLLED_PAIRS + offset
            i, j = (jnp.where(2 * i <= order, n, 0) for n in (i, order - i))
            share = jnp.where(i == j, 0.5, 1.0)
            totals = [t + share * pair(f, i, j) for t, f in zip(totals, groups, strict=True)]
        return totals

    start = [jnp.zeros((len(f.left), stores[0].shape[-1])) for f in groups]
    totals = lax.fori_loop(
        0, (highest // 2 + limits.UNROLLED_PAIRS - 1) // limits.UNROLLED_PAIRS, add, start
    )
    return [t * (1 / f.weight(order))[:, None] for t, f in zip(totals, groups, strict=True)]


def without_round_off(lines: Array) -> Array:
    """Zero for what an FFT leaves on empty bins, which a pole there would blow up."""
    size = lax.stop_gradient(jnp.abs(lines.real) + jnp.abs(lines.imag))
    faint = size <= _ROUND_OFF * float_info().eps * size.max(-1, keepdims=True)
    return lines - lax.stop_gradient(jnp.where(faint, lines, 0))


def through_states(model: Expansion, omega: Array, forcing: Array) -> tuple[Array, Array, Array]:
    """What a (rows, ..., lines) `forcing` adds to outputs and factors, and the poles it hits."""
    forced = Rounded(forcing[..., None], 1.0 * (forcing != 0)[..., None])
    omega = jnp.broadcast_to(omega, forcing.shape[1:])[..., None]
    states, on_pole = model.linear.solve(omega, forced)
    count = model.to_outputs.shape[1] - model.forcing.shape[1]
    outputs, factors = (mix(x[:, :count], states) for x in (model.to_outputs, model.to_factors))
    return outputs.value[..., 0], factors.value[..., 0], on_pole[..., 0]


def _times(matrix: Array, blocks: Blocks) -> Array:
    """A (rows, columns) matrix times the stacked (columns, ..., points) blocks."""
    return mix(matrix[..., None], [Rounded(x[..., None], x[..., None]) for x in blocks]).value[
        ..., 0
    ]


def _linear_step(model: Expansion, omega: Array) -> Callable[[Blocks], tuple[Array, Array]]:
    """From one order's products in time to the lines that the states give outputs and factors.

    The products are transformed, or the rows that they force if those are fewer.
    """
    forcing = model.forcing[:, -len(model.factors.left) :, 0]
    by_rows = len(forcing) < forcing.shape[1]
    channels = jnp.eye(len(forcing)) if by_rows else forcing

    def transform(products: Blocks) -> Blocks:
        return [jnp.fft.rfft(x) for x in ([_times(forcing, products)] if by_rows else products)]

    def by_solving(products: Blocks) -> tuple[Array, Array]:
        lines = transform(products)
        forced = without_round_off(lines[0] if by_rows else _times(forcing, lines))
        return through_states(model, omega, forced)[:2]

    if channels.shape[1] > limits.FEW_CHANNELS:
        return by_solving
    # The step is linear and the same for every order, so take it once for each channel.
    *gains, on_pole = through_states(
        model, omega, channels[..., None] * jnp.ones(len(omega), complex)
    )
    gains = [jnp.where(on_pole, 0, gain) for gain in gains]

    def by_gains(products: Blocks) -> tuple[Array, Array]:
        lines = [row for block in transform(products) for row in block]
        outputs, factors = (sum(gain[:, i] * x for i, x in enumerate(lines)) for gain in gains)
        return jnp.asarray(outputs), jnp.asarray(factors)

    return by_gains


def _mark_gaps(model: Expansion, omega: Array, products: Blocks, lines: Array) -> Array:
    """The `lines` that `products` in time force, as `Network.mark_gaps` leaves them."""
    if not isinstance(model.linear, Network):
        return lines
    q = without_round_off(jnp.fft.rfft(lax.stop_gradient(jnp.concatenate(products))))[..., None]
    forcing = Combination(model.forcing[:, -len(q) :], None, [Rounded(q, power(q))])
    floor = _ROUND_OFF * float(float_info().eps)
    return model.linear.mark_gaps(lines[..., None], omega[:, None], forcing, floor)[..., 0]


def sum_orders(
    model: Expansion,
    omega: Array,
    u: Array,
    points: int,
    order: Any,
    weights: Array,
    derivatives: Literal["none", "forward", "reverse"] = "forward",
) -> Sums:
    """Weighted sums of the orders up to `order`, which may be traced unless in reverse mode.

    Parameters
    ----------
    model
        Without a batch axis.
    omega, u : (points // 2 + 1,)
        The grid's frequencies, and the input's Fourier coefficients; a row of them for each of
        several inputs.
    weights : (most orders, sums)
    derivatives
        The kind that must work. Each is slower than the one before.
    """
    model, table = with_batch(model), model.factors
    outputs, factors, on_pole = advance(model, 1, omega[:, None], u[..., None], None)
    y, count = outputs.value[..., 0], len(table.left)
    lines = scale(y, weights[0][:, None, None])
    energy = jnp.zeros((len(weights), len(y))).at[0].set(power(y).sum(-1))
    if not count:
        return Sums(lines, energy, on_pole.any())
    groups, rows, linear_step = [table], [slice(None)], _linear_step(model, omega)
    if count <= limits.FEW_PRODUCTS:
        each = zip(table.left, table.right, table.weighted, strict=True)
        groups = [Factors((a,), (b,), (w,)) for a, b, w in each]
        rows = [slice(i, i + 1) for i in range(len(model.to_factors))]
    direct_y, direct = (x[:, -count:, 0] for x in (model.to_outputs, model.to_factors))
    reads_states = (model.to_factors[:, : -model.forcing.shape[1], 0] != 0).any(1)

    def remember(stores: Blocks, waves: Blocks, n: Any) -> Blocks:
        return [
            lax.dynamic_update_index_in_dim(store, wave, n, 0, allow_negative_indices=False)
            for store, wave in zip(stores, waves, strict=True)
        ]

    def in_time(factors: Array, row: slice) -> Array:
        wave = partial(jnp.fft.irfft, factors[row], points)
        # A factor such as y^2 is made of products alone, and needs no transform.
        return zeros_unless(reads_states[row].any(), wave) if derivatives == "none" else wave()

    def step(n: Array, state: Any) -> Any:
        stores, sums, energy = state
        products = _products(stores, groups, n, order if derivatives == "reverse" else n)
        y, factors = linear_step(products)
        if derivatives == "reverse":
            factors = _mark_gaps(model, omega, products, factors)
        waves = [in_time(factors, row) + _times(direct[row], products) for row in rows]
        sums = [
            x + weights[n - 1][:, None] * q[:, None] for x, q in zip(sums, products, strict=True)
        ]
        size = power(y / points).sum(-1) + power(_times(direct_y, products)).mean(-1) / 2
        return remember(stores, waves, n), sums, energy.at[n - 1].set(size)

    first = [jnp.fft.irfft(factors.value[row, :, 0], points, norm="forward") for row in rows]
    stores = remember([jnp.zeros((len(weights) + 1, *x.shape)) for x in first], first, 1)
    sums = [jnp.zeros((len(f.left), weights.shape[1], points)) for f in groups]
    _, sums, energy = lax.fori_loop(2, order + 1, step, (stores, sums, energy))
    # The outputs are linear in the products too, so their sums need one step in all.
    forcing, direct_y = (
        jnp.fft.rfft(_times(x, sums), norm="forward")
        for x in (model.forcing[:, -count:, 0], direct_y)
    )
    y, _, forced = through_states(model, omega, without_round_off(forcing))
    if derivatives == "reverse":
        y = _mark_gaps(model, omega, sums, y)
    return Sums(lines + (y + direct_y).swapaxes(0, 1), energy, on_pole.any() | forced.any())
