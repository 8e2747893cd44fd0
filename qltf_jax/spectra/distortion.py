"""Harmonic and intermodulation distortion, read from an output's spectrum."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from qltf_jax.core.tree import namespace
from qltf_jax.planning.layout import fold
from qltf_jax.spectra.orders import ByOrder
from qltf_jax.spectra.spectrum import Spectrum

# The multiples of the two tones: the tones, the products of order 2, and those of order 3.
_PRODUCTS = np.array([(1, 0), (0, 1), (-1, 1), (1, 1), (2, -1), (-1, 2)])


def _decibels(ratio: Any) -> Any:
    with np.errstate(divide="ignore"):
        return 20 * namespace(ratio).log10(ratio)


class HarmonicDistortion(NamedTuple):
    """The distortion of one tone. Each figure has the response's leading axes.

    Attributes
    ----------
    fundamental : number or array
        The output's amplitude at the tone, all orders summed.
    ratio, dbc : dict
        For each harmonic 2, 3, ..., its amplitude over the fundamental's, and 20 log10 of that.
    thd, thd_dbc : number or array
        The root of the sum of the squared ratios, and 20 log10 of that.
    """

    fundamental: Any
    ratio: dict[int, Any]
    thd: Any

    @property
    def dbc(self) -> dict[int, Any]:
        return {harmonic: _decibels(ratio) for harmonic, ratio in self.ratio.items()}

    @property
    def thd_dbc(self) -> Any:
        return _decibels(self.thd)


class Intermodulation(NamedTuple):
    """The distortion of two tones w1 < w2. Each figure has a last axis of two products.

    Attributes
    ----------
    im2, im2_dbc : (..., 2) arrays
        The amplitudes at w2 - w1 and w2 + w1 over the geometric mean of those at the tones.
    im3, im3_dbc : (..., 2) arrays
        The amplitudes at 2 w1 - w2 and 2 w2 - w1, each over that at the tone beside it.
    iip2, iip3 : (..., 2) arrays
        The amplitude of each of two equal input tones at which that ratio, extrapolated from
        small signals, is 1. Infinite where the product is absent.
    oip2, oip3 : (..., 2) arrays
        The linear part's output amplitude at that input.
    """

    im2: Any
    im3: Any
    iip2: Any
    iip3: Any
    oip2: Any
    oip3: Any

    @property
    def im2_dbc(self) -> Any:
        return _decibels(self.im2)

    @property
    def im3_dbc(self) -> Any:
        return _decibels(self.im3)


def _lines(omega: np.ndarray, nyquist: float) -> np.ndarray:
    """Where an analyser shows the frequencies `omega`."""
    return np.abs(fold(omega, None if nyquist == np.inf else np.pi / nyquist))


def _meet(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.abs(first[:, None] - second) <= 1e-9 * max(first.max(), second.max())


def _require(what: str, tones: np.ndarray, count: int, order: int, least: int) -> None:
    if len(tones) != count:
        raise ValueError(
            f"{what} is measured with {('one tone', 'two tones')[count - 1]}, but the input has "
            f"{len(tones)} (Sampled counts every bin above its floor)"
        )
    if order < least:
        raise ValueError(
            f"{what} needs orders up to {least} at least, but the response stops at {order}"
        )


def harmonic_lines(tones: np.ndarray, order: int, nyquist: float) -> np.ndarray:
    """The frequencies of harmonics 1..`order`, each of which must be a line of its own."""
    _require("harmonic distortion", tones[tones > 0], 1, order, 2)
    lines = _lines(tones[-1] * np.arange(order + 1), nyquist)
    shared = np.tril(_meet(lines, lines), -1).any(1) | np.isclose(lines, nyquist, 1e-9, 0)
    if shared.any():
        raise ValueError(
            f"harmonic {shared.argmax()} folds onto a lower one, onto zero or onto Nyquist, so it "
            "cannot be read: lower the order, or move the tone off that fraction of the sample rate"
        )
    return lines[1:]


def harmonic_distortion(spectrum: Spectrum, lines: np.ndarray) -> HarmonicDistortion:
    amplitude = spectrum.at(lines)
    xp = namespace(amplitude)
    size, power = xp.abs(amplitude), (amplitude * amplitude.conj()).real[..., 1:].sum(-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = {k: size[..., k - 1] / size[..., 0] for k in range(2, len(lines) + 1)}
        # The root has no derivative at zero, where a design without distortion ends up.
        thd = xp.sqrt(xp.where(power == 0, 1, power)) * (power != 0) / size[..., 0]
    return HarmonicDistortion(size[..., 0][()], ratio, thd)


def product_lines(tones: np.ndarray, order: int, nyquist: float) -> np.ndarray:
    """The frequencies of `_PRODUCTS`, which no other product up to order 3 may share."""
    if tones[0] == 0:
        raise ValueError(
            "intermodulation takes two tones and no constant: give that as the bias u0"
        )
    _require("intermodulation", tones, 2, order, 3)
    every = np.array([m for m in product(range(-3, 4), repeat=2) if np.abs(m).sum() <= 3])
    lines = _lines(_PRODUCTS @ tones, nyquist)
    # Each product meets itself and its negative.
    shared = _meet(lines, _lines(every @ tones, nyquist)).sum(1) > 2
    if (shared := shared | np.isclose(lines, nyquist, 1e-9, 0)).any():
        raise ValueError(
            f"several products of the tones {tones[0]:.9g} and {tones[1]:.9g} rad/s fall on "
            f"{lines[shared][0]:.9g} rad/s and cannot be told apart: move one tone, so that "
            "they are in no simple ratio"
        )
    return lines


def intermodulation(response: ByOrder, spectrum: Spectrum, lines: np.ndarray) -> Intermodulation:
    amplitude, pairs = spectrum.at(lines), (slice(0, 2), slice(2, 4), slice(4, 6))
    xp = namespace(amplitude)
    tone, second, third = (xp.abs(amplitude[..., pair]) for pair in pairs)
    # One product alone falls on each line, so there G_n is H_n.
    H1, H2, H3 = (xp.abs(response[n].at(lines[pair])) for n, pair in enumerate(pairs, 1))
    carrier, gain = (xp.sqrt(x.prod(-1, keepdims=True)) for x in (tone, H1))
    with np.errstate(divide="ignore", invalid="ignore"):
        iip2, iip3 = gain / H2, xp.sqrt(4 / 3 * H1 / H3)
        return Intermodulation(second / carrier, third / tone, iip2, iip3, gain * iip2, H1 * iip3)
