"""The answer of `Baseline.check`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from qltf_jax.core import checks
from qltf_jax.files.records.labels import plain
from qltf_jax.measurements.diagnosis.changes import LineChanges
from qltf_jax.measurements.diagnosis.plot import plot_diagnosis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENOUGH = 0.9  # of the change must a parameter explain, to be named
_LINES_SHOWN = 6


class Cause(NamedTuple):
    """How well a change in one parameter alone explains the measured change.

    Attributes
    ----------
    healthy, value, stderr : float
        The parameter in the model, the value that fits best, and its standard error, which
        grows with what that value leaves unexplained.
    explained : float
        The share of the squared change, beyond the noise, that this value accounts for.
    misfit : float
        The sum of the squared residuals, in standard errors.

    Examples
    --------
    >>> qj.Cause(healthy=1e3, value=1.1e3, stderr=2.0, explained=0.99, misfit=40.0).value
    1100.0
    """

    healthy: float
    value: float
    stderr: float
    explained: float
    misfit: float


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
    by_channel : dict of int to float
        Each output channel's p-value, multiplied by their number: `p_value` is the least.
    channels : tuple of int
        The channels that moved.
    omega : (lines,) array
        The lines tested, in rad/s.
    score, moved : (lines,) or (channels, lines) arrays
        The change on each in standard errors, and whether it moved.
    lines : dict of int to LineChanges
        The same for each order, with the QLTF before and after.
    causes : dict of str to Cause
        With a model and a change: each parameter's best fit, the best first.

    Examples
    --------
    >>> u = qj.multisine((1, 2), 32, 1 / 32, hz=True).u
    >>> noise = 1e-3 * np.random.default_rng(0).standard_normal((2, 1, 4, 32))
    >>> d = qj.Baseline.from_data(u, u + noise[0], 1 / 32, 1).check(u, 1.1 * u + noise[1])
    >>> d.changed, d.orders
    (True, (1,))
    """

    p_value: float
    false_alarm: float
    by_order: dict[int, float]
    orders: tuple[int, ...]
    omega: Float[np.ndarray, " lines"]
    score: Float[np.ndarray, "*channels lines"]
    moved: Bool[np.ndarray, "*channels lines"]
    lines: dict[int, LineChanges]
    causes: dict[str, Cause] = field(default_factory=dict)
    by_channel: dict[int, float] = field(default_factory=dict)

    @property
    def changed(self) -> bool:
        """Whether `p_value` is below `false_alarm`."""
        return self.p_value < self.false_alarm

    @property
    def channels(self) -> tuple[int, ...]:
        """The output channels that moved."""
        return tuple(i for i, p in self.by_channel.items() if p < self.false_alarm)

    @property
    def parameter(self) -> str | None:
        """The parameter that best explains the change; None if none explains 90% of it."""
        return next((name for name, c in self.causes.items() if c.explained >= _ENOUGH), None)

    def plot(self, *, hz: bool = False, channel: int | None = None) -> "Figure":
        """Draw the QLTFs before and after, and each line's change.

        Parameters
        ----------
        hz : bool
            Whether frequencies are shown in Hz.
        channel : int, optional
            Of several; by default the one that moved most.

        Returns
        -------
        matplotlib.figure.Figure
        """
        title, (score, moved) = self._verdict(), np.atleast_2d(self.score, self.moved)
        row = int((score**2).sum(1).argmax()) if channel is None else channel
        if checks.whole("channel", row, 0) >= len(score):
            raise ValueError(f"there is no channel {row}: they run from 0 to {len(score) - 1}")
        title += f". Channel {row}" * (self.score.ndim > 1)
        if (name := self.parameter) is not None:
            cause = self.causes[name]
            title += f". {plain(name)}: {cause.healthy:.4g} to {cause.value:.4g}"
        lines = {
            n: LineChanges(omega, *(np.atleast_2d(x)[row] for x in arrays))
            for n, (omega, *arrays) in self.lines.items()
        }
        return plot_diagnosis(title, (self.omega, score[row], moved[row]), lines, self.orders, hz)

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
        if self.score.ndim > 1:
            rows.append(f"Channels that moved: {', '.join(map(str, self.channels)) or 'none'}")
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
    moved = np.asarray(np.atleast_2d(moved).any(0))
    shown = ", ".join(f"{value:.6g}" for value in omega[moved][:_LINES_SHOWN])
    more = ", ..." * int(moved.sum() > _LINES_SHOWN)
    return f"{moved.sum()} of {len(omega)}" + (f": {shown}{more} rad/s" if shown else "")
