"""`Baseline`: the QLTFs of a healthy system, and the test of new records against them."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.errors import warn
from qltf_jax.measurements.diagnosis.comparison import Comparison
from qltf_jax.measurements.diagnosis.result import Diagnosis, LineChanges
from qltf_jax.measurements.diagnosis.significance import Tally
from qltf_jax.measurements.estimate.estimate import BEYOND, Estimate, separate_records
from qltf_jax.measurements.estimate.separation import Separation, to_outputs
from qltf_jax.measurements.records import check_records, check_steady

_RIVAL = 9  # a misfit within three standard errors of the best is as good


class Baseline(Estimate):
    """The measured QLTFs of a healthy system, with their noise: an `Estimate` to test against.

    Make one with `from_data` or `load`.
    """

    def __init__(self, separation: Separation) -> None:
        if separation.outputs.periods < 2:
            raise ValueError(
                "a baseline needs two or more periods of each experiment, to learn the noise: "
                "give u and y the shape (experiments, periods, samples)"
            )
        super().__init__(separation)

    @classmethod
    def from_data(
        cls,
        u: Any,
        y: Any,
        dt: float,
        order: int,
        *,
        discrete: bool = False,
        offset: float | None = None,
        tolerance: float = 0.01,
        floor: float | None = None,
    ) -> Self:
        """Measure the healthy system. The arguments are those of `estimate`.

        `u` and `y` have shape (experiments, periods, samples), with two or more periods.
        """
        records = check_records(u, y, dt)
        return cls(separate_records(records, order, discrete, offset, tolerance, floor))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned NPZ file; an existing one is replaced only by a complete one."""
        from qltf_jax.measurements.diagnosis.archive import write_baseline

        write_baseline(path, self._separation)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote. Nothing in the file is run as code."""
        from qltf_jax.measurements.diagnosis.archive import read_baseline

        return cls(read_baseline(path))

    def check(
        self,
        u: Any,
        y: Any,
        false_alarm: float = 0.01,
        *,
        dt: float | None = None,
        system: Any = None,
        wrt: str | Sequence[str] | None = None,
    ) -> Diagnosis:
        """Test whether new records come from the same system.

        Parameters
        ----------
        u, y : (experiments, samples) or (experiments, periods, samples) arrays
            The baseline's waveform at one or more levels, best at the baseline's own. With one
            period, the noise is taken to be as it was in the baseline.
        false_alarm : float
            The accepted probability of calling a healthy system changed.
        dt : float, optional
            The new records' sample time, to have it checked against the baseline's.
        system : optional
            A model of the healthy system, to say which parameter explains a change.
        wrt : str or sequence of str, optional
            The parameters to try, one at a time; all of them by default.

        Returns
        -------
        Diagnosis
            With `changed`, `p_value`, `by_order`, `orders`, `lines` and `parameter`.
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
        comparison = self._compare(u, y)
        diagnosis = self._diagnose(comparison, float(false_alarm))
        if diagnosis.changed and not comparison.same_levels:
            self._doubt_levels(comparison)
        return diagnosis if system is None else _explain(diagnosis, comparison, system, wrt)

    def _compare(self, u: Any, y: Any) -> Comparison:
        parts, records = self._separation, check_records(u, y, self.dt)
        U, Y = self._transform(records.u), self._transform(records.y)
        check_steady(records)
        placement = parts.waveform.locate(U)
        return Comparison(parts, to_outputs(parts.waveform, placement, U, Y, parts.gain))

    def _diagnose(self, comparison: Comparison, false_alarm: float) -> Diagnosis:
        whole, tallies = comparison.test(), {n: comparison.test(n) for n in self.orders}
        p_value, by_order = whole.p_value(), {n: tally.p_value() for n, tally in tallies.items()}
        rate = false_alarm * (p_value < false_alarm)
        each = rate / max(1, np.isfinite(list(by_order.values())).sum())
        lines = {n: self._changes(comparison, n, tally, each) for n, tally in tallies.items()}
        orders = tuple(n for n in self.orders if by_order[n] < each or lines[n].moved.any())
        omega, moved = self._separation.omega[whole.bins], whole.moved(rate)
        return Diagnosis(p_value, false_alarm, by_order, orders, omega, whole.scores, moved, lines)

    def _changes(self, comparison: Comparison, n: int, tally: Tally, rate: float) -> LineChanges:
        lines, omega = self[n], self._separation.omega[tally.bins]
        place = np.searchsorted(lines.omega, omega)
        healthy, U = lines.G[place], np.where(lines.valid, lines.U, 1)[place]
        now = healthy + comparison.change(n)[tally.bins] / U
        return LineChanges(omega, healthy, now, tally.scores, tally.moved(rate))

    def _doubt_levels(self, comparison: Comparison) -> None:
        """At other levels than the baseline's, orders that were left out look like a change."""
        beyond = np.abs(comparison.new.placement.level).max() / np.abs(self.levels).max()
        if beyond > BEYOND:
            reason = f"they reach {beyond:.3g} times its largest"
        elif np.isnan(fit := comparison.lack_of_fit()):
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


def _explain(diagnosis: Diagnosis, comparison: Comparison, system: Any, wrt: Any) -> Diagnosis:
    from qltf_jax.measurements.diagnosis.causes import check_model, find_causes

    names = check_model(system, wrt, comparison.baseline)
    if not diagnosis.changed:
        return diagnosis
    diagnosis = replace(diagnosis, causes=find_causes(comparison, system, names))
    least = min(cause.misfit for cause in diagnosis.causes.values())
    rivals = [name for name, cause in diagnosis.causes.items() if cause.misfit < least + _RIVAL]
    if diagnosis.parameter and len(rivals) > 1:
        warn(
            f"{' and '.join(rivals)} explain the change equally well; more levels or more periods "
            "may tell them apart"
        )
    return diagnosis
