"""G_n at a batch of points: by the engine, or from polynomials."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from qltf_jax.core.rounding import scale
from qltf_jax.expansion.form import Faults
from qltf_jax.planning import costs
from qltf_jax.planning.batches import FEWEST_FOR_POLYNOMIALS
from qltf_jax.planning.layout import Layout, needed_for
from qltf_jax.sweeps import meeting
from qltf_jax.sweeps.data import order_of
from qltf_jax.sweeps.ofrf.coefficients import combine, monomial_values
from qltf_jax.sweeps.ofrf.monomials import Monomials
from qltf_jax.sweeps.ofrf.ofrf import solve_monomials
from qltf_jax.sweeps.points import AMPLITUDE, PHASE, Points
from qltf_jax.sweeps.program import Batch, Lost, Program, Values, Work, pole_reason
from qltf_jax.sweeps.selection import Selection, lay_out_points, reached_with
from qltf_jax.systems.base import System
from qltf_jax.volterra.engine.evaluate import evaluate, first_order, scaled_powers
from qltf_jax.volterra.engine.quotient import TOLERANCE
from qltf_jax.volterra.jobs import (
    check_memory,
    choose_method,
    make_tables,
    recursion_operations,
    workspace,
)
from qltf_jax.volterra.lines import has_finer
from qltf_jax.volterra.several.evaluate import evaluate_parts
from qltf_jax.volterra.several.parts import pair_count
from qltf_jax.volterra.symmetry import with_symmetry
from qltf_jax.volterra.verdicts import ACCEPTED

Arrays = dict[str, Array]  # G, Y, U, valid, error and lost, each (points, rows, lines)


@dataclass(frozen=True)
class _OnLines(Program):
    selection: PyTreeDef  # a Selection, flattened so that it compares by value
    weight: float

    @property
    def wanted(self) -> Selection:
        return jax.tree.unflatten(self.selection, [])

    def _batch(self, found: Arrays, outputs: tuple[int, ...], same_u: bool) -> Batch:
        count, wanted = len(found["G"]), self.wanted
        found = found | {name: scale(found[name], self.weight) for name in "YU"}
        U, lost = found.pop("U")[:, 0], found.pop("lost")

        def shares(flags: Array) -> Array:
            each = wanted.split(flags.any(1))
            return jnp.stack([x.sum(-1, jnp.int32) / x.shape[-1] for x in each], 1).astype(float)

        share = shares(lost)
        reached = jnp.where(lost & (found["error"] < 1), found["error"], 0).max((1, 2))
        worst = Lost(
            share.max(1),
            jnp.array([order_of(key) for key in wanted.keys])[share.argmax(1)],
            reached,
        )
        retry = shares(~found["valid"]).max(1) > ACCEPTED
        arrays = {name: x.reshape(count, *outputs, -1) for name, x in found.items()}
        if not same_u:
            arrays["U"] = jnp.broadcast_to(U, (count, U.shape[1]))
        return Batch(arrays, {"U": U[0]} if same_u else {}, Faults(), Faults(), worst, retry)


@dataclass(frozen=True)
class Direct(_OnLines):
    """Shares (system, tables, amplitude, tolerance, multiples).

    The engine's batch axis runs over the points, and the selection's positions over its answer.
    Where each tone moves by itself, `multiples` are those of the tables' lines, and `around`
    selects all lines of the wanted keys.
    """

    same_amplitude: bool
    input_of: tuple[int, ...]  # by tone
    around: PyTreeDef | None
    merges: bool

    def prepare(self, shared: Any) -> Any:
        _, tables, amplitude, *_ = shared
        if tables.plan is None or not self.same_amplitude or any(self.input_of):
            return *shared, None
        return *shared, scaled_powers(tables, first_order(tables, amplitude[:, None])[0])

    def __call__(self, shared: Any, points: Values) -> Batch:
        system, tables, amplitude, tolerance, multiples, powers = shared
        (system, axes), positions, skip = points.vary(system), self.wanted.positions, 0
        if points.stretch is not None:
            tables = tables._replace(omega=tables.omega * points.stretch)
        if points.omega is not None:
            tables = tables._replace(omega=meeting.frequencies(multiples, points.omega.T))
        amplitude = amplitude[:, None] if points.amplitude is None else points.amplitude.T
        if any(self.input_of):
            owner = np.equal.outer(range(system._inputs), self.input_of)
            a = evaluate_parts(system, tables, owner[..., None] * amplitude, axes, tolerance)
        else:
            # The line before the first one wanted is kept: a line is judged by its neighbours.
            skip = 0 if self.around else max(int(positions[0]) - 1, 0)
            a = evaluate(system, tables, amplitude, axes, powers, skip, tolerance)

        def by_point(x: Array) -> Array:
            return jnp.broadcast_to(jnp.moveaxis(x, -1, 0), (points.size, *x.shape[:-1]))

        def take(positions: np.ndarray) -> Arrays:
            names = ("G", "Y", "U", "valid", "error", "lost")
            return {x: by_point(_take(getattr(a, x), positions - skip, 1)) for x in names}

        if points.omega is None:
            found = take(positions)
        else:
            found = self._moved(take, points.omega, system.dt, tolerance)
        same_u = self.same_amplitude and points.omega is None
        batch = self._batch(found, a.point.output.shape[:-1], same_u)
        batch = batch.with_linear(jax.tree.map(by_point, a.linear), points)
        failures = jax.tree.map(by_point, a.point.faults | {pole_reason(system): a.on_pole.any(0)})
        retry = jnp.where(
            jnp.stack(list(failures.values())).any(0), False, jnp.asarray(batch.retry)
        )
        return batch._replace(failures=failures, retry=retry)

    def _moved(
        self, take: Callable[[np.ndarray], Arrays], tones: Array, dt: float | None, tolerance: Array
    ) -> Arrays:
        """The wanted lines under their names; if the program `merges`, with those that meet."""
        around: Any = self.around
        wanted, around = self.wanted, jax.tree.unflatten(around, [])
        every, multiples = around.split(around.positions), around.split_multiples()
        index: list[Any] = list(map(np.searchsorted, every, wanted.split(wanted.positions)))
        mirrored = np.concatenate([x[i] for x, i in zip(multiples, index, strict=True)])
        mirrored = (mirrored != wanted.multiples).any(1)

        def named(found: Arrays) -> Arrays:
            return found | {x: jnp.where(mirrored, found[x].conj(), found[x]) for x in "GYU"}

        def merged() -> Arrays:
            each = [
                jax.tree.map(
                    partial(_take, positions=i, axis=2),
                    meeting.merged(rows, tones, dt, tolerance, take(lines)),
                )
                for lines, rows, i in zip(every, multiples, index, strict=True)
            ]
            return named(jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), *each))

        def apart() -> Arrays:
            return named(take(wanted.positions))

        if not self.merges:
            return apart()
        meets = jnp.stack([meeting.meet(rows, tones, dt).any() for rows in multiples]).any()
        return lax.cond(meets, merged, apart)


def _take(x: Array, positions: np.ndarray, axis: int) -> Array:
    if (np.diff(positions) == 1).all():
        return lax.slice_in_dim(x, positions[0], positions[-1] + 1, axis=axis)
    return x[(slice(None),) * axis + (positions,)]


def directly(
    system: System,
    points: Points,
    wanted: Selection,
    method: str = "auto",
    precision: str = "standard",
    tolerance: float = TOLERANCE,
    merges: bool = True,
) -> Work:
    """The work with every point going through the engine."""
    layout, multiples = lay_out_points(system, points, wanted.order)
    if not points.is_single and method == "sum":
        raise ValueError('method="sum" takes one input; several inputs use the recursion')
    method, operations = choose_method(
        system, layout.sets, method if points.is_single else "recursion"
    )
    placed = wanted
    if method == "recursion" and points.is_single and multiples is None:
        layout, positions = needed_for(layout, wanted.positions)
        placed = wanted._replace(positions=positions)
        operations = recursion_operations(system, layout.sets)
    copies, lines = pair_count(system._inputs, wanted.order), sum(layout.counts)
    check_memory(system, layout.sets, method, copies - 1)
    harder, operations = None, operations * copies
    if method == "sum":
        tables, room = make_tables(layout, method), 200.0 * lines + min(16 * operations, 2**24)
    else:
        stages = costs.stages(operations, system._product_count(), layout.counts, points.count)
        tables = make_tables(layout, method, precision == "high", stages)
        room = copies * workspace(system, layout.sets)
        if precision == "auto" and has_finer(layout):
            harder = partial(directly, system, points, wanted, method, "high", tolerance)

    def flattened(lines: Selection) -> PyTreeDef:
        return jax.tree.structure(lines._replace(positions=lines.in_answer(layout)))

    around = None
    if multiples is not None:
        around = flattened(reached_with(system, points, wanted))
        multiples, room = multiples.astype(float), room + 4.0 * max(layout.counts) ** 2
    same = {AMPLITUDE, PHASE}.isdisjoint(points.of_input)
    program = Direct(flattened(placed), points.input._weight, same, points.input_of, around, merges)
    shared = with_symmetry(system, tables), tables, points.input.amplitude, tolerance, multiples
    return Work(program, shared, operations, room, None, harder)


@dataclass(frozen=True)
class FromPolynomials(_OnLines):
    """Shares the parameters' scales, each wanted order's `Coefficients`, and the tolerance."""

    names: tuple[str, ...]
    exponents: tuple[tuple[tuple[int, ...], ...], ...]  # by wanted order
    outputs: tuple[int, ...]

    def __call__(self, shared: Any, points: Values) -> Batch:
        scales, coefficients, tolerance = shared
        values = [points.params[name] / scales[i] for i, name in enumerate(self.names)]
        each = [
            combine(monomial_values(exponents, values), c, tolerance)
            for exponents, c in zip(self.exponents, coefficients, strict=True)
        ]
        found = jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), *each)
        return self._batch(found, self.outputs, same_u=True)


def _from_polynomials(
    system: System,
    points: Points,
    layout: Layout,
    wanted: Selection,
    precision: str,
    tolerance: float,
) -> Work | None:
    """The work as a matrix product, if G is a polynomial in all that is swept and that pays."""
    if points.of_input or not points.is_single or points.count < FEWEST_FOR_POLYNOMIALS:
        return None
    scales = np.array([np.abs(points.axes[name]).max() or 1.0 for name in points.names])
    try:
        lifted = Monomials(system, points.names, scales, len(layout.counts))
        if lifted._product_count() > points.count:
            return None
        finest = None if precision == "auto" else precision == "high"
        found, linear = solve_monomials(lifted, layout, points.input.amplitude, finest)
    except ValueError:  # no polynomial, too large, or a pole that only some points may force
        return None
    exponents, coefficients = [], []
    for n, lines in zip(wanted.keys, wanted.split(wanted.positions), strict=True):
        rows = np.array(lifted.by_order[order_of(n) - 1], int)
        exponents.append(tuple(lifted.monomials[row] for row in rows))
        coefficients.append(found.part(rows, lines))
    selection, weight = jax.tree.structure(wanted), points.input._weight
    program = FromPolynomials(selection, weight, points.names, tuple(exponents), lifted.outputs)
    size = len(wanted.positions) * found.Y.shape[1]
    return Work(program, (scales, coefficients, tolerance), 8.0 * size, 64.0 * size, linear)


def on_lines(
    system: System, points: Points, wanted: Selection, method: str, precision: str, tolerance: float
) -> Work:
    """The work of the `wanted` lines, which goes no further than their highest order."""
    layout = lay_out_points(system, points, wanted.order)[0]
    points.mark_aliased([layout.reported[span] for span in layout.spans], system.dt)
    work = None
    if method == "auto":
        work = _from_polynomials(system, points, layout, wanted, precision, tolerance)
    return work or directly(system, points, wanted, method, precision, tolerance)
