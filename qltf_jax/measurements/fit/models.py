"""What a system predicts for one experiment: pure functions of the system, to be differentiated.

A `level` says how much of the problem to take on, for continuation from a rough start. It is
traced, so that no level compiles again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.core.tree import Node
from qltf_jax.inputs.base import Periodic
from qltf_jax.inputs.sampled import Sampled
from qltf_jax.linear.base import LinearPart
from qltf_jax.simulation.excitation import Excitation, periodic_samples
from qltf_jax.simulation.integrate import Method, integrate, iterate, past_at_rest
from qltf_jax.simulation.simulate import equilibrium
from qltf_jax.systems.base import System
from qltf_jax.volterra.qltf import qltf
from qltf_jax.volterra.totals.recursion import sum_orders

_SHIFT = (3 - 5**0.5) / 2  # of the grid's step: every low alias turns by a large angle


class Model(Node):
    def predict(self, system: System, level: Any) -> Array:
        """Shape (outputs, samples); NaN where the system has no answer."""
        raise NotImplementedError

    def prepared(self, system: System) -> "Model":
        """The model to differentiate at these known values, after any search on the host."""
        return self


class Audit(NamedTuple):
    """What says whether a summed series can be trusted."""

    shifted: Array  # (outputs, samples): the sum on a shifted grid; only aliases differ
    omitted: Array  # the same shape: the next two orders
    energy: Array  # (orders, outputs)
    nearest_kink: Array  # -1 on the kink
    linear: LinearPart


class OrderSum(Model):
    """The periodic output, (21), summed up to the order `level`."""

    _children = ("u", "dt")
    u: Any  # (..., samples // 2 + 1): Fourier coefficients, a row for each of several inputs
    dt: Any
    samples: int
    oversampling: int
    order: int

    def _sum(self, model: Any, level: Any, weights: np.ndarray, shift: float) -> Any:
        points = self.oversampling * self.samples
        bins = np.arange(points // 2 + 1)
        u = jnp.pad(self.u, [(0, 0)] * (self.u.ndim - 1) + [(0, len(bins) - self.u.shape[-1])])
        u *= np.where((2 * bins == self.samples) & (self.oversampling > 1), 0.5, 1)
        turn = np.exp(2j * np.pi * shift * bins / points) if shift else 1
        omega = 2 * np.pi / (self.samples * self.dt) * bins
        sums = sum_orders(model, omega, u * turn, points, level, jnp.asarray(weights))
        y = jnp.fft.irfft(sums.lines / turn, points, norm="forward")
        return jnp.where(sums.on_pole, jnp.nan, y), sums.energy

    def predict(self, system: System, level: Any) -> Array:
        model, point = system._expand()
        y = self._sum(model, level, np.ones((self.order, 1)), 0)[0][0, :, :: self.oversampling]
        return jnp.where(sum(point.faults.values()) > 0, jnp.nan, y + point.output.reshape(-1, 1))

    @jax.jit
    def audit(self, system: System) -> Audit:
        model, point = system._expand()
        count, kept = len(model.to_outputs), np.arange(self.order + 2) < self.order
        rows = jnp.concatenate([model.to_outputs, model.to_kinks])
        model = model._replace(to_outputs=rows, output_picks=None)
        weights = np.stack([kept, ~kept], 1).astype(float)
        y, energy = self._sum(model, len(kept), weights, _SHIFT * (system.dt is None))
        shifted, omitted = y[:, :count, :: self.oversampling]
        shifted += point.output.reshape(-1, 1)
        kink = y[0, count:].min(initial=0)
        return Audit(shifted, omitted, energy[:, :count], kink, model.linear)


class Summed(Model):
    """The same through `qltf`, for a system that has only its GFRFs."""

    _children = ("input",)
    input: Sampled
    order: int

    def predict(self, system: System, level: Any) -> Array:
        response, count = qltf(system, self.input, self.order), self.input._samples
        bins = np.rint(response._omega * (count * self.input.dt / (2 * np.pi))).astype(int)
        kept = np.repeat(response.orders, response._counts) <= level
        return periodic_samples(bins, response._amplitudes(response._Y) * kept, count)[None]


class Iterated(Model):
    """A discrete system's samples. `u` starts with the samples before the record."""

    _children = ("u", "x0")
    u: Any
    x0: Any

    def predict(self, system: System, level: Any) -> Array:
        return jnp.atleast_2d(iterate(system, self.u, _start(system, self.x0)).y)


class Integrated(Model):
    """A continuous system's samples, of which the first `level` are right."""

    _children = ("drive", "t", "x0", "method")
    drive: Excitation
    t: Any
    x0: Any
    method: Method
    memory: int  # the steps that delays may reach back over; 0 without delays

    def predict(self, system: System, level: Any) -> Array:
        t, x0 = jnp.minimum(self.t, self.t[level - 1]), _start(system, self.x0)
        past = past_at_rest(system, x0, t[0], self.memory) if self.memory else None
        return jnp.atleast_2d(integrate(system, self.drive, x0, t[0], t, self.method, past).y)


def _start(system: System, x0: Any) -> Array:
    if x0 is not None:
        return x0
    state, missing = equilibrium(system)
    return jnp.where(missing, jnp.nan, state)


class Quotients(Model):
    """G on chosen lines of all orders: the real parts, then the imaginary ones."""

    _children = ("input", "lines")
    input: Periodic
    lines: Any  # positions among the lines of all orders
    order: int

    def predict(self, system: System, level: Any) -> Array:
        response = qltf(system, self.input, self.order)
        # Y is kept where G is marked invalid, as it may be on the way to the answer.
        G = jnp.atleast_2d(response._Y[..., self.lines] / response._U[self.lines])
        return jnp.concatenate([G.real, G.imag], -1)
