"""One order's QLTF, and a spectrum: values on a set of frequency lines."""

from typing import Any, Self

import jax
import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.tree import Node, concrete, namespace
from qltf_jax.planning.lattice import nearest

ARRAYS = ("G", "Y", "U", "valid")  # what every order holds
_MATCH = 1e-9  # a frequency names a line when this close, relative to the highest line
_ROWS_SHOWN = 20


def find_lines(lines: np.ndarray, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position of the line nearest to each of `omega`, and where that is no match."""
    index = nearest(lines, omega)
    return index, np.abs(lines[index] - omega) > _MATCH * np.abs(lines).max()


class OnLines(Node):
    """Arrays whose last axis runs over the frequencies `omega` (rad/s, ascending)."""

    omega: np.ndarray

    @property
    def hz(self) -> np.ndarray:
        """The frequencies in Hz."""
        return self.omega / (2 * np.pi)

    def _pick(self, values: Any, omega: Any) -> Any:
        """`values` at the given lines; at a negative frequency, the conjugate, (26)."""
        wanted = checks.fixed("omega", omega)
        target = wanted if self.omega[0] < 0 else np.abs(wanted)
        index, missed = find_lines(self.omega, target)
        if missed.any():
            first = np.flatnonzero(missed)[0]
            raise ValueError(
                f"there is no line at {wanted.flat[first]:.12g} rad/s; the nearest is at "
                f"{self.omega[np.ravel(index)[first]]:.12g} rad/s (frequencies are in rad/s: "
                "multiply Hz by 2 pi)"
            )
        xp = namespace(values)
        picked = xp.asarray(values)[..., index]
        return xp.where(target != wanted, picked.conj(), picked)[()]

    def _table(self, title: str, label: str, values: Any) -> str:
        """A title, then magnitude and phase by line where the values are one known row."""
        title = f"{title}, {len(self.omega)} line{'s' * (len(self.omega) != 1)}"
        row = concrete(values)
        if not isinstance(row, np.ndarray) or row.shape != self.omega.shape:
            return f"{title}, shape {getattr(values, 'shape', '?')}"
        rows = [f"{'omega':>14} {f'|{label}|':>13} {'phase (deg)':>12}"]
        half = _ROWS_SHOWN // 2
        shown = range(len(row)) if len(row) <= _ROWS_SHOWN else [*range(half), *range(-half, 0)]
        for i in shown:
            if i == -half:
                rows.append(f"{'...':>14}")
            cells = f"{abs(row[i]):13.6g} {np.angle(row[i], deg=True):12.2f}"
            rows.append(
                f"{self.omega[i]:14.9g} {'not valid':>13}"
                if np.isnan(row[i])
                else f"{self.omega[i]:14.9g} {cells}"
            )
        return "\n".join([title, *rows])


class Lines(OnLines):
    """The QLTF of one order, G_n = Y_n / U_n, (19).

    Attributes
    ----------
    order : int
    omega, hz : (lines,) arrays
        The frequencies this order reaches, ascending, in rad/s and in Hz.
    G, Y : (..., lines) complex arrays
        The QLTF and the order's output spectrum. Several outputs stand just before the lines.
    U : (..., lines) complex array
        The spectrum of u^n.
    valid : (..., lines) bool array
        False where G is undefined or cannot be trusted. G is NaN there; Y is kept.
    """

    _children = (*ARRAYS, "error")
    order: int
    G: Any
    Y: Any
    U: Any
    valid: Any
    error: Any

    def __init__(
        self, order: int, omega: np.ndarray, G: Any, Y: Any, U: Any, valid: Any, error: Any = None
    ) -> None:
        self._set(order=order, omega=omega, G=G, Y=Y, U=U, valid=valid, error=error)

    def at(self, omega: Any) -> Any:
        """G at the given frequencies (rad/s, either sign), each of which must be a line."""
        return self._pick(self.G, omega)

    def two_sided(self) -> Self:
        """The same with the negative frequencies added, as in the paper's Table 3."""
        if self.omega[0] < 0:
            return self
        mirrored = np.flatnonzero(self.omega > 0)[::-1]

        def extend(values: Any) -> Any:
            xp = namespace(values)
            values = xp.asarray(values)
            left = values[..., mirrored]
            return xp.concatenate([left.conj() if xp.iscomplexobj(left) else left, values], -1)

        return self._replace(
            omega=np.concatenate([-self.omega[mirrored], self.omega]),
            **{name: jax.tree.map(extend, getattr(self, name)) for name in self._children},
        )

    def __repr__(self) -> str:
        return self._table(f"Order {self.order}", f"G_{self.order}", self.G)
