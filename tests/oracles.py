"""Independent answers: closed forms, brute force and extended-precision convolution."""

from itertools import product

import numpy as np

PAPER = {"omega_n": 10.0, "zeta": 0.1, "eps2": 1e3, "eps3": 5e5}


def duffing_gfrfs(omega_n, zeta, eps2, eps3):
    """(71) to (73)."""

    def h1(w):
        return 1 / (omega_n**2 - w**2 + 2j * zeta * omega_n * w)

    def h2(a, b):
        return -eps2 * omega_n**2 * h1(a) * h1(b) * h1(a + b)

    def h3(a, b, c):
        mixed = h1(a) * h2(b, c) + h1(b) * h2(c, a) + h1(c) * h2(a, b)
        cubic = h1(a) * h1(b) * h1(c)
        return -(omega_n**2) / 6 * (4 * eps2 * mixed + 6 * eps3 * cubic) * h1(a + b + c)

    return [h1, h2, h3]


def brute_force(h, order, omega, amplitude):
    """(30) and (32) term by term: the lines >= 0, Y and U."""
    tones = [
        (s * w, a if s > 0 else np.conj(a))
        for w, a in zip(omega, amplitude, strict=True)
        for s in (1, -1)
    ]
    lines = {}
    for term in product(tones, repeat=order):
        ws = [w for w, _ in term]
        weight = np.pi * np.prod([a for _, a in term]) / 2 ** (order - 1)
        key = round(sum(ws), 9) + 0.0
        if key >= 0:
            lines[key] = lines.get(key, 0) + np.array([weight * h(*ws), weight])
    keys = sorted(lines)
    return np.array(keys), *np.array([lines[key] for key in keys]).T


def polynomial_gfrf(linear, drive, terms, respond):
    """An asymmetric H_n, by harmonic probing, of ``linear(w) y + terms = drive(w) u``.

    A term is (coefficient, [(signal, k), ...]); ``respond(k, w)`` is the k-th derivative or lag.
    """

    def factors(parts, ws):
        if not parts:
            return float(not ws)
        (signal, k), rest = parts[0], parts[1:]
        sizes = [1] if signal == "u" else range(1, len(ws) - len(rest) + 1)
        return sum(
            respond(k, sum(ws[:m])) * (1 if signal == "u" else h(*ws[:m])) * factors(rest, ws[m:])
            for m in sizes
            if m <= len(ws)
        )

    def h(*ws):
        forcing = drive(ws[0]) if len(ws) == 1 else -sum(c * factors(p, ws) for c, p in terms)
        return forcing / linear(sum(ws))

    return h


def duffing_exact(harmonics, amplitude, step, order, omega_n, zeta, eps2, eps3):
    """G_n on harmonics 0, 1, ... of `step`, by direct convolution in extended precision."""
    top = int(max(harmonics))
    u = np.zeros(2 * top + 1, np.clongdouble)
    u[top + np.asarray(harmonics)] = np.asarray(amplitude) / 2
    u = u + u[::-1].conj()
    y, square, power, answers = {}, {}, u, {}
    for n in range(1, order + 1):
        w = np.longdouble(step) * np.arange(-n * top, n * top + 1)
        forcing = u
        if n > 1:
            power = np.convolve(power, u)
            halves = range(1, n // 2 + 1)
            square[n] = sum((1 + (2 * i < n)) * np.convolve(y[i], y[n - i]) for i in halves)
            cube = sum(np.convolve(y[i], square[n - i]) for i in range(1, n - 1))
            forcing = -(omega_n**2) * (eps2 * square[n] + eps3 * cube)
        y[n] = forcing / (np.longdouble(omega_n) ** 2 - w**2 + 2j * zeta * omega_n * w)
        with np.errstate(all="ignore"):
            answers[n] = (y[n] / power)[n * top :].astype(complex)
    return answers
