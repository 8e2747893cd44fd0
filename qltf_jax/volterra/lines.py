"""The QLTFs, and their derivatives, for an input that is made of lines."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core import checks
from qltf_jax.core.compiling import Compiled
from qltf_jax.core.errors import warn
from qltf_jax.core.rounding import scale
from qltf_jax.core.tree import concrete, is_traced
from qltf_jax.expansion.form import Faults
from qltf_jax.planning import costs
from qltf_jax.planning.layout import Layout
from qltf_jax.planning.reuse import on_full_grid, reusable
from qltf_jax.planning.tiles import choose_width
from qltf_jax.systems.base import System
from qltf_jax.volterra import verdicts
from qltf_jax.volterra.engine.evaluate import Answer, evaluate
from qltf_jax.volterra.engine.quotient import TOLERANCE
from qltf_jax.volterra.jobs import (
    check_memory,
    check_tolerance,
    choose_method,
    make_tables,
    pad_to,
    recursion_operations,
    tone_slots,
)
from qltf_jax.volterra.response import Response
from qltf_jax.volterra.symmetry import with_symmetry
from qltf_jax.volterra.verdicts import ACCEPTED

Slopes = dict[str, tuple[Array, ...]]  # parameter -> dG, dY and the equilibrium's derivative
R = TypeVar("R", bound=Response)


def answer_with_slopes(
    system: System,
    tables: Any,
    amplitude: Array,
    weight: float,
    tolerance: float,
    wrt: tuple[str, ...],
    evaluate: Callable[..., Answer] = evaluate,
) -> tuple[Answer, Slopes]:
    """`evaluate` for one system, and its derivative for each parameter in `wrt`."""
    # Inside a user's jit these are constants, which XLA would fold at great length.
    tables, amplitude = lax.optimization_barrier((tables, amplitude))

    def answer(values: dict[str, Array]) -> tuple[tuple[Array, ...], Answer]:
        varied = system._replace(_params=system._params | values)
        a = evaluate(varied, tables, amplitude[..., None], tolerance=tolerance)
        a = jax.tree.map(lambda x: x[..., 0], a)
        shape = (*a.point.output.shape, -1)
        G, Y, valid, error = (x.reshape(shape) for x in (a.G, a.Y, a.valid, a.error))
        a = a._replace(G=G, Y=scale(Y, weight), U=scale(a.U[0], weight), valid=valid, error=error)
        return (a.G, a.Y, a.point.output), a

    if not wrt:
        return answer({})[1], {}
    values = {name: jnp.asarray(system._value(name)) for name in wrt}
    slopes, a = jax.jacfwd(answer, has_aux=True)(values)

    def arrange(name: str) -> Any:
        rank = values[name].ndim
        dG, *rest = (jnp.moveaxis(s[name], range(-rank, 0), range(rank)) for s in slopes)
        return jnp.where(a.valid, dG, a.G), *rest

    return a, {name: arrange(name) for name in wrt}


_run = Compiled(answer_with_slopes, static_argnames="wrt")


def on_lines(answer: Answer, slopes: Slopes, lines: slice | np.ndarray) -> tuple[Answer, Slopes]:
    """Some of the lines. Known values are picked on the host, where that compiles nothing."""

    def cut(x: Array) -> Any:
        return (x if is_traced(x) else np.asarray(x))[..., lines]

    arrays = {x: cut(getattr(answer, x)) for x in ("G", "Y", "U", "valid", "lost", "error")}
    slopes = {name: (cut(dG), cut(dY), rest) for name, (dG, dY, rest) in slopes.items()}
    return answer._replace(**arrays), slopes


def _worst_share(flags: np.ndarray, counts: Sequence[int]) -> tuple[float, int]:
    """The largest share of flagged lines in any order, and that order."""
    if not flags.any():
        return 0.0, 0
    starts = np.cumsum([0, *counts[:-1]])
    shares = np.add.reduceat(flags.reshape(-1, flags.shape[-1]).any(0), starts, dtype=int) / counts
    return float(shares.max()), int(shares.argmax()) + 1


def needs_finer(valid: Any, layout: Layout) -> bool:
    """Whether many lines are invalid, and finer tiles could save them."""
    if (seen := concrete(valid)) is None or _worst_share(~seen, layout.counts)[0] <= ACCEPTED:
        return False
    return has_finer(layout)


def has_finer(layout: Layout) -> bool:
    return choose_width(layout.sets, True)[0] < choose_width(layout.room or layout.sets)[0]


def raise_failures(
    faults: Faults, on_pole: Any, layout: Layout, system: System | None = None
) -> None:
    if (seen := concrete((faults, on_pole))) is None:
        return
    verdicts.raise_faults(seen[0])
    if seen[1].any():
        line = int(seen[1].argmax())
        order = 1 + int(np.searchsorted(np.cumsum(layout.sets.counts), line, side="right"))
        raise ValueError(verdicts.pole_message(layout.omega[line], order, system))


def warn_if_lost(
    answer: Answer, counts: Sequence[int], tolerance: float, names: Sequence[Any] = ()
) -> None:
    """`counts` are the lines of each order, or of the parts with these `names`."""
    if (lost := concrete(answer.lost)) is None:
        return
    share, order = _worst_share(lost, counts)
    if share > ACCEPTED:
        error = concrete(answer.error).reshape(lost.shape)
        reached = error[lost & (error < 1)].max(initial=0) or np.inf
        warn(verdicts.lost_message(share, names[order - 1] if names else order, reached, tolerance))


def as_responses(
    kind: type[R], answer: Answer, slopes: Slopes, layout: Layout, dt: float | None, **fields: Any
) -> tuple[R, dict[str, R]]:
    """The result, and its derivative for each parameter. `fields` are its other attributes."""
    blank = kind(
        _omega=layout.reported,
        _counts=layout.counts,
        _nyquist=np.inf if dt is None else np.pi / dt,
        _is_output=True,
        _has_kinks=bool(concrete(answer.point.has_kinks)),
        equilibrium=answer.point.output,
        state=answer.point.state,
        **fields,
    )
    shared = answer.U, answer.valid, answer.error
    return blank._holding(answer.G, answer.Y, *shared), {
        name: blank._holding(dG, dY, *shared)._replace(equilibrium=rest, _is_output=False)
        for name, (dG, dY, rest) in slopes.items()
    }


def respond(
    system: System,
    layout: Layout,
    amplitude: Any,
    weight: float,
    method: str = "auto",
    precision: str = "auto",
    wrt: Sequence[str] = (),
    quiet: bool = False,
    runs_once: bool = False,
    tolerance: float = TOLERANCE,
) -> tuple[Response, dict[str, Response]]:
    """The response on `layout`, and its derivative for each parameter in `wrt`.

    `weight` turns Fourier coefficients into Y and U. Errors are raised even if `quiet`.
    Work that `runs_once` is compiled in more haste.
    """
    checks.one_of("precision", precision, ("auto", "standard", "high"))
    tolerance, layout = check_tolerance(tolerance), reusable(layout, system.dt)
    method, operations = choose_method(system, layout.sets, method)
    check_memory(system, layout.sets, method, sum(np.size(system._value(x)) for x in wrt))
    system = system._with_bias()
    padded = on_full_grid(layout) if method == "recursion" else layout

    def run(finest: bool) -> tuple[Answer, Slopes]:
        used, work, stages = layout if finest else padded, operations, 1
        counts = (used.room or used.sets).counts if method == "recursion" else ()
        if counts:
            work = recursion_operations(system, used.room or used.sets)
            stages = costs.stages(work, system._product_count(), counts)
        tables = make_tables(used, method, finest, stages)
        effort = costs.effort(work * (1 + len(wrt)), runs_once, counts)
        given = with_symmetry(system, tables), tables, pad_to(amplitude, tone_slots(used))
        answer, slopes = _run(effort, *given, weight, tolerance, tuple(wrt))
        raise_failures(answer.point.faults, answer.on_pole, layout, system)
        if answer.U.shape[-1] == (count := sum(layout.counts)):
            return answer, slopes
        return on_lines(answer, slopes, slice(count))

    answer, slopes = run(precision == "high")
    if precision == "auto" and method == "recursion" and needs_finer(answer.valid, padded):
        answer, slopes = run(True)
    if not quiet:
        verdicts.check_stability(answer.linear)
        warn_if_lost(answer, layout.counts, tolerance)
    return as_responses(Response, answer, slopes, layout, system.dt, _weight=weight, method=method)
