"""What `estimate` returns."""

from collections.abc import Iterator
from typing import Any, ClassVar, cast

import numpy as np
from jaxtyping import Float, Inexact

from qltf_jax.core.errors import warn
from qltf_jax.core.types import Numbers
from qltf_jax.measurements import periods
from qltf_jax.measurements.estimate import hits
from qltf_jax.measurements.estimate.alignment import undelay
from qltf_jax.measurements.estimate.bias import bias_by_order
from qltf_jax.measurements.estimate.measurement import Measurement
from qltf_jax.measurements.estimate.separation import Separation, relative_size
from qltf_jax.measurements.records import Records, as_periods, cut_records, own_period
from qltf_jax.spectra.lines import Lines
from qltf_jax.spectra.orders import ByOrder

_CANCELLED = 1e-10  # of the largest U_n; the FFT leaves six digits of such a line
_DOMINATED = 0.7  # of a line: a bias from which nothing is left to report
_FAINT, _STRONG = 1e-3, 0.1  # of the largest U_n; a source's harmonics make faint lines
BEYOND = 1.05  # times the largest measured level is an extrapolation


class EstimatedLines(Lines):
    """One order's estimated QLTF: `Lines`, with a standard error.

    Attributes
    ----------
    stderr : (..., lines) array
        The RMS of the complex error in G, from noise and from `bias`. It is NaN if the noise is
        not known, as with one period.
    bias : (..., lines) array
        The part of it that more periods do not reduce: what the orders that were left out, and
        the source's own harmonics, may add to G. A line that this could dominate is not valid.

    Examples
    --------
    >>> u = qj.multisine((1, 2), 32, 1 / 32, hz=True, levels=[1, 0.7, 0.4]).u
    >>> lines = qj.estimate(u, u + 0.01 * u**2, 1 / 32, order=1)[1]
    >>> bool((abs(lines.G - 1) < lines.bias).all())
    True
    """

    _children: ClassVar[Any] = (*Lines._children, "stderr", "bias")
    stderr: Float[np.ndarray, "*channels lines"]
    bias: Float[np.ndarray, "*channels lines"]

    def __init__(self, order: int, omega: np.ndarray, **arrays: np.ndarray) -> None:
        self._set(order=order, omega=omega, error=None, **arrays)


def _quotients(parts: Separation) -> dict[str, np.ndarray]:
    """One channel's `EstimatedLines`, and |G|^2 where it counts; each (order, all bins)."""
    (U, noise), bias = parts.powers, bias_by_order(parts)
    separated = np.isfinite(parts.conditions)
    Y = np.where(separated, parts.members @ parts.values, np.nan)
    clear = np.abs(U) > _CANCELLED * np.abs(U).max(1, keepdims=True) + 4 * np.sqrt(noise)
    divisor = np.where(clear & separated, U, 1)
    # Y_1 was corrected to the waveform as measured, so that an error in U_1 cancels.
    above_first = np.arange(parts.order)[:, None] > 0
    variance = parts.variances + above_first * np.abs(Y / divisor) ** 2 * noise
    least = 1e-9 * np.abs(parts.outputs.Y[:, 1:]).max()
    share, noisy = np.abs(U) / np.abs(U).max(1, keepdims=True), np.abs(Y) ** 2 < 16 * variance
    has_errors = parts.outputs.periods > 1 or bool(parts.outputs.pooled)
    # A strong line is kept for as long as its error bar leaves something to say.
    most = np.where(has_errors & (share > _STRONG), 1, _DOMINATED) * np.abs(Y)
    dominated = (bias > most) & (bias > np.sqrt(variance) + least)
    valid = clear & separated & ~dominated & ~(noisy & (share < _FAINT))
    counted = (valid | (clear & separated & (share > _STRONG))) & ~noisy
    size = np.where(valid, np.abs(U), np.nan)
    if not has_errors:
        variance = variance * np.nan
    G, stderr = np.where(valid, Y / divisor, np.nan), np.sqrt(variance + bias**2) / size
    power = np.where(counted, np.abs(Y / divisor) ** 2, 0)
    return {"G": G, "Y": Y, "valid": valid, "stderr": stderr, "bias": bias / size, "power": power}


def _offset(parts: Separation) -> float:
    if parts.offset is not None:
        return parts.offset
    known = np.isfinite(parts.conditions[0])
    return float(parts.values[0, 0].real / parts.waveform.samples) if known else np.nan


class Estimate(ByOrder):
    """Measured QLTFs: ``e[n]`` holds `omega`, `G`, `Y`, `U`, `valid`, `stderr` and `bias`.

    `Y` and `U` are DFT values, (45) and (47), of one period of the first experiment. Several
    output channels stand just before the lines, and before the samples of a prediction.

    Examples
    --------
    >>> u = qj.multisine((1, 2), 32, 1 / 32, hz=True, levels=[1, -1, 0.5, -0.5]).u
    >>> e = qj.estimate(u, 2 * u + u**2, 1 / 32, order=2)
    >>> e.levels.round(9).tolist()
    [1.0, -1.0, 0.5, -0.5]
    >>> np.allclose(e.predict(0.8 * u[0]), 1.6 * u[0] + 0.64 * u[0] ** 2)
    True
    """

    _children = ("_by_order", "_energy")
    _by_order: tuple[EstimatedLines, ...]
    _energy: np.ndarray  # (order, ...): the sum of |G|^2
    _measured: Measurement

    def __init__(self, measured: Measurement) -> None:
        first, channels = measured.first, [_quotients(parts) for parts in measured.channels]
        arrays = {name: measured.stacked([x[name] for x in channels], 1) for name in channels[0]}
        arrays["U"], by_order, energy = first.powers[0], [], arrays.pop("power").sum(-1)
        for n, reach in enumerate(first.members @ first.terms.reach, 1):
            own = {name: values[n - 1][..., reach] for name, values in arrays.items()}
            by_order.append(EstimatedLines(n, first.omega[reach], **own))
        orders = tuple(range(1, first.order + 1))
        self._set(orders=orders, _by_order=tuple(by_order), _energy=energy, _measured=measured)

    def _lines(self, position: int) -> EstimatedLines:
        return self._by_order[position]

    def __getitem__(self, n: int) -> EstimatedLines:
        return cast(EstimatedLines, super().__getitem__(n))

    def __iter__(self) -> Iterator[EstimatedLines]:
        return iter(self._by_order)

    @property
    def dt(self) -> float:
        """The records' sample time in seconds."""
        return self._measured.dt

    @property
    def period(self) -> float:
        """One period, or the length of a hit's record, in seconds."""
        return self._measured.period

    @property
    def periods(self) -> int:
        """How many periods of each experiment were used."""
        return self._measured.first.outputs.periods

    @property
    def levels(self) -> Inexact[np.ndarray, " experiments"]:
        """Each input relative to the first; complex if there are phase rotations."""
        level = self._measured.first.level.copy()
        return level.real if self._measured.first.waveform.turns == 2 else level

    @property
    def shifts(self) -> Float[np.ndarray, " experiments"]:
        """Each record's delay behind the first, in seconds."""
        return self._measured.first.outputs.placement.delay * self.period / (2 * np.pi)

    @property
    def misfit(self) -> Float[np.ndarray, " experiments"]:
        """Each input's relative RMS distance from the common shape, beyond its noise."""
        return self._measured.misfit.copy()

    @property
    def offset(self) -> float | Float[np.ndarray, " channels"]:
        """The output at zero input: a sensor's offset, or the equilibrium."""
        return self._measured.stacked([_offset(parts) for parts in self._measured.channels])

    @property
    def condition(self) -> float:
        """About the most by which separating the orders magnifies a relative error on a line."""
        conditions = self._measured.first.conditions
        return float(conditions[np.isfinite(conditions)].max())

    @property
    def residual(self) -> float | Float[np.ndarray, " channels"]:
        """The part of the output that the orders leave unexplained, as a relative RMS value."""
        sizes = [relative_size(x.unexplained, x.outputs.Y) for x in self._measured.channels]
        return self._measured.stacked(sizes)

    def energy_indicator(self) -> dict[int, float | Float[np.ndarray, " channels"]]:
        """The NOFRF energy indicator Fe(n): order n's share of the sum of |G|^2 over all lines.

        Lines within four times their noise of zero do not count, nor do lines that are not valid,
        unless U_n is strong there. Each G_n has its own unit, so compare only indicators for one
        unit and shape of the input, and one set of levels.

        Returns
        -------
        dict of int to float or (channels,) array
            They add up to 1, and a linear system has Fe(1) = 1.
        """
        total = self._energy.sum(0)
        return dict(
            zip(self.orders, self._energy / np.where(total > 0, total, np.nan), strict=True)
        )

    def predict(self, u: Numbers, *, remainder: bool = True) -> Float[np.ndarray, "... samples"]:
        """The output, (21), for the measured waveform at any level and shift.

        Parameters
        ----------
        u : (samples,), (experiments, samples) or (experiments, periods, samples) array
            Periods, continuous records or hits.
        remainder : bool
            Whether to add what the orders left unexplained above the noise, such as lines that
            only higher orders reach. It is fitted by the same powers of the level, if the levels
            can separate them all. Without it, the prediction is the sum of the Y_n alone.

        Returns
        -------
        (samples,) or (experiments, samples) array
            One period, or all of a continuous record.
        """
        measured, given = self._measured, as_periods("u", u)
        waveform, records = measured.first.waveform, Records(given, given, self.dt, False)
        if uncut := measured.is_uncut(given):
            records = cut_records(records, self.period, waveform.discrete, waveform.samples)
        if waveform.hits:
            records = hits.prepare(records, apart=False)[0]
        U = np.fft.rfft(records.u[0])
        placement = waveform.locate(U)
        if (beyond := np.abs(placement.level).max() / np.abs(self.levels).max()) > BEYOND:
            warn(
                f"u is {beyond:.3g} times the largest measured level, so this prediction "
                "extrapolates, and the orders that were left out may dominate it"
            )
        outputs = []
        for parts in measured.channels:
            values = parts.values + (parts.remainder if remainder else 0)
            Y = parts.terms.factors(placement.level) @ values
            if waveform.hits:  # what would be taken off its output for an exact copy
                Y -= parts.adopt(placement, U, 0 * U).Y
            Y = undelay(Y, -placement.delay, np.arange(Y.shape[1]))
            y = self._along(given[0, :, 0], Y) if uncut else np.fft.irfft(Y, waveform.samples)
            outputs.append(y + (parts.offset or 0.0))
        y = measured.stacked(outputs, 1)
        return y[0] if np.ndim(u) == 1 else y  # type: ignore[arg-type]

    def _along(self, u: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Periods with the spectra `Y`, on the samples of the continuous records `u`."""
        rows, samples = [], self._measured.first.waveform.samples
        for record, lines in zip(u, Y, strict=True):
            period = own_period(record[None], self.period / self.dt, self.dt)
            if period == samples:
                rows.append(np.resize(np.fft.irfft(lines, samples), len(record)))
            else:
                model = periods.Repetition(period, len(record), (samples - 1) // 2)
                rows.append(model.signal(lines[model.bins] / samples))
        return np.array(rows)

    def cross_validate(self) -> dict[int, float | Float[np.ndarray, " channels"]]:
        """For each order up to this one, the error in predicting a level that was left out.

        Each amplitude but the largest is left out in turn, with all its signs and rotations.
        Choose the order after which the error stops falling.

        Returns
        -------
        dict of int to float or (channels,) array
            Relative RMS values; NaN where the remaining levels are too few.
        """
        measured = self._measured
        return {
            n: measured.stacked([parts.left_out_error(n) for parts in measured.channels])
            for n in self.orders
        }

    def __repr__(self) -> str:
        measured, first = self._measured, self._measured.first
        records = f"record(s) of {self.periods} period(s) of {self.period:.7g} s"
        rows = [
            f"{type(self).__name__} of order {self.order} from {len(self.levels)} "
            + ("hit(s)" if first.waveform.hits else records)
            + f", {len(measured.channels)} channels" * measured.several
            + f", dt = {self.dt:g} s",
            "levels " + ", ".join(f"{level:.4g}" for level in np.round(self.levels, 6)),
            f"condition number {self.condition:.3g}, unexplained output "
            + ", ".join(f"{x:.3g}" for x in np.ravel(self.residual)),
            f"{'order':>5} {'lines':>7} {'valid':>7} {'median |G|':>12} {'median stderr':>14}",
        ]
        for lines in self:
            size, error = (
                np.median(values[lines.valid]) if lines.valid.any() else np.nan
                for values in (np.abs(lines.G), lines.stderr)
            )
            counts = f"{lines.order:5} {lines.valid.size:7} {lines.valid.sum():7}"
            rows.append(f"{counts} {size:12.4g} {error:14.3g}")
        if first.waveform.hits and len(self.levels) > 1:
            rows.append(
                f"The hits differ in shape by up to {self.misfit.max():.1%}. They are taken to "
                "share their G_n, which above order 1 is an approximation."
            )
        if self.periods == 1 and not first.outputs.pooled:
            need = "more hits than orders" if first.waveform.hits else "two or more periods"
            rows.append(f"There are no standard errors: they need {need}.")
        return "\n".join(rows)
