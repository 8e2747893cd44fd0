"""NumPy and JAX code for the paper's model, as a competent user would write it."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft

PAPER = {"omega_n": 10.0, "zeta": 0.1, "eps2": 1e3, "eps3": 5e5}


def tones(count):
    """Equal, random-phase tones, evenly spaced up to 30 rad/s: the spacing and the amplitudes."""
    return 30 / count, np.exp(2j * np.pi * np.random.default_rng(count).random(count))


def gfrfs(omega_n, zeta, eps2, eps3):
    """(71) to (73), for NumPy and JAX arrays alike."""

    def h1(w):
        return 1 / (omega_n**2 - w**2 + 2j * zeta * omega_n * w)

    def h2(a, b):
        return -eps2 * omega_n**2 * h1(a) * h1(b) * h1(a + b)

    def h3(a, b, c):
        mixed = h1(a) * h2(b, c) + h1(b) * h2(c, a) + h1(c) * h2(a, b)
        cubic = h1(a) * h1(b) * h1(c)
        return -(omega_n**2) / 6 * (4 * eps2 * mixed + 6 * eps3 * cubic) * h1(a + b + c)

    return [h1, h2, h3]


def nfold_sum(functions, step, amplitude):
    """G_n by (30) and (32), vectorised over open grids of all signed tones."""
    count = len(amplitude)
    k = np.r_[-count:0, 1 : count + 1]
    b = np.r_[amplitude[::-1].conj(), amplitude]
    answers = {}
    for n, h in enumerate(functions, 1):
        line = sum(np.ix_(*[k] * n)).ravel() + n * count
        weight = np.ones(())
        for factor in np.ix_(*[b] * n):
            weight = weight * factor
        y, u = (
            np.bincount(line, x.real.ravel()) + 1j * np.bincount(line, x.imag.ravel())
            for x in (weight * h(*np.ix_(*[k * step] * n)), weight)
        )
        start = n * count + (n == 1)
        answers[n] = y[start:] / u[start:]
    return answers


def input_powers(amplitude, order):
    """The two-sided Fourier coefficients of u, u^2, ..."""
    powers = {1: np.r_[amplitude[::-1].conj(), 0, amplitude] / 2}
    for n in range(2, order + 1):
        powers[n] = np.convolve(powers[n - 1], powers[1])
    return powers


def convolution(step, powers, omega_n, zeta, eps2, eps3):
    """G_n by the recursion with `numpy.convolve`. A sweep computes `powers` only once."""
    y, square, answers = {}, {}, {}
    for n, power in powers.items():
        top = len(power) // 2
        w = step * np.arange(-top, top + 1)
        forcing = power
        if n > 1:
            halves = range(1, n // 2 + 1)
            square[n] = sum((1 + (2 * i < n)) * np.convolve(y[i], y[n - i]) for i in halves)
            cube = sum(np.convolve(y[i], square[n - i]) for i in range(1, n - 1))
            forcing = -(omega_n**2) * (eps2 * square[n] + eps3 * cube)
        y[n] = forcing / (omega_n**2 - w**2 + 2j * zeta * omega_n * w)
        with np.errstate(invalid="ignore"):
            answers[n] = y[n][top:] / power[top:]
    return answers


def plain_fft(step, amplitude, order, omega_n, zeta, eps2, eps3):
    """The recursion with one real FFT per product: fast, and wrong towards the band's edge."""
    count = len(amplitude)
    size = fft.next_fast_len(2 * order * count + 1, real=True)
    w = step * np.arange(size // 2 + 1)
    h1 = 1 / (omega_n**2 - w**2 + 2j * zeta * omega_n * w)
    spectrum = np.zeros(len(w), complex)
    spectrum[1 : count + 1] = amplitude / 2
    u = power = fft.irfft(spectrum, size, norm="forward")
    y, square = {1: fft.irfft(h1 * spectrum, size, norm="forward")}, {}
    answers = {1: h1[: count + 1]}
    for n in range(2, order + 1):
        square[n] = sum((1 + (2 * i < n)) * y[i] * y[n - i] for i in range(1, n // 2 + 1))
        cube = sum(y[i] * square[n - i] for i in range(1, n - 1))
        spectrum = -(omega_n**2) * h1 * fft.rfft(eps2 * square[n] + eps3 * cube, norm="forward")
        y[n], power = fft.irfft(spectrum, size, norm="forward"), power * u
        lines = slice(n * count + 1)
        with np.errstate(all="ignore"):
            answers[n] = spectrum[lines] / fft.rfft(power, norm="forward")[lines]
    return answers


def _fft_recursion(step, amplitude, order, omega_n, zeta, eps2, eps3):
    count = len(amplitude)
    size = fft.next_fast_len(2 * order * count + 1, real=True)
    w = step * jnp.arange(size // 2 + 1)
    h1 = 1 / (omega_n**2 - w**2 + 2j * zeta * omega_n * w)
    spectrum = jnp.pad(amplitude / 2, (1, len(w) - count - 1))
    u = power = jnp.fft.irfft(spectrum, size, norm="forward")
    spectrum, y, square, answers = h1 * spectrum, {}, {}, {1: h1[: count + 1]}
    for n in range(2, order + 1):
        y[n - 1], power = jnp.fft.irfft(spectrum, size, norm="forward"), power * u
        square[n] = sum((1 + (2 * i < n)) * y[i] * y[n - i] for i in range(1, n // 2 + 1))
        cube = sum(y[i] * square[n - i] for i in range(1, n - 1))
        spectrum = -(omega_n**2) * h1 * jnp.fft.rfft(eps2 * square[n] + eps3 * cube, norm="forward")
        answers[n] = (spectrum / jnp.fft.rfft(power, norm="forward"))[: n * count + 1]
    return answers


# `plain_fft` as a JAX user would write it, with the same arguments. It gives {n: G_n}.
jitted_fft = jax.jit(_fft_recursion, static_argnums=2)


def top_lines(step, amplitude, order, lines, omega_n, zeta, eps2, eps3):
    """The highest `lines` of G_order by direct convolution: they need only the highest tones."""

    def times(a, b):
        return np.convolve(a, b)[:lines]

    u = power = amplitude[::-1][:lines] / 2
    y, square = {}, {}
    for n in range(1, order + 1):
        w, forcing = step * (n * len(amplitude) - np.arange(lines)), u
        if n > 1:
            power = times(power, u)
            square[n] = sum(times(y[i], y[n - i]) for i in range(1, n))
            cube = sum(times(y[i], square[n - i]) for i in range(1, n - 1))
            forcing = -(omega_n**2) * (eps2 * square[n] + eps3 * cube)
        y[n] = forcing / (omega_n**2 - w**2 + 2j * zeta * omega_n * w)
    return (y[order] / power)[::-1]
