"""Products of signals that are held as lines, one level of tiles at a time.

Signals have shape (signals, lines, batch). A store keeps the tiles of all earlier orders, with
one row per tile, and beside them what is needed to estimate the error of their products.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.arrays import conjugate_where, overwrite, take
from qltf_jax.core.compiling import computed_once
from qltf_jax.core.rounding import Rounded, float_info, power, scale, stack
from qltf_jax.expansion.form import Factors
from qltf_jax.planning.pairs import PairTable
from qltf_jax.planning.plan import Indices
from qltf_jax.planning.tiles import lines_per_tile
from qltf_jax.volterra.engine.bilinear import pair_sum


class Store(NamedTuple):
    """One row per tile."""

    left: Array  # (rows, products, batch, width)
    right: Array
    left_error: Array  # (rows, moments, products, batch)
    right_error: Array


def _moment_count(width: int) -> int:
    return 2 if width == 1 else 6


def empty_store(table: PairTable, products: int, batch: int, width: int) -> Store:
    return Store(
        *(jnp.zeros((rows, products, batch, width), complex) for rows in table.rows[1:]),
        *(jnp.zeros((rows, _moment_count(width), products, batch)) for rows in table.rows[1:]),
    )


def _eighth_root(x: Array) -> Array:
    return jnp.sqrt(jnp.sqrt(jnp.sqrt(x)))


def _local_power(value: Array) -> Array:
    """The mean power of five neighbouring lines: a size that chance cancellation spares."""
    padded = jnp.pad(power(value), ((0, 0), (2, 2), (0, 0)))
    first, *others = (padded[:, shift : shift + value.shape[1]] for shift in range(5))
    return sum(others, first) / 5


def _moments(signal: Rounded, split: Array) -> tuple[Array, Array]:
    """What a left and a right factor store of each tile's energy and error.

    Their products are the terms that `_variance` adds up. Shape (tiles, moments, signals, batch).
    """
    line = split >> 1
    if split.shape[1] == 1:
        energy, noise = (take(x, line[:, 0], 1) for x in (power(signal.value), signal.noise))
        left, right = [noise, energy], [energy, noise]
    else:
        half = lines_per_tile(split.shape[1]) // 2
        line = jnp.concatenate([line[:, : half + 1], line[:, -half:]], axis=1)
        relative = signal.variance / jnp.maximum(_local_power(signal.value), float_info().tiny)
        energy, noise = (take(x, line, 1).sum(2) for x in (power(signal.value), signal.variance))
        weight = _eighth_root(energy)
        worst = weight * jnp.minimum(take(relative, line, 1).max(2), float_info().eps ** -2.5)
        left, right = (
            [noise, energy, energy, weight, worst, weight],
            [energy, noise, energy, weight, weight, worst],
        )
    return jnp.moveaxis(stack(left), 2, 0), jnp.moveaxis(stack(right), 2, 0)


def to_rows(signal: Rounded, index: Indices, factors: Factors, order: Array) -> Store:
    """The factors of one order, as rows of the store."""
    tiles = conjugate_where((index.split & 1)[..., None], take(signal.value, index.split >> 1, 1))
    tiles = tiles.transpose(1, 0, 3, 2)
    if tiles.shape[-1] > 1:
        tiles = jnp.fft.fft(tiles)
    left_error, right_error = _moments(signal, index.split)
    left, right = np.array(factors.left, np.int32), np.array(factors.right, np.int32)
    weight = factors.weight(order)[:, None]
    return Store(
        scale(take(tiles, left, 1), weight[..., None]),
        take(tiles, right, 1),
        take(left_error, left, 2) * weight**2,
        take(right_error, right, 2),
    )


def remember(store: Store, rows: Store, index: Indices) -> Store:
    """The store with one order's `rows` in their place."""
    return Store(*(overwrite(*pair, index.offset) for pair in zip(store, rows, strict=True)))


def rescaled(store: Store, gain: Array) -> Store:
    """The store of signals that are `gain` times as large, which has shape (rows, batch)."""
    gain, is_energy = gain[:, None, None], np.arange(store.left_error.shape[1])[:, None, None] < 3
    root = gain if is_energy.all() else jnp.where(is_energy, gain, _eighth_root(gain))
    values = (scale(x, gain[: len(x), 0, ..., None]) for x in store[:2])
    return Store(*values, *(x * root[: len(x)] * root[: len(x)] for x in store[2:]))


def energy_range(rows: list[Store]) -> tuple[Array, Array]:
    """The powers of the smallest tile that is not empty and of the largest, each (batch,)."""
    energy = jnp.concatenate([x for s in rows for x in (s.left_error[:, 1], s.right_error[:, 0])])
    return jnp.where(energy > 0, energy, jnp.inf).min((0, 1)), energy.max((0, 1))


def _variance(error: Array, index: Indices, value: Array, width: int) -> Array:
    """The variance of lines that came from tiles, given the summed `_moments`.

    An FFT's own error is spread over its tile, but with spurs where one line dominates; hence
    the square root of the width. The error inherited from the factors has two upper estimates:
    their variance spread evenly over the tile, and their worst relative error. The first is far
    too high on a slope, and the second beside one bad line, so the lesser is taken. The
    second is a mean over the pairs of tiles. It hardly favours the strong ones, since these may
    fill other lines of the tile than the weak ones do.
    """
    spread, energy = error[:, 0] + error[:, 1], error[:, 2]
    weight, worst = error[:, 3], error[:, 4] + error[:, 5]
    per_tile = [
        4 * energy / np.sqrt(width),
        spread / lines_per_tile(width),
        worst / jnp.maximum(weight, float_info().tiny),
    ]
    per_tile = computed_once([x.swapaxes(0, 1) for x in per_tile])
    own, spill = (
        [take(x, lax.div(place, jnp.int32(width)), 1) for x in per_tile]
        for place in (index.own, index.spill)
    )
    inherited = jnp.minimum(own[1] + spill[1], jnp.maximum(own[2], spill[2]) * _local_power(value))
    return own[0] + spill[0] + inherited


def multiply(store: Store, table: PairTable, position: Array, index: Indices) -> Rounded:
    """One order of every product, on the lines that this level computes."""
    tiles = pair_sum(table, position, store.left, store.right)
    rows, _, batch, width = tiles.shape
    error = pair_sum(table, position, store.left_error, store.right_error)
    if width == 1:
        value, variance = tiles[..., 0], error[:, 0] + error[:, 1]
        return Rounded(*(take(x.swapaxes(0, 1), index.own, 1) for x in (value, variance)))
    lines = jnp.fft.ifft(tiles).transpose(1, 0, 3, 2).reshape(-1, rows * width, batch)
    value = take(lines, index.own, 1) + take(lines, index.spill, 1)
    return Rounded(value, _variance(error, index, value, width))
