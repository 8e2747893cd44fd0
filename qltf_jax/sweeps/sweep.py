"""`sweep`."""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.errors import warn
from qltf_jax.core.tree import is_traced
from qltf_jax.planning.layout import lay_out
from qltf_jax.spectra.lines import ARRAYS
from qltf_jax.sweeps import study
from qltf_jax.sweeps.choices import directly, from_polynomials, select
from qltf_jax.sweeps.collect import Collector
from qltf_jax.sweeps.points import AMPLITUDE, BASE, PHASE, Points
from qltf_jax.sweeps.result import Sweep
from qltf_jax.sweeps.runner import Runner
from qltf_jax.systems.base import System, check_system
from qltf_jax.volterra.jobs import check_lines_input, check_order
from qltf_jax.volterra.lines import has_finer


def sweep(
    system: System,
    input: Any,
    order: int,
    params: Mapping[str, Any] | None = None,
    *,
    base_frequency: Any = None,
    amplitude: Any = None,
    phase: Any = None,
    paired: bool = False,
    orders: int | Sequence[int] | None = None,
    lines: Any = None,
    reduce: Callable[[Any], Any] | None = None,
    method: str = "auto",
    precision: str = "auto",
    memory: float = 2**31,
    chunk: int | None = None,
    devices: Sequence[Any] | None = None,
    path: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Sweep:
    """`qltf` at many points, compiled once and run in chunks on all devices.

    A point that fails is marked in ``r.failed``, and the others go on. Where G_n is a polynomial
    in all that is swept (see `ofrf`), the sweep is a matrix product.

    Parameters
    ----------
    system, order, method, precision
        As for `qltf`.
    input : Multitone or Sampled
    params : dict, optional
        Values for each swept parameter.
    base_frequency : (count,) array, optional
        Frequencies in rad/s for the lowest tone; the other tones keep their ratio to it.
    amplitude, phase : (count,) or (count, tones) arrays, optional
        They replace the input's. A complex amplitude brings its own phase.
    paired : bool
        Take the values side by side, as samples. Otherwise they span a grid, whose axes are
        `params` in their order, then `base_frequency`, `amplitude` and `phase`.
    orders : int or sequence of int, optional
        The orders to keep.
    lines : frequencies, or a dict of them by order, optional
        The lines to keep, in rad/s of `input` as given.
    reduce : callable, optional
        A JAX function from one point's result to an array or a dict of arrays, such as
        ``lambda r: jnp.nanmax(abs(r[7].G))``. Only that is kept, as ``r.value``.
    memory : float
        About the most bytes to use beside the result itself.
    chunk : int, optional
        About how many points to compute between two saves.
    devices : sequence, optional
        By default ``jax.devices()``, which spans all processes under `jax.distributed`.
    path : optional
        A netCDF file to write. A run that was stopped resumes from its finished chunks.
    progress : bool, optional
        Show a progress bar; by default, on a terminal.
    """
    system, order = check_system(system), check_order(order)
    check_lines_input(input, system, "sweep")
    checks.one_of("precision", precision, ("auto", "standard", "high"))
    of_input = {BASE: base_frequency, AMPLITUDE: amplitude, PHASE: phase}
    if is_traced((system, input, params, of_input)):
        raise ValueError("sweep needs known values; inside jit or grad, use jax.vmap over qltf")
    if reduce is not None and not callable(reduce):
        raise ValueError(f"reduce must be a function of one point's result, got {reduce!r}")
    points, kept = Points(system, input, params, of_input, paired), _kept_orders(orders, order)
    # Which lines fold onto each other changes with the base frequency, so none are folded then.
    layout = lay_out(input.omega, kept[-1], None if BASE in points.of_input else system.dt)
    wanted = select(layout, kept, lines)
    direct = partial(directly, system, points, layout, wanted, reduce, method)
    work = None
    if method == "auto":
        work = from_polynomials(system, points, layout, wanted, reduce, precision)
    work = work or direct(finest=precision == "high")

    description, checkpoint = study.describe(system, points), None
    if path is not None or jax.process_count() > 1:
        description["fingerprint"] = study.fingerprint(system, points, work.kernel)
    results = Collector(work, points)
    if path is not None:
        from qltf_jax.sweeps.checkpoint import Checkpoint

        names = [*points.axes, *(results.arrays if reduce else ())]
        checkpoint = Checkpoint(path, description["fingerprint"], names, jax.process_index() == 0)
    finished = results.resume(checkpoint, description.get("fingerprint"))
    if finished is not None:
        return _with_warnings(finished)

    start = partial(
        Runner,
        count=points.count,
        output=results.point_bytes,
        memory=checks.positive("memory", memory),
        devices=list(jax.devices() if devices is None else devices),
    )
    runner = start(work, size=None if chunk is None else checks.whole("chunk", chunk))
    finer = None
    if precision == "auto" and work.can_refine and has_finer(layout):
        finer = cache(lambda: start(direct(finest=True), size=runner.size))
    if system.dt is not None and BASE in points.of_input:
        points.mark_aliased(layout, system.dt)
    results.fill(runner, finer, checkpoint, sys.stderr.isatty() if progress is None else progress)

    arrays = results.shaped()
    if reduce is None:
        each = wanted.as_orders(arrays)
        arrays = {f"{name}_{x.order}": getattr(x, name) for x in each for name in ARRAYS}
    result = Sweep(
        _arrays=arrays,
        _omega=() if reduce else tuple(wanted.split(wanted.omega)),
        orders=wanted.orders,
        axes=points.axes,
        paired=paired,
        status=results.status.reshape(points.shape),
        reasons=results.reasons,
        study=description,
    )
    if checkpoint is not None:
        checkpoint.finish(result)
    return _with_warnings(result)


def _kept_orders(orders: Any, order: int) -> list[int]:
    if orders is None:
        return list(range(1, order + 1))
    kept = sorted({checks.whole("each of orders", n) for n in np.atleast_1d(orders)})
    if not kept or kept[-1] > order:
        raise ValueError(f"orders must be some of 1 to {order}, got {orders}")
    return kept


def _with_warnings(result: Sweep) -> Sweep:
    counts = np.bincount(result.status.ravel(), minlength=len(result.reasons))
    notes = [f"{n} where {why}" for n, why in zip(counts[1:], result.reasons[1:], strict=True) if n]
    if notes:
        warn(f"of the {result.status.size} points, r.status marks " + "; and ".join(notes))
    return result
