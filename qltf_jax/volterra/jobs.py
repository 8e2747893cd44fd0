"""Check the arguments of an analysis, choose its method, and plan it once."""

import math
from typing import Any

import jax
import numpy as np

from qltf_jax.core import checks, memory
from qltf_jax.core.caches import bounded
from qltf_jax.core.errors import TooLarge
from qltf_jax.core.rounding import float_info
from qltf_jax.core.tree import namespace
from qltf_jax.inputs.bandlimited import BandLimited
from qltf_jax.inputs.base import Periodic
from qltf_jax.planning import costs
from qltf_jax.planning.layout import Layout, LineSets
from qltf_jax.planning.multisets import count_terms, multiset_bytes, multisets
from qltf_jax.planning.plan import plan_lines
from qltf_jax.planning.tiles import choose_width
from qltf_jax.systems.base import System
from qltf_jax.volterra.engine.evaluate import Tables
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


def check_tolerance(tolerance: Any) -> float:
    if not (isinstance(tolerance, float) and 0 < tolerance < 1):
        tolerance = checks.positive("tolerance", tolerance)
    if tolerance >= 1:
        raise ValueError(f"tolerance is a relative error, so it must be below 1: got {tolerance:g}")
    return float(tolerance)


@jax.jit
def _expand(system: System) -> Any:
    return system._expand()


def expansion_shapes(system: System) -> Any:
    """What `system._expand` returns, as shapes; traced once per kind of system."""
    return _expand.eval_shape(system)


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


def recursion_operations(system: System, sets: LineSets) -> float:
    pairs, lines = recursion_cost(sets), sum(sets.counts)
    return costs.recursion_operations(pairs, system._product_count(), lines)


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
        return method, recursion_operations(system, sets)
    try:
        by_sum = _sum_operations(system, sets)
    except TooLarge:
        return "recursion", recursion_operations(system, sets)
    try:
        by_recursion = recursion_operations(system, sets)
    except TooLarge:
        by_recursion = math.inf
    cheaper = costs.sum_is_cheaper(by_sum, by_recursion, len(sets.counts))
    return ("sum", by_sum) if cheaper else ("recursion", by_recursion)


def workspace(system: System, sets: LineSets) -> float:
    """About the bytes that one recursion takes."""
    model = expansion_shapes(system)[0]
    outputs, columns = model.to_outputs.shape
    return costs.recursion_bytes(sets.counts, len(model.factors.left), columns, outputs)


def check_memory(system: System, sets: LineSets, method: str, derivatives: int = 0) -> None:
    """Refuse work that will not fit, before anything of its size is planned or allocated."""
    order = len(sets.counts)
    if method == "sum":
        size = sum(multiset_bytes(sets, n) for n in range(1, order + 1))
    elif sum(sets.counts) * (1 + derivatives) * max(system._product_count(), 2) > 1e5:
        size = workspace(system, sets) * (1 + derivatives)
    else:
        return
    what = f"{sum(sets.counts)} lines up to order {order}"
    memory.require(size, what, "Lower the order, or use fewer tones.", jax.local_devices()[0])


def make_tables(layout: Layout, method: str, finest: bool = False, stages: int = 1) -> Tables:
    """The tables for `layout`, with its arrays on the default device."""
    return _make_tables(layout, method, finest, stages, float_info().bits)


@bounded
def _make_tables(layout: Layout, method: str, finest: bool, stages: int, bits: int) -> Tables:
    sets, room = layout.sets, layout.room or layout.sets
    orders = np.arange(1, len(layout.counts) + 1, dtype=np.int32)
    plan = plan_lines(room, finest, stages) if method == "recursion" else None

    def padded(x: np.ndarray | None, mode: Any = "constant") -> Any:
        return x if x is None or layout.room is None else pad_to(x, sum(room.counts), mode)

    reporting = (orders.repeat(layout.counts), layout.real, layout.target, layout.weight)
    tables = Tables(
        omega=padded(layout.omega, "edge")[:, None],
        tone_line=pad_to(layout.tone_line, tone_slots(layout)),
        sides=pad_to(1.0 + (sets.keys[0] != 0), room.counts[0], "edge"),
        indices=plan.indices(sets) if plan else tuple(multisets(sets, n) for n in orders.tolist()),
        reporting=Reporting(*map(padded, reporting)),
        plan=plan,
        counts=room.counts,
    )
    with jax.ensure_compile_time_eval():
        return jax.device_put(tables)


def tone_slots(layout: Layout) -> int:
    """How many amplitudes the tables of `layout` take: its tones, and zeros after them."""
    return max(len(layout.tone_line), layout.room.counts[0] if layout.room else 0)


def pad_to(x: Any, length: int, mode: Any = "constant") -> Any:
    """`x` with its last axis padded at the end."""
    missing, xp = length - x.shape[-1], namespace(x)
    if missing and x.ndim == 1 and mode == "constant":  # several times quicker
        return xp.concatenate([xp.asarray(x), np.zeros(missing, x.dtype)])
    return xp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, missing)], mode) if missing else x
