"""The problems along a response curve, and compiled code that walks through their solutions."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from qltf_jax.balance.continuation import Path, Walk, step_along, stuck, to_unknowns
from qltf_jax.balance.converge import pose
from qltf_jax.balance.jacobian import Jacobian
from qltf_jax.balance.plan import Plan
from qltf_jax.balance.solve import Problem, assess, is_dense
from qltf_jax.core.errors import QLTFWarning
from qltf_jax.core.tree import Node, namespace
from qltf_jax.core.types import AnyArray, Scalar
from qltf_jax.inputs.multitone import Multitone
from qltf_jax.simulation.orbit import floquet
from qltf_jax.systems.base import System
from qltf_jax.systems.equations import Equations

FREQUENCY, LEVEL = "base_frequency", "level"
BLOCK = 32  # points that one call takes
_DECADES = 20.0  # a span whose ends differ by this factor is walked logarithmically


class Span(NamedTuple):
    """From a position, 0 at the start and 1 at the end, to the value that is varied."""

    start: Scalar
    end: Scalar

    def _ratio(self) -> tuple[AnyArray, AnyArray]:
        xp = namespace(self)
        ratio = xp.where(self.start == 0, 0, self.end / xp.where(self.start == 0, 1, self.start))
        logarithmic = (ratio > _DECADES) | ((ratio > 0) & (ratio < 1 / _DECADES))
        return logarithmic, xp.log(xp.where(logarithmic, ratio, 2.0))

    @property
    def logarithmic(self) -> bool:
        return bool(self._ratio()[0])

    def value(self, position: Scalar) -> AnyArray:
        xp, (logarithmic, rate) = namespace(self, position), self._ratio()
        linear = self.start * (1 - position) + self.end * position
        exact = logarithmic & (position != 1)
        return xp.where(exact, self.start * xp.exp(rate * position), linear)

    def position(self, value: float) -> float:
        logarithmic, rate = self._ratio()
        if logarithmic:
            return float(np.log(value / self.start) / rate)
        return float((value - self.start) / (self.end - self.start))


class Varied(NamedTuple):
    """What a curve varies. The values are known."""

    system: System
    plan: Plan
    tones: Complex[np.ndarray, " tones"]
    over: str

    @property
    def lowest(self) -> float:
        return float(self.plan.tones[self.plan.tones > 0].min())

    def at(self, value: float) -> "Varied":
        """With the system, the plan or the tones at `value`."""
        if self.over == FREQUENCY:
            return self._replace(plan=replace(self.plan, base=self.plan.base / self.lowest * value))
        if self.over == LEVEL:
            return self._replace(tones=self.tones * value)
        return self._replace(system=self.system.with_params(**{self.over: value}))

    def summed(self, order: int, line: int) -> Complex[np.ndarray, " *outputs"]:
        """The Volterra series up to `order` on one of the basis's lines, however wrong it is."""
        from qltf_jax.volterra.totals.spectrum import output_spectrum

        plan, owners = self.plan, self.plan.input_of == np.arange(self.plan.inputs)[:, None]
        inputs = [Multitone(plan.tones[own], self.tones[own]) for own in owners]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", QLTFWarning)
            total = output_spectrum(self.system, inputs[0] if plan.inputs == 1 else inputs, order)
        there = np.isclose(total.omega, plan.omega[plan.reported(line)], 1e-9, 0)
        return np.asarray(total.amplitude) @ there


class Family(Node):
    """A `Problem` for each position."""

    _children = ("problem", "span", "anchor")
    problem: Problem  # at a frequency or a level of 1
    span: Span
    anchor: Scalar  # the position from whose operating point the unknowns are measured
    over: str

    @classmethod
    def of(cls, varied: Varied, span: Span, anchor: float) -> "Family":
        unit = varied.at(1.0) if varied.over == FREQUENCY else varied
        problem = pose(unit.system, unit.plan, unit.tones)
        return cls(problem=problem, span=span, anchor=anchor, over=varied.over)

    def at(self, position: Scalar) -> Problem:
        problem, value = self.problem, self.span.value(position)
        if self.over == FREQUENCY:
            return problem._replace(base=problem.base * value)
        if self.over == LEVEL:
            return problem._replace(u=problem.u * value)
        return problem._replace(system=problem.system.with_params(**{self.over: value}))


class Point(NamedTuple):
    """A solution on a curve; or with a leading axis, several."""

    walk: Walk
    z: Complex[AnyArray, "unknowns lines"]
    y: Complex[AnyArray, "*outputs lines"]
    error: Float[AnyArray, " *outputs"]
    multipliers: Complex[AnyArray, " states"] | None


def _from_own_rest(z: Array, equations: Equations, anchored: Equations, inputs: int) -> Array:
    """The unknowns measured from their own operating point, which may jump along a curve."""
    if equations is anchored:
        return z

    def constant(unknowns: Array) -> Array:
        still = jnp.zeros((inputs, 1), complex)
        return equations.filters(jnp.zeros(1), unknowns[:, None] + 0j, still)[:, 0].real

    to_terms = jax.vmap(constant, out_axes=1)(jnp.eye(len(z)))
    return z.at[:, 0].add(jnp.linalg.pinv(to_terms) @ (anchored.rest - equations.rest))


def walk_on(
    family: Family,
    walk: Walk,
    between: tuple[float, float],
    longest: float,
    most: int,
    stability: bool,
    largest_dense: int,
) -> tuple[Walk, Array, Point]:
    """Take up to `most` steps, until the position reaches an end of `between`.

    Returns where that ends, how many points there are, and a `BLOCK` that begins with them.
    """
    basis, anchored = family.problem.basis, family.at(family.anchor).system._equations()
    dense, inputs = is_dense(anchored.unknowns, basis, largest_dense), len(family.problem.u)
    judged = (
        stability and floquet.count_multipliers(family.problem.system, anchored, basis) is not None
    )

    def posed(z: Array, position: Array) -> tuple[Problem, Equations, Array]:
        problem = family.at(position)
        equations = anchored if family.over in (FREQUENCY, LEVEL) else problem.system._equations()
        return problem, equations, _from_own_rest(z, equations, anchored, inputs)

    def linearised(z: Array, position: Array) -> tuple[Array, Jacobian]:
        problem, equations, z = posed(z, position)
        return problem.residual(equations=equations).linearised(z)

    def describe(walk: Walk) -> Point:
        problem, equations, z = posed(to_unknowns(basis, walk.point), walk.point[-1])
        fine, multipliers = problem.residual(basis.finer(), equations), None
        if judged:
            multipliers = jnp.where(
                fine.on(basis).jumps(z), jnp.nan, problem.multipliers(equations, z)
            )
        return Point(walk, z, *assess(fine, basis, dense, z), multipliers)

    def goes_on(state: tuple[Walk, Array, Point]) -> Array:
        walk, count, _ = state
        inside = (walk.point[-1] > between[0]) & (walk.point[-1] < between[1])
        return (count < most) & ~stuck(walk) & (inside | (count == 0))

    def step(state: tuple[Walk, Array, Point]) -> tuple[Walk, Array, Point]:
        walk, count, points = state
        stop = jnp.where(walk.tangent[-1] > 0, between[1], between[0])
        problem, equations, z = posed(to_unknowns(basis, walk.point), walk.point[-1])
        path = Path(linearised, basis, dense, problem.residual(equations=equations).jumps(z))
        walk = step_along(path, walk, stop, longest, precise=True)
        points = jax.tree.map(
            lambda every, one: lax.dynamic_update_index_in_dim(every, one, count, 0),
            points,
            describe(walk),
        )
        return walk, count + (walk.moved > 0), points

    empty = jax.tree.map(
        lambda x: jnp.zeros((BLOCK, *x.shape), x.dtype), jax.eval_shape(describe, walk)
    )
    return lax.while_loop(goes_on, step, (walk, jnp.array(0), empty))
