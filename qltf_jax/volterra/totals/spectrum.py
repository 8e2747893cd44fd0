"""`output_spectrum`."""

from collections.abc import Sequence

import numpy as np

from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.tree import concrete, namespace
from qltf_jax.core.types import AnyArray
from qltf_jax.inputs.base import gather
from qltf_jax.inputs.multitone import Multitone
from qltf_jax.inputs.sampled import Sampled
from qltf_jax.linear.stability import warn_if_unstable
from qltf_jax.spectra.spectrum import Spectrum
from qltf_jax.systems.base import System, check_system
from qltf_jax.volterra.jobs import check_order
from qltf_jax.volterra.qltf import analyse
from qltf_jax.volterra.totals.assess import judge, sampling_for, sum_on
from qltf_jax.volterra.totals.grid import as_cosines
from qltf_jax.volterra.verdicts import raise_faults


def output_spectrum(
    system: System, input: Multitone | Sampled | Sequence[Multitone | Sampled], order: int
) -> Spectrum:
    """The orders 1 to `order` summed, (22), without computing any G_n.

    It is ``qltf(system, input, order).spectrum()``, at the cost of one FFT recursion. The price
    is that rounding errors are relative to the largest line, not to each line's own size.
    `jax.jit`, `vmap` and `grad` work through it.

    Parameters
    ----------
    system : System
    input : Multitone or Sampled
        For a system with several inputs, a list with one for each.
    order : int

    Returns
    -------
    Spectrum
        With the `waveform`, the distortion figures and the `error`, which warns above 1%.

    Examples
    --------
    >>> tones = qj.Multitone([2.5, 7.5], [0.001, 0.003])
    >>> spectrum = qj.output_spectrum(qj.Duffing(10, 0.1, 1e3, 5e5), tones, 5)
    >>> print(f"{abs(spectrum.at(7.5)):.3e}", spectrum.error < 0.01)
    6.498e-05 True
    """
    return summed_output(system, input, order)[0]


@standard_promotion
def summed_output(system: System, input: object, order: int) -> tuple[Spectrum, AnyArray]:
    """`output_spectrum`, and the equilibrium."""
    system, order = check_system(system), check_order(order)
    tones = gather(input, system, "output_spectrum")

    def by_lines() -> tuple[Spectrum, AnyArray]:
        response = analyse(system, input, order)[0]
        return response.spectrum(), response.equilibrium

    if not system._has_expansion or system._series_ends:
        return by_lines()
    sampling = sampling_for(system, tones, order)
    if not sampling.exact:  # many tones without a common period, for which lines are the cheaper
        return by_lines()
    found = sum_on(sampling, system, tones, order)
    if (seen := concrete(found)) is not None:
        raise_faults(seen.point.faults)
        if seen.on_pole:  # the lines tell which one, or that none is forced
            return by_lines()
        warn_if_unstable(seen.linear)
    error, corrected = judge(system, tones, order, sampling, found)
    xp, bins = namespace(found), sampling.bins(order)
    rest = xp.ravel(xp.asarray(found.point.output))[: np.size(error)].reshape(np.shape(error))
    coefficients = xp.asarray(found.lines)[..., bins]
    omega, amplitude = as_cosines(np.asarray(sampling.grid.omega)[bins], coefficients, system.dt)
    if order == 1 and omega[1:].size == tones.omega.size and xp is np and not rest.any():
        omega, amplitude = omega[1:], amplitude[..., 1:]  # nothing reaches zero
    spectrum = Spectrum(omega, amplitude, error=error, _corrected=corrected, _order=order)
    return spectrum._driven_by(tones.omega, tones.amplitude.sum(0), system.dt), rest
