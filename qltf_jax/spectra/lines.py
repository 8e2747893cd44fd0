"""One order's QLTF, and a spectrum: values on a set of frequency lines."""

from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float

from qltf_jax.core import checks
from qltf_jax.core.tree import Node, concrete, namespace
from qltf_jax.core.types import AnyArray, Numbers
from qltf_jax.planning.lattice import nearest

ARRAYS = ("G", "Y", "U", "valid")  # what every order holds
_MATCH = 1e-9  # a frequency names a line when this close, relative to the highest line
_ROWS_SHOWN = 20
_MOST_OUTPUTS = 16


def find_lines(lines: np.ndarray, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position of the line nearest to each of `omega`, and where that is no match."""
    index = nearest(lines, omega)
    return index, np.abs(lines[index] - omega) > _MATCH * np.abs(lines).max()


class OnLines(Node):
    """Arrays whose last axis runs over the frequencies `omega` (rad/s, ascending)."""

    omega: Float[np.ndarray, " lines"]

    @property
    def hz(self) -> Float[np.ndarray, " lines"]:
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
        """A title, then magnitude and phase by line, for each of a few outputs."""
        title = f"{title}, {len(self.omega)} line{'s' * (len(self.omega) != 1)}"
        seen = concrete(values)
        if not isinstance(seen, np.ndarray) or seen.shape[-1:] != self.omega.shape:
            return f"{title}, shape {getattr(values, 'shape', '?')}"
        if seen.ndim > 2 or seen.size > _MOST_OUTPUTS * len(self.omega):
            return f"{title}, shape {seen.shape}"
        rows = [title]
        for i, row in enumerate(seen.reshape(-1, len(self.omega))):
            rows += [f"[{i}]"] * (seen.ndim - 1) + _rows(self.omega, label, row)
        return "\n".join(rows)


def _rows(omega: np.ndarray, label: str, values: np.ndarray) -> list[str]:
    def row(w: float, value: complex) -> str:
        cells = f"{abs(value):13.6g} {np.angle(value, deg=True):12.2f}"
        return f"{w:14.9g} {'not valid':>13}" if np.isnan(value) else f"{w:14.9g} {cells}"

    rows, half = [f"{'omega':>14} {f'|{label}|':>13} {'phase (deg)':>12}"], _ROWS_SHOWN // 2
    if len(omega) <= _ROWS_SHOWN:
        return [*rows, *map(row, omega, values)]
    first, last = (map(row, omega[x], values[x]) for x in (slice(half), slice(-half, None)))
    return [*rows, *first, f"{'...':>14}", *last]


class Lines(OnLines):
    """The QLTF of one order, G_n = Y_n / U_n, (19).

    Attributes
    ----------
    order : int
    degrees : tuple of int or None
        With several inputs, the degree in each.
    omega, hz : (lines,) arrays
        The frequencies this order reaches, ascending, in rad/s and in Hz.
    G, Y : (..., lines) complex arrays
        The QLTF and the order's output spectrum. Several outputs stand just before the lines.
    U : (..., lines) complex array
        The spectrum of u^n.
    valid : (..., lines) bool array
        False where G is undefined or cannot be trusted. G is NaN there; Y is kept.
    error : (..., lines) array
        The estimated relative error of G, which `valid` compares with the tolerance.

    Examples
    --------
    >>> tones = qj.Multitone([2.5, 7.5], [0.001, 0.003])
    >>> lines = qj.qltf(qj.Duffing(10, 0.1, 1e3, 5e5), tones, 3)[2]
    >>> print(lines.omega, f"{abs(lines.at(10.0)):.4f}")
    [ 0.  5. 10. 15.] 1.1515
    """

    _children = (*ARRAYS, "error")
    order: int
    degrees: tuple[int, ...] | None = None
    G: Complex[AnyArray, "... lines"]
    Y: Complex[AnyArray, "... lines"]
    U: Complex[AnyArray, "... lines"]
    valid: Bool[AnyArray, "... lines"]
    error: Float[AnyArray, "... lines"]

    def __init__(
        self,
        order: int,
        omega: np.ndarray,
        G: AnyArray,
        Y: AnyArray,
        U: AnyArray,
        valid: AnyArray,
        error: AnyArray | None = None,
    ) -> None:
        self._set(order=order, omega=omega, G=G, Y=Y, U=U, valid=valid, error=error)

    def at(self, omega: Numbers) -> Complex[AnyArray, "..."]:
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

    def _names(self) -> tuple[str, str]:
        """Its title, and the subscript of its G."""
        if self.degrees is None:
            return f"Order {self.order}", str(self.order)
        return f"Degrees {self.degrees}", ",".join(map(str, self.degrees))

    def __repr__(self) -> str:
        title, index = self._names()
        return self._table(title, f"G_{index}", self.G)
