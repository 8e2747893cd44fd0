"""Where harmonics and intermodulation products lie, and the figures that their amplitudes give."""

from itertools import product

import numpy as np
from jaxtyping import Complex, Float

from qltf_jax.core.tree import namespace
from qltf_jax.core.types import AnyArray
from qltf_jax.planning.lattice import cluster, nearest
from qltf_jax.planning.layout import fold
from qltf_jax.spectra.figures import HarmonicDistortion, Intermodulation

# The multiples of the two tones: the tones, the products of order 2, and those of order 3.
PRODUCTS = np.array([(1, 0), (0, 1), (-1, 1), (1, 1), (2, -1), (-1, 2)])
UP_TO_ORDER_3 = np.array([m for m in product(range(-3, 4), repeat=2) if np.abs(m).sum() <= 3])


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


def _shared_harmonics(tone: float, count: int, nyquist: float) -> tuple[np.ndarray, np.ndarray]:
    """The lines of harmonics 0..`count`, and which of them fold onto a lower one or Nyquist."""
    lines = _lines(tone * np.arange(count + 1), nyquist)
    shared = np.ones(count + 1, bool)
    shared[np.unique(cluster(lines, 1e-9 * lines.max())[1], return_index=True)[1]] = False
    return lines, shared | np.isclose(lines, nyquist, 1e-9, 0)


def harmonic_lines(tones: np.ndarray, order: int, nyquist: float) -> np.ndarray:
    """The frequencies of harmonics 1..`order`, each of which must be a line of its own."""
    _require("harmonic distortion", tones[tones > 0], 1, order, 2)
    lines, shared = _shared_harmonics(tones[-1], order, nyquist)
    if shared.any():
        raise ValueError(
            f"harmonic {shared.argmax()} folds onto a lower one, onto zero or onto Nyquist, so it "
            "cannot be read: lower the order, or move the tone off that fraction of the sample rate"
        )
    return lines[1:]


def last_harmonic(tone: float, omega: np.ndarray, nyquist: float) -> int:
    """The highest harmonic up to which each has a line of its own among `omega`; at least 2."""
    lines, shared = _shared_harmonics(tone, len(omega) + 1, nyquist)
    missing = np.abs(omega[nearest(omega, lines)] - lines) > 1e-9 * omega[-1]
    return max(int((shared | missing)[1:].argmax()), 2)


def harmonic_distortion(amplitude: Complex[AnyArray, "... harmonics"]) -> HarmonicDistortion:
    """From the amplitudes on the `harmonic_lines`."""
    xp = namespace(amplitude)
    size, power = xp.abs(amplitude), (amplitude * amplitude.conj()).real[..., 1:].sum(-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = {k: size[..., k - 1] / size[..., 0] for k in range(2, size.shape[-1] + 1)}
        # The root has no derivative at zero, where a design without distortion ends up.
        thd = xp.sqrt(xp.where(power == 0, 1, power)) * (power != 0) / size[..., 0]
    return HarmonicDistortion(size[..., 0][()], ratio, thd)


def product_lines(tones: np.ndarray, order: int, nyquist: float) -> np.ndarray:
    """The frequencies of `PRODUCTS`, which no other product up to order 3 may share."""
    if tones[0] == 0:
        raise ValueError(
            "intermodulation takes two tones and no constant: give that as the bias u0"
        )
    _require("intermodulation", tones, 2, order, 3)
    lines = _lines(PRODUCTS @ tones, nyquist)
    # Each product meets itself and its negative.
    shared = _meet(lines, _lines(UP_TO_ORDER_3 @ tones, nyquist)).sum(1) > 2
    if (shared := shared | np.isclose(lines, nyquist, 1e-9, 0)).any():
        raise ValueError(
            f"several products of the tones {tones[0]:.9g} and {tones[1]:.9g} rad/s fall on "
            f"{lines[shared][0]:.9g} rad/s and cannot be told apart: move one tone, so that "
            "they are in no simple ratio"
        )
    return lines


def intermodulation(
    amplitude: Complex[AnyArray, "... 6"], gfrfs: Float[AnyArray, "... 6"]
) -> Intermodulation:
    """From the amplitudes on the `product_lines`, and |H_1|, |H_2| and |H_3| there."""
    xp = namespace(amplitude, gfrfs)
    tone, second, third = xp.split(xp.abs(amplitude), 3, axis=-1)
    H1, H2, H3 = xp.split(gfrfs, 3, axis=-1)
    carrier, gain = (xp.sqrt(x.prod(-1, keepdims=True)) for x in (tone, H1))
    with np.errstate(divide="ignore", invalid="ignore"):
        iip2, iip3 = gain / H2, xp.sqrt(4 / 3 * H1 / H3)
        return Intermodulation(second / carrier, third / tone, iip2, iip3, gain * iip2, H1 * iip3)


def apparent_gfrfs(
    amplitude: Complex[AnyArray, "... 6"], levels: Complex[AnyArray, "... 2"]
) -> Float[AnyArray, "... 6"]:
    """|H_n| as an analyser infers them, taking each product for its lowest order alone."""
    xp = namespace(amplitude, levels)
    a, b = xp.abs(levels[..., 0]), xp.abs(levels[..., 1])
    powers = xp.stack([a, b, a * b, a * b, 0.75 * a * a * b, 0.75 * a * b * b], -1)
    # The outputs' axis stands just before the lines.
    powers = powers.reshape(*powers.shape[:-1], *[1] * (amplitude.ndim - powers.ndim), 6)
    with np.errstate(divide="ignore", invalid="ignore"):
        return xp.abs(amplitude) / powers
