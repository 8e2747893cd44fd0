"""`estimate`: QLTFs from measurements alone."""

from typing import Any, ClassVar

import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.errors import warn
from qltf_jax.measurements.estimate.alignment import advance
from qltf_jax.measurements.estimate.separation import Separation, relative_size, separate
from qltf_jax.measurements.estimate.waveform import find_waveform
from qltf_jax.measurements.records import Records, as_periods, check_records, check_steady
from qltf_jax.spectra.lines import Lines
from qltf_jax.spectra.orders import ByOrder

HIGHEST_ORDER = 30  # beyond it, no set of levels separates the orders in float64
_CANCELLED = 1e-10  # of the largest U_n; the FFT leaves six digits of such a line
BEYOND = 1.05  # times the largest measured level is an extrapolation


class EstimatedLines(Lines):
    """One order's estimated QLTF: `Lines`, with a standard error.

    Attributes
    ----------
    stderr : (lines,) array
        The RMS of the complex error that noise leaves in G; NaN if there was only one period.
        It does not include the bias from orders that were left out.
    """

    _children: ClassVar[Any] = (*Lines._children, "stderr")
    stderr: Any

    def __init__(
        self, order: int, omega: np.ndarray, *arrays: np.ndarray, stderr: np.ndarray
    ) -> None:
        super().__init__(order, omega, *arrays)
        self._set(stderr=stderr)


class Estimate(ByOrder):
    """Measured QLTFs: ``e[n]`` holds `omega`, `G`, `Y`, `U`, `valid` and `stderr`.

    `Y` and `U` are DFT values, (45) and (47), for the input of the first experiment.

    Attributes
    ----------
    order, periods : int
    dt : float
    levels : (experiments,) array
        Each input relative to the first; complex if there are phase rotations.
    shifts : (experiments,) array
        Each record's delay behind the first, in seconds.
    offset : float
        The output at zero input: a sensor's offset, or the equilibrium.
    condition : float
        The largest condition number over the lines: about the most by which separating the
        orders magnifies a relative error.
    residual : float
        The part of the output that the orders leave unexplained, as a relative RMS value.
    """

    _children = ("_by_order",)
    _by_order: tuple[EstimatedLines, ...]
    _separation: Separation

    def __init__(self, separation: Separation) -> None:
        orders = tuple(range(1, separation.order + 1))
        variance = separation.variance_by_order()
        by_order = tuple(_order_lines(separation, n, variance[n - 1]) for n in orders)
        self._set(orders=orders, _by_order=by_order, _separation=separation)

    def _lines(self, position: int) -> Lines:
        return self._by_order[position]

    @property
    def dt(self) -> float:
        return self._separation.dt

    @property
    def periods(self) -> int:
        return self._separation.outputs.periods

    @property
    def levels(self) -> np.ndarray:
        level = self._separation.level.copy()
        return level.real if self._separation.waveform.turns == 2 else level

    @property
    def shifts(self) -> np.ndarray:
        return self._separation.outputs.placement.delay / self._separation.omega[1]

    @property
    def offset(self) -> float:
        parts = self._separation
        if parts.offset is not None:
            return parts.offset
        known = np.isfinite(parts.conditions[0])
        return float(parts.values[0, 0].real / parts.waveform.samples) if known else np.nan

    @property
    def condition(self) -> float:
        conditions = self._separation.conditions
        return float(conditions[np.isfinite(conditions)].max())

    @property
    def residual(self) -> float:
        return relative_size(self._separation.unexplained, self._separation.outputs.Y)

    def predict(self, u: Any, *, remainder: bool = True) -> np.ndarray:
        """One period of the output, (21), for the measured waveform at any level and shift.

        Parameters
        ----------
        u : (samples,), (experiments, samples) or (experiments, periods, samples) array
        remainder : bool
            Whether to add what the orders left unexplained above the noise, such as lines that
            only higher orders reach. It is fitted by the same powers of the level, if the levels
            can separate them all. Without it, the prediction is the sum of the Y_n alone.

        Returns
        -------
        (samples,) or (experiments, samples) array
        """
        parts, inputs = self._separation, as_periods("u", u)
        level, delay, _ = parts.waveform.locate(self._transform(inputs))
        if (beyond := np.abs(level).max() / np.abs(parts.level).max()) > BEYOND:
            warn(
                f"u is {beyond:.3g} times the largest measured level, so this prediction "
                "extrapolates, and the orders that were left out may dominate it"
            )
        Y = parts.terms.factors(level) @ (parts.values + (parts.remainder if remainder else 0))
        y = np.fft.irfft(advance(Y, -delay, np.arange(Y.shape[1])), parts.waveform.samples)
        return (y[0] if np.ndim(u) == 1 else y) + (parts.offset or 0.0)

    def cross_validate(self) -> dict[int, float]:
        """For each order up to this one, the error in predicting a level that was left out.

        Each amplitude but the largest is left out in turn, with all its signs and rotations.
        The error is a relative RMS value, and NaN where the remaining levels are too few. Choose
        the order after which it stops falling.
        """
        return {n: self._separation.left_out_error(n) for n in self.orders}

    def _transform(self, records: np.ndarray) -> np.ndarray:
        """The DFT of new records, whose period must be that of the measured ones."""
        samples = self._separation.waveform.samples
        if records.shape[-1] != samples:
            raise ValueError(
                f"a period had {samples} samples, but these records have {records.shape[-1]} on "
                f"their last axis; reshape them to (experiments, periods, {samples})"
            )
        return np.fft.rfft(records)

    def __repr__(self) -> str:
        rows = [
            f"{type(self).__name__} of order {self.order} from {len(self.levels)} record(s) of "
            f"{self.periods} period(s), dt = {self.dt:g} s",
            "levels " + ", ".join(f"{level:.4g}" for level in np.round(self.levels, 6)),
            f"condition number {self.condition:.3g}, unexplained output {self.residual:.3g}",
            f"{'order':>5} {'lines':>7} {'valid':>7} {'median |G|':>12} {'median stderr':>14}",
        ]
        for lines in self:
            size, error = (
                np.median(values[lines.valid]) if lines.valid.any() else np.nan
                for values in (np.abs(lines.G), lines.stderr)
            )
            counts = f"{lines.order:5} {len(lines.omega):7} {lines.valid.sum():7}"
            rows.append(f"{counts} {size:12.4g} {error:14.3g}")
        if self.periods == 1:
            rows.append("There are no standard errors: they need two or more periods.")
        return "\n".join(rows)


def _order_lines(parts: Separation, n: int, variance: np.ndarray) -> EstimatedLines:
    mine = parts.terms.order == n
    bins = np.flatnonzero(parts.terms.reach[mine].any(0))
    U, noise = (values[n - 1] for values in parts.powers)
    clear = np.abs(U) > _CANCELLED * np.abs(U).max() + 4 * np.sqrt(noise)
    separated = np.isfinite(parts.conditions)
    Y, valid = np.where(separated, parts.values[mine].sum(0), np.nan), clear & separated
    divisor = np.where(valid, U, 1)
    G = np.where(valid, Y / divisor, np.nan)
    # Y_1 was corrected to the waveform as measured, so that an error in U_1 cancels.
    stderr = np.sqrt(variance + (n > 1) * np.abs(G) ** 2 * noise) / np.abs(divisor)
    if parts.outputs.periods == 1:
        stderr[:] = np.nan
    return EstimatedLines(
        n, parts.omega[bins], *(x[bins] for x in (G, Y, U, valid)), stderr=stderr[bins]
    )


def separate_records(
    records: Records,
    order: int,
    discrete: bool,
    offset: float | None,
    tolerance: float,
    floor: float | None,
) -> Separation:
    """Check the options of `estimate`, and separate the orders."""
    if checks.whole("order", order) > HIGHEST_ORDER:
        raise ValueError(
            f"order must be at most {HIGHEST_ORDER}: no levels separate {order} orders"
        )
    if checks.positive("tolerance", tolerance) > 0.4:
        raise ValueError(f"tolerance is a fraction of the input, at most 0.4: got {tolerance}")
    if floor is not None and checks.positive("floor", floor) >= 1:
        raise ValueError(f"floor is a fraction of the largest line, below 1: got {floor}")
    if offset is not None and checks.fixed("offset", offset).ndim:
        raise ValueError("offset must be one number: the output at zero input")
    check_steady(records)
    offset = None if offset is None else float(offset)
    U, Y = np.fft.rfft(records.u), np.fft.rfft(records.y - (offset or 0.0))
    samples = records.u.shape[-1]
    waveform, placement = find_waveform(U, samples, order, bool(discrete), float(tolerance), floor)
    parts = separate(waveform, placement, U, Y, records.dt, int(order), offset)
    unseen = set(range(1, order + 1)) - set(parts.terms.order)
    if unseen:
        raise ValueError(
            f"order {min(unseen)} has no line below half the sample rate; sample faster"
        )
    if np.isinf(parts.conditions[0]):
        warn(
            "the levels are too few to split the output's mean into orders and offset, so the "
            "line at 0 rad/s is not valid, nor is the mean of a prediction. Measure one more "
            "amplitude, or give the output at zero input as offset="
        )
    return parts


def estimate(
    u: Any,
    y: Any,
    dt: float,
    order: int,
    *,
    discrete: bool = False,
    offset: float | None = None,
    tolerance: float = 0.01,
    floor: float | None = None,
) -> Estimate:
    """The QLTFs G_1..G_order, (19), from one periodic waveform measured at several levels.

    At level a, each line of the output is the sum of ``a^n Y_n`` over the orders that reach it.
    That is solved by least squares, line by line. The levels, and any shifts in time between
    the records, are found from `u`. A level may be negative, or a rotation of all phases.

    Parameters
    ----------
    u, y : (experiments, samples) or (experiments, periods, samples) arrays
        Whole periods in steady state. Two or more periods give standard errors.
    dt : float
        The sample time in seconds.
    order : int
    discrete : bool
        Whether the system itself runs at this sample time, so that lines fold at half the sample
        rate as in (45). Otherwise lines above that are taken to have been filtered out.
    offset : float, optional
        The output at zero input. By default it is estimated.
    tolerance : float
        The relative RMS distance, beyond its noise, that an input may have from the waveform.
    floor : float, optional
        Input bins at or below this fraction of the largest are empty. By default a bin is a line
        if it stands out from the noise and follows the level.

    Returns
    -------
    Estimate
        ``e[n]`` is as from `qltf`, plus `stderr`; ``e.predict(u)`` gives one period of output.

    Raises
    ------
    ValueError
        If the records are not one waveform, or the levels cannot separate the orders.
    """
    records = check_records(u, y, dt)
    return Estimate(separate_records(records, order, discrete, offset, tolerance, floor))
