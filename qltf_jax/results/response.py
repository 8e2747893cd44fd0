"""The answer of `qltf` for an input made of lines."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from qltf_jax.errors import warn
from qltf_jax.frequencies.lattice import TOLERANCE, cluster
from qltf_jax.results.growth import divergence, radius
from qltf_jax.results.lines import Lines, Spectrum
from qltf_jax.results.orders import ByOrder
from qltf_jax.tree import is_traced, known, namespace


class Response(ByOrder):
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

    _children = ("_G", "_Y", "_U", "_valid", "equilibrium", "state")
    _G: Any  # the lines of all orders, joined on the last axis; so are the next three
    _Y: Any
    _U: Any
    _valid: Any
    _omega: np.ndarray
    _counts: tuple[int, ...]
    _weight: float  # Y over the Fourier coefficient
    _nyquist: float
    # Says why summing the series would mislead, or None. It may look at higher orders.
    _doubt: Callable[["Response"], str | None] | None
    _is_output: bool  # False for a derivative, whose orders say nothing about convergence
    _has_kinks: bool
    equilibrium: Any
    state: Any
    method: str

    def __init__(self, **fields: Any) -> None:
        self._set(**fields, orders=tuple(range(1, len(fields["_counts"]) + 1)))

    def _flatten(self) -> Any:
        # `_doubt` refers to one system and input, which a transformation may replace.
        return ByOrder._flatten(self._replace(_doubt=None))

    def _sizes(self) -> np.ndarray:
        """The size of each order's output, shape (..., orders)."""
        starts = np.cumsum([0, *self._counts[:-1]])
        return np.hypot.reduceat(np.abs(self._amplitudes(np.asarray(self._Y))), starts, axis=-1)

    def _own_doubt(self) -> str | None:
        return divergence(radius(self._sizes()))

    def _span(self, position: int) -> slice:
        start = sum(self._counts[:position])
        return slice(start, start + self._counts[position])

    def _lines(self, position: int) -> Lines:
        span = self._span(position)

        def part(joined: Any) -> Any:  # slicing on the host compiles nothing
            if is_traced(joined) or isinstance(joined, np.ndarray):
                return joined[..., span]
            return jax.device_put(np.asarray(joined)[..., span])

        arrays = map(part, (self._G, self._Y, self._U, self._valid))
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
            np.add.at(total, (..., line), amplitude)
            return Spectrum(omega[first], total)
        return Spectrum(omega[first], total.at[..., line].add(amplitude))

    def spectrum(self) -> Spectrum:
        """The output, all orders summed, (22): each cosine's complex amplitude, and the mean.

        The mean includes the equilibrium. Warns if the series diverges at this amplitude.
        """
        seen = known(self) if self._is_output else None
        if seen is not None and (reason := (self._doubt or Response._own_doubt)(seen)):
            warn(reason)
        return self._summed()

    def waveform(self, t: Any) -> Any:
        """The steady-state output at the times `t`, (21); warns as `spectrum` does."""
        return self.spectrum().waveform(t)
