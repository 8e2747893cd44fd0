"""The answer of `Baseline.check`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from qltf_jax.measurements.diagnosis.causes import Cause

_ENOUGH = 0.9  # of the change must a parameter explain, to be named
_LINES_SHOWN = 6


class LineChanges(NamedTuple):
    """One order on the lines where the new levels single it out; all have shape (lines,).

    Attributes
    ----------
    omega : array
    healthy, G : complex arrays
        The QLTF in the baseline, and now. They are NaN where G is not valid.
    score : array
        The size of the change in standard errors.
    moved : bool array
    """

    omega: np.ndarray
    healthy: np.ndarray
    G: np.ndarray
    score: np.ndarray
    moved: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """Whether new records differ from a baseline, and where.

    Orders and lines are marked only if the records have changed as a whole.

    Attributes
    ----------
    changed : bool
        Whether `p_value` is below `false_alarm`.
    p_value : float
        The probability that noise, the baseline's included, gives so large a difference.
    by_order : dict of int to float
        The p-value of each order, whatever the others did. It is NaN for an order that the new
        levels cannot tell from the others on any line.
    orders : tuple of int
        The orders that moved.
    omega, score, moved : (lines,) arrays
        The lines tested in rad/s, the change on each in standard errors, and whether it moved.
    lines : dict of int to LineChanges
        The same for each order, with the QLTF before and after.
    causes : dict of str to Cause
        With a model and a change: each parameter's best fit, the best first.
    """

    p_value: float
    false_alarm: float
    by_order: dict[int, float]
    orders: tuple[int, ...]
    omega: np.ndarray
    score: np.ndarray
    moved: np.ndarray
    lines: dict[int, LineChanges]
    causes: dict[str, "Cause"] = field(default_factory=dict)

    @property
    def changed(self) -> bool:
        return self.p_value < self.false_alarm

    @property
    def parameter(self) -> str | None:
        """The parameter that best explains the change; None if none explains 90% of it."""
        return next((name for name, c in self.causes.items() if c.explained >= _ENOUGH), None)

    def plot(self, *, hz: bool = False) -> Any:
        """Draw the QLTFs before and after, and each line's change; returns the figure."""
        from qltf_jax.measurements.diagnosis.plot import plot_diagnosis

        return plot_diagnosis(self, hz=hz)

    def _verdict(self) -> str:
        return (
            f"{'Changed' if self.changed else 'No change found'}: p {_p_text(self.p_value, '= ')}, "
            f"at a false-alarm rate of {self.false_alarm:g}"
        )

    def __repr__(self) -> str:
        rows = [self._verdict(), f"{'order':>5} {'p-value':>9} {'moved':>6}  lines that moved"]
        for n, p in self.by_order.items():
            if np.isnan(p):
                rows.append(f"{n:5} {'':16}  these levels cannot single it out")
                continue
            moved = _listed(self.lines[n].omega, self.lines[n].moved)
            rows.append(f"{n:5} {_p_text(p):>9} {_yes(n in self.orders):>6}  {moved}")
        moved = _listed(self.omega, self.moved)
        rows.append(f"{'any':>5} {_p_text(self.p_value):>9} {_yes(self.changed):>6}  {moved}")
        if self.causes:
            rows.append(f"Explained by {self.parameter or 'no single parameter'}")
            rows.append(
                f"{'parameter':>12} {'healthy':>12} {'best fit':>12} {'stderr':>9} explains"
            )
        rows += [
            f"{name:>12} {c.healthy:12.6g} {c.value:12.6g} {c.stderr:9.2g} {c.explained:8.1%}"
            for name, c in self.causes.items()
        ]
        return "\n".join(rows)


def _yes(answer: bool) -> str:
    return "yes" if answer else "no"


def _p_text(p: float, equals: str = "") -> str:
    """So far out in the tail, the distribution is a guess and more digits would mislead."""
    return f"{equals}{p:.2g}" if p >= 1e-12 else "< 1e-12"


def _listed(omega: np.ndarray, moved: np.ndarray) -> str:
    shown = ", ".join(f"{value:.6g}" for value in omega[moved][:_LINES_SHOWN])
    more = ", ..." * int(moved.sum() > _LINES_SHOWN)
    return f"{moved.sum()} of {len(omega)}" + (f": {shown}{more} rad/s" if shown else "")
