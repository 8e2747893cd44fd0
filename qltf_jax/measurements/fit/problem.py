"""From a system, some of its parameters and a target to a least-squares problem, and its answer."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.core import checks
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.measurements.fit.models import Model
from qltf_jax.measurements.fit.solver import ROUGH, Problem, Solution, cost, norm, solve
from qltf_jax.measurements.fit.targets import Target
from qltf_jax.systems.base import System

_COLUMNS_AT_ONCE = 8  # bounds the memory that a Jacobian takes
_MOST_THREADS = 4
_ROUGH_STEPS = 30  # at each level before the last
_ENOUGH = 1000  # samples per parameter, for a record to lead the way by itself
_RESOLUTION = 0.1  # in standard errors: how close to the minimum the last level must come


def _insert(system: System, names: tuple[str, ...], vector: Any) -> System:
    values, start = {}, 0
    for name in names:
        old = system._value(name)
        values[name] = vector[start : start + np.size(old)].reshape(np.shape(old))[()]
        start += np.size(old)
    return system._replace(_params=system._params | values)


@jax.jit(static_argnames="names")
def _predict(model: Model, system: System, names: Any, vector: Array, level: Any) -> Array:
    return model.predict(_insert(system, names, vector), level)


@jax.jit(static_argnames="names")
def _linearise(model: Model, system: System, names: Any, vector: Array, level: Any) -> Array:
    """The prediction, followed by its derivative for each entry of `vector`."""

    def predict(vector: Array) -> Array:
        return model.predict(_insert(system, names, vector), level)

    def column(index: Array) -> Any:
        return jax.jvp(predict, (vector,), ((jnp.arange(len(vector)) == index).astype(float),))

    blocks = -(-len(vector) // _COLUMNS_AT_ONCE)
    indices = jnp.arange(blocks * -(-len(vector) // blocks)).reshape(blocks, -1)
    values, columns = jax.lax.map(jax.vmap(column, out_axes=(None, 0)), indices)
    return jnp.concatenate([values[:1], columns.reshape(-1, *values.shape[1:])[: len(vector)]])


def each(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`function` of each item as NumPy values, on several cores."""

    @standard_promotion  # which holds for one thread only
    def finished(item: Any) -> Any:
        return jax.tree.map(np.asarray, function(item))

    if len(items) == 1:
        return [finished(items[0])]
    with ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1)) as pool:
        return list(pool.map(finished, items))


@dataclass(frozen=True)
class Unknowns:
    """The parameters to fit, laid out as one vector."""

    system: System
    names: tuple[str, ...]
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def labels(self) -> list[str]:
        """A name for each entry of the vector."""
        shapes = {name: np.shape(self.system._value(name)) for name in self.names}
        return [
            name + (str(list(index)) if shape else "")
            for name, shape in shapes.items()
            for index in np.ndindex(shape)
        ]

    def system_at(self, vector: np.ndarray) -> System:
        return _insert(self.system, self.names, vector)

    def by_name(self, vector: np.ndarray) -> dict[str, Any]:
        values = self.system_at(vector).params
        return {name: values[name] for name in self.names}


def _limits(name: str, value: np.ndarray, pair: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        low, high = (
            np.broadcast_to(np.asarray(default if x is None else x, float), value.shape)
            for x, default in zip(pair, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"the bounds of {name} must be a pair (low, high), with None for no bound; got {pair!r}"
        ) from None
    if not (low < high).all():
        raise ValueError(f"the bounds of {name} need low < high, got {pair!r}")
    if ((value < low) | (value > high)).any():
        raise ValueError(f"{name} starts at {value}, outside its bounds {pair!r}")
    return low.ravel(), high.ravel()


def choose_unknowns(system: System, wrt: Any, bounds: Mapping[str, Any] | None) -> Unknowns:
    names = (wrt,) if isinstance(wrt, str) else tuple(system.params if wrt is None else wrt)
    values = {name: np.asarray(system._value(name)) for name in names}
    if not values:
        raise ValueError("there are no parameters to fit: name some in the system's params and wrt")
    if not isinstance(bounds, Mapping | None):
        raise ValueError(f"bounds must be a dict from names to pairs (low, high), got {bounds!r}")
    bounds = bounds or {}
    for name in bounds:
        checks.one_of("fitted parameter", name, values)
    limits = [_limits(name, x, bounds.get(name, (None, None))) for name, x in values.items()]
    lower, upper = map(np.concatenate, zip(*limits, strict=True))
    start = np.concatenate([value.ravel() for value in values.values()])
    return Unknowns(system, tuple(values), start, lower, upper)


@dataclass(frozen=True)
class Task:
    unknowns: Unknowns
    target: Target
    offset: bool  # whether each output has an unknown constant

    def _run(self, function: Any, vector: np.ndarray, level: int) -> np.ndarray:
        system, names = self.unknowns.system, self.unknowns.names
        trial = self.unknowns.system_at(vector)

        def one(model: Model) -> Array:
            return function(model.prepared(trial), system, names, vector, level)

        return np.stack(each(one, self.target.models), -3)

    def predict(self, vector: np.ndarray, level: int) -> np.ndarray:
        """Shape (experiments, outputs, samples)."""
        return self._run(_predict, vector, level)

    def weigh(self, values: Any, level: int) -> np.ndarray:
        """Differences in the prediction as the cost sees them. The best offset is their mean."""
        with np.errstate(over="ignore", invalid="ignore"):
            values = (values * self.target.weight)[..., self.target.window(level)]
            return values - values.mean((-3, -1), keepdims=True) if self.offset else values

    def problem(self, level: int) -> Problem:
        data = self.target.data

        def linearised(vector: np.ndarray) -> np.ndarray:
            both = self._run(_linearise, vector, level)
            both[0] -= data
            return self.weigh(both, level)

        return Problem(
            lambda vector: self.weigh(self.predict(vector, level) - data, level),
            linearised,
            self.unknowns.lower,
            self.unknowns.upper,
            norm((data * self.target.weight)[..., self.target.window(level)]),
            self.target.precision,
        )

    def _leader(self) -> "Task":
        """One record of middling size in place of all, if it is long enough."""
        target = self.target
        if len(target.data) == 1 or target.data[0].size < _ENOUGH * len(self.unknowns.start):
            return self
        i = np.argsort((target.data * target.weight).var(-1).sum(-1))[len(target.data) // 2]
        return replace(
            self, target=replace(target, models=[target.models[i]], data=target.data[[i]])
        )

    def approach(self) -> list[np.ndarray]:
        """Starts for the last level, the best first: continuation's results, and the user's."""
        leader, starts, reached = self._leader(), [self.unknowns.start], np.inf
        for level in self.target.levels[:-1]:
            if leader.weigh(leader.target.data, level).size <= len(starts[0]):
                continue
            if found := solve(leader.problem(level), starts[-1], ROUGH, _ROUGH_STEPS):
                reached = cost(found.residual)
                starts += [found.values] if found.steps else []
        last = leader.problem(self.target.levels[-1])
        ends = [starts[0], *starts[1:][-1:]]
        costs = [cost(last.residual(vector)) for vector in ends]
        ends = [ends[i] for i in np.argsort(costs)]
        # If the last level has only made things better, little is left for one record to find.
        if leader is not self and min(costs) > reached:
            found = solve(last, ends[0], ROUGH, _ROUGH_STEPS)
            ends = [found.values, *ends] if found else ends
        return ends + starts[1:-1]

    def finish(self, start: np.ndarray, most_steps: int) -> Solution | None:
        tolerance = min(1e-3, _RESOLUTION / np.sqrt(self.target.data.size))
        return solve(self.problem(self.target.levels[-1]), start, tolerance, most_steps)
