"""Up to which amplitude the series describes the system."""

import jax
import numpy as np
from jax import Array

from qltf_jax.core.errors import TooLarge, warn
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.tree import concrete
from qltf_jax.inputs.bandlimited import BandLimited
from qltf_jax.inputs.base import Periodic, Tones, gather
from qltf_jax.inputs.multitone import Multitone
from qltf_jax.inputs.sampled import Sampled
from qltf_jax.planning import limits
from qltf_jax.planning.layout import Layout, lay_out
from qltf_jax.spectra.spectrum import Spectrum
from qltf_jax.systems.base import System, check_system
from qltf_jax.volterra.bands import respond_to_band
from qltf_jax.volterra.densities import BandResponse
from qltf_jax.volterra.engine.evaluate import with_batch
from qltf_jax.volterra.engine.step import advance
from qltf_jax.volterra.growth import radius
from qltf_jax.volterra.jobs import check_input, check_order, recursion_cost
from qltf_jax.volterra.lines import respond
from qltf_jax.volterra.response import Series

_ORDERS = (3, 5, 7, 9, 12, 16, 22, 30, 40)


def as_lines(system: System, input: BandLimited, response: Series) -> Periodic:
    """The pulse, repeated so seldom that the response dies away between two of them.

    That takes far fewer tones than the interpolation in `response` did.
    """
    assert isinstance(response, BandResponse)
    return input._repeated(max(response.resolution // 10, 12), system.dt)


@jax.jit
def _to_kinks(system: System, omega: Array, amplitude: Array) -> Array:
    """How far the linear response moves towards each kink, shape (kinks, tones)."""
    model = system._expand()[0]
    model = with_batch(model.reading_kinks())
    u = amplitude if model.linear.input_of is not None else amplitude[0]
    return advance(model, 1, omega[:, None], u[..., None], None)[0].value[..., 0]


def kink_radius(system: System, input: Tones) -> float:
    """The factor on the input at which the linear response first reaches a kink."""
    omega, amplitude = input.omega, np.asarray(_to_kinks(system, *input))
    gaps = np.diff(np.r_[0, omega])
    span = 2 * np.pi / (gaps[gaps > 0].min() if gaps.any() else 1)
    # Seeded random times sample a signal fairly, whether it is periodic or not.
    t = np.random.default_rng(0).uniform(0, 100 * span, int(np.clip(3e7 / len(omega), 500, 20_000)))
    swing = -float(Spectrum(omega, amplitude).waveform(t).min())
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
        if order >= highest or cost > limits.RADIUS_BUDGET * (1 if order >= 7 else 100):
            break
    return layout


def _growth_radius(system: System, input: Periodic, layout: Layout) -> float:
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
    if response.order < 7 and np.isfinite(found):
        warn(f"the radius is rough: it rests on orders up to {response.order} only")
    return float(found)


@standard_promotion
def convergence_radius(
    system: System, input: Multitone | Sampled | BandLimited, *, order: int | None = None
) -> float:
    """Estimate the factor on `input` at which the Volterra series stops converging.

    The estimate comes from the growth of the orders' outputs. It is infinite for a series that
    ends. Where the model has a kink away from the operating point, it is at most the factor at
    which the linear response reaches that kink. For a band, it is the factor on the pulse with
    that spectrum.

    Parameters
    ----------
    system : System
    input : Multitone, Sampled or BandLimited
    order : int, optional
        The highest order to use; by default up to 40, as far as that is cheap.

    Returns
    -------
    float

    Examples
    --------
    >>> radius = qj.convergence_radius(qj.Equation("y + y^2 = u"), qj.Multitone(1.0, 1.0))
    >>> print(f"{radius:.2f}")
    0.25
    """
    seen = concrete((system, check_input(input, check_system(system))))
    if seen is None:
        raise ValueError("convergence_radius needs known values: call it outside jit and vmap")
    return _radius(seen[0], seen[1], order)


def _radius(system: System, input: Periodic | BandLimited, order: int | None) -> float:
    # A first look raises what `qltf` would, and warns of an unstable system.
    first: Series
    if isinstance(input, BandLimited):
        # Order 3 shows the resonances that products reach, outside the band as well.
        low = 3 if system._has_expansion else min(2, system._last_order())
        first = respond_to_band(system, input, low, "auto", "auto", ())[0]
        input = as_lines(system, input, first)
    else:
        first = respond(system, lay_out(input.omega, 1, system.dt), input.amplitude, 1.0)[0]
    if system._series_ends:
        return np.inf
    if order is None:
        layout = _affordable(system, input, _ORDERS[-1])
    else:
        layout = lay_out(input.omega, check_order(order), system.dt)
    found = _growth_radius(system, input, layout)
    return min(found, kink_radius(system, gather(input, system))) if first._has_kinks else found
