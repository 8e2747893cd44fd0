"""The error of a sum as the user gets it: estimated, and above 1% explained."""

import contextlib
from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from qltf_jax.core import memory
from qltf_jax.core.errors import TooLarge, warn
from qltf_jax.core.tree import Node, concrete, is_traced, namespace
from qltf_jax.inputs.bandlimited import BandLimited
from qltf_jax.inputs.base import Periodic, Tones, gather
from qltf_jax.planning import limits
from qltf_jax.planning.layout import lay_out
from qltf_jax.spectra.spectrum import TRUSTED, Spectrum
from qltf_jax.systems.base import System
from qltf_jax.volterra.convergence import as_lines, kink_radius
from qltf_jax.volterra.growth import divergence, radius
from qltf_jax.volterra.lines import respond
from qltf_jax.volterra.response import Assessment, Response, Series
from qltf_jax.volterra.totals.grid import Sampling, as_cosines, sample
from qltf_jax.volterra.totals.stability import can_destabilise, unstable_multiplier
from qltf_jax.volterra.totals.total import Total, compiled_total

_AHEAD = (16, 40)  # how far to look for an order that would do


def _work(system: System, sampling: Sampling) -> float:
    return sampling.grid.points * max(system._product_count(), 1)


def sampling_for(system: System, tones: Tones, order: int) -> Sampling:
    """Small work gets room for more orders, so that all of them share one executable."""
    if order < _AHEAD[0] and len(tones.omega) < 256 and not is_traced((system, tones)):
        roomy = sample(tones.omega, _AHEAD[0])
        if roomy.exact and _work(system, roomy) <= limits.CHEAP_SUM:
            return roomy
    return sample(tones.omega, order)


def sum_on(sampling: Sampling, system: System, tones: Tones, order: int) -> Total:
    """The sum up to `order`, which is at most that of the sampling."""
    size = 16.0 * _work(system, sampling) * (sampling.order + 24)
    memory.require(size, "the sum of the orders", "Lower the order, or use fewer tones.")
    return compiled_total(system, sampling.grid, tones.amplitude, order, sampling.order)


def _worst(total: Total) -> float:
    return float(np.nan_to_num(np.max(total.error), nan=np.inf, posinf=np.inf))


def _warning(system: System, tones: Tones, order: int, sampling: Sampling, found: Total) -> str:
    """How far off the sum is; and the order that would do, or why none will."""
    off = _off_by(order, _worst(found))
    growth, reached = radius(np.asarray(found.sizes)[:, :order]), order
    for most in (x for x in _AHEAD if x > order):
        sampling = sampling if sampling.order >= most else sample(tones.omega, most)
        if (reached >= 8 and growth <= 1) or _work(system, sampling) > limits.AFFORDABLE_SUM:
            break
        at = partial(sum_on, sampling, system, tones)
        if (last := at(most)).on_pole:
            return f"{off}, and no order will do: a line of a higher one falls on a pole"
        growth = radius(np.asarray(last.sizes)[:, :most])
        if _worst(last) <= TRUSTED or _work(system, sampling) <= limits.CHEAP_SUM:
            for n in range(reached + 1, most + 1):
                if _worst(at(n)) <= TRUSTED:
                    return f"{off}: order {n} would do"
        reached = most
    if found.point.has_kinks and (reach := kink_radius(system, tones)) <= min(growth, 1.5):
        return (
            "the response reaches a kink of the model (abs, max, a comparison) at about "
            f"{reach:.2g} of this input. The series knows only one side of it, so {off}, and "
            "no order will do: use harmonic_balance"
        )
    if growth <= 1:
        return divergence(growth)
    if reached == order:
        return f"{off}: raise the order, or if that does not help, use harmonic_balance"
    return f"{off}, and no order up to {reached} will do: use harmonic_balance"


def _off_by(order: int, error: float) -> str:
    size = f"about {100 * error:.2g}%" if error < 0.7 else "far"
    return f"the sum of the orders up to {order} is {size} off the true steady state"


def _growth(system: System, sampling: Sampling, found: Total) -> float | None:
    """The Floquet multiplier of a periodic sum that is unstable although the equilibrium is not."""
    digits = sampling.lattice.digits
    if not sampling.exact or len(digits) > 1 or not digits[0][1]:
        return None
    if not can_destabilise(float(found.modulation), found.linear):
        return None
    return unstable_multiplier(system, digits[0][1], found.unknowns, found.inputs)


def judge(system: System, tones: Tones, order: int, sampling: Sampling, found: Total) -> Assessment:
    """From `sum_on`. It warns if the values are concrete."""
    seen = concrete((system, tones, found))
    if seen is None:
        return Assessment(found.error)
    system, tones, found = seen
    if _worst(found) > TRUSTED:
        warn(_warning(system, tones, order, sampling, found))
    elif growth := _growth(system, sampling, found):
        warn(
            f"the sum solves the equations, but that solution is unstable: a disturbance grows "
            f"{growth:.4g} times in each period, so the true steady state is another one. Use "
            "steady_state, or harmonic_balance with periods=2"
        )
        return Assessment(np.full(np.shape(found.error), np.inf)[()])
    if len(tones.omega) > 3 or not sampling.exact:  # then there are no distortion figures
        return Assessment(found.error[()])
    bins = sampling.bins(max(sampling.order, 3))
    lines = as_cosines(np.asarray(sampling.grid.omega)[bins], found.corrected[..., bins], system.dt)
    return Assessment(found.error[()], Spectrum(*lines))


def _whole_series(system: System, tones: Tones) -> Response:
    layout = lay_out(tones.omega, system._last_order(), system.dt)
    return respond(system, layout, tones.amplitude[0], 1.0, quiet=True)[0]


def _against_the_whole(system: System, tones: Tones, order: int) -> Assessment:
    """A series that ends is its own truth."""
    if order >= system._last_order():
        return Assessment(np.zeros(()))
    whole, kept = _whole_series(system, tones), np.arange(system._last_order()) < order
    true, left_out = (
        x._summed() for x in (whole, whole._replace(_Y=whole._Y * ~kept.repeat(whole._counts)))
    )
    sides = np.where((true.omega == 0) | (true.omega == whole._nyquist), 1, 0.5)
    xp = namespace(whole)
    apart, size = (xp.abs(x.amplitude) ** 2 @ sides for x in (left_out, true))
    error = xp.sqrt(apart / xp.where(apart == 0, 1, size))
    if (seen := concrete(error)) is not None and seen > TRUSTED:
        warn(f"{_off_by(order, float(seen))}: order {whole.order} would do")
    return Assessment(error, true)


class Origin(Node):
    """The system and the input of a series, which judge its sum."""

    _children = ("system", "input")
    system: System
    input: Periodic | BandLimited | Sequence[Periodic]
    rank: int  # of the equilibrium; `jax.vmap` puts further axes in front of every leaf

    def assess(self, series: Series) -> Assessment:
        axes = np.shape(series.equilibrium)[: np.ndim(series.equilibrium) - self.rank]
        if self.system._has_expansion:
            return self._error(series, axes)
        seen = concrete(self)
        if seen is not None and series.order < self.system._last_order() and not axes:
            with contextlib.suppress(TooLarge):  # then the orders at hand have to do
                series = _whole_series(seen.system, seen._tones(series))
        return series._by_growth()

    def _tones(self, series: Series) -> Tones:
        if isinstance(self.input, BandLimited):
            return gather(as_lines(self.system, self.input, series), self.system)
        return gather(self.input, self.system)

    def _error(self, series: Series, axes: tuple[int, ...]) -> Assessment:
        order = series.order
        if axes:
            error = jax.vmap(lambda x: x._error(series, axes[1:]).error, axis_size=axes[0])(self)
            if (seen := concrete(error)) is not None and (off := seen > TRUSTED).any():
                warn(f"in {off.sum()} of {off.size} cases, {_off_by(order, seen[off].max())}")
            return Assessment(error)
        origin = concrete(self) or jax.lax.stop_gradient(self)
        system, tones = origin.system, origin._tones(series)
        if system._series_ends:
            return _against_the_whole(system, tones, order)
        sampling = sampling_for(system, tones, order)
        return judge(system, tones, order, sampling, sum_on(sampling, system, tones, order))
