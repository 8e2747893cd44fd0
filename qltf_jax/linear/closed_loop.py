"""The stability of a linear block whose last ports are joined by gains. NumPy, on the host.

Each function returns how many poles grow, NaN if that cannot be told, and one of them or NaN.
"""

from collections.abc import Callable

import numpy as np

from qltf_jax.linear.base import judge_poles
from qltf_jax.linear.responses import Realisation
from qltf_jax.linear.winding import phase_change

_LOWEST, _HIGHEST = 1e-12, 1e16  # rad/s: the ends of a Nyquist plot
_PER_DECADE = 100


def by_poles(
    form: Realisation, gains: np.ndarray, dt: float | None, minimal: bool
) -> tuple[float, complex]:
    """For ``w = gains v``. Unless the form is `minimal`, only poles that the ports show count."""
    loop = np.zeros(form.d.T.shape)
    loop[-len(gains) :, -gains.shape[1] :] = gains
    try:
        closing = np.linalg.inv(np.eye(len(loop)) - loop @ form.d)
    except np.linalg.LinAlgError:
        return np.nan, np.nan
    a = form.a + form.b @ closing @ loop @ form.c
    b, c = form.b @ closing, form.c + form.d @ closing @ loop @ form.c

    def shows(pole: complex) -> bool:
        near, far = (
            np.abs(c @ np.linalg.solve(pole * (1 + step) * np.eye(len(a)) - a, b))
            for step in (1e-6, 1e-4)
        )
        return bool((near > 10 * far).any())

    poles = np.linalg.eigvals(a)
    while (verdict := judge_poles(poles, dt)).unstable:
        if minimal or shows(complex(verdict.pole)):
            return 1, complex(verdict.pole)
        poles = np.where(poles == verdict.pole, 0, poles)
    return 0, np.nan


def by_nyquist(loop: Callable[[np.ndarray], np.ndarray], dt: float | None) -> tuple[float, complex]:
    """The growing poles that closing the loop adds, from its (lines, n, n) gain at frequencies."""

    def difference(omega: np.ndarray) -> np.ndarray:
        gain = loop(omega)
        with np.errstate(invalid="ignore"):
            return np.linalg.det(np.eye(gain.shape[-1]) - gain)

    low, high = (_LOWEST, _HIGHEST) if dt is None else (_LOWEST / dt, np.pi / dt)
    first, second, last = difference(np.array([low, 2 * low, high]))
    if not np.isfinite([first, second, last]).all() or not first * second * last:
        return np.nan, np.nan
    grid = np.geomspace(low, high, int(_PER_DECADE * np.log10(high / low)))
    if dt is not None:
        grid = np.union1d(grid, np.linspace(low, high, 10_000))
    turned = phase_change(difference, grid)
    # The path goes round the origin on a small arc and closes on a large one, where the
    # difference is a power of s.
    turned += np.log2(abs(second / first)) * np.pi / 2
    if dt is None:
        turned -= np.log2(abs(last / difference(np.array([high / 2]))[0])) * np.pi / 2
    count = -turned / np.pi
    return round(count) if abs(count - np.round(count)) < 0.1 and count > -0.5 else np.nan, np.nan
