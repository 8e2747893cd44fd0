"""Systems that are a linear block with a static function between some of its ports."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.core import checks
from qltf_jax.core.rounding import Rounded
from qltf_jax.systems.base import BIAS
from qltf_jax.systems.filtered import FilteredSystem


class Loop(FilteredSystem):
    """``[y; v] = block(omega) [u; w]`` and ``w = static(v)``.

    The unknowns are w, and the terms y, v and w.
    """

    _scalar_params = False
    _output_shape: tuple[int, ...]
    _fed: int  # how many signals v there are

    def _block(self, omega: Array) -> Rounded:
        """Shape (outputs + fed, inputs + unknowns, lines), as `_gains` is otherwise."""
        raise NotImplementedError

    def _static(self, v: Array) -> Array:
        """w, shape (unknowns,)."""
        raise NotImplementedError

    def _connect(self, output_shape: tuple[int, ...], fed: int, unknowns: int) -> None:
        """Lay the paths: one for each entry of the block, row by row, and then one for each w."""
        self._set(_output_shape=output_shape, _fed=fed, _unknowns=unknowns)
        rows, signals = self._outputs + fed, np.roll(range(unknowns + self._inputs), self._inputs)
        targets = np.r_[np.repeat(range(rows), len(signals)), rows : rows + unknowns]
        sources = np.r_[np.tile(signals, rows), :unknowns]
        self._set(_sources=tuple(sources.tolist()), _targets=tuple(targets.tolist()))

    @property
    def _outputs(self) -> int:
        return self._output_shape[0] if self._output_shape else 1

    def _given(self) -> dict[str, Array]:
        """The parameters as the user's functions get them."""
        return {name: jnp.asarray(x) for name, x in self._without_bias().items()}

    def _bias(self) -> Array:
        return jnp.ravel(self._value(BIAS))

    def _gains(self, omega: Array) -> Rounded:
        value, variance = (x.reshape(-1, len(omega)) for x in self._block(omega))
        rows = ((0, self._unknowns), (0, 0))
        return Rounded(jnp.pad(value, rows, constant_values=1), jnp.pad(variance, rows))

    def _residual(self, terms: Array) -> Array:
        return terms[-self._unknowns :] - self._static(terms[self._outputs : -self._unknowns])

    def _output(self, terms: Array) -> Array:
        return terms[: self._outputs].reshape(self._output_shape)

    def _slopes(self, equations: np.ndarray) -> np.ndarray:
        """dw / dv at the operating point, shape (..., unknowns, fed)."""
        width = self._inputs + self._unknowns
        return -equations[..., (self._outputs + np.arange(self._fed)) * width]


def biases(u0: Any, inputs: int) -> Any:
    """The bias of each input; of one input, as a number."""
    u0 = checks.numbers(BIAS, u0)
    if u0.shape not in ((), (inputs,)):
        raise ValueError(f"u0 must have a number for each of the {inputs} inputs, not {u0.shape}")
    return u0.reshape(()) if inputs == 1 else u0 + np.zeros(inputs)
