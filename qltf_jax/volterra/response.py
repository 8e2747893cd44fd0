"""The answer of `qltf`: what any series of orders offers, and the one for an input of lines."""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self

import jax
import numpy as np
from jaxtyping import Float

from qltf_jax.core.errors import warn
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.tree import concrete, is_traced, namespace
from qltf_jax.core.types import AnyArray, Numbers
from qltf_jax.spectra import distortion
from qltf_jax.spectra.figures import HarmonicDistortion, Intermodulation
from qltf_jax.spectra.lines import Lines
from qltf_jax.spectra.orders import ByOrder
from qltf_jax.spectra.spectrum import Spectrum, merged
from qltf_jax.volterra.growth import divergence, radius


def sliced(arrays: Any, span: slice) -> Any:
    """A part of each array's lines. Slicing on the host compiles nothing."""
    return jax.tree.map(
        lambda x: x[..., span] if is_traced(x) else jax.device_put(np.asarray(x)[..., span]), arrays
    )


class Assessment(NamedTuple):
    """How far a sum of orders is from the true steady state, and an estimate of that state."""

    error: Float[AnyArray, "..."]
    corrected: Spectrum | None = None


class Source(Protocol):
    """The system and the input that a series came from, as a pytree."""

    def assess(self, series: "Series") -> Assessment:
        """Warns too, if the values are concrete and the sum is not to be trusted."""


class Series(ByOrder):
    """Orders 1..n of one system's output, which can be summed."""

    _source: Source | None = None
    _has_kinks: bool
    _is_output: bool  # False for a derivative, whose orders say nothing about convergence
    equilibrium: Float[AnyArray, "..."]
    state: Float[AnyArray, "... states"]
    method: str

    def _sizes(self) -> np.ndarray:
        """The size of each order's output, shape (..., orders), from known values."""
        raise NotImplementedError

    def _powers(self) -> list[Any]:
        """Each order's mean square."""
        raise NotImplementedError

    def spectrum(self) -> Any:
        raise NotImplementedError

    def _assess(self) -> Assessment:
        return self._by_growth() if self._source is None else self._source.assess(self)

    def _by_growth(self) -> Assessment:
        """Without equations there is no estimate, but orders that grow still warn."""
        seen = concrete(self) if self._is_output else None
        if seen is not None and (found := radius(seen._sizes())) <= 1:
            warn(divergence(found))
        return Assessment(np.full(np.shape(self.equilibrium), np.nan))

    def _require_output(self, figure: str) -> None:
        if not self._is_output:
            raise ValueError(
                f"a sensitivity has no {figure}: apply jax.grad or jax.jacfwd to the figure "
                "of a qltf response"
            )

    @standard_promotion
    def power_share(self) -> dict[int, Float[AnyArray, "..."]]:
        """Each order's own power over the sum of these: ``{n: P_n / (P_1 + P_2 + ...)}``.

        P_n is the mean square of y_n, its mean included; for a pulse, its energy. Orders that
        share a line interfere, so the sum of the P_n is not exactly the power of their sum.
        Warns as `spectrum` does.
        """
        self._require_output("power share")
        self._assess()
        powers = self._powers()
        with np.errstate(invalid="ignore"):
            return {n: power / sum(powers) for n, power in zip(self.orders, powers, strict=True)}


class Response(Series):
    """The QLTFs of orders 1..n: ``r[n]`` holds `omega`, `G`, `Y`, `U` and `valid`.

    With several inputs, ``r[i, j]`` is the part of degree i in the first and j in the second.

    Attributes
    ----------
    order : int
    method : str
        "recursion" or "sum".
    equilibrium : number or (outputs,) array
        The output at the operating point. The orders are deviations from it.
    state : (states,) array
        The state at the operating point.

    Examples
    --------
    >>> tones = qj.Multitone([2.5, 7.5], [0.001, 0.003])
    >>> r = qj.qltf(qj.Duffing(10, 0.1, 1e3, 5e5), tones, 3)
    >>> print(r.orders, r[2].omega, r[2].valid.all())
    (1, 2, 3) [ 0.  5. 10. 15.] True
    """

    _children: ClassVar[tuple[str, ...]] = (
        "_G",
        "_Y",
        "_U",
        "_valid",
        "_error",
        "equilibrium",
        "state",
        "_source",
    )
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
        self._set(**fields, orders=tuple(range(1, len(fields["_counts"]) + 1)))

    if TYPE_CHECKING:

        def __getitem__(self, n: int | tuple[int, ...]) -> Lines: ...

    def _holding(self, G: Any, Y: Any, U: Any, valid: Any, error: Any) -> Self:
        """The result with these arrays."""
        return self._replace(_G=G, _Y=Y, _U=U, _valid=valid, _error=error)

    def _sizes(self) -> np.ndarray:
        starts = np.cumsum([0, *self._counts[:-1]])
        return np.hypot.reduceat(np.abs(self._amplitudes(np.asarray(self._Y))), starts, axis=-1)

    def _powers(self) -> list[Any]:
        Y = namespace(self._Y).asarray(self._Y)
        power = (self._amplitudes(Y) * Y.conj()).real / self._weight
        return [power[..., self._span(position)].sum(-1) for position in range(self.order)]

    def _tones(self) -> tuple[np.ndarray, int, float]:
        """The input's frequencies, the highest order, and the Nyquist frequency."""
        return self._omega[self._span(0)], self.order, self._nyquist

    def _span(self, position: int) -> slice:
        start = sum(self._counts[:position])
        return slice(start, start + self._counts[position])

    def _lines(self, position: int) -> Lines:
        span = self._span(position)
        arrays = sliced((self._G, self._Y, self._U, self._valid, self._error), span)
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
        levels = self._amplitudes(self._U)[..., self._span(0)]
        tones = {"_tones": self._tones()[0], "_levels": levels, "_nyquist": self._nyquist}
        return Spectrum(*merged(omega, amplitude), **tones, _order=self.order)

    @standard_promotion
    def spectrum(self) -> Spectrum:
        """The output, all orders summed, (22): each cosine's complex amplitude, and the mean.

        The mean includes the equilibrium. Its `error` is the estimated distance from the true
        steady state; above 1% it warns, and names the order that would do.
        """
        error, corrected = self._assess()
        return self._summed()._replace(error=error, _corrected=corrected)

    def waveform(self, t: Numbers) -> Float[AnyArray, "..."]:
        """The steady-state output at the times `t`, (21); warns as `spectrum` does."""
        return self.spectrum().waveform(t)

    def harmonic_distortion(self) -> HarmonicDistortion:
        """For one tone: the amplitude of each harmonic over the fundamental's, and the THD.

        All orders are summed, so this warns as `spectrum` does. Harmonic k starts at order k,
        and each two further orders correct it. A discrete system's are read where they fold to.
        """
        self._require_output("harmonic distortion")
        distortion.harmonic_lines(*self._tones())  # what it refuses needs no sum
        return self.spectrum().harmonic_distortion()

    @standard_promotion
    def intermodulation(self) -> Intermodulation:
        """For two tones: the products of orders 2 and 3, and their intercept points.

        The ratios sum all orders, so this warns as `spectrum` does. The intercept points are
        small-signal figures, which do not depend on the input's amplitudes.
        """
        self._require_output("intermodulation")
        lines = distortion.product_lines(*self._tones())
        # One product alone falls on each line, so there G_n is H_n.
        gfrfs = [abs(self[n].at(pair)) for n, pair in enumerate(np.split(lines, 3), 1)]
        return self.spectrum()._products(lines, namespace(gfrfs).concatenate(gfrfs, -1))
