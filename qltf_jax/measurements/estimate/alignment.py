"""The level, rotation and delay that turn one waveform into each record.

The model is ``U[k] = level * exp(-j k delay) * reference[k]`` on the bins k >= 0. The level is
complex: its angle rotates every positive line alike, and an angle of pi is a change of sign. The
delay is an angle too, with 2 pi for one period.
"""

import numpy as np

_OVERSAMPLING = 8
_PEAK_SHARE = 0.97  # the search grid lowers a peak by at most 2%
_MOST_CELLS = 2**21
_NEWTON_STEPS = 4


def align(
    spectra: np.ndarray, reference: np.ndarray, bins: np.ndarray, turns: int, grid: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares level and delay of each record.

    Where a rotation is also a delay, as a change of sign is for odd harmonics, the answer with
    the least rotation is taken, so that equal records always get equal levels.

    Parameters
    ----------
    spectra : (records, lines) complex array
    reference, bins : (lines,) arrays
    turns : int
        Rotations are multiples of 2 pi / `turns`; 0 leaves them free.
    grid : int or None
        Delays are multiples of 2 pi / `grid`; None leaves them free.
    """
    cross = (spectra * reference.conj())[:, None, :]
    delay = _peaks(cross, bins, grid)
    rotation = np.angle(_terms(cross, bins, delay).sum(-1))
    if turns:
        free, rotation = rotation, np.rint(rotation * turns / (2 * np.pi)) * (2 * np.pi / turns)
        if grid is None:
            delay = _retime(cross, bins, delay, free, rotation)
    size = (_terms(cross, bins, delay).sum(-1) * np.exp(-1j * rotation)).real
    delay = wrap(delay)
    best = np.argmax(size * (1 - 1e-10 * np.abs(rotation) - 1e-12 * np.abs(delay)), axis=1)
    level = size * np.exp(1j * rotation) / np.vdot(reference, reference).real
    records = np.arange(len(spectra))
    return level[records, best], delay[records, best]


def wrap(angle: np.ndarray) -> np.ndarray:
    """Angles brought into [-pi, pi)."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def undelay(spectra: np.ndarray, delay: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Spectra of shape (records, ..., bins) with each record's delay taken out."""
    return spectra * np.exp(1j * delay.reshape(-1, *[1] * (spectra.ndim - 1)) * bins)


def _terms(cross: np.ndarray, bins: np.ndarray, delay: np.ndarray) -> np.ndarray:
    """Each line's part in the correlation at trial delays; shape (records, trials, lines)."""
    return cross * np.exp(1j * delay[..., None] * bins)


def _peaks(cross: np.ndarray, bins: np.ndarray, grid: int | None) -> np.ndarray:
    """The delays at which the correlation's envelope may be highest; shape (records, trials)."""
    if grid is None and len(bins) == 1:
        return -np.angle(cross[..., 0]) / bins[0]
    size = grid or _OVERSAMPLING << int(bins[-1] - bins[0]).bit_length()
    table = np.zeros((len(cross), size), complex)
    table[:, bins - bins[0]] = cross[:, 0]
    height = np.abs(np.fft.ifft(table))
    high = height >= _PEAK_SHARE * height.max(1, keepdims=True)
    if grid is None:
        high &= (height >= np.roll(height, 1, 1)) & (height >= np.roll(height, -1, 1))
    trials = min(high.sum(1).max(), max(8, _MOST_CELLS // cross.size), size)
    step = 2 * np.pi / size
    delay = step * np.argpartition(-height * high, trials - 1, axis=1)[:, :trials]
    return delay if grid else _climb(cross, bins - bins.mean(), delay, step)


def _climb(cross: np.ndarray, bins: np.ndarray, delay: np.ndarray, reach: float) -> np.ndarray:
    """Newton's method on the squared envelope, in steps of at most `reach`."""
    for _ in range(_NEWTON_STEPS):
        terms = _terms(cross, bins, delay)
        value, first, second = terms.sum(-1).conj(), terms @ bins, terms @ bins**2
        bend = (value * second).real - np.abs(first) ** 2
        step = -(value * first).imag / np.where(bend > 0, bend, np.inf)
        delay = delay + np.clip(step, -reach, reach)
    return delay


def _retime(
    cross: np.ndarray, bins: np.ndarray, delay: np.ndarray, free: np.ndarray, rotation: np.ndarray
) -> np.ndarray:
    """The best delays once the rotation has been moved from `free` to `rotation`."""
    weight = np.abs(cross)
    bend = weight @ bins**2 + np.finfo(float).tiny
    delay = delay + (rotation - free) * (weight @ bins) / bend
    slope = (_terms(cross, bins, delay) @ bins * np.exp(-1j * rotation)).imag
    return delay - slope / bend
