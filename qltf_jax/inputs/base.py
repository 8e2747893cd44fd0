"""What the analysis needs from an input that is a sum of lines."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Complex, Float

from qltf_jax.core.tree import Node, namespace
from qltf_jax.core.types import AnyArray
from qltf_jax.spectra.spectrum import merged


class Periodic(Node):
    """``u(t) = sum of Re(amplitude * exp(j omega t))``: periodic, or nearly so.

    Attributes
    ----------
    omega, hz : (tones,) arrays
        The frequencies, none negative, in rad/s and in Hz.
    amplitude : (tones,) complex array
        The pytree's only leaf.
    """

    _children = ("amplitude",)
    omega: Float[np.ndarray, " tones"]
    amplitude: Complex[AnyArray, " tones"]
    _weight: float  # what turns a Fourier coefficient into the paper's U and Y

    @property
    def hz(self) -> np.ndarray:
        return self.omega / (2 * np.pi)

    def _check_system(self, dt: float | None) -> None:
        """Refuse a system whose sample time `dt` this input cannot drive."""


class Driven(Protocol):
    """What an input must know of a system."""

    _inputs: int
    dt: float | None


class Tones(NamedTuple):
    """The lines of all of a system's inputs."""

    omega: Float[np.ndarray, " tones"]  # ascending and distinct
    amplitude: Complex[AnyArray, "inputs tones"]


def each_input(input: object, system: Driven, caller: str = "this") -> list[Periodic]:
    """One checked input for each of the system's."""
    given: list[Any] = list(input) if isinstance(input, Sequence) else [input]
    for one in given:
        if not isinstance(one, Periodic):
            raise ValueError(
                f"{caller} needs a Multitone or a Sampled input, got {type(one).__name__}"
            )
        one._check_system(system.dt)
    if len(given) != system._inputs:
        raise ValueError(
            f"the system has {system._inputs} input{'s' * (system._inputs > 1)}, but got "
            f"{len(given)}: give a list with one Multitone or Sampled for each"
        )
    return given


def side_by_side(inputs: Sequence[Periodic]) -> Complex[AnyArray, "inputs tones"]:
    """The amplitudes of all the inputs' tones, one input after another."""
    xp, owner = namespace(inputs), np.repeat(range(len(inputs)), [len(x.omega) for x in inputs])
    joined = xp.concatenate([x.amplitude for x in inputs])
    return xp.where(owner == np.arange(len(inputs))[:, None], joined, 0)


def gather(input: object, system: Driven, caller: str = "this") -> Tones:
    """One input, or a list of them, on the union of their lines."""
    given = each_input(input, system, caller)
    return Tones(*merged(np.concatenate([x.omega for x in given]), side_by_side(given)))
