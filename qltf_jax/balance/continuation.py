"""Following the solutions of ``path(z, position) = 0`` by pseudo-arclength steps.

A point is a flat real vector: the unknowns, and then the position. Every distance is relative to
the size of its own unknown, and every residual to the terms of its own equation: no unit matters.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from qltf_jax.balance.jacobian import Bordered, Jacobian, Vector
from qltf_jax.core.tree import namespace
from qltf_jax.core.types import AnyArray, Scalar
from qltf_jax.simulation.orbit.basis import Basis

_ITERATIONS, _FREE_ITERATIONS = 10, 60
_LARGEST_CORRECTION = 0.25
_ROUGH = 1e-3  # the last correction of a point that is only on the way
_CORNER = 1e-4  # a step this short that fails has met a corner
_MEMORY = 30  # an unknown is measured by no less than the largest size that it had, over this

Sizes = Float[Array, " unknowns+1"]
Tree = TypeVar("Tree")


def select(condition: Array, a: Tree, b: Tree) -> Tree:
    return jax.tree.map(partial(jnp.where, condition), a, b)


class Path(NamedTuple):
    """`linearised` gives the residual's lines and its Jacobian, from z and the position."""

    linearised: Callable[[Array, Array], tuple[Array, Jacobian]]
    basis: Basis
    dense: bool
    # At a jump, one sample may change sides for ever. Then the corrections cannot get any smaller.
    jumps: Array | bool = False


def _sizes(basis: Basis, vector: Vector) -> Sizes:
    norms = (vector[:-1] ** 2).reshape(-1, basis.size).sum(1) ** 0.5
    return namespace(vector).append(norms, abs(vector[-1]))


def _spread(basis: Basis, sizes: Sizes) -> Vector:
    xp = namespace(sizes)
    return xp.append(xp.repeat(sizes[:-1], basis.size), sizes[-1])


def to_point(basis: Basis, z: Array, position: Scalar) -> Vector:
    return jnp.append(basis.to_real(z).ravel(), position)


def to_unknowns(basis: Basis, point: Vector) -> Array:
    return basis.to_lines(point[:-1].reshape(-1, basis.size))


class Walk(NamedTuple):
    """A solution on a path, and how to go on from it."""

    point: Vector
    tangent: Vector  # of unit length, measured in `scale`
    scale: Sizes  # 0 for an unknown that is zero, or only round-off
    largest: Sizes
    step: Array  # the length of the next one
    orientation: Array  # it changes where another branch crosses
    fresh: Array  # whether the tangent is unknown, so that the next step only moves the position
    moved: Array  # the length of the last step; 0 if it was refused

    @classmethod
    def start(cls, basis: Basis, point: AnyArray, step: Scalar, span: float = 0.0) -> "Walk":
        """`span` is the least scale of the position."""
        xp = namespace(point, step)
        zero, ahead = (
            xp.zeros((), point.dtype),
            xp.eye(1, len(point), len(point) - 1, point.dtype)[0],
        )
        sizes = _sizes(basis, xp.append(point[:-1], zero + span))
        return cls(xp.asarray(point), ahead, sizes, sizes, zero + step, zero, xp.array(True), zero)


class _Newton(NamedTuple):
    point: Vector
    tangent: Vector
    scale: Sizes
    felt: Array  # which unknowns are more than round-off
    orientation: Array
    opening: tuple[Vector, Array]  # the tangent and the orientation at the start
    first: Array  # the size of the first correction
    last: Array
    done: Array  # iterations
    solved: Array
    failed: Array


def _correct(
    path: Path, walk: Walk, start: Vector, border: Vector, limit: Array, final: Array, free: Array
) -> _Newton:
    """Newton's method across `border`. Unless `free`, it gives up as soon as it stops contracting.

    Only a `final` point is solved to the last digits.
    """
    eps = jnp.finfo(start.dtype).eps
    floor = jnp.where(path.jumps, min(4 / path.basis.samples, 0.01), eps**0.4)
    goal = jnp.where(final, eps ** (2 / 3), _ROUGH)

    def iterate(state: _Newton) -> _Newton:
        z, position = to_unknowns(path.basis, state.point), state.point[-1]
        lines, rate, jacobian = jax.jvp(
            partial(path.linearised, z), (position,), (jnp.ones(()),), has_aux=True
        )
        residual = to_point(path.basis, lines, 0.0)
        solver = Bordered(jacobian, path.dense, path.basis.to_real(rate).ravel(), border)
        # With GMRES a tangent costs as much as a step, so one that has settled is kept.
        keeps = (not path.dense) & (state.last <= 10 * _ROUGH)
        ahead = jnp.zeros_like(start).at[-1].set(1.0 - keeps)
        (step, tangent), reach = solver.solve_and_reach(jnp.stack([residual, ahead]))

        point = state.point - step
        sizes, moves, reach = (
            _sizes(path.basis, point),
            _sizes(path.basis, step),
            _sizes(path.basis, reach).at[-1].set(0),
        )
        # A fresh walk has no predictor: its first iteration is one, and sets the scale.
        predicts = walk.fresh & (state.done == 0)
        scale = jnp.where(predicts | free, jnp.maximum(walk.scale, sizes), state.scale)
        counts = scale > eps**0.7 * reach
        change = jnp.where(counts, moves / jnp.where(counts, scale, 1), 0).max()
        opening = state.done == walk.fresh
        contracts = predicts | (change <= jnp.where(opening, limit, 0.7 * state.last))

        unit = jnp.maximum(sizes, scale)
        balanced = (
            _sizes(path.basis, residual)[:-1] <= jnp.maximum(10 * goal, floor) * jacobian.size
        )
        stalled = (change <= floor) & (change >= state.last / 2)
        solved = balanced.all() & ((moves <= goal * unit + 16 * eps * reach).all() | stalled)
        spent = state.done >= jnp.where(free, _FREE_ITERATIONS, _ITERATIONS + 5 * final)
        lost = ~(contracts | free | (change <= goal)) | spent
        finite = jnp.isfinite(sizes).all() & jnp.isfinite(tangent).all()
        # Relative to itself, an unknown on its way to zero would never converge.
        vanishes = (sizes <= 64 * eps * scale).at[-1].set(False)
        return _Newton(
            jnp.where(_spread(path.basis, vanishes), 0, point),
            jnp.where(keeps, state.tangent, tangent),
            scale,
            sizes > eps**0.7 * reach,
            solver.orientation(),
            select(state.done == 0, (tangent, solver.orientation()), state.opening),
            jnp.where(opening, change, state.first),
            change,
            state.done + 1,
            solved & finite,
            lost | ~finite,
        )

    zero, no = jnp.zeros(()), jnp.array(False)
    unknown = start, walk.scale, walk.scale > 0, zero, (start, zero), zero, zero + jnp.inf
    first = _Newton(start, *unknown, jnp.array(0), no, no)
    return lax.while_loop(lambda state: ~(state.solved | state.failed), iterate, first)


def weights(basis: Basis, scale: Sizes) -> Vector:
    """Lengths are those of vectors times these. All unknowns count as much as the position."""
    xp = namespace(scale)
    share = xp.where(np.arange(len(scale))[::-1] > 0, xp.maximum((scale[:-1] > 0).sum(), 1.0), 1)
    return _spread(basis, (scale > 0) / (xp.sqrt(share) * xp.where(scale > 0, scale, 1)))


def step_along(
    path: Path,
    walk: Walk,
    stop: Scalar,
    longest: Scalar,
    *,
    precise: Array | bool = False,
    free: Array | bool = False,
    oriented: Array | bool = False,
) -> Walk:
    """Try one step, of at most `longest`, and adapt the length of the next.

    A step that would pass the position `stop` lands on it. With `oriented`, one that changes the
    orientation is refused, since it has jumped to another branch.
    """
    position, slope = walk.point[-1], walk.tangent[-1]
    to_stop = (stop - position) / slope
    lands = (to_stop > 0) & (to_stop <= walk.step * (1 + 1e-9))
    length = jnp.where(lands, to_stop, walk.step)
    start = walk.point + length * walk.tangent
    start = start.at[-1].set(jnp.where(lands, stop, start[-1]))

    pinned = lands | walk.fresh
    across = (
        jnp.zeros_like(start).at[-1].set(jnp.sign(slope) / jnp.where(walk.fresh, 1, walk.scale[-1]))
    )
    border = jnp.where(pinned, across, walk.tangent * weights(path.basis, walk.scale) ** 2)
    limit = jnp.where(
        walk.fresh, _LARGEST_CORRECTION, jnp.clip(length / 2, 0.005, _LARGEST_CORRECTION)
    )
    found = _correct(path, walk, start, border, limit, lands | precise, jnp.asarray(free))
    point = found.point.at[-1].set(jnp.where(pinned, start[-1], found.point[-1]))

    sizes = _sizes(path.basis, point)
    largest = jnp.maximum(walk.largest, sizes)
    scale = jnp.where(found.felt, jnp.maximum(sizes, largest / _MEMORY), 0).at[-1].set(largest[-1])
    tangent = found.tangent / jnp.linalg.norm(found.tangent * weights(path.basis, scale))
    # The first correction grows with the square of the step.
    step = length * jnp.clip(0.12 * length / (found.first + 1e-30), 0.5, 2)
    step = jnp.minimum(jnp.where(walk.fresh, 0.5, jnp.where(lands, walk.step, step)), longest)
    onward = Walk(point, tangent, scale, largest, step, found.orientation, jnp.array(False), length)

    overshoots = (position - stop) * (point[-1] - stop) < 0
    jumps = oriented & (found.orientation * walk.orientation < 0)
    shorter = length * jnp.where(walk.fresh, jnp.where(length > 0.05, 0.35, 0.05), 0.5)
    refused = walk._replace(step=shorter, moved=jnp.zeros(()))
    # A kink can turn the path by more than a right angle. Then step just past the corner, and go on
    # in the direction that keeps the orientation.
    turned, orientation = found.opening
    turned /= jnp.linalg.norm(turned * weights(path.basis, walk.scale))
    turned *= jnp.where(orientation * walk.orientation < 0, -1, 1)
    at_corner = ~pinned & ~found.solved & (length < _CORNER) & jnp.isfinite(turned).all()
    refused = select(at_corner, refused._replace(point=start, tangent=turned), refused)
    return select(found.solved & ~overshoots & ~jumps, onward, refused)


def stuck(walk: Walk) -> Array:
    """Whether steps have become too short to get anywhere."""
    return ~(walk.step > namespace(walk).where(walk.fresh, 1e-18, 1e-10))
