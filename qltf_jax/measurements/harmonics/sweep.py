"""The harmonics of an exponential swept sine, by deconvolution (Farina; Novak et al.).

Time is counted in samples here, and frequency in cycles per sample. A long sweep is read in
overlapping stretches, so that memory stays bounded and time grows linearly.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from qltf_jax.core.errors import warn
from qltf_jax.measurements.harmonics.drive import SweepLaw, rise
from qltf_jax.measurements.harmonics.gates import CROSSING, HIGHEST, Band, alias_lags
from qltf_jax.measurements.harmonics.readings import Readings

_STRETCH, _STRETCH_CYCLES = 2**21, 2000
_PADDED = 1.45  # keeps the longest gate from wrapping round
_ROUNDING, _HASTY = 1e-9, 0.05
_FRAME, _MOST_ALIASES = 512, 9
_LEAD, _TRAIL = 0.06, 0.24  # the shares of a stretch before its first point and after its last


def _passage(law: SweepLaw, t: np.ndarray | float) -> np.ndarray:
    return law.passage(law.frequency(t))


def _fade(law: SweepLaw, t: float) -> float:
    """Long enough that the fundamental's end does not click at the harmonics' frequencies."""
    return float(max(4 / law.frequency(t), 1.6 * _passage(law, t)))


def _ripple(law: SweepLaw, times: np.ndarray, first: int, last: int) -> np.ndarray:
    """The relative error that the fades at both ends may leave: a smoothed edge's diffraction."""
    zone, ripple = _passage(law, times), np.full(len(times), _ROUNDING)
    for end in (first, last):
        fade = _fade(law, end)
        distance = (np.abs(times - end) - fade / 2) / zone
        ripple += 0.3 / (distance * (1 + (distance * fade / zone) ** 3))
    return ripple


def _haste(law: SweepLaw, times: np.ndarray, drive: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The relative error of harmonic 2 where the drive's level or phase bends, as a shaker's does.

    It is the second derivative of the drive's logarithm over twice that of the sweep's phase.
    """
    if len(times) < 3:
        return np.zeros(len(times))
    bend = np.abs(np.log(drive[2:] * drive[:-2] / drive[1:-1] ** 2))
    bend *= bend > 10 * np.sqrt(noise[1:-1]) / np.abs(drive[1:-1])
    haste = (
        np.pad(bend, 1, "edge") * (_passage(law, times) / (times[1] - times[0])) ** 2 / (4 * np.pi)
    )
    if haste.max() > _HASTY:
        warn(
            "u's level or phase changes too quickly during the sweep for its harmonics to be "
            "those of a steady tone; stderr includes that. Sweep more slowly"
        )
    return haste


def read_sweep(
    signals: Sequence[np.ndarray], part: slice, law: SweepLaw, count: int, points: int
) -> Readings:
    """The harmonics of `signals`, whose first is the drive and sweeps by `law` during `part`."""
    length = part.stop - part.start
    delays = [0, *(_delay(signal, part, law) for signal in signals[1:])]
    first = max(0, -min(delays) - part.start)
    last = min(length, len(signals[0]) - part.start - max(delays))
    times = _times(law, first, last, points)
    frequency = law.frequency(times)
    amplitude = np.full((len(signals), count, points), np.nan + 0j)
    noise, overlap = np.full((2, *amplitude.shape), np.nan)
    aliased = [
        _aliased(x, part.start + d, law, times, count) for x, d in zip(signals, delays, strict=True)
    ]
    folded = 1 + np.flatnonzero(np.any(aliased, 0))
    for start, stop, chosen in _stretches(law, times, first, last):
        own = SweepLaw(float(law.frequency(start)), law.scale)
        pieces = [
            x[part.start + d + start : part.start + d + stop]
            for x, d in zip(signals, delays, strict=True)
        ]
        spectra, size, flat = _spectra(pieces, own)
        lines = np.outer(np.arange(1, count + 1), frequency)
        octave = np.where(chosen & (lines < HIGHEST), np.floor(np.log2(lines / HIGHEST)), 0)
        for power in np.unique(octave[octave < 0]):
            band = Band(spectra, size, own, HIGHEST * 2**power, flat)
            for k, inside in enumerate(octave == power):
                if inside.any():
                    read = band.read(k + 1, frequency[inside], folded)
                    amplitude[:, k, inside], noise[:, k, inside], overlap[:, k, inside] = read
    for k, j in np.ndindex(count, len(folded)):
        crossed = np.abs(alias_lags(law, k + 1, frequency, folded[j : j + 1])).min(
            0
        ) < CROSSING * law.passage(frequency)
        overlap[:, k] = np.maximum(
            overlap[:, k], np.outer(np.array(aliased)[:, folded[j] - 1], crossed)
        )
    haste = np.outer(np.arange(count), _haste(law, times, amplitude[0, 0], noise[0, 0]))
    noise += (_ripple(law, times, first, last) ** 2 + haste**2) * np.abs(amplitude) ** 2
    amplitude *= np.exp(-2j * np.pi * np.multiply.outer(delays, lines))
    rising = slice(None, None, 1 if law.scale > 0 else -1)
    return Readings(
        *(x[..., rising] for x in (frequency, amplitude, noise, overlap))
    ).against_drive()


def _times(law: SweepLaw, first: int, last: int, points: int) -> np.ndarray:
    """Evenly spaced, clear of the fades at both ends."""
    t = np.linspace(first, last, 2000)
    clear = (t - first >= _fade(law, first) + 1.4 * _passage(law, t)) & (law.frequency(t) < HIGHEST)
    clear &= last - t >= _fade(law, last) + 2 * _passage(law, t)
    if clear.sum() < 100:
        raise ValueError(
            "the sweep is too fast: it passes each frequency in too few cycles to be read; "
            "make it longer or wider"
        )
    return np.linspace(t[clear][0], t[clear][-1], points)


def _stretches(
    law: SweepLaw, times: np.ndarray, first: int, last: int
) -> Iterator[tuple[int, int, np.ndarray]]:
    """The start and the stop of each stretch, and which of the `times` it serves."""
    left = np.ones(len(times), bool)
    while left.any():
        t = times[left][0]
        size = max(_STRETCH, _STRETCH_CYCLES / law.frequency(t), 60 * _passage(law, t))
        start = max(int(t - _LEAD * size), first)
        stop = last if last - start < 1.3 * size else int(start + size)
        chosen = left & ((times <= stop - _TRAIL * size) | (stop == last))
        left = left & ~chosen
        yield start, stop, chosen


def _spectra(
    pieces: Sequence[np.ndarray], law: SweepLaw
) -> tuple[np.ndarray, int, tuple[float, float]]:
    """The spectra of the faded pieces, the transform's size, and the part that is not faded."""
    from scipy.fft import next_fast_len

    length = len(pieces[0])
    size, fades = (
        next_fast_len(int(_PADDED * length), real=True),
        (_fade(law, 0), _fade(law, length)),
    )
    window = np.ones(length)
    for inwards, fade in zip((window, window[::-1]), fades, strict=True):
        inwards[: int(fade)] *= rise(np.arange(min(int(fade), length)) / fade)
    ramp = np.linspace(-1, 1, length)
    spectra = np.empty((len(pieces), size // 2 + 1), complex)
    for spectrum, piece in zip(spectra, pieces, strict=True):
        x = piece - piece.mean(dtype=float) * np.ones(1)
        x -= ramp * (3 * (ramp @ x) / length)
        spectrum[:] = np.fft.rfft(window * x, size)
    return spectra, size, (fades[0], length - fades[1])


def _aliased(x: np.ndarray, start: int, law: SweepLaw, times: np.ndarray, count: int) -> np.ndarray:
    """The size of each harmonic that shows above half the sample rate, as in a simulation."""
    sizes = np.zeros(max(count, _MOST_ALIASES))
    offsets, window = np.arange(_FRAME) - _FRAME // 2, np.blackman(_FRAME)
    for k in range(2, len(sizes) + 1):
        above = times[
            (k * law.frequency(times) > 0.55) & (np.minimum(times, len(x) - start - times) > _FRAME)
        ]
        if len(above):
            t = above[np.linspace(0, len(above) - 1, 15).astype(int), None].astype(int) + offsets
            turned = x[start + t] * np.exp(-2j * np.pi * k * law.scale * law.frequency(t))
            lines = np.abs(np.fft.fft(window * turned)) * 2 / window.sum()
            own, beside = (
                lines[:, [-1, 0, 1]].max(1),
                np.median(lines[:, np.r_[-12:-4, 5:13]], axis=1),
            )
            if np.median(own - 8 * beside - 1e-5 * lines.max(1)) > 0:
                sizes[k - 1] = np.median(own)
    return sizes


def _delay(y: np.ndarray, part: slice, law: SweepLaw) -> int:
    """The samples by which the linear response starts late, as through a sound card or the air."""
    from scipy.fft import next_fast_len

    length = part.stop - part.start
    start = max((length - _STRETCH) // 2, 0)
    piece = y[part.start + start : part.stop - start]
    own = SweepLaw(float(law.frequency(start)), law.scale)
    (spectrum,), size, _ = _spectra([piece], own)
    low, high = np.clip(np.sort(own.frequency(np.array([0, len(piece)]))) * size, 1, size // 2)
    bins = np.arange(int(low), int(high) + 1)
    place = np.log(bins / low) / np.log(high / low)
    whitened = spectrum[bins] / own.spectrum(bins / size) * rise(5 * place) * rise(5 * (1 - place))
    envelope = np.abs(np.fft.fftshift(np.fft.ifft(whitened, next_fast_len(2 * len(bins)))))
    lag = (np.arange(len(envelope)) - len(envelope) // 2) * size / len(envelope)
    second = abs(law.scale) * np.log(2)  # the second harmonic's distance
    possible = (lag > -0.4 * second) & (lag < (np.inf if law.scale > 0 else 0.6 * second))
    peak = np.argmax(envelope * possible)
    if envelope[peak] <= max(0.1 * envelope.max(), 6 * np.median(envelope)):
        return 0
    onset = lag[np.argmax((envelope > 0.2 * envelope[peak]) & (lag > lag[peak] - 0.3 * second))]
    return 0 if onset <= 0 <= 2 * lag[peak] - onset else int(onset)
