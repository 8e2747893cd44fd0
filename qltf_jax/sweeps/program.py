"""What a sweep computes for a batch of points: the one interface that the runner knows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from qltf_jax.expansion.form import Faults
from qltf_jax.systems.base import System

T = TypeVar("T")
LINEAR = "#linear"  # among a batch's arrays: the linear part, whose stability the host judges


def pole_reason(system: System) -> str:
    """The engine takes a line outside the range of a measured response for one on a pole."""
    whole = type(system)._refusal is System._refusal
    return "a line falls on a pole" + (
        "" if whole else ", or the given response has no value there"
    )


class Values(NamedTuple):
    """The swept values of some points; None for what is not swept."""

    params: dict[str, Float[Array, "points ..."]]
    amplitude: Complex[Array, "points tones"] | None = None
    omega: Float[Array, "points tones"] | None = None  # where each tone moves by itself
    stretch: Float[Array, " points"] | None = None  # the factor on all frequencies
    start: Any = None  # in a retry: the `start` of the batch before

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self)[0])

    def vary(self, system: System) -> tuple[System, System | None]:
        """The system with these parameters, and its batched axes as `jax.vmap` takes them."""
        if not self.params:
            return system, None
        system = system._replace(_params=system._params | self.params)
        marks = {name: 0 if name in self.params else None for name in system._params}
        return system, jax.tree.map(lambda _: None, system)._replace(_params=marks)

    def amplitudes(self, own: Complex[Array, " tones"]) -> Complex[Array, "points tones"]:
        """The input's amplitudes at each point."""
        amplitude = own if self.amplitude is None else self.amplitude
        return jnp.broadcast_to(amplitude, (self.size, len(own)))

    def map(self, function: Callable[..., T], system: System, amplitude: Array) -> T:
        """``function(system, amplitude, values)`` at each point."""
        system, axes = self.vary(system)
        return jax.vmap(function, (axes, 0, 0))(system, amplitude, self)


class Lost(NamedTuple):
    """The lines that are invalid for lack of precision."""

    share: Float[Array, " points"]  # the largest in any order
    order: Float[Array, " points"]  # that order
    reached: Float[Array, " points"]  # their largest error below 1, or else 0


class Batch(NamedTuple):
    """A program's results. All but `common` start with the axis of the points."""

    arrays: dict[str, Any]
    common: dict[str, Any]  # the arrays that are the same at all points
    failures: Faults  # why a point has no result
    cautions: Faults  # why its result, which is kept, is not the system's output
    lost: Lost | None = None
    retry: Bool[Array, " points"] | None = None  # where more effort may help
    start: Any = None  # what that effort can start from

    def with_linear(self, linear: Any, points: Values) -> "Batch":
        """With the linear part, whose arrays start with the axis of the points."""
        if linear is None:
            return self
        if points.params:
            return self._replace(arrays=self.arrays | {LINEAR: linear})
        return self._replace(common=self.common | {LINEAR: jax.tree.map(lambda x: x[0], linear)})


@dataclass(frozen=True)
class Program:
    """Static and hashable, so the same sweep with other values compiles nothing."""

    def prepare(self, shared: Any) -> Any:
        """The work that all batches of a chunk have in common."""
        return shared

    def __call__(self, shared: Any, points: Values) -> Batch:
        raise NotImplementedError


class Work(NamedTuple):
    """A program with the arrays that all points share, and what one point costs."""

    program: Program
    shared: Any
    operations: float
    workspace: float  # bytes
    linear: Any = None  # the linear part, if it is known beforehand
    harder: Callable[[], "Work"] | None = None  # for the points that ask for a retry
    is_uneven: bool = False  # whether points differ so much in cost that each should go alone
