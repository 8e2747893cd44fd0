"""The QLTFs, and their derivatives, for several inputs."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from qltf_jax.core import checks, memory
from qltf_jax.core.compiling import Compiled
from qltf_jax.core.tree import concrete
from qltf_jax.inputs.base import each_input, side_by_side
from qltf_jax.planning import costs
from qltf_jax.planning.reuse import reusable
from qltf_jax.systems.base import System
from qltf_jax.volterra import lines
from qltf_jax.volterra.engine.evaluate import Answer
from qltf_jax.volterra.jobs import check_tolerance, choose_method, make_tables, workspace
from qltf_jax.volterra.several.evaluate import evaluate_parts
from qltf_jax.volterra.several.parts import copies_of, lay_out_parts, pair_count
from qltf_jax.volterra.several.result import ByParts
from qltf_jax.volterra.verdicts import ACCEPTED, check_stability

_run = Compiled(partial(lines.answer_with_slopes, evaluate=evaluate_parts), static_argnames="wrt")


def respond_to_several(
    system: System,
    input: object,
    order: int,
    method: str,
    precision: str,
    wrt: Sequence[str],
    tolerance: float,
) -> tuple[ByParts, dict[str, ByParts]]:
    """The response to a list of inputs, and its derivative for each parameter in `wrt`."""
    checks.one_of("precision", precision, ("auto", "standard", "high"))
    if checks.one_of("method", method, ("auto", "recursion", "sum")) == "sum":
        raise ValueError('method="sum" takes one input; several inputs use the recursion')
    inputs, tolerance = (
        each_input(input, system, "a system with several inputs"),
        check_tolerance(tolerance),
    )
    parts = lay_out_parts([x.omega for x in inputs], order, system.dt)
    layout, system = reusable(parts.layout, system.dt), system._with_bias()
    pairs, counts = pair_count(len(inputs), order), layout.sets.counts
    slopes_wanted = sum(np.size(system._value(name)) for name in wrt)
    size = workspace(system, layout.sets) * pairs * (1 + slopes_wanted)
    memory.require(size, f"the parts up to order {order}", "Lower the order, or use fewer tones.")
    operations = pairs * choose_method(system, layout.sets, "recursion")[1]
    effort = costs.effort(operations * (1 + len(wrt)), lines=counts)
    stages = costs.stages(operations, system._product_count(), counts)
    weights = {x._weight for x in inputs}
    weight = weights.pop() if len(weights) == 1 else 2 * np.pi

    def run(finest: bool) -> tuple[Answer, lines.Slopes]:
        tables = make_tables(layout, "recursion", finest, stages)
        a, slopes = _run(
            effort, system, tables, side_by_side(inputs), weight, tolerance, tuple(wrt)
        )
        lines.raise_failures(a.point.faults, a.on_pole, layout, system)
        stride = a.U.shape[-1] // len(copies_of(len(inputs), order))
        return lines.on_lines(a, slopes, parts.copy * stride + parts.line)

    answer, slopes = run(precision == "high")
    seen = concrete(answer.valid) if precision == "auto" else None
    if (
        seen is not None
        and 1 - seen.mean() > ACCEPTED / len(parts.counts)
        and lines.has_finer(layout)
    ):
        answer, slopes = run(True)
    check_stability(answer.linear)
    lines.warn_if_lost(answer, parts.counts, tolerance, parts.degrees)
    own = {"_part_counts": parts.counts, "_part_lines": parts.line, "degrees": parts.degrees}
    return lines.as_responses(
        ByParts, answer, slopes, layout, system.dt, _weight=weight, method="recursion", **own
    )
