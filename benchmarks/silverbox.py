"""Fitting the five Duffing parameters to the Silverbox: `fit`, and two ways with SciPy alone.

Each function takes the training periods and returns omega_n, zeta, eps2, eps3 and gain. All start
from `START`, and `free_run_errors` scores them alike. The data are those of Wigren and Schoukens
(ECC 2013), published at nonlinearbenchmark.org.
"""

from pathlib import Path

import numpy as np
from scipy import fft
from scipy.integrate import solve_ivp
from scipy.io import loadmat
from scipy.optimize import least_squares

import qltf_jax as qj

DT = 2**14 / 1e7
PERIOD = 8192
ORDER = 31
START = np.array([400.0, 0.1, 0.0, 1.0, 400.0**2])


def load(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The whole input and output, less their means over the training part."""
    file = loadmat(Path(folder) / "silverbox" / "SNLS80mV.mat")
    u, y = (file[name].ravel() for name in ("V1", "V2"))
    return u - u[40650:105712].mean(), y - y[40650:105712].mean()


def training_periods(signal: np.ndarray) -> np.ndarray:
    return signal[40986 + 8692 * np.arange(7)[:, None] + np.arange(PERIOD)]


def free_run_errors(values: np.ndarray, u: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """The RMS error in mV of a free run on the multisine test and on the arrow."""
    system, input, errors = qj.Duffing(*values), qj.Sampled(u, DT), []
    for part in (np.arange(105712, 127400), np.arange(100, 40575)):
        run = qj.simulate(system, input, part * DT, x0=[y[part[0]], 0], rtol=1e-7)
        errors.append(1e3 * float(np.sqrt(np.mean((run.y - y[part])[50:] ** 2))))
    return errors[0], errors[1]


def fit_with_qltf_jax(u: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.array(list(qj.fit(qj.Duffing(*START), u, y, DT, order=ORDER).params.values()))


def numpy_series(values: np.ndarray, U: np.ndarray, order: int) -> np.ndarray:
    """The recursion for this one model, record by record so that it stays in the cache."""
    omega_n, zeta, eps2, eps3, gain = values
    omega = 2 * np.pi * fft.rfftfreq(PERIOD, DT)
    H = 1 / (omega_n**2 - omega**2 + 2j * zeta * omega_n * omega)
    feedback, total = -(omega_n**2) * H, np.empty((len(U), PERIOD))
    y, square = np.zeros((2, order + 1, PERIOD))
    for record, lines in enumerate(U):
        y[1] = fft.irfft(gain * H * lines)
        for n in range(2, order + 1):
            square[n] = np.einsum("it,it->t", y[1:n], y[n - 1 : 0 : -1])
            cube = np.einsum("it,it->t", square[1:n], y[n - 1 : 0 : -1])
            y[n] = fft.irfft(feedback * fft.rfft(eps2 * square[n] + eps3 * cube))
        total[record] = y.sum(0)
    return total


def fit_numpy_series(u: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Finite differences on `numpy_series`, with continuation in order and loose early steps."""
    values, U = START, fft.rfft(u)
    for order in (1, 3, 7, 15, ORDER):
        values = least_squares(
            lambda v, order=order: (numpy_series(v, U, order) - y).ravel(),
            values,
            x_scale=np.maximum(START, 0.1),
            ftol=1e-6 if order == ORDER else 1e-2,
        ).x
    return values


def ivp_residual(u: np.ndarray, y: np.ndarray):
    """The residual by `solve_ivp`, which integrates all records as one system.

    The input is a cubic through a 16-fold FFT interpolation. Half a second lets the start die away.
    """
    fine = 16 * fft.irfft(fft.rfft(u), 16 * PERIOD).T
    nodes = np.stack([np.roll(fine, -shift, 0) for shift in (-1, 0, 1, 2)], 1)
    cubics = np.linalg.inv(np.vander([-1, 0, 1, 2])) @ nodes
    t, count = DT * np.arange(PERIOD), len(u)

    def residual(values: np.ndarray) -> np.ndarray:
        omega_n, zeta, eps2, eps3, gain = values

        def rates(time: float, state: np.ndarray) -> np.ndarray:
            cell, f = divmod(time * 16 / DT, 1)
            force = (f**3, f**2, f, 1) @ cubics[int(cell) % len(cubics)]
            x, v = state[:count], state[count:]
            spring = omega_n**2 * x * (1 + x * (eps2 + eps3 * x))
            return np.concatenate([v, gain * force - 2 * zeta * omega_n * v - spring])

        options = {"t_eval": t, "rtol": 1e-5, "atol": np.repeat([1e-6, 4e-4], count)}
        run = solve_ivp(rates, (-0.5, t[-1]), np.zeros(2 * count), **options)
        return (run.y[:count] - y).ravel() if run.success else np.full(y.size, np.inf)

    return residual


def fit_solve_ivp(u: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Finite differences on `ivp_residual`, with steps well above the solver's own noise.

    It takes about 50 evaluations, and over a minute.
    """
    residual, scale = ivp_residual(u, y), np.maximum(START, 0.1)
    lowest = 1 + (np.array([1.0, 1e-3, -np.inf, 0.0, 0.0]) - START) / scale
    found = least_squares(
        lambda z: residual(START + (z - 1) * scale),
        np.ones(5),
        bounds=(lowest, np.inf),  # an unstable trial would take the solver for ever
        diff_step=1e-4,
        ftol=1e-3,
    )
    return START + (found.x - 1) * scale
