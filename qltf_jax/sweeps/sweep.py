"""`sweep`."""

import os
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Literal

import jax

from qltf_jax.core import checks
from qltf_jax.core.errors import warn
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.tree import is_traced
from qltf_jax.core.types import Numbers, Params
from qltf_jax.inputs.base import Periodic
from qltf_jax.sweeps import study
from qltf_jax.sweeps.checkpoint import Checkpoint
from qltf_jax.sweeps.choices import BALANCE, Settings, choose
from qltf_jax.sweeps.collect import Collector
from qltf_jax.sweeps.data import Later
from qltf_jax.sweeps.points import AMPLITUDE, BASE, OMEGA, PHASE, Points
from qltf_jax.sweeps.reduction import Reduction
from qltf_jax.sweeps.result import Sweep
from qltf_jax.sweeps.runner import Machines
from qltf_jax.sweeps.spectrum import SweptSpectrum
from qltf_jax.sweeps.sums import summing
from qltf_jax.systems.base import System, check_system


@standard_promotion
def sweep(
    system: System,
    input: Periodic | Sequence[Periodic],
    order: int | None = None,
    params: Params | None = None,
    *,
    base_frequency: Numbers | None = None,
    omega: Sequence[Numbers | None] | None = None,
    amplitude: Numbers | None = None,
    phase: Numbers | None = None,
    paired: bool = False,
    orders: int | Sequence[int] | None = None,
    lines: Numbers | Mapping[int, Numbers] | None = None,
    reduce: Reduction | None = None,
    method: Literal["auto", "recursion", "sum", "harmonic_balance"] = "auto",
    precision: Literal["auto", "standard", "high"] = "auto",
    tolerance: float = 1e-8,
    harmonics: int | None = None,
    periods: int = 1,
    memory: float = 2**31,
    chunk: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    path: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Sweep:
    """`qltf` or `harmonic_balance` at many points, compiled once and run in chunks on all devices.

    A point that fails is marked in ``r.failed``, and the others go on. Where G_n is a polynomial
    in all that is swept (see `ofrf`), the sweep is a matrix product.

    Parameters
    ----------
    system, order, precision, tolerance
        As for `qltf`. Harmonic balance takes no order.
    input : Multitone or Sampled
        For a system with several inputs, a list with one for each. Their tones count as one row.
    params : dict, optional
        Values for each swept parameter.
    base_frequency : (count,) array, optional
        Frequencies in rad/s for the lowest tone; the other tones keep their ratio to it.
    omega : list, optional
        For each tone its own frequencies in rad/s, which make the axis ``tone_1``, ``tone_2``,
        ...; or one number, or None, for a tone that does not move.
    amplitude, phase : (count,) or (count, tones) arrays, optional
        They replace the input's. A complex amplitude brings its own phase.
    paired : bool
        Take the values side by side, as samples. Otherwise they span a grid, whose axes are
        `params` in their order, then the frequencies, `amplitude` and `phase`.
    orders : int or sequence of int, optional
        The orders to keep. With none, ``()``, only their sum is computed.
    lines : frequencies, or a dict of them by order, optional
        The lines to keep, in rad/s of `input` as given.
    reduce : callable, optional
        A JAX function from a `SweepPoint` to an array or a dict of arrays, such as
        ``lambda r: r.harmonic_distortion().thd``. Only that is kept, as ``r.value``, and only
        what it reads is computed.
    method : {"auto", "recursion", "sum", "harmonic_balance"}
        As for `qltf`; or the spectrum at any amplitude, within `tolerance`.
    harmonics, periods : int, optional
        As for `harmonic_balance`.
    memory : float
        About the most bytes to use beside the result, on each device and in each process.
    chunk : int, optional
        About how many points to compute between two saves.
    devices : sequence, optional
        By default ``jax.devices()``, which spans all processes under `jax.distributed`.
    path : optional
        A netCDF file to write. A run that was stopped resumes from its finished chunks.
    progress : bool, optional
        Show a progress bar; by default, on a terminal.

    Returns
    -------
    Sweep

    Examples
    --------
    >>> tones = qj.Multitone([2.5, 7.5], [0.001, 0.003])
    >>> r = qj.sweep(qj.Duffing(10, 0.1, 1e3, 5e5), tones, 3, {"zeta": [0.1, 0.2]})
    >>> abs(r[2].at(10.0)).round(2).tolist()
    [1.15, 0.5]
    """
    of_input = {BASE: base_frequency, OMEGA: omega, AMPLITUDE: amplitude, PHASE: phase}
    if is_traced((check_system(system), input, params, of_input)):
        raise ValueError("sweep needs known values; inside jit or grad, use jax.vmap over qltf")
    settings = Settings(
        order, orders, lines, reduce, method, precision, tolerance, harmonics, periods
    )
    settings, memory = settings.checked(), checks.positive("memory", memory)
    size = None if chunk is None else checks.whole("chunk", chunk)
    if not (devices := list(jax.devices() if devices is None else devices)):
        raise ValueError("devices is empty: give at least one, or leave it out")
    points = Points(system, input, params, of_input, paired)
    choice = choose(system, points, settings)
    machines = Machines.find(devices, memory, together=jax.process_count() > 1)
    results = Collector(choice.work, points, machines)

    description, checkpoint, result = study.describe(system, points, settings), None, None
    if path is not None or machines.together:
        description["fingerprint"] = study.fingerprint(system, description, points, choice)
    if path is not None:
        former = partial(study.former_fingerprints, system, description, points, choice)
        names = [*points.axes, *(results.arrays if reduce else ())]
        writer = jax.process_index() == 0
        checkpoint = Checkpoint(path, description["fingerprint"], former, names, writer)
        if (result := checkpoint.finished()) is None:
            results.resume(checkpoint.chunks())
    if machines.together:
        results.check_agreement(f"{description['fingerprint']} {result is None}")

    later = Later(None)
    if choice.spectrum is None and reduce is None:
        anew = Points(system, input, params, of_input, paired)  # the sum has marks of its own
        later = Later(partial(_spectrum, system, anew, settings, devices, memory))
    if result is None:
        results.fill(size, checkpoint, sys.stderr.isatty() if progress is None else progress)
        if not system._has_expansion:  # raises what a NumPy function raised in the compiled code
            system._refusal(0.0)
        arrays, wanted = results.shaped(), choice.wanted
        if reduce is None and choice.spectrum is not None:
            spectrum, arrays = choice.spectrum._holding(arrays), {}
            later = Later(None, spectrum._trimmed() if method == BALANCE else spectrum)
        result = Sweep(
            _arrays=arrays if reduce else wanted.by_key(arrays),
            _omega=() if reduce else tuple(wanted.split(wanted.omega)),
            _multiples=wanted.split_multiples(),
            _reduced=reduce is not None,
            _sum=later,
            _notes=results.notes(settings.tolerance),
            _keys=wanted.keys,
            axes=points.axes,
            paired=paired,
            status=results.status.reshape(points.shape),
            reasons=results.reasons,
            study=description,
        )
        if checkpoint is not None:
            checkpoint.finish(result)
    elif result._sum.found is None:
        result = result._replace(_sum=later)
    if counts := [f"{n} where {why}" for n, why in result._counts()]:
        warn(f"of the {result.status.size} points, r.status marks " + "; and ".join(counts))
    for note in result._notes:
        warn(note)
    return result


@standard_promotion
def _spectrum(
    system: System, points: Points, settings: Settings, devices: list[jax.Device], memory: float
) -> SweptSpectrum:
    """The sum of a finished sweep. A process may ask for it alone, so it uses its own devices."""
    assert settings.order is not None
    work, blank = summing(system, points, settings.order)
    own = [x for x in devices if x.process_index == jax.process_index()] or jax.local_devices()
    results = Collector(work, points, Machines.find(own, memory, together=False))
    results.fill(None, None, False)
    spectrum = blank._holding(results.shaped())
    return spectrum._replace(_untrusted=results.status.reshape(points.shape) != 0)
