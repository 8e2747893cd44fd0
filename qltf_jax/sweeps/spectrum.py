"""The output's spectrum at the points of a sweep."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Complex, Float

from qltf_jax.core import checks
from qltf_jax.core.types import AnyArray, Numbers
from qltf_jax.spectra.spectrum import TRUSTED, Spectrum
from qltf_jax.sweeps.meeting import named_line

SPECTRUM = "spectrum"
# The names of its arrays in a batch and in a file, by attribute.
_NAMES = {
    "amplitude": SPECTRUM,
    "error": "spectrum_error",
    "_levels": "spectrum_levels",
    "_untrusted": "spectrum_untrusted",
    "_rough": "spectrum_rough",
    "_meets": "spectrum_meets",
}
_FACTS = ("_tones", "_nyquist", "_order", "_multiples", "_is_moved")
UNTRUSTED = (
    f"the sum of the orders is more than {TRUSTED:.0%} off the true steady state (raise the order, "
    'or use method="harmonic_balance")'
)
ROUGH = "the orders left out change the distortion figure by more than 2 dB (raise the order)"


class SweptSpectrum(Spectrum):
    """A `Spectrum` whose lines may be mere names, with a verdict on each point.

    Arrays that do not apply are None.
    """

    _children = (*Spectrum._children, "_untrusted", "_rough", "_meets")
    _untrusted: Bool[AnyArray, " *points"] | None = None
    _rough: Bool[AnyArray, " *points"] | None = None  # the sum will do, but its figures will not
    _meets: Bool[AnyArray, " *points"] | None = None  # products up to order 3 of two moving tones
    _multiples: np.ndarray | None = None  # (lines, tones) where each tone moves by itself
    _is_moved: bool = False

    def __init__(self, omega: np.ndarray, **fields: Any) -> None:
        """A spectrum without arrays yet: see `_holding`."""
        super().__init__(omega, np.zeros(0), **fields)

    def _arrays(self) -> dict[str, Any]:
        found = {name: getattr(self, attribute) for attribute, name in _NAMES.items()}
        return {name: x for name, x in found.items() if x is not None}

    def _holding(self, arrays: Mapping[str, Any]) -> Self:
        return self._replace(**{key: arrays.get(name) for key, name in _NAMES.items()})

    def _facts(self) -> dict[str, Any]:
        """All else that `_restore` needs, as JSON data."""
        facts = {name: np.asarray(getattr(self, name)).tolist() for name in _FACTS}
        return facts | {"arrays": list(self._arrays())}

    @classmethod
    def _restore(cls, facts: dict[str, Any], array: Callable[[str], np.ndarray]) -> Self:
        own = {
            k: np.array(x) if isinstance(x, list) else x for k, x in facts.items() if k in _FACTS
        }
        blank = cls(array(f"{SPECTRUM}_omega"), **own)
        return blank._holding({name: array(name) for name in facts["arrays"]})

    def _trimmed(self) -> Self:
        """Without the highest lines, as far as they are empty and no figure reads them."""
        used = (np.abs(self.amplitude) > 0).reshape(-1, len(self.omega)).any(0)
        used |= self.omega <= (0 if self._tones is None else 3.5 * self._tones[-1])
        kept = slice(len(used) - used[::-1].argmax())
        multiples = None if self._multiples is None else self._multiples[kept]
        amplitude = np.ascontiguousarray(self.amplitude[..., kept])
        return self._replace(omega=self.omega[kept], amplitude=amplitude, _multiples=multiples)

    def at(self, omega: Numbers) -> Complex[AnyArray, "..."]:
        if self._multiples is None:
            return super().at(omega)
        owners = named_line(self.omega, self._multiples, np.abs(checks.fixed("omega", omega)))
        return self._pick(self.amplitude[..., owners], omega)

    def waveform(self, t: Numbers) -> Float[AnyArray, "..."]:
        if self._is_moved:
            raise ValueError(
                "where frequencies are swept, the spectrum's lines are only names, so it has no "
                "waveform: take the amplitudes together with the sweep's frequencies()"
            )
        return super().waveform(t)
