"""Harmonic balance on one basis: a pure function that `jit`, `vmap` and `grad` go through."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from qltf_jax.balance.continuation import to_point, to_unknowns
from qltf_jax.balance.jacobian import LARGEST_DENSE, Bordered, Jacobian
from qltf_jax.balance.kinks import may_have_kinks
from qltf_jax.balance.residual import Residual, Unknowns
from qltf_jax.balance.search import Strategy, search
from qltf_jax.core.arrays import unknown_slope
from qltf_jax.core.errors import TooLarge
from qltf_jax.core.types import AnyArray
from qltf_jax.simulation.orbit import floquet
from qltf_jax.simulation.orbit.basis import Basis
from qltf_jax.systems.base import System
from qltf_jax.systems.equations import Equations

_SAFETY = 2.0  # on the estimate of the error
_MOST_SLOPES = 2**28


class Problem(NamedTuple):
    """A system, driven by the Fourier coefficients `u` on a basis."""

    system: System
    basis: Basis
    base: Float[AnyArray, " bases"]
    u: Complex[AnyArray, "inputs lines"]

    def residual(self, basis: Basis | None = None, equations: Equations | None = None) -> Residual:
        equations, basis = equations or self.system._equations(), basis or self.basis
        if (size := equations.unknowns * len(equations.rest) * basis.samples) > _MOST_SLOPES:
            raise TooLarge(
                "slopes of the equations over one period",
                size,
                _MOST_SLOPES,
                "Use fewer harmonics.",
            )
        return Residual.of(equations, basis, jnp.asarray(self.base), jnp.asarray(self.u))

    def multipliers(self, equations: Equations, z: Unknowns) -> Array:
        base, u = jnp.asarray(self.base), jnp.asarray(self.u)
        return floquet.multipliers(self.system, equations, self.basis, base, z, u)


class Solution(NamedTuple):
    """Where `converged` is false, the numbers are NaN. Lines are Fourier coefficients."""

    z: Complex[AnyArray, "unknowns lines"]
    y: Complex[AnyArray, "*outputs lines"]
    error: Float[AnyArray, " *outputs"]
    converged: Bool[AnyArray, ""]  # on this basis, whatever `error` is
    stable: (
        Bool[AnyArray, ""] | None
    )  # None for a system without multipliers, false if they are NaN
    multipliers: Complex[AnyArray, " states"] | None


@jax.jit
def _examples(system: System) -> tuple[Array, Array, Array]:
    """Only the shapes are used. Through `jit`, a model is traced for them only once."""
    equations = system._equations()
    count, rest = equations.unknowns, equations.rest
    kinked = any(may_have_kinks(f, rest) for f in (equations.residual, equations.output))
    return jnp.zeros(count), equations.output(rest), jnp.zeros((kinked * count, len(rest)))


def kinked_slopes(system: System) -> int:
    """How many slopes the equations have at one instant; 0 if they are smooth."""
    return _examples.eval_shape(system._with_bias())[2].size


def shapes(system: System) -> tuple[int, tuple[int, ...]]:
    """How many unknowns the system has, and its output's shape."""
    unknowns, output, _ = _examples.eval_shape(system._with_bias())
    return unknowns.size, output.shape


def is_dense(unknowns: int, basis: Basis, largest: int = LARGEST_DENSE) -> bool:
    return unknowns * basis.size <= largest


def assess(fine: Residual, basis: Basis, dense: bool, z: Unknowns) -> tuple[Array, Array]:
    """The output's lines, and their relative RMS distance from the true output's.

    The distance is that of one Newton step on the finer basis: first on the lines that were left
    out, each by itself, and then on the others together.
    """
    coarse, finer, equations = fine.on(basis), fine.basis, fine.equations
    # A measured response ends somewhere. It is taken to fall no further than on the highest line.
    gains = jnp.where(jnp.isfinite(fine.gains), fine.gains, coarse.gains[..., -1:])
    fine = fine._replace(gains=gains, forced=jnp.nan_to_num(fine.forced))
    terms, jacobian = coarse.terms(z), coarse.linearised(z)[1]
    y, better = coarse.output(terms), finer.padded(z)
    line_by_line = Jacobian(finer, fine.gains, jacobian.slopes, jacobian.size).preconditioner()
    better -= jnp.where(np.arange(finer.lines) < basis.lines, 0, line_by_line(fine(better)))
    left = to_point(basis, fine(better)[:, : basis.lines], 0.0)
    step = Bordered(jacobian, dense).solve(left[None])[0]
    truer = fine.output(fine.terms(better - finer.padded(to_unknowns(basis, step))))

    def rms(lines: Array) -> Array:
        size = jnp.abs(lines)
        top = size.max(-1, keepdims=True)
        return top[..., 0] * jnp.sqrt(((size / jnp.where(top > 0, top, 1)) ** 2) @ finer.sides)

    # An output whose terms cancel is measured against a small part of them.
    swing = jnp.abs(terms - equations.rest[:, None]).max(1)
    parts = jnp.nan_to_num(jnp.abs(jax.jacfwd(equations.output)(equations.rest)), posinf=0) @ swing
    size = jnp.maximum(rms(truer.at[..., 0].add(-equations.output(equations.rest))), 1e-6 * parts)
    distance = rms(truer - finer.padded(y))
    error = jnp.where((distance == 0) | ~swing.any(), 0, _SAFETY * distance / size)
    has_mean = jnp.abs(z[:, 0]) > jnp.finfo(error.dtype).eps ** 0.6 * jnp.abs(z).max(1)
    y, error = (jnp.where((fine.meanless & has_mean).any(), jnp.nan, x) for x in (y, error))
    return y, jnp.where(jnp.isnan(error), jnp.inf, error + 4 * jnp.finfo(error.dtype).eps)


def find(
    problem: Problem,
    guess: AnyArray | None = None,
    strategy: Strategy = Strategy(),  # noqa: B008
    stability: bool = True,
    largest_dense: int = LARGEST_DENSE,
) -> Solution:
    """A solution without derivatives. `guess` may be on a smaller basis."""
    problem, guess = lax.stop_gradient((problem, guess))
    basis, fine = problem.basis, problem.residual(problem.basis.finer())
    equations = fine.equations
    dense = is_dense(equations.unknowns, basis, largest_dense)
    count = floquet.count_multipliers(problem.system, equations, basis) if stability else None
    judged = count is not None
    start = jnp.zeros((equations.unknowns, 1), complex) if guess is None else jnp.asarray(guess)
    z, solved, multipliers = search(
        fine.on(basis),
        dense,
        partial(problem.multipliers, equations) if judged else lambda _: jnp.zeros(0, complex),
        count or 0,
        basis.padded(start),
        strategy,
    )
    y, error = assess(fine, basis, dense, z)
    solved &= jnp.isfinite(y).all()
    z, y, error = (jnp.where(solved, x, jnp.nan) for x in (z, y, error))
    if not judged:
        return Solution(z, y, error, solved, None, None)
    multipliers = jnp.where(fine.on(basis).jumps(z), jnp.nan, multipliers)
    stable = solved & ~(floquet.grows(multipliers) | jnp.isnan(multipliers)).any()
    return Solution(z, y, error, solved, stable, multipliers)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(largest_dense: int, problem: Problem, z: Unknowns) -> Unknowns:
    """`z`, which solves `problem`, with the derivatives of the implicit function theorem."""
    return z


@_root.defjvp
def _root_jvp(largest_dense: int, primals: tuple, tangents: tuple) -> tuple[Unknowns, Unknowns]:
    problem, z = primals[0], _root(largest_dense, *primals)
    basis, dense = problem.basis, is_dense(len(z), problem.basis, largest_dense)
    _, change, jacobian = jax.jvp(
        lambda problem: problem.residual().linearised(z), (problem,), tangents[:1], has_aux=True
    )
    accuracy = float(jnp.finfo(change.dtype).eps) ** 0.7
    solver = Bordered(lax.stop_gradient(jacobian), dense, accuracy=accuracy)

    def inverse(transposed: bool, _: object, b: Array) -> Array:
        return solver.solve(jnp.append(b, 0)[None], transposed)[0, :-1]

    step = lax.custom_linear_solve(
        jacobian.flat(jacobian.times),
        basis.to_real(change).ravel(),
        partial(inverse, False),
        partial(inverse, True),
    )
    return z, -basis.to_lines(step.reshape(len(z), -1))


def _without_means(problem: Problem, z: Unknowns, moves: Problem) -> Problem:
    """`moves`, with NaN for a parameter that would force a mean whose response is not known."""
    system = problem.system
    if not getattr(system, "_has_gaps", False):
        return moves
    meanless = problem.residual().meanless.any()

    def left(params: dict[str, Array]) -> Array:
        return problem._replace(system=system._replace(_params=params)).residual()(z)

    def marked(move: Array, slope: Array) -> Array:
        size, eps = jnp.abs(slope), jnp.finfo(slope.dtype).eps
        forces = ~(size[:, 0] <= eps**0.6 * size.max(1)).all(0)
        return unknown_slope(move, forces & meanless)

    slopes = lax.stop_gradient(jax.jacfwd(left)(system._params))
    params = jax.tree.map(marked, moves.system._params, slopes)
    return moves._replace(system=moves.system._replace(_params=params))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _output(largest_dense: int, problem: Problem, z: Unknowns, y: Array) -> Array:
    """`y`, with its derivatives. Nothing is computed, or compiled, unless they are asked for."""
    return y


@_output.defjvp
def _output_jvp(largest_dense: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    problem, z, _ = primals

    def output(problem: Problem) -> tuple[Array, Array]:
        residual = problem.residual()
        jumps = residual.jumps(z) | residual.jumps(z, residual.equations.output)
        return residual.output(residual.terms(_root(largest_dense, problem, z))), jumps

    moves = _without_means(problem, z, tangents[0])
    _, change, jumps = jax.jvp(output, (problem,), (moves,), has_aux=True)
    return _output(largest_dense, *primals), change * jnp.where(jumps, jnp.nan, 1)


def differentiable(
    problem: Problem, solution: Solution, largest_dense: int = LARGEST_DENSE
) -> Solution:
    """The solution, with an output that has derivatives in everything that `problem` holds."""
    z, y = jnp.asarray(solution.z), jnp.asarray(solution.y)
    return solution._replace(y=_output(largest_dense, problem, z, y))


def solve(
    problem: Problem,
    guess: AnyArray | None = None,
    strategy: Strategy = Strategy(),  # noqa: B008
    stability: bool = True,
) -> Solution:
    """`find`, with derivatives. They are NaN if it did not converge, or if the model jumps."""
    return differentiable(problem, find(problem, guess, strategy, stability))
