"""`Baseline`: the QLTFs of a healthy system, and the test of new records against them."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.errors import warn
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.types import Numbers
from qltf_jax.measurements.diagnosis.changes import LineChanges
from qltf_jax.measurements.diagnosis.comparison import Comparison
from qltf_jax.measurements.diagnosis.result import Diagnosis
from qltf_jax.measurements.diagnosis.significance import Tally
from qltf_jax.measurements.estimate.measurement import Measurement, measure, read_records
from qltf_jax.measurements.estimate.result import BEYOND, Estimate
from qltf_jax.measurements.periods import count_periods, find_period
from qltf_jax.measurements.records import Period
from qltf_jax.systems.base import System

_RIVAL = 9  # a misfit within three standard errors of the best is as good


class Baseline(Estimate):
    """The measured QLTFs of a healthy system, with their noise: an `Estimate` to test against.

    Make one with `from_data` or `load`.

    Examples
    --------
    >>> u = qj.multisine((1, 2), 32, 1 / 32, hz=True).u
    >>> noise = 1e-3 * np.random.default_rng(0).standard_normal((2, 1, 4, 32))
    >>> qj.Baseline.from_data(u, u + noise[0], 1 / 32, order=1).save("healthy.npz")
    >>> qj.Baseline.load("healthy.npz").check(u, u + noise[1]).changed
    False
    """

    def __init__(self, measured: Measurement) -> None:
        outputs = measured.first.outputs
        if outputs.periods < 2 and outputs.pooled < 2:
            raise ValueError(
                f"a baseline of order {measured.first.order} needs {measured.first.order + 2} or "
                "more hits, to learn their scatter"
                if measured.first.waveform.hits
                else "a baseline needs two or more periods of each experiment, to learn the "
                "noise: give longer records, or the shape (experiments, periods, samples)"
            )
        super().__init__(measured)

    @classmethod
    def from_data(
        cls,
        u: Numbers,
        y: Numbers,
        dt: float,
        order: int,
        *,
        period: Period = None,
        channels: bool = False,
        discrete: bool = False,
        offset: "Numbers | None" = None,
        tolerance: float | None = None,
        floor: float | None = None,
    ) -> Self:
        """Measure the healthy system. The arguments are those of `estimate`.

        The noise is learnt from two or more periods, or from two hits more than the order. So
        records that are not cut into periods have theirs found, unless `period` gives it.

        Returns
        -------
        Baseline
        """
        records = read_records(u, y, dt, period, channels)
        if period is None and records.y.shape[2] == 1:
            record = max(records.u[0, :, 0], key=np.var)
            if (found := find_period(record)) and count_periods(found, len(record)) > 1:
                period = found * records.dt
        return cls(measure(records, order, period, discrete, offset, tolerance, floor))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned NPZ file; an existing one is replaced only by a complete one."""
        from qltf_jax.measurements.diagnosis.archive import write_baseline

        write_baseline(path, self._measured)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote, in this or an earlier release. Nothing in it is run as code.

        Returns
        -------
        Baseline
        """
        from qltf_jax.measurements.diagnosis.archive import read_baseline

        return cls(read_baseline(path))

    @standard_promotion
    def check(
        self,
        u: Numbers,
        y: Numbers,
        false_alarm: float = 0.01,
        *,
        dt: float | None = None,
        system: System | None = None,
        wrt: str | Sequence[str] | None = None,
    ) -> Diagnosis:
        """Test whether new records come from the same system.

        Parameters
        ----------
        u, y : (experiments, samples) or (experiments, periods, samples) arrays
            The baseline's waveform at one or more levels, best at the baseline's own: periods,
            continuous records or hits, with the baseline's channels. With one period, the noise
            is taken to be as it was in the baseline.
        false_alarm : float
            The accepted probability of calling a healthy system changed, in any channel.
        dt : float, optional
            The new records' sample time, to have it checked against the baseline's.
        system : System, optional
            A model of the healthy system, to say which parameter explains a change.
        wrt : str or sequence of str, optional
            The parameters to try, one at a time; all of them by default.

        Returns
        -------
        Diagnosis
            With `changed`, `p_value`, `by_order`, `orders`, `channels`, `lines` and `parameter`.
        """
        if checks.positive("false_alarm", false_alarm) >= 1:
            raise ValueError(
                f"false_alarm is a probability below 1 (1% is 0.01): got {false_alarm}"
            )
        if dt is not None and abs(checks.positive("dt", dt) / self.dt - 1) > 1e-4:
            raise ValueError(
                f"these records are sampled every {dt:g} s, but the baseline every {self.dt:g} s"
            )
        if system is None and wrt is not None:
            raise ValueError("wrt names parameters of a model: give that as system=")
        channels = list(map(Comparison, self._measured.channels, self._measured.adopt(u, y)))
        diagnosis = self._diagnose(channels, float(false_alarm))
        if diagnosis.changed and not channels[0].same_levels:
            self._warn_of_levels([channels[i] for i in diagnosis.channels])
        return diagnosis if system is None else _explain(diagnosis, channels, system, wrt)

    def _diagnose(self, channels: list[Comparison], false_alarm: float) -> Diagnosis:
        """The channels may share their noise, so each gets its share of the false alarms."""
        count, stacked = len(channels), self._measured.stacked

        def p_values(tallies: list[Tally]) -> np.ndarray:
            return np.minimum([count * tally.p_value() for tally in tallies], 1)

        whole = [comparison.test() for comparison in channels]
        tallies = {n: [comparison.test(n) for comparison in channels] for n in self.orders}
        by_channel, by_order = p_values(whole), {n: p_values(tallies[n]) for n in self.orders}
        rates = false_alarm * (by_channel < false_alarm)
        each = rates / max(1, sum(np.isfinite(p[0]) for p in by_order.values()))
        lines = {n: self._changes(channels, n, tallies[n], each / count) for n in self.orders}
        return Diagnosis(
            float(by_channel.min()),
            false_alarm,
            {n: float(p.min()) for n, p in by_order.items()},
            tuple(n for n in self.orders if (by_order[n] < each).any() or lines[n].moved.any()),
            self._measured.first.omega[whole[0].bins],
            stacked([tally.scores for tally in whole]),
            stacked(list(map(Tally.moved, whole, rates / count))),
            lines,
            by_channel=dict(enumerate(by_channel.tolist())),
        )

    def _changes(
        self, channels: list[Comparison], n: int, tallies: list[Tally], rates: np.ndarray
    ) -> LineChanges:
        lines, bins, stacked = self[n], tallies[0].bins, self._measured.stacked
        omega = self._measured.first.omega[bins]
        place = np.searchsorted(lines.omega, omega)
        healthy = np.asarray(lines.G)[..., place]
        U = np.where(lines.valid, lines.U, 1)[..., place]
        now = healthy + stacked([comparison.change(n)[bins] for comparison in channels]) / U
        scores = stacked([tally.scores for tally in tallies])
        return LineChanges(
            omega, healthy, now, scores, stacked([*map(Tally.moved, tallies, rates)])
        )

    def _warn_of_levels(self, channels: list[Comparison]) -> None:
        """At other levels than the baseline's, orders that were left out look like a change."""
        beyond = np.abs(channels[0].new.placement.level).max() / np.abs(self.levels).max()
        if beyond > BEYOND:
            reason = f"they reach {beyond:.3g} times its largest"
        elif self._measured.first.outputs.pooled:
            return  # the scatter of single hits holds those orders too
        elif np.isnan(fit := np.max([comparison.lack_of_fit() for comparison in channels])):
            reason = f"it has no level to spare that shows order {self.order} to be enough"
        elif fit < 1e-6:
            reason = f"order {self.order} does not explain its own records to within their noise"
        else:
            return
        warn(
            f"the change may be no fault, but the orders above {self.order}: the new levels are "
            f"not the baseline's, and {reason}. Measure at the baseline's levels, or make one "
            "with more levels and a higher order"
        )


def _explain(
    diagnosis: Diagnosis,
    channels: list[Comparison],
    system: System,
    wrt: str | Sequence[str] | None,
) -> Diagnosis:
    from qltf_jax.measurements.diagnosis.causes import check_model, find_causes

    names = check_model(system, wrt, channels[0].baseline)
    if not diagnosis.changed:
        return diagnosis
    diagnosis = replace(diagnosis, causes=find_causes(channels, system, names))
    least = min(cause.misfit for cause in diagnosis.causes.values())
    rivals = [name for name, cause in diagnosis.causes.items() if cause.misfit < least + _RIVAL]
    if diagnosis.parameter and len(rivals) > 1:
        warn(
            f"{' and '.join(rivals)} explain the change equally well; more levels or more periods "
            "may tell them apart"
        )
    return diagnosis
