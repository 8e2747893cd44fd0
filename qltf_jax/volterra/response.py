"""The answer of `qltf`: what any series of orders offers, and the one for an input of lines."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from qltf_jax.core.errors import warn
from qltf_jax.core.tree import concrete, is_traced, namespace
from qltf_jax.planning.lattice import TOLERANCE, cluster
from qltf_jax.spectra import distortion
from qltf_jax.spectra.lines import Lines
from qltf_jax.spectra.orders import ByOrder
from qltf_jax.spectra.spectrum import Spectrum
from qltf_jax.volterra.growth import divergence, radius


class Series(ByOrder):
    """Orders 1..n of one system's output, which can be summed."""

    # Says why summing the series would mislead, or None. It may look at higher orders.
    _doubt: Callable[["Series"], str | None] | None
    _is_output: bool  # False for a derivative, whose orders say nothing about convergence
    _has_kinks: bool
    equilibrium: Any
    state: Any
    method: str

    def _flatten(self) -> Any:
        # `_doubt` refers to one system and input, which a transformation may replace.
        return ByOrder._flatten(self._replace(_doubt=None))

    def _sizes(self) -> np.ndarray:
        """The size of each order's output, shape (..., orders), from known values."""
        raise NotImplementedError

    def _powers(self) -> list[Any]:
        """Each order's mean square."""
        raise NotImplementedError

    def _tones(self) -> tuple[np.ndarray, int, float]:
        """The input's frequencies, the highest order, and the Nyquist frequency."""
        raise NotImplementedError

    def spectrum(self) -> Any:
        raise NotImplementedError

    def _own_doubt(self) -> str | None:
        return divergence(radius(self._sizes()))

    def _warn_if_doubtful(self) -> None:
        seen = concrete(self) if self._is_output else None
        if seen is not None and (reason := (self._doubt or Series._own_doubt)(seen)):
            warn(reason)

    def _require_output(self, figure: str) -> None:
        if not self._is_output:
            raise ValueError(
                f"a sensitivity has no {figure}: apply jax.grad or jax.jacfwd to the figure "
                "of a qltf response"
            )

    def harmonic_distortion(self) -> distortion.HarmonicDistortion:
        """For one tone: the amplitude of each harmonic over the fundamental's, and the THD.

        All orders are summed, so this warns as `spectrum` does. Harmonic k starts at order k,
        and each two further orders correct it. A discrete system's are read where they fold to.
        """
        self._require_output("harmonic distortion")
        lines = distortion.harmonic_lines(*self._tones())
        return distortion.harmonic_distortion(self.spectrum(), lines)

    def intermodulation(self) -> distortion.Intermodulation:
        """For two tones: the products of orders 2 and 3, and their intercept points.

        The ratios sum all orders, so this warns as `spectrum` does. The intercept points are
        small-signal figures, which do not depend on the input's amplitudes.
        """
        self._require_output("intermodulation")
        lines = distortion.product_lines(*self._tones())
        return distortion.intermodulation(self, self.spectrum(), lines)

    def power_share(self) -> dict[int, Any]:
        """Each order's own power over the sum of these: ``{n: P_n / (P_1 + P_2 + ...)}``.

        P_n is the mean square of y_n, its mean included; for a pulse, its energy. Orders that
        share a line interfere, so the sum of the P_n is not exactly the power of their sum.
        Warns as `spectrum` does.
        """
        self._require_output("power share")
        self._warn_if_doubtful()
        powers = self._powers()
        with np.errstate(invalid="ignore"):
            return {n: power / sum(powers) for n, power in zip(self.orders, powers, strict=True)}


class Response(Series):
    """The QLTFs of orders 1..n: ``r[n]`` holds `omega`, `G`, `Y`, `U` and `valid`.

    Attributes
    ----------
    order : int
    method : str
        "recursion" or "sum".
    equilibrium : number or (outputs,) array
        The output at the operating point. The orders are deviations from it.
    state : (states,) array
        The state at the operating point.
    """

    _children = ("_G", "_Y", "_U", "_valid", "_error", "equilibrium", "state")
    _G: Any  # the lines of all orders, joined on the last axis; so are the next three
    _Y: Any
    _U: Any
    _valid: Any
    _error: Any = None
    _omega: np.ndarray
    _counts: tuple[int, ...]
    _weight: float  # Y over the Fourier coefficient
    _nyquist: float

    def __init__(self, **fields: Any) -> None:
        self._set(**{"_error": None} | fields, orders=tuple(range(1, len(fields["_counts"]) + 1)))

    def _sizes(self) -> np.ndarray:
        starts = np.cumsum([0, *self._counts[:-1]])
        return np.hypot.reduceat(np.abs(self._amplitudes(np.asarray(self._Y))), starts, axis=-1)

    def _powers(self) -> list[Any]:
        Y = namespace(self._Y).asarray(self._Y)
        power = (self._amplitudes(Y) * Y.conj()).real / self._weight
        return [power[..., self._span(position)].sum(-1) for position in range(len(self))]

    def _tones(self) -> tuple[np.ndarray, int, float]:
        return self._omega[self._span(0)], self.order, self._nyquist

    def _span(self, position: int) -> slice:
        start = sum(self._counts[:position])
        return slice(start, start + self._counts[position])

    def _lines(self, position: int) -> Lines:
        span = self._span(position)

        def part(joined: Any) -> Any:  # slicing on the host compiles nothing
            if is_traced(joined) or isinstance(joined, np.ndarray):
                return joined[..., span]
            return jax.device_put(np.asarray(joined)[..., span])

        arrays = jax.tree.map(part, (self._G, self._Y, self._U, self._valid, self._error))
        return Lines(self.orders[position], self._omega[span], *arrays)

    def _amplitudes(self, weights: Any) -> Any:
        """`Y` or `U` of all orders as the amplitudes of cosines."""
        sides = np.where((self._omega == 0) | (self._omega == self._nyquist), 1, 2)
        return namespace(weights).asarray(weights) * (sides / self._weight)

    def _summed(self) -> Spectrum:
        xp, omega = namespace(self._Y, self.equilibrium), self._omega
        amplitude, rest = self._amplitudes(self._Y), xp.asarray(self.equilibrium)
        if is_traced(rest) or rest.any():
            omega, amplitude = np.r_[omega, 0.0], xp.concatenate([amplitude, rest[..., None]], -1)
        first, line = cluster(omega, TOLERANCE * omega.max())
        total = xp.zeros((*amplitude.shape[:-1], len(first)), complex)
        if xp is np:
            np.add.at(total.T, line, amplitude.T)
            return Spectrum(omega[first], total)
        return Spectrum(omega[first], total.at[..., line].add(amplitude))

    def spectrum(self) -> Spectrum:
        """The output, all orders summed, (22): each cosine's complex amplitude, and the mean.

        The mean includes the equilibrium. Warns if the series diverges at this amplitude.
        """
        self._warn_if_doubtful()
        return self._summed()

    def waveform(self, t: Any) -> Any:
        """The steady-state output at the times `t`, (21); warns as `spectrum` does."""
        return self.spectrum().waveform(t)
