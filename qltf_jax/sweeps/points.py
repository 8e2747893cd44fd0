"""The points of a sweep, listed a chunk at a time."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from qltf_jax.core import checks
from qltf_jax.inputs.base import Periodic
from qltf_jax.inputs.multitone import Multitone
from qltf_jax.planning.lattice import TOLERANCE
from qltf_jax.planning.layout import Layout, fold
from qltf_jax.systems.base import System

BASE, AMPLITUDE, PHASE = "base_frequency", "amplitude", "phase"


def _axis(name: str, values: Any, shapes: list[tuple[int, ...]], what: str) -> np.ndarray:
    array = checks.numbers(name, values, allow_complex=name == AMPLITUDE)
    if not array.ndim or not len(array) or array.shape[1:] not in shapes:
        raise ValueError(
            f"the sweep of {name} must be a list of {what}, but has shape {array.shape}"
        )
    return array


class Points:
    """A grid of all the swept values, or paired samples of them, numbered in C order."""

    def __init__(
        self,
        system: System,
        input: Periodic,
        params: Mapping[str, Any] | None,
        of_input: Mapping[str, Any],
        paired: bool,
    ) -> None:
        if not isinstance(params, Mapping | None):
            raise ValueError("params must be a dict from parameter names to lists of values")
        self.input, self.names, self.paired = input, tuple(params or ()), paired
        self._aliased: np.ndarray | None = None
        self.axes: dict[str, np.ndarray] = {}
        for name, values in (params or {}).items():
            shape = np.shape(system._value(name))
            self.axes[name] = _axis(
                name, values, [shape], f"arrays of shape {shape}" if shape else "numbers"
            )
        self.of_input = tuple(name for name, values in of_input.items() if values is not None)
        for name in self.of_input:
            self._add_input_axis(name, of_input[name])
        lengths = {name: len(values) for name, values in self.axes.items()}
        if not lengths:
            raise ValueError("nothing to sweep: give params, base_frequency, amplitude or phase")
        if paired and len(set(lengths.values())) > 1:
            raise ValueError(f"paired samples need lists of one length, but they have {lengths}")
        self.shape = tuple(lengths.values())[: 1 if paired else None]
        self.count = math.prod(self.shape)

    def _add_input_axis(self, name: str, values: Any) -> None:
        if not isinstance(self.input, Multitone):
            raise ValueError(f"a sweep of {name} needs a Multitone input")
        if name in self.axes:
            raise ValueError(
                f"{name} is swept both as a parameter and for the input: rename the parameter"
            )
        tones = len(self.input.omega)
        if name != BASE:
            self.axes[name] = _axis(name, values, [(), (tones,)], f"numbers, or of rows of {tones}")
            return
        self.axes[name] = _axis(name, values, [()], "numbers")
        if (self.axes[name] <= 0).any() or not self.input.omega.any():
            raise ValueError(
                "base_frequency must be positive, and the input needs a tone above zero"
            )

    @property
    def stretches(self) -> np.ndarray:
        """The factor on all frequencies that puts the lowest tone on each base frequency."""
        return self.axes[BASE] / self.input.omega[self.input.omega > 0].min()

    def mark_aliased(self, layout: Layout, dt: float) -> None:
        """Note the base frequencies at which folding makes two lines of an order meet."""
        meets = np.zeros(len(self.stretches), bool)
        for span in layout.spans:
            omega = layout.reported[span]
            for i in np.flatnonzero(self.stretches * omega[-1] * dt >= np.pi * (1 - TOLERANCE)):
                folded = np.abs(fold(self.stretches[i] * omega[omega > 0], dt))
                gaps = np.diff(np.r_[0, np.sort(folded), np.pi / dt])
                meets[i] |= gaps.min() <= TOLERANCE * self.stretches[i] * omega[-1]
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

    def values(self, numbers: np.ndarray) -> dict[str, Any]:
        """What the kernels take for the numbered points; each array starts with the points."""
        places = self.positions(numbers)
        chunk: dict[str, Any] = {
            "params": {name: self.axes[name][places[name]] for name in self.names}
        }
        if BASE in self.of_input:
            chunk["stretch"] = self.stretches[places[BASE]]
        swept = {
            name: self.axes[name][places[name]].reshape(len(numbers), -1)
            for name in self.of_input
            if name != BASE
        }
        if swept:
            own = np.asarray(self.input.amplitude)
            size = swept.get(AMPLITUDE, np.abs(own))
            phase = swept.get(PHASE, 0.0 if np.iscomplexobj(size) else np.angle(own))
            chunk["amplitude"] = size * np.exp(1j * phase) * np.ones(len(own))
        return chunk
