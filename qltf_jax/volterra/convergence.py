"""Up to which amplitude the series describes the system."""

from typing import Any

import numpy as np

from qltf_jax.core.errors import TooLarge, warn
from qltf_jax.core.tree import concrete
from qltf_jax.expansion.form import Expansion, OperatingPoint
from qltf_jax.inputs.bandlimited import BandLimited
from qltf_jax.inputs.base import Periodic
from qltf_jax.planning.layout import Layout, lay_out
from qltf_jax.spectra.spectrum import Spectrum
from qltf_jax.systems.base import System, check_system
from qltf_jax.volterra.bands import respond_to_band
from qltf_jax.volterra.densities import BandResponse
from qltf_jax.volterra.growth import divergence, radius
from qltf_jax.volterra.jobs import check_input, check_order, recursion_cost
from qltf_jax.volterra.lines import respond
from qltf_jax.volterra.response import Series

_ORDERS = (3, 5, 7, 9, 12, 16, 22, 30, 40)
_ENOUGH_ORDERS = 16
_BUDGET = 2e6  # multiplications per product; the next of `_ORDERS` may take several times this
_CLEARLY_INSIDE = 4.0  # low orders can overrate the radius, but not by this much


def _as_lines(system: System, input: BandLimited, response: BandResponse) -> Periodic:
    """The pulse, repeated so seldom that the response dies away between two of them.

    That takes far fewer tones than the interpolation in `response` did.
    """
    return input._repeated(max(response.resolution // 10, 12), system.dt)


class _Kinks(System):
    """A system whose outputs are how far another one has moved towards each of its kinks."""

    _children = ("_system",)
    _system: System

    def __init__(self, system: System) -> None:
        self._set(_system=system, _params={}, dt=system.dt)

    def _expand(self) -> tuple[Expansion, OperatingPoint]:
        model, point = self._system._expand()
        rest = np.zeros(len(model.to_kinks))
        return model._replace(to_outputs=model.to_kinks, output_picks=None), point._replace(
            output=rest
        )


def _kink_radius(system: System, input: Periodic) -> float:
    """The factor on the input at which the linear response first reaches a kink."""
    layout = lay_out(input.omega, 1, system.dt)
    response = respond(_Kinks(system), layout, input.amplitude, 1.0, "recursion", quiet=True)[0]
    omega, amplitude = np.asarray(response._omega), response._amplitudes(np.asarray(response._Y))
    gaps = np.diff(np.r_[0, omega])
    span = 2 * np.pi / (gaps[gaps > 0].min() if gaps.any() else 1)
    # Seeded random times sample a signal fairly, whether it is periodic or not.
    t = np.random.default_rng(0).uniform(0, 100 * span, int(np.clip(3e7 / len(omega), 500, 20_000)))
    swing = -Spectrum(omega, amplitude).waveform(t).min()
    return 1 / swing if swing > 0 else np.inf


def _affordable(system: System, input: Periodic, highest: int) -> Layout:
    """The layout of the highest order that costs little, up to `highest`."""
    if not system._has_expansion:
        return lay_out(input.omega, system._last_order(), system.dt)
    layout = lay_out(input.omega, 2, system.dt)
    for order in _ORDERS:
        try:
            higher = lay_out(input.omega, order, system.dt)
            cost = recursion_cost(higher.sets) * system._product_count() / 2
        except TooLarge:
            break
        layout = higher
        if order >= highest or cost > (_BUDGET if order >= 7 else 100 * _BUDGET):
            break
    return layout


def _growth_radius(system: System, input: Periodic, layout: Layout, quiet: bool) -> float:
    # At unit amplitude the orders are G_n U_n with U_n moderate, so they stay in range.
    size = np.linalg.norm(input.amplitude)
    if size == 0:
        return np.inf
    response = respond(
        system,
        layout,
        input.amplitude / size,
        1.0,
        precision="standard",
        quiet=True,
        runs_once=True,
    )[0]
    found = radius(response._sizes()) / size
    if not quiet and response.order < 7 and np.isfinite(found):
        warn(f"the radius is rough: it rests on orders up to {response.order} only")
    return float(found)


def convergence_radius(system: System, input: Any, *, order: int | None = None) -> float:
    """Estimate the factor on `input` at which the Volterra series stops converging.

    The estimate comes from the growth of the orders' outputs. It is infinite for a series that
    ends. Where the model has a kink away from the operating point, it is at most the factor at
    which the linear response reaches that kink. For a band, it is the factor on the pulse with
    that spectrum.

    Parameters
    ----------
    system : Duffing, Equation, StateSpace, Kernels or GFRFs
    input : Multitone, Sampled or BandLimited
    order : int, optional
        The highest order to use; by default up to 40, as far as that is cheap.
    """
    seen = concrete((system, check_input(input, check_system(system))))
    if seen is None:
        raise ValueError("convergence_radius needs known values: call it outside jit and vmap")
    system, input = seen
    # A first look raises what `qltf` would, and warns of an unstable system.
    first: Series
    if isinstance(input, BandLimited):
        # Order 3 shows the resonances that products reach, outside the band as well.
        low = 3 if system._has_expansion else min(2, system._last_order())
        first = respond_to_band(system, input, low, "auto", "auto", ())[0]
        input = _as_lines(system, input, first)
    else:
        first = respond(system, lay_out(input.omega, 1, system.dt), input.amplitude, 1.0)[0]
    if system._series_ends:
        return np.inf
    if order is None:
        layout = _affordable(system, input, _ORDERS[-1])
    else:
        layout = lay_out(input.omega, check_order(order), system.dt)
    found = _growth_radius(system, input, layout, quiet=False)
    return min(found, _kink_radius(system, input)) if first._has_kinks else found


def doubt(system: System, input: Periodic, response: Series) -> str | None:
    """Why the sum of `response` is not the output of `system`; None if it is."""
    if system._series_ends or (seen := concrete((system, input))) is None:
        return None
    system, input = seen
    if response._has_kinks and (reach := _kink_radius(system, input)) <= 1:
        return (
            "the response reaches a kink of the model (abs, max, a comparison) at about "
            f"{reach:.2g} of this input, and the series knows only one side of it; use steady_state"
        )
    found = radius(response._sizes())
    clear = response.order >= 3 and _CLEARLY_INSIDE < found < np.inf
    if not clear and response.order < _ENOUGH_ORDERS:
        try:
            layout = _affordable(system, input, _ENOUGH_ORDERS)
            if len(layout.counts) > response.order:
                found = _growth_radius(system, input, layout, quiet=True)
        except TooLarge:
            pass  # the orders at hand have to do
        except ValueError as error:
            return f"the series does not exist beyond the orders computed: {error}"
    return divergence(found)


def band_doubt(system: System, input: BandLimited, response: BandResponse) -> str | None:
    """`doubt` for a band."""
    return doubt(system, _as_lines(system, input, response), response)
