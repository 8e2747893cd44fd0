"""The QLTFs, and their derivatives, for a band-limited input: (14), (18), (39) and (40).

The band becomes a comb of tones (`planning.bands`), and the engine runs three times: on all
tones, on every third and on every fifth. That is one compilation, and gives both Richardson's
extrapolation and its error.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.compiling import Compiled
from qltf_jax.core.errors import TooLarge, warn
from qltf_jax.core.tree import concrete, is_traced, namespace
from qltf_jax.inputs.bandlimited import BandLimited
from qltf_jax.planning import limits
from qltf_jax.planning.bands import STRIDES, Comb, cluster_lines, lay_out_comb, usable_count
from qltf_jax.planning.multisets import count_terms
from qltf_jax.systems.base import System
from qltf_jax.volterra.densities import Band, BandResponse, Means
from qltf_jax.volterra.engine.quotient import TOLERANCE
from qltf_jax.volterra.jobs import check_tolerance, choose_method, recursion_cost
from qltf_jax.volterra.lines import respond
from qltf_jax.volterra.response import Response
from qltf_jax.volterra.verdicts import check_stability

Answers = tuple[BandResponse, dict[str, BandResponse]]
_STARTS = (480, 240, 120, 60, 30)


@Compiled
def _linear_part(system: System) -> Any:
    return system._expand()[0].linear if system._kernel(1) is None else None


def _within(budget: float, system: System, comb: Comb, order: int, method: str) -> bool:
    """Whether one run on `comb` takes at most `budget` operations, and little memory."""
    if comb.count > limits.BAND_TONES or comb.count * order**3 / 6 > limits.BAND_LINES:
        return False
    try:
        sets = lay_out_comb(comb, order).sets
        if choose_method(system, sets, method)[0] == "recursion":
            return recursion_cost(sets) * system._product_count() <= budget
        own = system._kernel(1) is not None
        each = 10 + (system._kernel_size(order) if own else 3.0**order)
        return count_terms(sets, order) * each <= budget
    except TooLarge:
        return False


def _means(runs: Sequence[Any], count: int, n: int) -> tuple[Any, ...]:
    """A field of `Means`, from one order's Fourier coefficients in the run of each stride."""
    xp = namespace(runs)

    def mean(coefficients: Any, stride: int) -> Any:
        line, mirrored, unit = cluster_lines(count, n, stride)
        values = xp.asarray(coefficients)[..., line]
        return xp.where(mirrored, values.conj(), values) / unit

    fine, sparse = mean(runs[0], 1), []
    for run, stride in zip(runs[1:], STRIDES[1:], strict=True):
        shared = stride * np.arange(n * (count // stride - 1) + 1) + n * (stride - 1) // 2
        same = fine.reshape(*fine.shape[:-1], n + 1, -1)[..., shared]
        sparse.append(mean(run, stride) - same.reshape(*fine.shape[:-1], -1))
    return fine, *sparse


_compiled_means = jax.jit(_means, static_argnums=(1, 2))


def _assemble(runs: Sequence[Response], comb: Comb, peak: Any, tolerance: float) -> BandResponse:
    """The response to a spectrum `peak` times the one of `runs`."""
    first, area, bands = runs[0], comb.width * (comb.dt or 1) / np.pi, []
    means = _compiled_means if is_traced(runs) else _means
    for lines in zip(*runs, strict=True):
        n = lines[0].order
        y, u = (means([getattr(x, name) for x in lines], comb.count, n) for name in "YU")
        gain = 2 * peak * (peak * area) ** (n - 1)
        bands.append(Band(n, comb, Means(y, u, gain), tolerance))
    shared = ("_is_output", "_has_kinks", "equilibrium", "state", "method")
    return BandResponse(
        _bands=tuple(bands), resolution=comb.count, **{x: getattr(first, x) for x in shared}
    )


def _on_comb(
    system: System, input: BandLimited, comb: Comb, order: int, options: dict[str, Any]
) -> Answers:
    spectrum, layout = input._at(comb.tones), lay_out_comb(comb, order)
    xp = namespace(spectrum)
    peak = xp.abs(spectrum if xp is np else jax.lax.stop_gradient(spectrum)).max(keepdims=True)
    peak = xp.where(peak > 0, peak, 1)
    kept = np.array([s * (np.arange(comb.count) % s == s // 2) for s in STRIDES])
    amplitudes = spectrum / peak * (kept / comb.count)

    def run(amplitude: Any) -> Any:
        return respond(system, layout, amplitude, 1.0, quiet=True, **options)

    if concrete((system, spectrum)) is None:  # a user's jit would compile each run anew
        batch = jax.vmap(run)(amplitudes)
        runs = [jax.tree.map(lambda x, i=i: x[i], batch) for i in range(len(STRIDES))]
    else:
        runs = [run(amplitude) for amplitude in amplitudes]
    responses, slopes = zip(*runs, strict=True)
    return _assemble(responses, comb, peak, input.tolerance), {
        name: _assemble([s[name] for s in slopes], comb, peak, input.tolerance)
        for name in slopes[0]
    }


def _miss(answers: Answers) -> str | None:
    """Where the quadrature misses its tolerance, if it does and that can be seen."""
    for name, response in {"": answers[0], **answers[1]}.items():
        for band in response:
            if (missed := concrete(band._missed)) is not None and missed.any():
                omega = band.omega[missed.reshape(-1, len(band.omega)).any(0)]
                what = f"order {band.order}" + (f"'s derivative for {name}" if name else "")
                return (
                    f"{what}, at {len(omega)} points from {omega[0]:.6g} to {omega[-1]:.6g} rad/s"
                )
    return None


def respond_to_band(
    system: System,
    input: BandLimited,
    order: int,
    method: str,
    precision: str,
    wrt: Sequence[str],
    tolerance: float = TOLERANCE,
) -> Answers:
    """The response and its derivative for each parameter in `wrt`, refined to the tolerance.

    That is the band's own, unless `tolerance` differs from its default.
    """
    if (tolerance := check_tolerance(tolerance)) != TOLERANCE:
        input = input._replace(tolerance=tolerance)
    checks.one_of("precision", precision, ("auto", "standard", "high"))
    # The sparse combs leave most lines empty, which "auto" would take for a loss of precision.
    options = {"method": method, "precision": precision.replace("auto", "standard"), "wrt": wrt}

    def comb_of(count: int) -> Comb:
        return Comb(*input.band, usable_count(count, order), system.dt)

    def first_within(budget: float, counts: Sequence[int]) -> Comb | None:
        combs = map(comb_of, counts)
        return next((x for x in combs if _within(budget, system, x, order, method)), None)

    if input.resolution:
        comb = comb_of(input.resolution)
    else:
        comb = first_within(limits.CHEAP_BAND, _STARTS) or comb_of(_STARTS[-1])
    answers = _on_comb(system, input, comb, order, options)
    if (seen := concrete(system)) is not None:
        check_stability(_linear_part("quick", seen._with_bias()))
    while where := _miss(answers):
        finer = first_within(limits.AFFORDABLE_BAND, (4 * comb.count, 2 * comb.count))
        if finer is None:
            warn(
                f"with {comb.count} tones the quadrature misses its tolerance of "
                f"{input.tolerance:g}, first in {where}; G is marked invalid where it is "
                "affected. The usual causes are a very sharp or undamped resonance, and a spectrum "
                "with a jump or a kink. Give BandLimited a larger tolerance or resolution"
            )
            break
        comb, answers = finer, _on_comb(system, input, finer, order, options)
    return answers
