"""Valid means right in any units: seeded families of models against extended precision.

Each family shares one compiled shape, with its coefficients as parameters. Run with -s to see how
many lines were right to the tolerance and still refused.
"""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import linalg, signal

import qltf_jax as qj

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot be computed to")


class Tally:
    """Checks every valid line, and counts the good ones that were refused."""

    def __init__(self):
        self.lines = self.good = self.refused = 0
        self.worst = 0.0  # true error over estimated error

    def check(self, system, omega, exact, label, tolerance=1e-8):
        """`exact` is G_1(w), G_2(0), G_2(2w), G_3(w) and G_3(3w), on its last axis."""
        r = qj.qltf(system, qj.Multitone([omega], [1.0]), 3, "recursion")
        valid, found, estimate = (
            np.concatenate([np.asarray(f(r[n])) for n in (1, 2, 3)], -1)
            for f in (lambda x: x.valid, lambda x: np.divide(x.Y, x.U), lambda x: x.error)
        )
        with np.errstate(all="ignore"):
            error = np.where(found == exact, 0, np.abs(found - exact) / np.abs(exact))
        assert (error[valid] <= tolerance).all(), (label, error, estimate)
        good, seen = error <= tolerance, valid & (estimate > 0)
        self.lines += valid.size
        self.good += good.sum()
        self.refused += (good & ~valid).sum()
        self.worst = max(self.worst, (error[seen] / estimate[seen]).max(initial=0))
        return valid

    def finish(self, name, most):
        print(f"\n{name}: {self.refused} refused of {self.good} good, of {self.lines}", end="")
        print(f"; the error is at most {self.worst:.2g} of its estimate")
        assert self.refused <= most * self.good and self.worst < 1


def third_order(gain, square, cube):
    """The five lines of y = gain(w)[0] @ (u, q), where q = square v^2 + cube v^3 and v is row 1.

    `gain` takes a multiple of the tone's frequency.
    """
    h = [gain(k) for k in range(4)]
    v = h[1][1][0]
    at_0, at_2 = square * abs(v) ** 2, square * v * v
    v_0, v_2 = h[0][1][1] * at_0, h[2][1][1] * at_2
    at_1 = square * (4 * v * v_0 + 2 * v.conjugate() * v_2) / 3 + cube * v * abs(v) ** 2
    at_3 = 2 * square * v * v_2 + cube * v**3
    lines = [h[k][0][1] * q for k, q in ((0, at_0), (2, at_2), (1, at_1), (3, at_3))]
    return np.array([h[1][0][0], *lines], complex)


def spring(x, p):
    v = p["C"][1] @ x
    return p["square"] * v**2 + p["cube"] * v**3


def rates(x, u, p):
    return p["A"] @ x + p["B"] @ jnp.array([u, spring(x, p)])


def reading(x, u, p):
    return p["C"][0] @ x


def solve_exactly(matrix, b):
    """Gauss-Jordan elimination and one refinement, in extended precision."""
    n = len(matrix)
    rows = np.hstack([matrix, np.eye(n)])
    for k in range(n):
        best = k + np.abs(rows[k:, k]).argmax()
        rows[[k, best]] = rows[[best, k]]
        pivot = rows[k] / rows[k, k]
        rows -= rows[:, k, None] * pivot
        rows[k] = pivot
    x = rows[:, n:] @ b
    return x + rows[:, n:] @ (b - matrix @ x)


def in_units(rng, twin, omega, size, rate=None, decades=12):
    """A `twin` (A, B, C, square, cube) in random units and `size` states; its exact lines."""
    A, B, C, square, cube = twin
    n, rate = len(A), rate or 2 * np.pi * 10 ** rng.uniform(0, 11)
    units, (u, y, v) = np.split(10 ** rng.uniform(-decades, decades, n + 3), [n])
    A, B = rate * A * units[:, None] / units, rate * units[:, None] * B / [u, 1]
    C, square, cube, omega = C / units * [[y], [v]], square / v**2, cube / v**3, omega * rate

    def gain(k):
        wide = units.astype(np.longdouble)
        shifted = 1j * k * np.longdouble(omega) * np.eye(n) - A * wide / wide[:, None]
        return (C * wide) @ solve_exactly(shifted, B / wide[:, None])

    extra = size - n
    params = {"A": linalg.block_diag(A, -rate * np.eye(extra)), "square": square, "cube": cube}
    params |= {"B": np.pad(B, ((0, extra), (0, 0))), "C": np.pad(C, ((0, 0), (0, extra)))}
    system = qj.StateSpace(rates, reading, np.zeros(size), params)
    return system, omega, third_order(gain, np.longdouble(square), np.longdouble(cube))


def companion(numerator, denominator):
    a = np.eye(len(denominator) - 1, k=-1)
    a[0] = -denominator[1:]
    return a, np.eye(len(a))[0], np.pad(numerator, (len(a) - len(numerator), 0))


def lowpass(rng, order, form):
    design = [signal.buttap, signal.besselap, lambda n: signal.cheb1ap(n, 1)][rng.integers(3)]
    _, poles, gain = design(order)
    if form == "ba":
        return companion([gain], np.poly(poles).real)
    stages = [[p, p.conj()] for p in poles[poles.imag > 1e-9]]
    stages += [[p.real] for p in poles[abs(poles.imag) <= 1e-9]]
    parts = [companion([1.0], np.poly(stage).real) for stage in stages]
    a = linalg.block_diag(*(part[0] for part in parts))
    for end in np.cumsum([len(stage) for stage in stages])[:-1]:
        a[end, end - 1] = 1
    basis = np.linalg.qr(rng.normal(size=a.shape))[0] if form == "dense" else np.eye(order)
    return basis @ a @ basis.T, basis[:, 0], gain * basis[:, -1]


@pytest.mark.slow
@pytest.mark.parametrize("form", ["zpk", "ba", "dense"])
def test_filters_with_feedback(form):
    rng, tally = np.random.default_rng(1), Tally()
    for order in [*range(2, 13)] * 4:
        a, b, c = lowpass(rng, order, form)
        twin = a, np.c_[b, b], np.array([c, c]), 0.3, 0.2
        omega = 10 ** rng.uniform(-2, 0.3 if form == "dense" else 1.5)
        tally.check(*in_units(rng, twin, omega, 12), (order, omega))
    tally.finish(f"filters, {form}", 0.02)


def second_order(mass, damping, stiffness, load, tap, output, cube):
    n, inverse = len(mass), np.linalg.inv(mass)
    a = np.block([[np.zeros((n, n)), np.eye(n)], [-inverse @ stiffness, -inverse @ damping]])
    b = np.pad(inverse @ np.c_[load, -tap], ((n, 0), (0, 0)))
    return a, b, np.pad([output, tap], ((0, 0), (0, n))), 0.0, cube


@pytest.mark.slow
def test_chains_from_end_to_end():
    rng, tally = np.random.default_rng(2), Tally()
    for masses in [*range(2, 21, 2)] * 2:
        stretch, at = np.eye(masses) - np.eye(masses, k=-1), np.eye(masses)
        k = stretch.T @ np.diag(rng.uniform(0.5, 2, masses)) @ stretch
        tap = stretch[rng.integers(masses)]
        twin = second_order(at, 10 ** rng.uniform(-4, -1) * k, k, at[0], tap, at[-1], 1.0)
        omega = 10 ** rng.uniform(-1.5, 0.7)
        tally.check(*in_units(rng, twin, omega, 40), (masses, omega))
    tally.finish("chains", 0.02)


def cantilever(elements):
    """Steel, 1 m long, in SI, with a cubic spring at the tip, where it is driven and read."""
    h, size = 1 / elements, 2 * elements + 2
    k = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    m = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    lengths, (mass, stiffness) = np.outer([1, h, 1, h], [1, h, 1, h]), np.zeros((2, size, size))
    for i in range(0, size - 2, 2):
        stiffness[i : i + 4, i : i + 4] += 175 / h**3 * lengths * k
        mass[i : i + 4, i : i + 4] += 0.785 * h / 420 * lengths * m
    mass, stiffness, tip = mass[2:, 2:], stiffness[2:, 2:], np.eye(size - 2)[-2]
    return mass, 2 * mass + 1e-5 * stiffness, stiffness, tip, tip, tip, 1e7


def test_beams():
    rng, tally = np.random.default_rng(3), Tally()
    system, omega, exact = in_units(rng, second_order(*cantilever(10)), 40.0, 40, 1.0, decades=0)
    assert tally.check(system, omega, exact, "the steel cantilever").all()
    expected = [4.4430847e-3 - 3.078235e-4j, 3.252407e-4 - 6.002107e-5j]
    np.testing.assert_allclose(exact[[0, 4]], expected, rtol=3e-7)
    for elements in [*range(1, 11)] * 2:
        twin, omega = second_order(*cantilever(elements)), 10 ** rng.uniform(1, 3.5)
        tally.check(*in_units(rng, twin, omega, 40), (elements, omega))
    tally.finish("beams", 0.05)


@pytest.mark.slow
def test_the_beam_with_its_mass_matrix_solved_in_the_model():
    mass, damping, stiffness, tip = cantilever(10)[:4]

    def accelerations(x, u, p):
        force = tip * (u - 1e7 * x[18] ** 3) - damping @ x[20:] - stiffness @ x[:20]
        return x[20:], jnp.linalg.solve(mass, force)

    def gain(k):
        s = 40j * np.longdouble(k)
        h = solve_exactly(s * s * mass + s * damping + stiffness, tip)[-2]
        return [[h, -h]] * 2

    system = qj.StateSpace(accelerations, lambda x, u, p: x[18], np.zeros(40))
    assert Tally().check(system, 40.0, third_order(gain, 0, 1e7), "solved").all()


@pytest.mark.slow
def test_a_filter_from_scipy_at_ten_megahertz():
    zpk = signal.butter(8, 2e7 * np.pi, analog=True, output="zpk")
    system = qj.StateSpace.from_blocks(signal.lti(*zpk), jnp.tanh)
    r, h = qj.qltf(system, qj.Multitone([4e6 * np.pi], [0.1]), 3), 0.51478031 - 0.85732213j
    np.testing.assert_allclose([r[1].G[0], r[3].G[1]], [h, -(h**3) / 3], rtol=3e-8)
    np.testing.assert_allclose(qj.gfrf(system, 4e6 * np.pi), h, rtol=3e-8)


def apart(x, u, p):
    """A lag of the input in units of `small`, beside one in units of 1."""
    return u - x[0], p["small"] * u - x[1]


def test_factors_that_are_many_decades_apart():
    def outputs(x, u, p):
        return x[0] ** 2, x[1] ** 3 * p["small"] ** -3

    system, h = qj.StateSpace(apart, outputs, [0.0, 0.0], {"small": 1.0}), 1 / (1 + 2j)
    for small in 1e-90, 1e90:
        r = qj.qltf(system.with_params(small=small), qj.Multitone([2.0], [1.0]), 3, "recursion")
        np.testing.assert_allclose([r[2].G[0, 1], r[3].G[1, 1]], [h**2, h**3], rtol=1e-13)
        assert 1e-16 < r[3].error[1, 1] < 1e-12


CURVES = [
    lambda x, f: f.exp(x) / (1 + f.exp(x)),
    lambda x, f: x * (1 - f.tanh(x)),
    lambda x, f: x / f.sqrt(1 + x * x),
    lambda x, f: f.log(1 + f.exp(x)) - x,
    lambda x, f: f.tanh(x),
    lambda x, f: 1 / (1 + f.exp(-x)),
]


def test_saturating_curves_at_a_large_bias():
    rng, tally = np.random.default_rng(4), Tally()
    system = qj.StateSpace(
        lambda x, u, p: u - x,
        lambda x, u, p: [curve(p["gain"] * u, jnp) for curve in CURVES],
        0.0,
        {"gain": 1.0},
        u0=1.0,
    )
    for bias in [30, 40, *rng.uniform(1, 60, 20)]:
        gain = 10 ** rng.uniform(-9, 9)
        with mp.workdps(120):
            at = mp.mpf(bias / gain) * gain
            series = [mp.taylor(lambda x, c=c: c(x, mp), at, 3, chop=False) for c in CURVES]
        exact = (np.array(series, float) * gain ** np.arange(4))[:, [1, 2, 2, 3, 3]]
        valid = tally.check(system.with_params(gain=gain, u0=bias / gain), 1.0, exact, bias)
        assert valid[-2:].all()  # these two are written without cancellation
    tally.finish("saturating curves", 0.1)


def test_an_equilibrium_far_from_zero():
    rng, tally = np.random.default_rng(5), Tally()
    system = qj.Equation("y'' + 0.001y' + (y-L) + (y-L)^3 = u", {"L": 0.0}, u0=0.37)
    with mp.workdps(40):
        rest = mp.findroot(lambda y: y + y**3 - 0.37, 0.3)
        omega = float(mp.sqrt(1 + 3 * rest**2))

        def gain(k):
            s = 1j * k * mp.mpf(omega)
            h = 1 / (s**2 + 0.001 * s + 1 + 3 * rest**2)
            return [[h, -h]] * 2

        exact = third_order(gain, 3 * rest, 1)
    for offset in [0, 1e6, *10 ** rng.uniform(0, 9, 30)]:
        valid = tally.check(system.with_params(L=offset), omega, exact, offset)
        assert valid.all() or offset > 100
    tally.finish("offsets", 0.5)
    # An equilibrium that a float holds exactly leaves the even orders exactly zero.
    r = qj.qltf(system.with_params(L=1e6, u0=0.0), qj.Multitone([omega], [1.0]), 3, "recursion")
    assert r[2].valid.all() and not r[2].G.any() and r[3].valid.all()


def test_long_lags():
    rng, tally, dt, lag = np.random.default_rng(6), Tally(), 1 / 48000, 100_000
    system = qj.Equation(f"y[k] = a*y[k-{lag}] + 0.1y[k]^2 + u[k]", {"a": 0.5}, dt=dt)

    def gain(a, omega, k):
        h = 1 / (1 - a * mp.expj(-k * mp.mpf(omega) * dt * lag))
        return [[h, h]] * 2

    with mp.workdps(40):
        for _ in range(30):  # near a tooth of the comb, and below a third of Nyquist
            a, tooth = 1 - 10 ** rng.uniform(-4, 0), round(10 ** rng.uniform(0, 4.2))
            omega = 2 * np.pi * (tooth + 10 ** rng.uniform(-5, -0.5)) / (lag * dt)
            exact = third_order(lambda k, a=a, w=omega: gain(a, w, k), 0.1, 0)
            tally.check(system.with_params(a=a), omega, exact, (a, omega))
        expected = complex(gain(0.9999, 3e4 * np.pi, 1)[0][0])
    tally.finish("long lags", 0.05)
    found = qj.gfrf(system.with_params(a=0.9999), 3e4 * np.pi)
    np.testing.assert_allclose(found, expected, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*32")
def test_32_bit_floats_keep_their_promise():
    rng, tally = np.random.default_rng(7), Tally()
    for order in [2, 3, 4] * 8:
        a, b, c = lowpass(rng, order, "ba")
        twin = a, np.c_[b, b], np.array([c, c]), 0.3, 0.2
        case = in_units(rng, twin, 10 ** rng.uniform(-1, 0.5), 4, decades=3)
        with jax.enable_x64(False):
            tally.check(*case, order, tolerance=1e-3)
    s, text = 7e9j, "1e-20y'' + 1e-11y' + y + 1e6y^3 + 1e-24y'^3 = 1e-13u'"
    h = 1 / np.polyval([1e-20, 1e-11, 1], [s, 3 * s])
    with jax.enable_x64(False):
        r = qj.qltf(qj.Equation(text), qj.Multitone([7e9], [1.0]), 3, "recursion")
    expected = -((1e-13 * s * h[0]) ** 3) * (1e6 + 1e-24 * s**3) * h[1]
    np.testing.assert_allclose(r[3].G[1], expected, rtol=1e-3)
    tally.finish("32 bits", 0.05)
