"""What a sweep holds, and what `reduce` gets of one point. Plots and files build on this."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from qltf_jax.core.errors import warn
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.tree import namespace
from qltf_jax.core.types import AnyArray, Numbers
from qltf_jax.spectra.distortion import product_lines
from qltf_jax.spectra.figures import HarmonicDistortion, Intermodulation
from qltf_jax.spectra.lines import ARRAYS, Lines
from qltf_jax.spectra.orders import ByOrder, MissingOrder
from qltf_jax.sweeps.spectrum import ROUGH, UNTRUSTED, SweptSpectrum
from qltf_jax.volterra.several.result import ask_for_parts

FINE, UNSTABLE = 0, 1  # values of `status`
UNSTABLE_SOLUTION = "the solution is unstable, and no stable one was found"
LINE_ARRAYS = (*ARRAYS, "error")
Key: TypeAlias = int | tuple[int, ...]  # an order; with several inputs, a part's degree in each


def order_of(key: Key) -> int:
    return key if isinstance(key, int) else sum(key)


def label(key: Key) -> str:
    """The end of the names of its arrays."""
    return "_".join(map(str, np.ravel(key)))


def as_lines(key: Key, omega: np.ndarray, arrays: Iterable[Any]) -> Lines:
    lines = Lines(order_of(key), omega, *arrays)
    return lines if isinstance(key, int) else lines._replace(degrees=key)


class NeedsSum(Exception):
    """`reduce` asks for the summed output, which has not been planned yet."""


class _Summable(ByOrder):
    """Results by order, and the output's spectrum with its distortion figures."""

    _keys: tuple[Key, ...]
    orders: tuple[int, ...] = ()

    def __init__(self, **fields: Any) -> None:
        self._set(**fields, orders=tuple(dict.fromkeys(map(order_of, fields["_keys"]))))

    def _position(self, key: Key) -> int:
        key = int(key) if isinstance(key, np.integer) else key
        if isinstance(key, int | tuple) and key in self._keys:
            return self._keys.index(key)
        if not self._keys:
            raise MissingOrder("this sweep has no orders: its result is the spectrum")
        if isinstance(first := self._keys[0], tuple) and key in self.orders:
            raise MissingOrder(ask_for_parts(len(first), order_of(key)))
        what = "order" if isinstance(first, int) else "part"
        raise MissingOrder(f"there is no {what} {key!r}; this result has {what}s {self._keys}")

    def __getitem__(self, n: Key) -> Lines:
        return self._lines(self._position(n))

    def __iter__(self) -> Iterator[Lines]:
        return map(self._lines, range(len(self)))

    def __len__(self) -> int:
        return len(self._keys)

    def _summed(self) -> SweptSpectrum:
        raise NotImplementedError

    def _for_figures(self) -> SweptSpectrum:
        raise NotImplementedError

    @standard_promotion
    def spectrum(self) -> SweptSpectrum:
        """The output at each point: all orders summed, or the solution of harmonic balance.

        Returns
        -------
        Spectrum
            Its `error` is each point's estimated relative distance from the true steady state.
        """
        return self._summed()

    @standard_promotion
    def waveform(self, t: Numbers) -> Float[AnyArray, "..."]:
        """The steady-state output at the times `t`, unless frequencies are swept.

        Returns
        -------
        array
            The axes of the points, any outputs, and then those of `t`.
        """
        return self._summed().waveform(t)

    @standard_promotion
    def harmonic_distortion(self) -> HarmonicDistortion:
        """For one tone: each harmonic's amplitude over the fundamental's, and the THD.

        Returns
        -------
        HarmonicDistortion
        """
        return self._for_figures().harmonic_distortion()

    @standard_promotion
    def intermodulation(self) -> Intermodulation:
        """For two tones: the products of orders 2 and 3, and their intercept points.

        Returns
        -------
        Intermodulation
            The intercept points are small-signal figures if orders 1 to 3 are kept with these
            lines; otherwise they are extrapolated from the spectrum. All figures are NaN at a
            point whose tones make two of the products meet.
        """
        spectrum = self._for_figures()
        figures = spectrum.intermodulation()
        xp = namespace(figures)
        with suppress(ValueError):  # the lines were not kept
            lines = product_lines(spectrum._input_tones(), 3, spectrum._nyquist)
            gfrfs = [abs(self[n].at(pair)) for n, pair in enumerate(lines.reshape(3, 2), 1)]
            figures = spectrum._products(lines, xp.concatenate(gfrfs, -1))
        if (meets := spectrum._meets) is None:
            return figures
        meets = meets.reshape(meets.shape + (1,) * (spectrum.amplitude.ndim - meets.ndim))
        blanked = (xp.where(meets, np.nan, x) for x in figures)
        return Intermodulation(*blanked)._with_error(spectrum.error)


class SweepPoint(_Summable):
    """One point of a sweep, as `reduce` gets it: ``r[n]``, the spectrum and its figures.

    Examples
    --------
    >>> def second(r: qj.SweepPoint):
    ...     return abs(r[2].at(10.0))
    >>> tones = qj.Multitone([2.5, 7.5], [0.001, 0.003])
    >>> system = qj.Duffing(10, 0.1, 1e3, 5e5)
    >>> qj.sweep(system, tones, 3, {"zeta": [0.1, 0.2]}, reduce=second).value.round(2).tolist()
    [1.15, 0.5]
    """

    _children = ("_each", "_sum")
    _each: tuple[Lines, ...]
    _sum: SweptSpectrum | None
    _on_figure: Callable[[], None] | None  # called when a distortion figure is read

    def _lines(self, position: int) -> Lines:
        return self._each[position]

    def _summed(self) -> SweptSpectrum:
        if self._sum is None:
            raise NeedsSum
        return self._sum

    def _for_figures(self) -> SweptSpectrum:
        if self._on_figure is not None:
            self._on_figure()
        return self._summed()


class Later:
    """A sweep's spectrum, computed when it is first asked for. A copy keeps only that result."""

    def __init__(
        self, compute: Callable[[], SweptSpectrum] | None, found: SweptSpectrum | None = None
    ) -> None:
        self.compute, self.found = compute, found

    def __call__(self) -> SweptSpectrum:
        if self.found is None:
            if self.compute is None:
                raise ValueError(
                    "this sweep was stored without its spectrum: call sweep again, with path= if "
                    "it is in a file"
                )
            self.found = self.compute()
        return self.found

    def __reduce__(self) -> tuple[Any, ...]:
        return Later, (None, self.found)


class SweepData(_Summable):
    """The attributes of `Sweep`."""

    _children = ("_arrays", "status")
    _arrays: dict[str, np.ndarray]  # `LINE_ARRAYS` by `label`, or the reduction's results
    _omega: tuple[np.ndarray, ...]  # by key; empty if reduced
    _multiples: tuple[np.ndarray | None, ...]  # by key, where each tone moves by itself
    _reduced: bool
    _sum: Later
    _notes: tuple[str, ...]  # the warnings that `status` does not give
    axes: dict[str, np.ndarray]
    paired: bool
    status: Int[np.ndarray, " *points"]
    reasons: tuple[str, ...]
    study: dict[str, Any]

    @property
    def failed(self) -> Bool[np.ndarray, " *points"]:
        """Which points have no result that describes the system; `status` says why."""
        return self.status != FINE

    @property
    def value(self) -> Any:
        """What `reduce` returned at each point: an array, or a dict of them."""
        if not self._reduced:
            raise ValueError(
                "this sweep was not reduced: its results are r[n].G, r[n].Y, ... and r.spectrum()"
            )
        return self._arrays["value"] if list(self._arrays) == ["value"] else dict(self._arrays)

    def _lines(self, position: int) -> Lines:
        if self._reduced:
            raise ValueError("this sweep was reduced, so it kept no lines: its result is r.value")
        key = self._keys[position]
        arrays = (self._arrays[f"{x}_{label(key)}"] for x in LINE_ARRAYS)
        return as_lines(key, self._omega[position], arrays)

    def _summed(self) -> SweptSpectrum:
        if self._reduced:
            raise ValueError("this sweep was reduced: ask for the spectrum inside reduce")
        spectrum = self._sum()
        self._warn(spectrum._untrusted, f"{UNTRUSTED}; see the spectrum's error")
        return spectrum

    def _for_figures(self) -> SweptSpectrum:
        spectrum = self._summed()
        if spectrum._rough is not None:
            self._warn(spectrum._rough & ~self._marked(sums=True), ROUGH)
        return spectrum

    def _warn(self, flags: Any, reason: str) -> None:
        """Of the points with `flags` that the sweep has not warned of already."""
        if flags is not None and (count := np.count_nonzero(flags & ~self.failed)):
            warn(f"at {count} of the {self.status.size} points {reason}")

    def _marked(self, sums: bool) -> np.ndarray:
        """The points that failed, and for `sums` also those whose sum cannot be trusted."""
        return self.failed | np.asarray(self._sum()._untrusted if sums and self.orders else False)

    @property
    def _moved_tones(self) -> list[str | float]:
        """Where each tone moves by itself: its axis's name, or its one frequency."""
        return self.study.get("swept_tones", [])

    def _frequencies(
        self, omega: np.ndarray, multiples: np.ndarray | None, axes: dict[str, np.ndarray]
    ) -> np.ndarray:
        """Those of the lines named `omega`, at swept values that broadcast; lines come last."""
        if self.study["swept_base"]:
            return axes["base_frequency"][..., None] / self.study["swept_base"] * omega
        if multiples is None:
            return omega
        tones = (axes[x] if isinstance(x, str) else x for x in self._moved_tones)
        return np.stack(np.broadcast_arrays(*tones), -1) @ multiples.T

    def frequencies(self, order: Key | None = None) -> Float[np.ndarray, "*swept lines"]:
        """Where the lines of `order`, or else of the spectrum, lie as frequencies are swept.

        Returns
        -------
        array
            The axis of the base frequency, or those of the moving tones, and then the lines. A
            line at a negative frequency holds the conjugate of what the positive one does.
        """
        names = [x for x in self._moved_tones if isinstance(x, str)]
        if not self._moved_tones and not self.study["swept_base"]:
            raise ValueError("no frequency was swept: the lines are r[n].omega")
        values = [self.axes[name] for name in names]
        axes = self.axes | dict(zip(names, values if self.paired else np.ix_(*values), strict=True))
        if order is None:
            return self._frequencies(self._sum().omega, self._sum()._multiples, axes)
        return self._frequencies(self[order].omega, self._multiples[self._position(order)], axes)

    def _counts(self) -> list[tuple[int, str]]:
        """How many points are marked for each reason that occurs."""
        counts = np.bincount(self.status.ravel(), minlength=len(self.reasons)).tolist()
        return [(n, why) for n, why in zip(counts[1:], self.reasons[1:], strict=True) if n]
