"""Hammer hits and other pulses, whose shapes differ somewhat from one to the next.

The approximation is that all hits share their G_n, so that ``Y = sum of G_n U_n`` with each hit's
own U_n. It is exact for G_1, and for a static nonlinearity ahead of a linear system. Otherwise G_n
depends on the input's shape, and the result is for the hits' mean shape.
"""

from dataclasses import replace

import numpy as np

from qltf_jax.core.errors import warn
from qltf_jax.measurements.estimate.terms import input_powers
from qltf_jax.measurements.estimate.waveform import ROUND_OFF, Placement, Waveform
from qltf_jax.measurements.records import Records

TOLERANCE = 0.3
_QUIET = 0.02  # of a signal's peak


def _tail(x: np.ndarray) -> np.ndarray:
    return x[..., -max(4, x.shape[-1] // 8) :]


def _from_rest(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pulse less its sensor's offset, and the standard deviation of its noise."""
    if (
        (noise := _tail(u).std(-1, keepdims=True)) < _QUIET / 2 * np.ptp(u, -1, keepdims=True)
    ).all():
        return u - _tail(u).mean(-1, keepdims=True), noise
    rest = np.median(u, -1, keepdims=True)
    return u - rest, 1.5 * np.median(np.abs(u - rest), -1, keepdims=True)


def are_hits(u: np.ndarray) -> bool:
    """Whether all records are at rest most of the time, and have a spectrum without gaps."""
    distance = np.abs(u - np.median(u, -1, keepdims=True))
    if ((distance < _QUIET * distance.max(-1, keepdims=True)).mean(-1) < 0.55).any():
        return False
    size = np.linalg.norm(np.fft.rfft(u)[..., 1:], axis=(0, 1))
    return bool((size[1:] > 0.1 * size[:-1])[size[:-1] > 0.2 * size.max()].all())


def prepare(records: Records, apart: bool | None = None) -> tuple[Records, float]:
    """Hits measured from rest, and the fraction of their largest bin that noise may reach.

    With `apart`, or if they differ beyond their noise, repeats become experiments of their own.
    """
    u, noise = _from_rest(records.u[0])
    y, samples = records.y, u.shape[-1]
    if apart is None:
        apart = (u.var(1).mean(-1) > 2 * (noise**2).mean((1, 2)) + 1e-4 * u.var((1, 2))).any()
    if apart:
        u, y = u.reshape(-1, 1, samples), y.reshape(len(y), -1, 1, samples)
    peak = np.linalg.norm(np.fft.rfft(u.mean(1))[:, 1:], axis=0).max()
    floor = 5 * np.sqrt(samples * len(u) * np.mean(noise**2) / u.shape[1]) / peak
    return records._replace(u=u[None], y=y), float(np.clip(floor, ROUND_OFF, 0.1))


def resting_output(y: np.ndarray) -> np.ndarray | None:
    """The output of each (experiments, periods, samples) at its end; None if it still moves."""
    tail = _tail(y)
    noise = 0.6 * np.diff(tail, 2).std(-1)  # white noise gives 1.5 times its own size
    if (tail.std(-1) <= _QUIET * np.ptp(y, axis=-1) + noise).all():
        return tail.mean(-1, keepdims=True)
    if y.shape[1] == 1:
        warn(
            "the response to a hit has not died away at the end of its record, so its lines leak, "
            "unless the pulse repeats in steady state. Record for longer"
        )
    return None


def deviations(
    waveform: Waveform, placement: Placement, U: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each hit's own U_n, and how far that is from an exact copy's; (records, order, all bins).

    `U` holds the aligned spectra, of shape (records, all bins).
    """
    own = np.array([input_powers(replace(waveform, U=x[waveform.bins]), order)[0] for x in U])
    scale = placement.level.real[:, None] ** np.arange(1, order + 1)
    return own, own - scale[..., None] * input_powers(waveform, order)[0]


def shared_gains(own: np.ndarray, Y: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The G_n that best serve all hits, shaped as `reach`: (order, all bins)."""
    design = (own * reach).transpose(2, 0, 1)
    scale = np.linalg.norm(design, axis=1, keepdims=True)
    scale[scale == 0] = np.inf
    return (np.linalg.pinv(design / scale, rcond=1e-12) @ Y.T[..., None] / scale.mT)[..., 0].T
