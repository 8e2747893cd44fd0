"""The points of a sweep, listed a chunk at a time."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qltf_jax.core import checks
from qltf_jax.inputs.base import Periodic, each_input
from qltf_jax.inputs.multitone import Multitone
from qltf_jax.planning.lattice import TOLERANCE
from qltf_jax.planning.layout import fold
from qltf_jax.sweeps.program import Values
from qltf_jax.systems.base import System

BASE, OMEGA, AMPLITUDE, PHASE = "base_frequency", "omega", "amplitude", "phase"


def _axis(name: str, values: Any, shapes: list[tuple[int, ...]], what: str) -> np.ndarray:
    array = checks.numbers(name, values, allow_complex=name == AMPLITUDE)
    if not array.ndim or not len(array) or array.shape[1:] not in shapes:
        raise ValueError(
            f"the sweep of {name} must be a list of {what}, but has shape {array.shape}"
        )
    return array


class Points:
    """A grid of all the swept values, or paired samples of them, numbered in C order.

    `input` has the tones of all `inputs` in one row.
    Where tones move by themselves, `tones` holds for each its axis's name, or its one frequency.
    """

    def __init__(
        self,
        system: System,
        input: Periodic | Sequence[Periodic],
        params: Mapping[str, Any] | None,
        of_input: Mapping[str, Any],
        paired: bool,
    ) -> None:
        if not isinstance(params, Mapping | None):
            raise ValueError("params must be a dict from parameter names to lists of values")
        self.inputs = each_input(input, system, "sweep")
        self.input_of = tuple(i for i, one in enumerate(self.inputs) for _ in one.omega)
        self.is_single, self.names, self.paired = len(self.inputs) == 1, tuple(params or ()), paired
        weights = {one._weight for one in self.inputs}
        self.input = self.inputs[0]._replace(
            omega=np.concatenate([one.omega for one in self.inputs]),
            amplitude=np.concatenate([one.amplitude for one in self.inputs]),
            _weight=weights.pop() if len(weights) == 1 else Multitone._weight,
        )
        self._aliased: np.ndarray | None = None
        self.axes: dict[str, np.ndarray] = {}
        self.tones: list[str | float] = []
        for name, values in (params or {}).items():
            shape = np.shape(system._value(name))
            self.axes[name] = _axis(
                name, values, [shape], f"arrays of shape {shape}" if shape else "numbers"
            )
        self.of_input = tuple(name for name, values in of_input.items() if values is not None)
        if {BASE, OMEGA} <= {*self.of_input}:
            raise ValueError("give base_frequency to move all tones together, or omega, not both")
        for name in self.of_input:
            if not all(isinstance(one, Multitone) for one in self.inputs):
                raise ValueError(f"a sweep of {name} needs a Multitone input")
            if name == OMEGA:
                self._move_tones(of_input[name])
            else:
                self._add_input_axis(name, of_input[name])
        lengths = {name: len(values) for name, values in self.axes.items()}
        if not lengths:
            raise ValueError(
                "nothing to sweep: give params, base_frequency, omega, amplitude or phase"
            )
        if paired and len(set(lengths.values())) > 1:
            raise ValueError(f"paired samples need lists of one length, but they have {lengths}")
        self.shape = tuple(lengths.values())[: 1 if paired else None]
        self.count = math.prod(self.shape)

    def _add_input_axis(self, name: str, values: Any) -> None:
        if name in self.axes:
            raise ValueError(
                f"{name} is swept both as a parameter and for the input: rename the parameter"
            )
        tones = len(self.input.omega)
        if name in (AMPLITUDE, PHASE):
            self.axes[name] = _axis(name, values, [(), (tones,)], f"numbers, or of rows of {tones}")
            return
        self.axes[name] = _axis(name, values, [()], "numbers")
        if (self.axes[name] <= 0).any() or not self.input.omega.any():
            raise ValueError(f"{name} must be positive, and the input needs a tone above zero")

    def _move_tones(self, entries: Any) -> None:
        given = self.input.omega
        listed = isinstance(entries, Sequence) or np.ndim(entries) > 0
        if not listed or len(entries) != len(given):
            raise ValueError(
                f"omega must be a list with an entry for each of the {len(given)} tones: its "
                "frequencies, or None to leave it where it is"
            )
        if not given.all():
            raise ValueError("omega moves tones, and a constant is none: give that as the bias u0")
        for number, (own, entry) in enumerate(zip(given.tolist(), entries, strict=True), 1):
            name = f"tone_{number}"
            if entry is None or not checks.numbers(name, entry).ndim:
                self.tones.append(own if entry is None else checks.positive(name, entry))
            else:
                self._add_input_axis(name, entry)
                self.tones.append(name)

    @property
    def base(self) -> float | None:
        """The input's own lowest tone, if the base frequency is swept."""
        omega = self.input.omega
        return float(omega[omega > 0].min()) if BASE in self.of_input else None

    def mark_aliased(self, sets: Iterable[np.ndarray], dt: float | None) -> None:
        """Note the base frequencies at which folding makes two lines of one of `sets` meet."""
        if dt is None or self.base is None:
            return
        stretches = self.axes[BASE] / self.base
        meets = np.zeros(len(stretches), bool) if self._aliased is None else self._aliased
        for omega in sets:
            for i in np.flatnonzero(stretches * omega[-1] * dt >= np.pi * (1 - TOLERANCE)):
                folded = np.abs(fold(stretches[i] * omega[omega > 0], dt))
                gaps = np.diff(np.r_[0, np.sort(folded), np.pi / dt])
                meets[i] |= gaps.min() <= TOLERANCE * stretches[i] * omega[-1]
        self._aliased = meets

    def is_aliased(self, numbers: np.ndarray) -> np.ndarray:
        if self._aliased is None:
            return np.zeros(len(numbers), bool)
        return self._aliased[self.positions(numbers)[BASE]]

    def positions(self, numbers: np.ndarray) -> dict[str, np.ndarray]:
        """Where the numbered points lie on each axis."""
        places = (
            [numbers] * len(self.axes) if self.paired else np.unravel_index(numbers, self.shape)
        )
        return dict(zip(self.axes, places, strict=True))

    def values(self, numbers: np.ndarray) -> Values:
        """What the programs take for the numbered points."""
        at: dict[str, Any] = {k: self.axes[k][i] for k, i in self.positions(numbers).items()}
        values, count = Values({name: at[name] for name in self.names}), len(numbers)
        if self.base:
            values = values._replace(stretch=at[BASE] / self.base)
        if self.tones:
            each = [at[x] if isinstance(x, str) else np.full(count, x) for x in self.tones]
            omega: Any = np.stack(each, 1)
            values = values._replace(omega=omega)
        swept = {x: at[x].reshape(count, -1) for x in (AMPLITUDE, PHASE) if x in self.of_input}
        if swept:
            own = np.asarray(self.input.amplitude)
            size = swept.get(AMPLITUDE, np.abs(own))
            phase = swept.get(PHASE, 0.0 if np.iscomplexobj(size) else np.angle(own))
            values = values._replace(amplitude=size * np.exp(1j * phase) * np.ones(len(own)))
        return values
