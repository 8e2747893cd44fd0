"""The n-fold sums (30) and (32), in chunks of bounded memory."""

import math
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.arrays import conjugate_where, take
from qltf_jax.core.rounding import ROUNDING, Rounded, power, scale, zeros_unless
from qltf_jax.planning import costs
from qltf_jax.planning.multisets import Multisets
from qltf_jax.volterra.engine.probing import Gfrf


def _diagonals(x: Array) -> Array:
    """Sum (rows, a, b, ...) over equal a + b, giving (rows, a + b - 1, ...)."""
    rows, a, b, *rest = x.shape
    if a == b == 1:
        return x[:, 0]
    if jnp.iscomplexobj(x):
        return lax.complex(_diagonals(x.real), _diagonals(x.imag))
    ones = np.arange(a + b - 1)[:, None] == np.add.outer(np.arange(a), np.arange(b)).ravel()
    return (ones.astype(float) @ x.reshape(rows, a * b, -1)).reshape(rows, -1, *rest)


def _diagonals_fused(x: Array) -> Array:
    """The same written out, so that it fuses with what makes x and reads a large cube only once."""
    _, a, b, *_ = x.shape

    def term(i: int, j: int) -> Array:
        return lax.slice(x, (0, i, j, *[0] * (x.ndim - 3)), (len(x), i + 1, j + 1, *x.shape[3:]))

    rows = [range(max(0, d - b + 1), min(a, d + 1)) for d in range(a + b - 1)]
    sums = [reduce(lax.add, (term(i, d - i) for i in row)) for d, row in enumerate(rows)]
    return lax.concatenate(sums, 2)[:, 0]


def _collapse(cube: Array, factors: list[Array]) -> Array:
    """Multiply (rows, *cube, multisets) by one factor per cube axis, and sum its diagonals."""

    def along(x: Array, axis: int, factor: Array) -> Array:
        factor = factor.reshape(len(factor), *[1] * (x.ndim - axis - 2), -1)
        return x * factor

    large = len(factors) > 2 and min(cube.shape[1:-1]) > 1
    cube = along(cube, 1, factors[0])
    for step, factor in enumerate(factors[1:]):
        diagonals = _diagonals_fused if large and step == 0 else _diagonals
        cube = diagonals(along(cube, 2, factor))
    return cube


def _sums(h: Array, amplitudes: list[Array], unit: float = 1.0) -> Array:
    """Rows of Y_n, (32), and then U_n, (30): the sums over a cube of terms with equal frequency.

    Y_n = sum of H_n(w_1, ..., w_n) A_1 ... A_n,        U_n = sum of A_1 ... A_n
    """
    ones = jnp.full((1,) * h.ndim, unit, h.dtype)
    return jnp.concatenate([_collapse(h, amplitudes), _collapse(ones, amplitudes)])


def nfold_sum(
    kernel: Gfrf, size: int, terms: Multisets, lines: int, omega: Array, u: Array
) -> tuple[Rounded, Rounded, Array]:
    """One order's Y, shape (outputs, lines), its U, shape (1, lines), and the lines on a pole.

    `omega` and `u` are the first order's lines; `size` is the kernel's workspace for one term.
    """
    (order, count), block = terms.blocks.shape, len(terms.tones)
    tone, negative = terms.tones >> 1, terms.tones & 1
    omega = take(jnp.append(omega, omega[-1]), tone) * (1 - 2 * negative)
    u = conjugate_where(negative, take(jnp.append(u, 0), tone))

    chunks = math.ceil(count / max(16, costs.SUM_WORKSPACE // (size * block**order)))
    chunk = math.ceil(count / chunks)

    def in_chunks(x: Array, fill: int = 0) -> Array:
        x = jnp.pad(
            x, [(0, 0)] * (x.ndim - 1) + [(0, chunks * chunk - count)], constant_values=fill
        )
        return jnp.moveaxis(x.reshape(*x.shape[:-1], chunks, chunk), -2, 0)

    def chunk_sums(item: Any) -> tuple[Array, Array]:
        blocks, weight, _ = item
        shapes = [[block if i == axis else 1 for i in range(order)] for axis in range(order)]
        omegas = [take(omega, b, 1).reshape(*s, -1) for b, s in zip(blocks, shapes, strict=True)]
        amplitudes = [take(u, b, 1) for b in blocks]
        amplitudes[0] = scale(amplitudes[0], weight)
        sizes = [jnp.sqrt(power(a)) for a in amplitudes]
        h, on_pole = zeros_unless(weight[0] > 0, lambda: kernel(*omegas))
        # Errors add linearly here: terms in phase can pile up before they cancel.
        deviation = jnp.where(on_pole, jnp.inf, jnp.sqrt(h.noise))
        return _sums(h.value.astype(complex), amplitudes), _sums(deviation, sizes, ROUNDING**0.5)

    def add(totals: Any, item: Any) -> Any:
        sums = chunk_sums(item)
        return tuple(t.at[:, item[2]].add(s) for t, s in zip(totals, sums, strict=True)), None

    items = in_chunks(terms.blocks), in_chunks(terms.weight), in_chunks(terms.line, lines)
    shapes = jax.eval_shape(chunk_sums, jax.tree.map(lambda x: x[0], items))
    start = tuple(jnp.zeros((len(s), lines + 1), s.dtype) for s in shapes)
    value, error = (x[:, :-1] for x in lax.scan(jax.checkpoint(add), start, items)[0])
    on_pole = ~jnp.isfinite(error[:-1]).all(0)
    return Rounded(value[:-1], error[:-1] ** 2), Rounded(value[-1:], error[-1:] ** 2), on_pole
