"""`harmonics`: the distortion in one recording of a tone or of an exponential swept sine."""

import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.errors import TooLarge, warn
from qltf_jax.core.types import Numbers
from qltf_jax.measurements.harmonics.drive import active_part, find_law
from qltf_jax.measurements.harmonics.readings import Readings
from qltf_jax.measurements.harmonics.result import Harmonics
from qltf_jax.measurements.harmonics.sweep import read_sweep
from qltf_jax.measurements.harmonics.tone import FEWEST_CYCLES, read_tone, tone_frequency
from qltf_jax.measurements.records import check_measured

_FEWEST_SAMPLES = 16
_MOST_HARMONICS, _MOST_POINTS = 100, 20_000
_FROM_SOURCE = 0.1  # the share of a harmonic from which the source counts as a possible cause
_FROM_OVERLAP = 0.05
_NEGLIGIBLE = 1e-7  # of the fundamental: no recorder resolves this


def harmonics(u: Numbers, y: Numbers, dt: float, count: int = 5, *, points: int = 400) -> Harmonics:
    """Measure the harmonics in one recording of a steady tone or of an exponential swept sine.

    Which of the two it is, the tone's frequency and the sweep's rate are found from `u`. A tone
    needs no whole number of periods, and may have an offset and a slow drift. A sweep may rise or
    fall, synchronised or not, with silence around it and a delay in `y`.

    Parameters
    ----------
    u : (samples,) array
        The drive, as recorded or as played.
    y : (samples,) or (channels, samples) array
        The response.
    dt : float
        The sample time in seconds.
    count : int
        The highest harmonic; 1 is the fundamental.
    points : int
        For a sweep: the number of frequencies in the result, spaced evenly on a log axis.

    Returns
    -------
    Harmonics
        ``h[k]`` is harmonic k's complex amplitude at each of the drive's frequencies ``h.omega``,
        with the drive as ``h.level * cos(omega t)``.

    Warns
    -----
    QLTFWarning
        If the drive's own distortion or an overlap of a sweep's harmonics could explain a
        harmonic, or if a tone is not steady.

    Examples
    --------
    >>> u = 2 * np.sin(50 * 1e-3 * np.arange(1000))
    >>> h = qj.harmonics(u, u + 0.1 * u**2, 1e-3)
    >>> h.omega.round(6), h[2].real.round(6), h.thd.round(6)
    (array([50.]), array([0.2]), array([0.1]))
    """
    dt, count = checks.positive("dt", dt), checks.whole("count", count)
    for name, value, most in (("count", count, _MOST_HARMONICS), ("points", points, _MOST_POINTS)):
        if checks.whole(name, value) > most:
            raise TooLarge(name, value, most, "Ask for fewer.")
    drive, outputs = _samples("u", u), _samples("y", y)
    if drive.ndim != 1 or outputs.ndim > 2 or outputs.shape[-1:] != drive.shape or not outputs.size:
        raise ValueError(
            f"u has shape {drive.shape} and y {outputs.shape}; they must be (samples,) and "
            "(samples,) or (channels, samples)"
        )
    if len(drive) < _FEWEST_SAMPLES:
        raise ValueError(f"u has only {len(drive)} samples; at least {_FEWEST_SAMPLES} are needed")
    signals = [drive, *np.atleast_2d(outputs)]
    names = ["u", *(["y"] if outputs.ndim == 1 else (f"y[{k}]" for k in range(len(outputs))))]
    for name, signal in zip(names, signals, strict=True):
        if signal.min() == signal.max():
            raise ValueError(f"{name} is constant; is it the right channel?")
    readings, scale = _read(signals, count, points)
    omega = 2 * np.pi / dt * readings.frequency
    stderr = np.sqrt(readings.noise + readings.overlap**2)
    valid = np.isfinite(stderr[1:])
    valid &= ~_from_source(readings, stderr, omega) & ~_overlapping(readings, omega)
    own = 1 if outputs.ndim == 1 else slice(1, None)
    amplitude, stderr, valid = (
        dict(enumerate(np.moveaxis(x, -2, 0), start=1))
        for x in (readings.amplitude[own], stderr[own], valid[0] if outputs.ndim == 1 else valid)
    )
    source = dict(enumerate(readings.amplitude[0], start=1))
    return Harmonics(omega, amplitude, stderr, valid, source, 1 / (scale * dt * np.log(2)))


def _samples(name: str, value: Numbers) -> np.ndarray:
    """Checked, and not copied where that can be helped: a recording may be long."""
    check_measured(name, value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and np.isfinite(value).all():
        return np.asarray(value)
    return np.asarray(checks.numbers(name, value))


def _read(signals: list[np.ndarray], count: int, points: int) -> tuple[Readings, float]:
    """The readings, and the samples in which the drive's frequency grows by a factor of e."""
    part = active_part(signals[0])
    drive = signals[0][part]
    if len(drive) >= _FEWEST_SAMPLES and (frequency := tone_frequency(drive)):
        if frequency * (len(signals[0]) - len(drive)) < 0.5:  # no silence, only a zero crossing
            part, drive = slice(None), signals[0]
        if frequency * len(drive) < FEWEST_CYCLES:
            raise ValueError(
                f"u holds too little of its tone; at least {FEWEST_CYCLES} periods are needed"
            )
        if frequency > 0.5 - 1 / len(drive):
            raise ValueError("u's tone lies at half the sample rate, where it has no phase")
        return read_tone([signal[part] for signal in signals], count), np.inf
    if len(drive) >= _FEWEST_SAMPLES and (law := find_law(drive)):
        return read_sweep(signals, part, law, count, points), law.scale
    raise ValueError(
        f"u is neither one steady tone of at least {FEWEST_CYCLES} periods nor one exponential "
        "sweep. Cut a record of several tones or sweeps to one; a linear sweep cannot be read, "
        "and estimate takes a multisine"
    )


def _from_source(readings: Readings, stderr: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """Where the drive's own harmonic, passed on linearly, could be much of the output's.

    The gain at a harmonic is the sweep's at that frequency, or at the nearest one measured.
    """
    size = np.abs(readings.amplitude)
    lines = np.outer(np.arange(1, size.shape[1] + 1), omega)
    passed = size[0] * np.array([np.interp(lines, omega, row) for row in size[1:, 0] / size[0, 0]])
    clear = size > np.maximum(4 * stderr, _NEGLIGIBLE * size[:, :1])
    suspect = clear[0] & clear[1:] & (passed > _FROM_SOURCE * size[1:])
    suspect[:, 0] = False
    if found := _where(suspect, omega):
        own = np.max((size[0] / size[0, 0])[suspect.any(0)])
        warn(
            f"the source's own distortion could explain {found}: u has harmonics of up to "
            f"{own:.2g} of its level, which a linear system would pass on as "
            f"{min(np.max(passed[suspect] / size[1:][suspect]), 1):.0%} of what y shows. "
            "Use a cleaner source, or compare with source[k]"
        )
    return suspect


def _overlapping(readings: Readings, omega: np.ndarray) -> np.ndarray:
    """Where a harmonic that matters depends on how it is parted from its neighbours."""
    size, overlap = np.nan_to_num(np.abs(readings.amplitude[1:])), readings.overlap[1:]
    distortion = size[:, 1:].max(1, keepdims=True, initial=0)
    suspect = overlap > np.maximum(
        _FROM_OVERLAP * np.maximum(size, 0.2 * distortion), 1e-4 * size[:, :1]
    )
    # Where the fundamental rings on, it passes for noise in any harmonic of the same frequency.
    lines = np.outer(np.arange(1, size.shape[1] + 1), omega)
    ringing = np.array([np.interp(lines, omega, row, 0, 0) > 0.5 for row in suspect[:, 0]])
    suspect |= ringing & (np.sqrt(readings.noise[1:]) > _FROM_OVERLAP * size)
    if found := _where(suspect, omega):
        warn(
            f"an overlap of harmonics could explain {found}: the system rings for longer than the "
            "sweep takes from one harmonic to the next or to its end, or harmonics above half the "
            "sample rate are aliased. Sweep more slowly, or sample faster"
        )
    return suspect


def _where(suspect: np.ndarray, omega: np.ndarray) -> str:
    """The harmonics and frequencies marked in (channels, count, points); not a stray point."""
    marked = suspect.max(0)
    orders = 1 + np.flatnonzero(marked.sum(1) > len(omega) // 200)
    if not len(orders):
        return ""
    ends = omega[marked[orders - 1].any(0)][[0, -1]]
    span = f" between {ends[0]:.4g} and {ends[1]:.4g} rad/s" * (len(omega) > 1)
    return f"harmonic{'s' * (len(orders) > 1)} {', '.join(map(str, orders))}{span}"
