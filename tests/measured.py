"""Records of the paper's oscillator, by harmonic balance in NumPy: independent of the package."""

import numpy as np

PAPER = {"omega_n": 10.0, "zeta": 0.1, "eps2": 1e3, "eps3": 5e5}
PERIOD = 2 * np.pi / 2.5  # of the paper's input (74)


def tones(bins, amplitudes, samples, levels=(1,), shifts=0.0):
    """A sum of cosines at each (complex) level, delayed by `shifts` samples."""
    time = np.arange(samples) - np.broadcast_to(shifts, len(levels))[:, None]
    waves = np.exp(2j * np.pi / samples * time[..., None] * np.asarray(bins))
    return (np.asarray(levels)[:, None] * (waves @ np.asarray(amplitudes))).real


def paper_input(levels, samples=64, shifts=0.0):
    """The input (74) at the given multiples of its size, and its sample time."""
    return tones([1, 3], [0.25, 0.75], samples, levels, shifts), PERIOD / samples


def respond(u, dt, **changed):
    """The periodic solution of (70), as recorded through an ideal anti-alias filter."""
    omega_n, zeta, eps2, eps3 = (PAPER | changed).values()
    samples = u.shape[-1]
    fine = 8 * samples
    omega = 2 * np.pi * np.fft.rfftfreq(fine, dt / 8)
    linear = 1 / (omega_n**2 - omega**2 + 2j * zeta * omega_n * omega)
    force = 8 * np.fft.irfft(np.fft.rfft(u), fine)
    y = np.zeros_like(force)
    for _ in range(500):
        spring = omega_n**2 * (eps2 + eps3 * y) * y * y
        y, last = np.fft.irfft(linear * np.fft.rfft(force - spring), fine), y
        if np.abs(y - last).max() <= 1e-15 * np.abs(y).max():
            return np.fft.irfft(np.fft.rfft(y)[..., : (samples + 1) // 2], samples) / 8
    raise AssertionError("the harmonic balance did not converge")


def noisy(clean, periods, snr_db, rng):
    """Repeated periods with white noise, `snr_db` below the RMS value of each record."""
    size = clean.std(-1)[:, None, None] * 10 ** (-snr_db / 20)
    return clean[:, None] + size * rng.standard_normal((len(clean), periods, clean.shape[-1]))


def f16(data, level, channel="Voltage"):
    """The input and the second acceleration, (periods, samples), without the first period."""
    from scipy.io import loadmat

    (path,) = (data / "f16").glob(f"*Level{level}*.mat")
    file = loadmat(path)
    return file[channel].reshape(9, -1)[1:], file["Acceleration"][1].reshape(9, -1)[1:]
