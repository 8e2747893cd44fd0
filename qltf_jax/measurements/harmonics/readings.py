"""What the analyses of a tone and of a sweep both give."""

from typing import NamedTuple

import numpy as np


class Readings(NamedTuple):
    """The harmonics of u and of each output; the arrays have shape (signals, count, points).

    `noise` is the variance of `amplitude`, and `overlap` the size of what a sweep's harmonics may
    add to each other. All are NaN above half the sample rate.
    """

    frequency: np.ndarray  # (points,), in cycles per sample
    amplitude: np.ndarray
    noise: np.ndarray
    overlap: np.ndarray

    def against_drive(self) -> "Readings":
        """With time counted so that the drive, which is signal 0, is a cosine of phase zero."""
        drive, k = self.amplitude[0, 0], np.arange(1, self.amplitude.shape[1] + 1)[:, None]
        amplitude = self.amplitude * np.exp(-1j * k * np.angle(drive))
        lever = k * np.abs(amplitude / drive)  # an error in the drive's phase turns every harmonic
        lever[0, 0] = 0
        noise = self.noise + lever**2 * self.noise[0, 0] / 2
        overlap = np.hypot(self.overlap, lever * self.overlap[0, 0])
        return Readings(self.frequency, amplitude, noise, overlap)
