"""The recent past of the signals that a system reads late: a polynomial for each step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_NODES = np.polynomial.chebyshev.chebpts1(9)
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_NODES))
_LONG_AGO = 1e30


class History(NamedTuple):
    """The last steps, oldest first. Before them, the signals are NaN."""

    begins: Array  # (steps,)
    lengths: Array  # (steps,)
    coefficients: Array  # (steps, nodes, signals), of the time within the step from -1 to 1
    origin: Array  # when the input was switched on

    @staticmethod
    def constant(values: Array, start: Array, steps: int) -> "History":
        """Signals that have always had these values."""
        coefficients = jnp.zeros((steps, len(_NODES), len(values))).at[:, -1].set(values)
        ages = jnp.full(steps, _LONG_AGO, start.dtype)
        return History(-ages, ages, coefficients, start)

    def at(self, times: Array) -> Array:
        """Each signal at its own one of the (signals,) `times`."""
        step = (self.begins <= times[:, None]).sum(1) - 1
        within = 2 * (times - self.begins[step]) / self.lengths[step] - 1
        values = jnp.polyval(self.coefficients[step, :, np.arange(len(times))].T, within)
        return jnp.where(step < 0, jnp.nan, values)

    def extended(self, begin: Array, end: Array, signals: Callable[[Array], Array]) -> "History":
        """With one more step, in which the signals are this function of time."""
        length = jnp.maximum(end - begin, jnp.finfo(self.begins.dtype).tiny ** (1 / 3))
        values = jax.vmap(signals)(begin + length * (_NODES + 1) / 2)
        return self._replace(
            begins=jnp.append(self.begins[1:], begin),
            lengths=jnp.append(self.lengths[1:], length),
            coefficients=jnp.append(self.coefficients[1:], (_TO_COEFFICIENTS @ values)[None], 0),
        )

    def widened(self, steps: int) -> "History":
        """The same with room for more steps."""
        room = steps - len(self.begins)
        padded = (jnp.concatenate([x[:1].repeat(room, 0), x]) for x in self[:3])
        return History(*padded, self.origin)  # type: ignore[call-arg]

    def earlier(self, time: float) -> "History":
        """The same on a clock that is `time` behind."""
        return self._replace(begins=self.begins - time, origin=self.origin - time)

    def sampled(self, grid: "History") -> Array:
        """The signals at the nodes of the steps of `grid`; shape (steps, nodes, signals)."""
        times = grid.begins[:, None] + grid.lengths[:, None] * (_NODES + 1) / 2
        count = self.coefficients.shape[-1]
        return jax.vmap(jax.vmap(lambda time: self.at(jnp.full(count, time))))(times)

    def plus(self, samples: np.ndarray) -> "History":
        """With something added to the signals at their nodes."""
        return self._replace(coefficients=self.coefficients + _TO_COEFFICIENTS @ samples)


class Echoes(NamedTuple):
    """The times at which the input's start, once and twice delayed, makes a term jump or bend."""

    origin: Array
    delays: Array

    def margin(self, t: Array) -> Array:
        """So far from `t`, subtracting a delay cannot round a time to the other side of it."""
        sizes = jnp.abs(t) + jnp.abs(self.origin)
        return lax.stop_gradient(8 * jnp.finfo(self.delays.dtype).eps * sizes)

    def next_jump(self, t: Array) -> tuple[Array, Array]:
        delays = jnp.append(self.delays, 0)
        times = self.origin + (delays[:, None] + delays).ravel()
        ahead = (times - self.margin(times) > t) & (times > self.origin)
        # Picked by position: `min` would share a derivative among times that merely coincide.
        first = times[jnp.where(ahead, times, jnp.inf).argmin()]
        gap = jnp.where(ahead.any(), 0, jnp.inf)
        return first - self.margin(first) + gap, first + self.margin(first) + gap
