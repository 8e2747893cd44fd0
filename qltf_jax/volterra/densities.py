"""The answer of `qltf` for a band-limited input: densities, known at any frequency."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, Self

import jax
import numpy as np
from jaxtyping import Complex, Float

from qltf_jax.core import checks
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.tree import is_traced, namespace
from qltf_jax.core.types import AnyArray, Numbers
from qltf_jax.inputs.bandlimited import longest_time
from qltf_jax.planning import intervals
from qltf_jax.planning.bands import Comb, Stencil, stencils
from qltf_jax.spectra.lines import Lines, OnLines
from qltf_jax.spectra.spectrum import Spectrum
from qltf_jax.volterra.response import Series

_SAFETY = 4.0  # on the estimates of error, each of which is the leading term of a series
_ROUNDING = 1e-13
_FAINT = 1e-3  # where the input's mean is below this share of its peak, G need not be resolved


class Means(NamedTuple):
    """The mean of one order's integrand on the lines of its clusters (`planning.bands`).

    Each tuple holds it for all tones, then how it changes for every third and every fifth tone.
    """

    y: tuple[Any, ...]
    u: tuple[Any, ...]
    gain: Any  # shape (1,); times a mean and the B-spline, it gives a density


def _remainder(near: Any, stencil: Stencil, lower: int) -> Any:
    """The error of interpolation, from the difference `lower` orders below the highest."""
    points = near.shape[-1]
    signs = np.array([(-1.0) ** i * math.comb(points - 1 - lower, i) for i in range(points)])
    return (near @ signs * stencil.remainder).sum(-1)


def _interpolate(samples: tuple[Any, ...], plan: tuple[Stencil, ...]) -> tuple[Any, Any, Any]:
    """The extrapolated mean, its errors with their signs (terms, ...), and its size nearby."""
    xp = namespace(samples)
    near = [xp.asarray(x)[..., stencil.line] for x, stencil in zip(samples, plan, strict=True)]
    fine, third, fifth = ((x * s.weight).sum((-2, -1)) for x, s in zip(near, plan, strict=True))
    # The mean's error c h^2 is both third / 8 and fifth / 24; they differ by the next term.
    errors = [third / 8 - fifth / 24]
    for lower in (0, 1):  # one difference alone can vanish by symmetry
        errors += [_remainder(near[0], plan[0], lower), _remainder(near[1], plan[1], lower) / 8]
    size = (xp.abs(near[0]).mean(-1) * plan[0].weight.sum(-1)).sum(-1)
    return fine - third / 8, xp.stack(errors), size


def _evaluate(
    means: Means, plan: tuple[Stencil, ...], volume: Any, real: Any, tolerance: float
) -> dict[str, Any]:
    """G, Y, U, valid and error at the targets of `plan`, and where a finer comb would help."""
    xp = namespace(means)
    (y, y_errors, y_size), (u, u_errors, u_size) = (_interpolate(x, plan) for x in means[:2])
    y, u = (xp.where(real, x.real, x) for x in (y, u))
    scale = means.gain * volume
    U = u * scale

    def like_y(x: Any) -> Any:  # the outputs' axis stands just before the frequencies
        return x.reshape(*x.shape[:-1], *[1] * (y.ndim - U.ndim), x.shape[-1])

    u, u_errors, u_size, scale = map(like_y, (u, u_errors, u_size, scale))
    has_u = _SAFETY * xp.abs(u_errors).sum(0) + _ROUNDING * u_size < tolerance**0.5 * xp.abs(u)
    divisor = xp.where(has_u, u, 1)
    G = y / divisor
    size = xp.maximum(xp.abs(G), y_size / xp.where(has_u, u_size, 1))
    error = _SAFETY * xp.abs(y_errors - G * u_errors).sum(0) + _ROUNDING * y_size
    error = xp.where(has_u, error / xp.abs(divisor) / xp.where(size > 0, size, 1), xp.inf)
    valid = error <= tolerance

    def peak(x: Any) -> Any:
        return xp.abs(x).max(-1, keepdims=True, initial=0)

    # Beside a zero of U, or where the input is faint, no comb would make G valid.
    missed = ~valid & (xp.abs(u) > xp.maximum(_FAINT * peak(u), u_size / 2))
    for value, errors in ((y, y_errors), (u, u_errors)):
        missed |= ~(_SAFETY * xp.abs(errors).sum(0) * volume <= tolerance * peak(value * volume))
    G = xp.where(valid, G, complex(np.nan, np.nan))
    error = error if xp is np else jax.lax.stop_gradient(error)
    return {"G": G, "Y": y * scale, "U": U, "valid": valid, "error": error, "_missed": missed}


_compiled = jax.jit(_evaluate)


@lru_cache(maxsize=16)
def _on_grid(comb: Comb, n: int) -> tuple[np.ndarray, tuple[Stencil, ...], np.ndarray]:
    omega = comb.grid(comb.bands(n))
    omega.flags.writeable = False
    return omega, *stencils(comb, n, omega)


class Band(Lines):
    """The QLTF of one order for a band-limited input: `Lines` that sample continuous curves.

    `Y` and `U` are the densities (14) and (18), or (39) and (40). At the end of a band, where
    both vanish, G is its limit.

    Attributes
    ----------
    bands : (count, 2) array
        The intervals that `omega` covers, in rad/s.
    error : (..., lines) array
        The estimated error of G, relative to |G| or, where G passes through zero, to its size
        nearby. G is valid where this is within the input's tolerance.

    Examples
    --------
    >>> r = qj.qltf(qj.Duffing(10, 0.1, 1e3, 5e5), qj.BandLimited((2.0, 3.0), 1e-4), 1)
    >>> print(r[1].bands, f"{abs(r[1].at(2.5)):.5f}")
    [[2. 3.]] 0.01065
    """

    _children = (*Lines._children, "_missed", "_means")  # type: ignore[assignment]
    bands: np.ndarray
    _missed: Any
    _means: Means
    _comb: Comb
    _tolerance: float

    def __init__(self, order: int, comb: Comb, means: Means, tolerance: float) -> None:
        self._set(order=order, bands=comb.bands(order))
        self._set(_comb=comb, _means=means, _tolerance=tolerance)
        omega, plan, volume = _on_grid(comb, order)
        self._set(omega=omega, **self._values(omega, plan, volume))

    def _values(self, omega: np.ndarray, plan: Any, volume: np.ndarray) -> dict[str, Any]:
        real = (omega == 0) | (omega >= self._comb.nyquist)
        evaluate = _compiled if is_traced(self._means) else _evaluate
        with np.errstate(invalid="ignore"):  # a batch may hold failed, NaN members
            return evaluate(self._means, plan, volume, real, self._tolerance)

    def _covers(self, omega: np.ndarray) -> np.ndarray:
        slack = self._comb.slack(self.order)
        return intervals.contains(self.bands + np.array([-slack, slack]), np.abs(omega))

    def _sample(self, name: str, omega: np.ndarray) -> Any:
        """G or Y at any frequencies, shape (..., *omega.shape); zero outside the bands."""
        inside = self._covers(omega.ravel())
        target = np.where(inside, np.abs(omega.ravel()), self.bands[-1, 1])
        values = self._values(target, *stencils(self._comb, self.order, target))[name]
        xp = namespace(values)
        values = xp.where(inside, xp.where(omega.ravel() < 0, values.conj(), values), 0)
        return values.reshape(values.shape[:-1] + omega.shape)[()]

    def at(self, omega: Numbers) -> Complex[AnyArray, "..."]:
        """G at any frequencies inside the bands (rad/s, either sign); NaN where not valid."""
        wanted = checks.fixed("omega", omega)
        if len(outside := wanted.ravel()[~self._covers(wanted.ravel())]):
            bands = ", ".join(f"{low:.9g} to {high:.9g}" for low, high in self.bands)
            raise ValueError(
                f"order {self.order} does not reach {outside[0]:.9g} rad/s; it covers {bands} "
                "rad/s (frequencies are in rad/s: multiply Hz by 2 pi)"
            )
        return self._sample("G", wanted)

    def two_sided(self) -> Self:
        """The same with the negative frequencies added."""
        if self.omega[0] < 0:
            return self
        line = np.r_[np.flatnonzero(self.omega > 0)[::-1], np.arange(len(self.omega))]
        both = Lines(
            self.order, self.omega, self.G, self.Y, self.U, self.valid, self.error
        ).two_sided()
        return self._replace(
            **vars(both), _missed=self._missed[..., line], bands=intervals.mirror(self.bands)
        )


def _fourier_lines(band: Band, time: float) -> Spectrum:
    """Cosines whose sum is the order's output (13), or (37), for |t| up to `time`."""
    omega, weight = band._comb.quadrature(band.order, time)
    return Spectrum(omega, band._sample("Y", omega) * weight * (band._comb.dt or 1) / np.pi)


class Density(OnLines):
    """The Fourier transform of an output, (22). It unpacks as ``omega, density = spectrum``.

    Attributes
    ----------
    omega, hz : (points,) arrays
        A grid on the bands of all orders.
    density : (..., points) complex array
        The equilibrium, a line at zero, is not part of it.
    error : (...) array
        As for `Spectrum`, estimated for the pulse repeated at long intervals.

    Examples
    --------
    >>> r = qj.qltf(qj.Duffing(10, 0.1, 1e3, 5e5), qj.BandLimited((2.0, 3.0), 1e-4), 1)
    >>> print(f"{abs(r.spectrum().at(2.5)):.3g}")
    1.07e-06
    """

    _children = ("density", "error", "_bands")
    density: Complex[AnyArray, "... points"]
    error: Float[AnyArray, "..."]
    _bands: tuple[Band, ...]

    def __init__(self, bands: tuple[Band, ...], error: AnyArray) -> None:
        comb = bands[0]._comb
        covered = intervals.merge(np.concatenate([x.bands for x in bands]), comb.slack(len(bands)))
        self._set(_bands=bands, error=error, omega=comb.grid(covered))
        self._set(density=self.at(self.omega))

    def at(self, omega: Numbers) -> Complex[AnyArray, "..."]:
        """The density at any frequencies (rad/s, either sign); zero outside the bands."""
        wanted, nyquist = checks.fixed("omega", omega), self._bands[0]._comb.nyquist
        if (np.abs(wanted) > nyquist * (1 + 1e-12)).any():
            raise ValueError(f"the spectrum ends at the Nyquist frequency, {nyquist:.9g} rad/s")
        first, *others = (band._sample("Y", wanted) for band in self._bands)
        return sum(others, first)

    def __iter__(self) -> Iterator[AnyArray]:
        return iter((self.omega, self.density))

    def __repr__(self) -> str:
        return self._table("Density", "density", self.density)


class BandResponse(Series):
    """The QLTFs of orders 1..n for a band-limited input: ``r[n]`` is a `Band`.

    Attributes
    ----------
    order, method, equilibrium, state
        As for `Response`.
    resolution : int
        The number of tones that the quadrature used.

    Examples
    --------
    >>> r = qj.qltf(qj.Duffing(10, 0.1, 1e3, 5e5), qj.BandLimited((2.0, 3.0), 1e-4), 1)
    >>> print(r.resolution, r[1].valid.all())
    480 True
    """

    _children = ("_bands", "equilibrium", "state", "_source")
    _bands: tuple[Band, ...]
    resolution: int

    def __init__(self, **fields: Any) -> None:
        self._set(**fields, orders=tuple(band.order for band in fields["_bands"]))

    def _lines(self, position: int) -> Band:
        return self._bands[position]

    if TYPE_CHECKING:

        def __getitem__(self, n: int) -> Band: ...

        def __iter__(self) -> Iterator[Band]: ...

    def _powers(self) -> list[Any]:
        """In proportion to each order's energy, by Parseval's theorem."""
        rules = [band._comb.quadrature(band.order, 0) for band in self._bands]
        values = [band._sample("Y", x) for band, (x, _) in zip(self._bands, rules, strict=True)]
        return [(y * y.conj()).real @ weight for y, (_, weight) in zip(values, rules, strict=True)]

    def _sizes(self) -> np.ndarray:
        return np.stack([np.hypot.reduce(np.abs(band.Y), axis=-1) for band in self._bands], -1)

    def harmonic_distortion(self) -> NoReturn:
        """Refused: distortion is measured with tones."""
        raise ValueError(
            "distortion is measured with one or two tones, but the input is BandLimited: "
            "use a Multitone"
        )

    intermodulation = harmonic_distortion

    @standard_promotion
    def spectrum(self) -> Density:
        """The output's Fourier transform, all orders summed, (22). Warns of an error above 1%."""
        return Density(self._bands, self._assess().error)

    @standard_promotion
    def waveform(self, t: Numbers) -> Float[AnyArray, "..."]:
        """The output at the times `t`, (21), equilibrium included; warns as `spectrum` does."""
        self._assess()
        time = longest_time(t)
        first, *others = (_fourier_lines(band, time).waveform(t) for band in self._bands)
        total = sum(others, first)
        rest = namespace(self.equilibrium).asarray(self.equilibrium)
        return total + rest.reshape(rest.shape + (1,) * (total.ndim - rest.ndim))
