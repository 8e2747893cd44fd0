"""A chain of masses with cubic springs, and a NumPy recursion for it to compare with.

The first mass is tied to a wall and driven by the input; its displacement is the output.
"""

import jax.numpy as jnp
import numpy as np
import scipy.fft

import qltf_jax as qj

PARAMS = {"stiffness": 1e4, "cubic": 1e8, "damping": 2.0, "drag": 1.0}


def _rates(x, u, p):
    position, velocity = jnp.split(x, 2)
    stretch, speed = jnp.diff(position, prepend=0.0), jnp.diff(velocity, prepend=0.0)
    tension = p["stiffness"] * stretch + p["cubic"] * stretch**3 + p["damping"] * speed
    force = jnp.diff(tension, append=0.0) - p["drag"] * velocity
    return velocity, force.at[0].add(u)


def _first_position(x, u, p):
    return x[0]


def chain(masses=50):
    """The chain of unit masses as a system with 2 * masses states."""
    return qj.StateSpace(_rates, _first_position, np.zeros(2 * masses), PARAMS)


def tones(count=100, spacing=1.5):
    """Tones at 1..count times `spacing` rad/s, with random phases: (omega, complex amplitude)."""
    phase = np.random.default_rng(0).uniform(0, 2 * np.pi, count)
    return spacing * np.arange(1, count + 1), 0.1 * np.exp(1j * phase)


def numpy_recursion(masses, omega, amplitude, order, skip_unforced=False):
    """G_n at 0, 1, 2, ... times the spacing, by order, from one dense solve per line and order.

    Products are taken in time. `skip_unforced` leaves out the even orders, which are zero here.
    """
    p, count = PARAMS, len(omega)
    difference = np.eye(masses) - np.eye(masses, k=-1)
    coupling, identity = difference.T @ difference, np.eye(masses)
    matrix = np.block(
        [
            [0 * identity, identity],
            [-p["stiffness"] * coupling, -p["damping"] * coupling - p["drag"] * identity],
        ]
    )
    samples = scipy.fft.next_fast_len(2 * order * count + 2, real=True)
    u = scipy.fft.irfft(np.r_[0, amplitude / 2], samples, norm="forward")
    stretch, square, G = {}, {}, {}
    for n in range(1, order + 1, 1 + skip_unforced):
        force = np.outer(identity[0], u * (n == 1))
        if n > 1 and n % 2:
            square[n - 1] = sum(stretch[i] * stretch[n - 1 - i] for i in range(1, n - 1, 2))
            cube = sum(stretch[i] * square[n - i] for i in range(1, n - 1, 2))
            force = -p["cubic"] * difference.T @ cube
        lines = n * count + 1
        forcing = np.zeros((lines, 2 * masses), complex)
        forcing[:, masses:] = scipy.fft.rfft(force, norm="forward")[:, :lines].T
        states, shifted = np.empty_like(forcing), -matrix.astype(complex)
        for k in range(lines):
            np.fill_diagonal(shifted, 1j * k * omega[0] - matrix.diagonal())
            states[k] = np.linalg.solve(shifted, forcing[k])
        stretch[n] = difference @ scipy.fft.irfft(states[:, :masses].T, samples, norm="forward")
        with np.errstate(divide="ignore", invalid="ignore"):
            G[n] = states[:, 0] / scipy.fft.rfft(u**n, norm="forward")[:lines]
    return G
