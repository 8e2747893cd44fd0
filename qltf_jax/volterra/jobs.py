"""Check the arguments of an analysis, choose its method, and plan it once."""

import math
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.errors import TooLarge
from qltf_jax.inputs.bandlimited import BandLimited
from qltf_jax.inputs.base import Periodic
from qltf_jax.planning.layout import Layout, LineSets
from qltf_jax.planning.multisets import count_terms, multisets
from qltf_jax.planning.plan import plan_lines
from qltf_jax.planning.tiles import choose_width
from qltf_jax.systems.base import System
from qltf_jax.volterra.engine.evaluate import Job
from qltf_jax.volterra.engine.quotient import Reporting

_HIGHEST_ORDER = 200  # G_n leaves the range of float64 before this
_MOST_OPERATIONS = 1e13


def check_input(input: Any, system: System) -> Periodic | BandLimited:
    if not isinstance(input, Periodic | BandLimited):
        raise ValueError(
            f"input must be a Multitone, Sampled or BandLimited, got {type(input).__name__}"
        )
    input._check_system(system.dt)
    return input


def check_lines_input(input: Any, system: System, caller: str) -> Periodic:
    """For analyses that need an input made of lines."""
    if not isinstance(input, Periodic):
        raise ValueError(
            f"{caller} needs a Multitone or a Sampled input, got {type(input).__name__}"
        )
    input._check_system(system.dt)
    return input


def check_order(order: Any) -> int:
    order = checks.whole("order", order)
    if order > _HIGHEST_ORDER:
        raise TooLarge("too high an order", order, _HIGHEST_ORDER, "Lower the order.")
    return order


@jax.jit
def _expand(system: System) -> Any:
    return system._expand()


def expansion_shapes(system: System) -> Any:
    """What `system._expand` returns, as shapes; traced once per kind of system."""
    return _expand.eval_shape(system)


@lru_cache(maxsize=64)
def recursion_cost(sets: LineSets) -> float:
    """Complex multiplications for one product of two signals, over all orders."""
    return choose_width(sets)[1]


def _sum_operations(system: System, sets: LineSets) -> float:
    own = system._kernel(1) is not None
    cost = sum(
        count_terms(sets, n) * (10 + (system._kernel_size(n) if own else 3.0**n))
        for n in range(1, len(sets.counts) + 1)
    )
    if cost > _MOST_OPERATIONS:
        remedy = "Lower the order, or use fewer tones."
        raise TooLarge("too many operations in the n-fold sum", cost, _MOST_OPERATIONS, remedy)
    return cost


def _recursion_operations(system: System, sets: LineSets) -> float:
    products = max(system._product_count(), 1)
    return (products + 1) * recursion_cost(sets) + (products + 8.0) ** 2 / 2 * sum(sets.counts)


def choose_method(system: System, sets: LineSets, method: str) -> tuple[str, float]:
    """`method` if it can do the work, for "auto" the cheaper one; and about its operations."""
    checks.one_of("method", method, ("auto", "recursion", "sum"))
    if method == "recursion" and not system._has_expansion:
        raise ValueError(
            f'a {type(system).__name__} system has no equation to recurse on: use method="sum"'
        )
    if method == "sum" or not system._has_expansion:
        for n in range(1, len(sets.counts) + 1):
            system._kernel(n)  # raises for an order that the system lacks
        return "sum", _sum_operations(system, sets)
    if method == "recursion":
        return method, _recursion_operations(system, sets)
    try:
        by_sum = _sum_operations(system, sets)
    except TooLarge:
        return "recursion", _recursion_operations(system, sets)
    try:
        by_recursion = _recursion_operations(system, sets)
    except TooLarge:
        by_recursion = math.inf
    # The sum compiles once per order, which costs as much as many operations.
    cheaper = by_sum + 5e6 * len(sets.counts) < by_recursion
    return ("sum", by_sum) if cheaper else ("recursion", by_recursion)


def has_short_steps(operations: float, sets: LineSets) -> bool:
    """Whether each step of the recursion is over before a second thread could join in."""
    return operations < 2e8 and max(sets.counts) < 10_000


def stages_for(system: System, sets: LineSets, operations: float) -> int:
    """Long work repays the compilation of several loops over orders, which pad less than one."""
    # Many products come with many states, whose solves are dense matrix products on every line.
    operations += 16.0 * system._product_count() ** 2 * sum(sets.counts)
    return 1 if operations < 2e8 else 2 if operations < 1e9 else 3


@lru_cache(maxsize=16)
def make_job(layout: Layout, method: str, finest: bool = False, stages: int = 1) -> Job:
    """The job for `layout`, with its arrays on the default device."""
    sets, orders = layout.sets, np.arange(1, len(layout.counts) + 1, dtype=np.int32)
    plan = plan_lines(sets, finest, stages) if method == "recursion" else None
    job = Job(
        omega=layout.omega[:, None],
        tone_line=layout.tone_line,
        indices=plan.indices if plan else tuple(multisets(sets, n) for n in orders.tolist()),
        reporting=Reporting(
            orders.repeat(layout.counts), layout.real, layout.target, layout.weight
        ),
        plan=plan,
        counts=sets.counts,
    )
    with jax.ensure_compile_time_eval():
        return jax.device_put(job)
