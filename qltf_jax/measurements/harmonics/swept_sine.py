"""`swept_sine`: the input of an experiment for `harmonics`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from qltf_jax.core import checks
from qltf_jax.core.errors import warn
from qltf_jax.measurements.harmonics.drive import rise
from qltf_jax.measurements.playback import refuse_size, save_signal

_FADE_CYCLES = 2


@dataclass(frozen=True, eq=False, repr=False)
class SweptSine:
    """An exponential swept sine, and the silence after it.

    Attributes
    ----------
    u : (samples,) array
    dt : float
    omega, hz : (2,) arrays
        The first and the last frequency.
    duration : float
        Of the sweep, in seconds.

    Examples
    --------
    >>> qj.swept_sine((20, 1000), 2.0, 1 / 8000, hz=True).save("sweep.wav")
    >>> qj.read("sweep.wav").dt
    0.000125
    """

    u: Float[np.ndarray, " samples"]
    dt: float
    omega: Float[np.ndarray, " 2"]
    duration: float

    @property
    def hz(self) -> Float[np.ndarray, " 2"]:
        """The first and the last frequency in Hz."""
        return self.omega / (2 * np.pi)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the samples for a generator to play.

        Parameters
        ----------
        path : str or path
            Ending in ``.csv`` or ``.wav``.
        """
        save_signal(path, self.u, self.dt)

    def __repr__(self) -> str:
        return (
            f"Swept sine from {self.omega[0]:.6g} to {self.omega[1]:.6g} rad/s ({self.hz[0]:.6g} "
            f"to {self.hz[1]:.6g} Hz) in {self.duration:.6g} s\n{len(self.u)} samples, "
            f"dt = {self.dt:g} s"
        )


def swept_sine(
    band: Sequence[float],
    duration: float,
    dt: float,
    *,
    peak: float = 1.0,
    count: int | None = None,
    silence: float = 0.0,
    hz: bool = False,
) -> SweptSine:
    """Design a synchronised exponential swept sine.

    It is ``peak * sin(w1 L exp(t / L))``, with its first and last two cycles faded.

    Parameters
    ----------
    band : (w1, w2)
        The first and the last frequency in rad/s; the sweep falls if w1 > w2.
    duration : float
        In seconds. It is rounded so that w1 L is a whole number of turns, which makes each
        harmonic a shifted copy of the sweep.
    dt : float
        The sample time in seconds.
    peak : float
        The amplitude.
    count : int, optional
        The highest harmonic to be measured; warns if it passes half the sample rate.
    silence : float
        Seconds of zeros at the end, which leave room for a recorder's delay.
    hz : bool
        Whether `band` is in Hz.

    Returns
    -------
    SweptSine
        With ``.u`` of shape (samples,), and ``.save(path)`` for CSV and WAV.

    Examples
    --------
    >>> sweep = qj.swept_sine((20, 1000), 2.0, 1 / 8000, hz=True)
    >>> round(sweep.duration, 3), sweep.u.shape
    (1.956, (15648,))
    """
    duration, dt = checks.positive("duration", duration), checks.positive("dt", dt)
    omega = checks.fixed("the band", band) * (2 * np.pi if hz else 1)
    if omega.shape != (2,) or omega.min() <= 0 or omega[0] == omega[1]:
        raise ValueError(f"a sweep's band is two different positive frequencies, got {band!r}")
    if omega.max() * dt > np.pi * (1 + 1e-9):
        raise ValueError(
            f"the band reaches {omega.max() / (2 * np.pi):.6g} Hz, and half the sample rate is "
            f"only {0.5 / dt:.6g} Hz; use a smaller dt"
        )
    if count is not None and checks.whole("count", count) * omega.max() * dt >= np.pi:
        warn(
            f"harmonic {count} passes half the sample rate when the sweep is at "
            f"{0.5 / (dt * count):.6g} Hz: sample faster, or use an anti-alias filter"
        )
    growth = np.log(omega[1] / omega[0])
    turns = np.round(duration / growth * omega[0] / (2 * np.pi))
    if not turns:
        least = np.pi * abs(growth) / omega[0]
        raise ValueError(
            f"a duration of {duration:g} s is too short; this band needs over {least:.3g} s"
        )
    scale = 2 * np.pi * turns / omega[0]
    duration = float(scale * growth)
    pause = 0.0 if silence == 0 else checks.positive("silence", silence)
    refuse_size((duration + pause) / dt, "Use a shorter sweep.")
    u = np.zeros(round((duration + pause) / dt))
    sweep = u[: round(duration / dt)]
    sweep[:] = 2 * np.pi * turns * np.expm1(np.arange(len(sweep)) * (dt / scale))
    np.sin(sweep, out=sweep)
    sweep *= checks.positive("peak", peak)
    for inwards, edge in zip((sweep, sweep[::-1]), omega, strict=True):
        fade = min(int(_FADE_CYCLES * 2 * np.pi / (edge * dt)), len(sweep) // 10)
        inwards[:fade] *= rise(np.arange(fade) / max(fade, 1))
    return SweptSine(u, dt, omega, duration)
