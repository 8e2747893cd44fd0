"""Solving (s I - A) x = b on many lines, with the error of each reading C x.

An approximate inverse is refined against A itself. What remains uncertain (the forcing, A, the
residual and its rounding) is then sent through the inverse as a few probes. Where the inverse comes
from the modes, the probes are checked against A too, and a line that fails is solved by pivoting.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.rounding import float_info, power, scale, zeros_unless
from qltf_jax.linear.base import real_times
from qltf_jax.linear.inverses import FEW_STATES, Inverse, Modes, by_modes, by_pivoting, tiny_pivot
from qltf_jax.planning.lattice import TOLERANCE

SUM = 0.5  # the variance of a sum, relative to its terms' squares, in units of eps^2
_MOST_STEPS = 8
_SETTLED = 0.64  # a correction of this power of eps leaves an error of about its square
_UNSOLVED = 1e-3  # a relative residual this large means that there is no solution
_BEYOND_ROUNDING = 1e6  # times the variance that rounding gives a residual


class Matrices(NamedTuple):
    """Each variance holds an entry's own error and its share of the rounding of a product."""

    matrix: Array  # A
    variance: Array
    readings: Array  # C
    reading_variance: Array
    reach: Array  # 1 where the forcing of a column can move the state of a row
    watched: Array  # the states that must be right however small they are
    modes: Modes | None
    ties: Array | None = None  # (n, signals): how the errors of `Lines.tied` force the states

    def transposed(self) -> "Matrices":
        matrix, variance, reach = (x.swapaxes(0, 1) for x in (*self[:2], self.reach))
        modes = self.modes and self.modes.transposed()
        return self._replace(matrix=matrix, variance=variance, reach=reach, modes=modes)


class Lines(NamedTuple):
    """Every array ends in (lines, batch)."""

    s: Array
    s_variance: Array
    b: Array  # (n, 1, lines, batch)
    variance: Array  # of the errors that the rows of b have by themselves
    tied: Array | None  # (signals, 1, lines, batch): the variances of errors that they share


class Solution(NamedTuple):
    x: Array  # (n, 1, lines, batch)
    variance: Array  # of the readings
    on_pole: Array  # (1, lines, batch)


def solve_lines(m: Matrices, lines: Lines) -> Solution:
    """The solution, without derivatives. Many orders and all padding are unforced, and skipped."""

    def solve() -> Solution:
        return _by_pivoting(m, lines) if m.modes is None else _by_modes(m, m.modes, lines)

    return zeros_unless((lines.b != 0).any() | (lines.variance != 0).any(), solve)


def _by_pivoting(m: Matrices, lines: Lines) -> Solution:
    return _attempt(m, lines, by_pivoting(m.matrix, m.reach, lines.s))[0]


def _by_modes(m: Matrices, modes: Modes, lines: Lines) -> Solution:
    def redo(state: tuple[Solution, Array]) -> tuple[Solution, Array]:
        place = jnp.unravel_index(state[1].argmin(), lines.s.shape)

        def take(axes: int, x: Array) -> Array:
            front = x.shape[:-axes]
            return lax.dynamic_slice(x, (0,) * len(front) + place[-axes:], front + (1,) * axes)

        def put(x: Array, part: Array) -> Array:
            return lax.dynamic_update_slice(x, part, (0,) * (x.ndim - 2) + place)

        own = jax.tree.map(lambda x: take(1, x), m._replace(modes=None))
        again = _by_pivoting(own, jax.tree.map(lambda x: take(2, x), lines))
        return jax.tree.map(put, state, (again, jnp.ones((1, 1, 1), bool)))

    first = _attempt(m, lines, by_modes(modes, lines.s))
    return lax.while_loop(lambda state: ~state[1].all(), redo, first)[0]


def _attempt(m: Matrices, lines: Lines, inverse: Inverse) -> tuple[Solution, Array]:
    """The solution through `inverse`, and the lines on which A itself bears that inverse out."""
    (s, s_variance, b, given, tied), eps = lines, float(float_info().eps)

    def left_over(b: Array, x: Array) -> Array:
        return b - s * x + real_times(m.matrix, x)

    x = _refine(_keeping_zeros(inverse, m.reach, b), left_over, b)
    size, residual = power(x), power(left_over(b, x)) / eps**2
    rounding = s_variance * size + real_times(m.variance, size)
    turns = _phases(len(x), 0)
    errors = scale(turns, jnp.sqrt(given + rounding + residual))
    if tied is not None and (ties := m.ties) is not None:
        errors += zeros_unless(
            ties.any(), lambda: real_times(ties, scale(_phases(len(tied), 1), jnp.sqrt(tied)))
        )
    sent = _mean_power(errors)
    inverse = _keeping_zeros(inverse, m.reach, sent)
    probes = inverse(errors)
    # A residual beyond rounding counts against its own state, whatever the inverse makes of it.
    stray = residual > _BEYOND_ROUNDING * (rounding + given)
    own = jnp.where(stray, residual / (s_variance + m.variance.sum(1)[:, None, None]), 0)
    variance = _mean_power(real_times(m.readings, probes))
    variance += real_times(m.reading_variance, size + own)

    # On a pole, rounding alone moves the states by 1 / TOLERANCE of what it would elsewhere.
    # That takes a probe of its own, unless all errors together stay far below it.
    moved, most = _total(_mean_power(probes)), _total(size) / TOLERANCE**2
    clear = most >= zeros_unless(
        (~(moved <= 1e-8 * most)).any(),
        lambda: _total(power(inverse(scale(turns[:, :1], jnp.sqrt(rounding + residual))))),
    )
    # A forcing that cancels there leaves 0 / 0, which only the stand-in for a pivot shows.
    clear &= moved * tiny_pivot() ** 1.5 <= _total(sent)
    clear &= _none(residual * eps**2 > _UNSOLVED**2 * (rounding + _total(power(b))))
    finite = jnp.isfinite(_total(given) + m.variance.sum((0, 1)))
    if tied is not None:
        finite &= jnp.isfinite(_total(tied))

    # An inverse that misses a row misses it for any probe, so one tells.
    missed = ~(power(left_over(errors[:, :1], probes[:, :1])) <= sent / 4) & (sent != 0)
    borne_out = clear & _none(missed | (stray & m.watched[:, None, None]))
    return Solution(x, variance, ~clear & finite), borne_out | ~finite


def _refine(inverse: Inverse, left_over: Any, b: Array) -> Array:
    """Iterative refinement."""
    if len(b) <= 2:  # Cramer's rule is as accurate as the problem allows
        return inverse(b)
    settled = float(float_info().eps) ** (2 * _SETTLED)

    def improve(state: Any) -> Any:
        x, count, _ = state
        step = inverse(lax.cond(count > 0, lambda: left_over(b, x), lambda: b))
        x += step
        return x, count + 1, (_total(power(step)) > settled * _total(power(x))).any()

    start = (jnp.zeros_like(b), 0, True)
    return lax.while_loop(lambda s: s[2] & (s[1] < _MOST_STEPS), improve, start)[0]


def _keeping_zeros(inverse: Inverse, reach: Array, forcing: Array) -> Inverse:
    """`inverse`, with exact zeros for the states that `forcing` cannot move: mostly none."""
    at_rest = zeros_unless(
        ~reach.all(), lambda: real_times(reach, (forcing != 0).astype(float)) == 0
    )
    return lambda b: jnp.where(at_rest, 0, inverse(b))


def _total(x: Array) -> Array:
    """The sum over the states; a few fuse with their neighbours, and many are fastest as a dot."""
    return sum(x[1:], x[0]) if len(x) <= FEW_STATES else jnp.tensordot(jnp.ones(len(x)), x, 1)


def _none(flags: Array) -> Array:
    return _total(flags.astype(float)) == 0


def _mean_power(probes: Array) -> Array:
    first, *others = (power(probes[:, i : i + 1]) for i in range(probes.shape[1]))
    return sum(others, first) / probes.shape[1]


def _phases(n: int, seed: int) -> Array:
    """Shape (n, probes, 1, 1). A full orthogonal set gives the variance, two an estimate of it."""
    turns = np.outer(range(n), range(n)) / n
    if n > FEW_STATES or seed:
        turns = np.random.default_rng(seed).random((n, 2))
    return jnp.asarray(np.exp(2j * np.pi * turns)[..., None, None])
