"""Finite-element structures: a beam against dense NumPy solves, and 20,000 DOF against SuperLU."""

import time

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import qltf_jax as qj
from benchmarks.timing import FULL, agree, first_call, peak_gb, row, timed

PHASES = np.random.default_rng(0).uniform(0, 2 * np.pi, 20)


def spring(x, v, p):
    return p["k2"] * x**2 + p["k3"] * x**3


def cantilever(elements, clamped=True):
    """M, C, K and the tip's deflection of a steel beam of cubic elements, 1 m long."""
    h = 1 / elements
    lengths = np.outer([1, h, 1, h], [1, h, 1, h])
    stiffness = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    mass = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    K, M = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for i in range(0, 2 * elements, 2):
        K[i : i + 4, i : i + 4] += 175 / h**3 * lengths * stiffness
        M[i : i + 4, i : i + 4] += 0.785 * h / 420 * lengths * mass
    K, M = (x[2 * clamped :, 2 * clamped :] for x in (K, M))
    return M, 2 * M + 1e-5 * K, K, np.eye(len(K))[-2]


def membrane(*sides):
    """M, C and K of a grid of unit masses with fixed edges."""
    lines = [sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) for n in sides]
    K = 1e4 * (sparse.kronsum(*lines) if len(lines) > 1 else lines[0])
    M = sparse.eye_array(K.shape[0])
    return tuple(map(sparse.csc_array, (M, 0.2 * M + 1e-4 * K, K)))


def _beam():
    M, C, K, tip = cantilever(150)
    beam = qj.Structure(M, C, K, tip, tip, spring, tip, {"k2": 0.0, "k3": 1e7})
    tone = qj.Multitone([40.0], [1.0])

    def ours(omega):
        return qj.sweep(beam, tone, 3, base_frequency=omega, tolerance=1e-4)[3].G[:, 1]

    def dense(omega):
        h1, h3 = (
            np.array([np.linalg.solve(K + 1j * w * C - w**2 * M, tip)[-2] for w in n * omega])
            for n in (1, 3)
        )
        return -1e7 * h1**3 * h3

    # Every call gets frequencies of its own, so that none finds its factorisations done.
    grids = [np.geomspace(10, 500, 500) * (1 + 1e-6 * i) for i in range(4)]
    found, first = first_call(lambda: ours(grids[0]))
    expected, theirs = timed(lambda: dense(grids[0]))
    agree(found, expected, 1e-4)
    seconds = min(timed(lambda omega=omega: ours(omega))[1] for omega in grids[1:])
    work = "beam of 300 DOF, 500 frequencies, order 3"
    yield row(work, "dense NumPy solves at w and 3w", seconds, theirs, faster=10, **first)


def _large(name, *sides):
    M, C, K = membrane(*sides)
    n = M.shape[0]
    places = n // 2 + 20 + np.array([0, 7, 19, 31, 43, 55])
    load, read, *taps = sparse.eye_array(n, format="csr")[places].toarray()
    system = qj.Structure(M, C, K, load, taps, spring, read, {"k2": 1e5, "k3": 1e7})

    def ours(spacing):
        return qj.qltf(system, qj.Multitone(spacing * np.arange(1, 21), 0.1, PHASES), 5)

    def factorise(w):
        return splu(K + 1j * w * C - w**2 * M)

    found, first = first_call(lambda: ours(1.0))
    agree(found[1].at(3.0), read @ factorise(3.0).solve(load + 0j))
    assert all(lines.valid.all() for lines in found)
    seconds = timed(lambda: ours(1.001))[1]
    theirs = 0.0
    for w in np.arange(101) * 1.001:
        matrix = K + 1j * w * C - w**2 * M
        start = time.perf_counter()
        splu(matrix)
        theirs += time.perf_counter() - start
    work, first["peak_gb"] = f"{name} of {n:,} DOF, 4 taps, 20 tones, order 5", peak_gb()
    yield row(
        work, "one splu for each of 101 lines", seconds, theirs, at_most=1.5, under_gb=2, **first
    )
    return system, theirs


def structures():
    yield from _beam()
    if FULL:
        yield from _large("membrane", 100, 200)
    system, factorising = yield from _large("chain", 20_000)
    tones, before = qj.Multitone(np.arange(1.0, 21), 0.1, PHASES), system._condensed.factorised

    def sweep():
        return qj.sweep(system, tones, 5, params={"k3": np.linspace(1e6, 1e7, 100)})

    _, first = first_call(sweep)
    seconds = timed(sweep)[1]
    assert system._condensed.factorised == before
    work = "that chain at 100 values of a nonlinear coefficient, with no new factorisation"
    yield row(work, "one splu for each of 101 lines", seconds, factorising, at_most=1, **first)
