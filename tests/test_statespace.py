"""`StateSpace`: against the other kinds of system, ngspice, and a resolvent in high precision."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import qltf_jax as qj
from qltf_jax.core.rounding import Rounded
from qltf_jax.linear.balancing import own_units
from qltf_jax.linear.resolvent import Resolvent

TONES = qj.Multitone([2.0, 5.0, 7.5], [0.01, 0.02j, 0.01])
DUFFING = qj.Duffing(3.0, 0.1, 2.0, 5.0)


def duffing(x, u, p):
    spring = 9 * (x[0] + p["eps"][0] * x[0] ** 2 + p["eps"][1] * x[0] ** 3)
    return x[1], u - 6 * p["zeta"] * x[1] - spring


def position(x, u, p):
    return x[0]


def oscillator():
    return qj.StateSpace(duffing, position, np.zeros(2), {"eps": [2.0, 5.0], "zeta": 0.1})


def close(found, expected, rtol=1e-10):
    np.testing.assert_allclose(found, expected, rtol=rtol, equal_nan=False)


@pytest.mark.slow
def test_four_kinds_of_system_give_one_answer():
    def h1(w):
        return 1 / (9 - w**2 + 0.6j * w)

    def h2(a, b):
        return -18 * h1(a) * h1(b) * h1(a + b)

    def h3(a, b, c):
        return -h1(a + b + c) * h1(a) * (36 * h2(b, c) + 45 * h1(b) * h1(c))

    expected = qj.qltf(qj.GFRFs([h1, h2, h3]), TONES, 3)
    equation = qj.Equation("y'' + 0.6y' + 9y + 18y^2 + 45y^3 = u")
    results = [qj.qltf(s, TONES, 3, "recursion") for s in (DUFFING, equation, oscillator())]
    for r in [*results, qj.qltf(oscillator(), TONES, 3, "sum")]:
        for n in (1, 2, 3):
            close(r[n].G, expected[n].G)


@pytest.mark.slow
def test_a_biased_diode_agrees_with_ngspice():
    def rate(v, u, p):
        return ((u - v) / 1000 - 1e-14 * (jnp.exp(v / 0.025864917) - 1)) / 1e-7

    text = "1e-7 v' = (u - v)/1000 - 1e-14 (exp(v/0.025864917) - 1)"
    for system in qj.Equation(text, u0=0.7), qj.StateSpace(rate, lambda v, u, p: v, 0.0, u0=0.7):
        r = qj.qltf(system, qj.Multitone([2000 * np.pi], [0.01]), 3)
        close(r.equilibrium, 0.596461, 1e-6)
        harmonics = [2 * r[n].G[-1] * 0.005**n for n in (2, 3)]
        close(harmonics, [-2.5946265e-5 + 1.40382445e-5j, 2.01047228e-7 - 4.5988593e-7j], 1e-4)


@pytest.mark.slow
def test_several_outputs_with_feed_through_in_discrete_time():
    def step(x, u, p):  # x = y[k-1], u[k-1], u[k-2]
        return [0.5 * x[0] + 0.3 * x[0] * x[1] + x[2] + 0.1, u, x[1]]

    def outputs(x, u, p):
        return step(x, u, p)[0], u + 2 * u**2, x[1:]

    system = qj.StateSpace(step, outputs, np.zeros(3), u0=0.2, dt=0.1)
    narx = qj.Equation("y[k] = 0.5y[k-1] + 0.3y[k-1] u[k-1] + u[k-2] + 0.1", dt=0.1, u0=0.2)
    r, expected = (qj.qltf(s, TONES, 3, "recursion") for s in (system, narx))
    close(r.equilibrium, [0.3 / 0.44, 0.28, 0.2, 0.2])
    close(r[1].G[3], np.exp(-0.2j * TONES.omega))
    close(r[2].G[1], 2)
    assert not r[2].G[2:].any()
    close(r[3].G[0], expected[3].G)
    advance, output = system._dynamics()[:2]
    close(advance(r.state, jnp.zeros(1)), r.state)
    close(output(r.state, jnp.ones(1))[1], 1.2 + 2 * 1.2**2)


@pytest.mark.slow
def test_sensitivity_to_an_array_and_through_the_equilibrium():
    system = oscillator().with_params(u0=0.5)
    s = qj.sensitivity(system, TONES, 2, ("eps", "u0"), "recursion")
    for name, direction in ("u0", 1.0), ("eps", np.array([0.0, 1.0])):
        changes = ({name: system.params[name] + h * direction} for h in (1e-5, -1e-5))
        up, down = (qj.qltf(system.with_params(**c), TONES, 2, "recursion") for c in changes)
        close(np.dot(direction, s[name][2].G), (up[2].G - down[2].G) / 2e-5, 1e-6)
        slope = (up.equilibrium - down.equilibrium) / 2e-5
        close(np.dot(direction, s[name].equilibrium), slope, 1e-6)


@pytest.mark.slow
def test_jit_vmap_grad_and_hessian():
    def derivatives(system):
        def size(zeta):
            return jnp.abs(qj.gfrf(system.with_params(zeta=zeta), 2.0, 0.5)) ** 2

        return jax.jit(jax.vmap(jax.hessian(size)))(np.array([0.1, 1.0]))  # critically damped

    close(derivatives(oscillator()), derivatives(DUFFING))


def springs(x, u, p):
    position, speed = jnp.split(x, 2)
    stretch = jnp.diff(position, prepend=0.0)
    return speed, (jnp.diff(stretch + stretch**3, append=0.0) - 0.1 * speed).at[0].add(u)


def exact_springs(masses, spacing, amplitude, order):
    """G_n of each position on the lines 0, 1, ..., by direct sums in extended precision."""
    u = np.r_[amplitude[::-1].conj(), 0, amplitude].astype(np.clongdouble) / 2
    times = np.vectorize(np.convolve, signature="(a),(b)->(c)")
    stretch, square, G, power = {}, {}, {}, u
    for n in range(1, order + 1, 2):
        x = np.eye(masses)[0, :, None] * u
        if n > 1:
            square[n - 1] = sum(times(stretch[i], stretch[n - 1 - i]) for i in stretch)
            x = np.diff(sum(times(stretch[i], square[n - i]) for i in stretch), axis=0, append=0)
            power = np.convolve(power, np.convolve(u, u))
        middle = len(power) // 2
        s = 1j * spacing * (np.arange(len(power), dtype=np.longdouble) - middle)
        pivot = s**2 + 0.1 * s + np.r_[[2] * (masses - 1), 1][:, None]
        for i in range(masses - 1, 0, -1):
            pivot[i - 1] -= 1 / pivot[i]
            x[i - 1] += x[i] / pivot[i]
        for i in range(masses):
            x[i] = (x[i] + (x[i - 1] if i else 0)) / pivot[i]
        stretch[n] = np.diff(x, axis=0, prepend=0)
        G[n] = x[:, middle + (n == 1) :] / power[middle + (n == 1) :]
    return G


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cannot be computed to 1e-8")
def test_every_valid_line_along_a_chain_is_accurate_and_it_lowers_for_cuda():
    amplitude = np.exp(2j * np.pi * np.random.default_rng(0).random(8))
    system = qj.StateSpace(springs, lambda x, u, p: x[:20], np.zeros(40))

    def run(amplitude):
        tones = qj.Multitone(0.25 * np.arange(1, 9), amplitude)
        return qj.qltf(system, tones, 7, "recursion", precision="standard")

    r = run(amplitude)
    for n, exact in exact_springs(20, 0.25, amplitude, 7).items():
        valid = np.asarray(r[n].valid)
        close(r[n].G[valid], exact[valid].astype(complex), 1e-8)
        assert valid[:, :8].all() and valid.mean() > 0.8
    exported = jax.export.export(jax.jit(lambda a: run(a)[3].G), platforms=["cuda"])(amplitude)
    assert "lapack" not in exported.mlir_module()


def chain(masses, damping=0.02, grounded=True):
    stretch = (np.eye(masses) - np.eye(masses, k=-1))[0 if grounded else 1 :]
    k = stretch.T @ stretch
    return np.block([[0 * k, np.eye(masses)], [-k, -damping * k]])


def ladder(n):
    """Resistors between capacitors that span twelve decades."""
    return -chain(n)[n:, :n] / -np.geomspace(1e-12, 1, n)[:, None]


def in_odd_units(matrix):
    units = 10.0 ** np.random.default_rng(1).integers(-9, 9, len(matrix))
    return matrix * units / units[:, None]


def rotated(matrix):
    basis = np.linalg.qr(np.random.default_rng(2).normal(size=matrix.shape))[0]
    return basis @ matrix @ basis.T


MATRICES = {
    "chain": lambda n: chain(n // 2),
    "odd units": lambda n: in_odd_units(chain(n // 2)),
    "stiff": ladder,
    "defective": lambda n: np.eye(n, k=-1) - np.eye(n),
    "defective and dense": lambda n: rotated(np.eye(n, k=-1) - np.eye(n)),
    "defective oscillators": lambda n: np.kron(np.eye(n // 2), chain(1)) + np.eye(n, k=-2),
}
OMEGA = np.array([0, 0.01, 0.3, 1, 1.9, 3, 30, 1e4, 1e9])


def resolve(matrix, b, variance=0.0, omega=OMEGA):
    linear = Resolvent(matrix, jnp.eye(len(matrix)), None, own_units(matrix, matrix[:, :0], True))
    linear = jax.tree.map(lambda x: x[..., None], linear)
    forcing = Rounded(b[..., None] + 0j, variance + jnp.zeros((*b.shape, 1)))
    (x,), on_pole = linear.solve(omega[:, None], forcing)
    return x.value[..., 0], x.variance[..., 0], on_pole[:, 0]


compiled = jax.jit(resolve)


def driven(n, row):
    return np.eye(n)[:, row, None] * np.ones(len(OMEGA))


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 4, 14])
@pytest.mark.parametrize("kind", MATRICES)
def test_each_state_is_accurate_or_says_that_it_is_not(kind, n):
    matrix, b = MATRICES[kind](n), driven(n, n // 2)
    with mp.workdps(200):
        shifted = (1j * mp.mpf(w) * mp.eye(n) - mp.matrix(matrix.tolist()) for w in OMEGA)
        exact = np.array([list(mp.lu_solve(m, b[:, 0].tolist())) for m in shifted], complex).T
    x, variance, on_pole = compiled(matrix, b, 0.0)
    deviation = np.finfo(float).eps * np.sqrt(variance)
    assert not on_pole.any()
    assert (np.abs(x - exact) <= 3 * deviation + 1e-150).all()
    large = np.abs(exact) > 1e-14 * np.abs(exact).max(0) * (1e10 if "dense" in kind else 1)
    assert (deviation[large] < 1e-9 * np.abs(exact[large])).mean() > 0.95
    if kind == "defective":  # upstream of the forcing
        assert not x[: n // 2].any() and not variance[: n // 2].any()


@pytest.mark.parametrize("n", [2, 4, 14])
def test_the_variance_of_the_forcing_is_passed_on(n):
    matrix = chain(n // 2)
    gain = np.abs(np.linalg.inv(1j * OMEGA[:, None, None] * np.eye(n) - matrix)) ** 2
    ratio = compiled(matrix, driven(n, 0), 1e12)[1] / (1e12 * gain.sum(2).T)
    assert np.abs(np.log10(ratio)).max() < (1e-6 if n < 14 else 2)
    assert 0.5 < ratio.mean() < 2


@pytest.mark.parametrize("n", [2, 4, 14])
def test_only_a_forced_line_is_on_a_pole(n):
    free = chain(n // 2, grounded=False)
    undamped = np.diag(np.r_[0, 0, -np.ones(n - 2)]) + np.pad(chain(1, 0), (0, n - 2))
    for matrix, pole in (free, 0), (rotated(undamped), 1):
        assert (compiled(matrix, driven(n, n - 1), 0.0)[2] == (pole == OMEGA)).all()
        x, _, on_pole = compiled(matrix, driven(n, n - 1) * (pole != OMEGA), 0.0)
        assert not on_pole.any() and not x[:, pole == OMEGA].any()
    # An integrator upstream of the forcing is not forced; a forcing that cancels leaves 0 / 0.
    cascade = np.eye(n, k=-1) - np.diag(np.arange(n))
    x, _, on_pole = compiled(cascade, driven(n, 1), 0.0)
    assert not on_pole.any()
    close(x[:2, 0], [0, 1])
    assert (compiled(cascade, 0 * driven(n, 0), 1.0)[2] == (OMEGA == 0)).all()


@pytest.mark.parametrize("n", [2, 4])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_conserved_total_is_never_given_an_arbitrary_value(n, sign):
    matrix = np.diag(np.r_[0, 0, -np.ones(n - 2)]) + np.pad([[-1, sign], [sign, -1]], (0, n - 2))
    assert compiled(matrix, driven(n, 0) - sign * driven(n, 1), 0.0)[2][0]


@pytest.mark.slow
@pytest.mark.parametrize("n", [4, 8])
def test_gradients_of_the_resolvent(n):
    def plain(matrix, b):
        return jnp.linalg.solve(1j * OMEGA[:, None, None] * np.eye(n) - matrix, b.T[..., None])

    def gradient(solve):
        return jax.jit(jax.grad(lambda *args: (solve(*args) ** 2).imag.sum(), (0, 1)))

    found, expected = gradient(lambda *args: resolve(*args)[0]), gradient(plain)
    for matrix in chain(n // 2), MATRICES["defective oscillators"](n):
        for a, b in zip(found(matrix, driven(n, 1)), expected(matrix, driven(n, 1)), strict=True):
            np.testing.assert_allclose(a, b, atol=1e-10 * np.abs(b).max())


def test_poles_instability_and_a_missing_equilibrium():
    def f(x, u, p):
        return p["A"] @ x + p["c"] + u

    system = qj.StateSpace(f, position, np.zeros(4), {"A": rotated(chain(2, 0, False)), "c": 0})
    assert np.isfinite(qj.gfrf(system, 0.5))  # a free body's double pole is not unstable
    with pytest.raises(ValueError, match="falls on a pole"):
        qj.gfrf(system, 2**0.5)
    with pytest.warns(qj.QLTFWarning, match="unstable.*s = 2"):
        qj.gfrf(system.with_params(A=np.diag([-1, -1, 2, -1e6])), 1.0)
    with pytest.raises(ValueError, match=r"no equilibrium.*x0="):
        qj.gfrf(system.with_params(A=np.zeros((4, 4)), c=1), 1.0)


def test_a_kink_is_refused_where_newton_lands_on_it_and_reported_elsewhere():
    def drag(x, u, p):
        return x[1] + p["flow"], u - jnp.sin(x[0]) - x[1] * jnp.abs(x[1]) - x[1] + 0.3

    system = qj.StateSpace(drag, position, [0.1, 0.7], {"flow": 0.0})
    with pytest.raises(ValueError, match=r"^abs has no Taylor series"):
        qj.qltf(system, TONES, 1)
    assert qj.qltf(system.with_params(flow=0.1), TONES, 1)._has_kinks


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"u0": [[0, 1]]}, "one for each input"),
        ({"f": lambda x, u, p: u[0] - x * u[1]}, "several inputs"),
        ({"f": lambda x, u, p: [a - b for a, b in zip(x, u, strict=True)]}, "several inputs"),
        ({"f": lambda x, u, p: np.ones((2, 3)) @ u - x}, "several inputs"),
        ({"f": lambda x, u, p: np.sin(x)}, "jax.numpy in place of numpy"),
        ({"f": lambda x, u, p: np.array([x[1], u])}, "jax.numpy in place of numpy"),
        ({"h": lambda x, u, p: float(x[0])}, "^h needs a plain number"),
        ({"f": lambda x, u, p: x if u > 0 else -x}, "jnp.where"),
        ({"f": lambda x, u, p: p["k"] * x}, "asks for 'k', but the parameters are: none"),
        ({"f": lambda x, u: x}, r"f\(x, u, params\) fails.*positional"),
        ({"f": lambda x, u, p: x[0]}, "each of the 2 states"),
        ({"f": lambda x, u, p: 1j * x}, "complex"),
        ({"h": lambda x, u, p: None}, "returns NoneType"),
        ({"h": lambda x, u, p: jnp.outer(x, x)}, "one output or a row"),
        ({"h": np.eye(2)}, "h must be a function"),
        ({"x0": []}, "x0 must be a row"),
        ({"x0": [0, np.nan]}, "x0 must be finite"),
    ],
)
def test_a_wrong_model_gets_a_clear_message(change, message):
    with pytest.raises(ValueError, match=message):
        qj.StateSpace(**{"f": lambda x, u, p: u - x, "h": position, "x0": [0, 0]} | change)


def test_several_inputs_and_a_new_bias_without_compiling(compilations):
    mixer = qj.StateSpace(lambda x, u, p: u[0] * u[1] - x, lambda x, u, p: x, 0.0, u0=[0.0, 0.0])
    assert mixer.params == {}
    close(qj.gfrf(mixer, 1.0, 2.0, inputs=(0, 1)), 1 / (1 + 3j))
    compilations.clear()
    biased = mixer.with_params(u0=[0.5, 2.0])
    close(qj.gfrf(biased, 1.0, 2.0, inputs=(0, 1)), 1 / (1 + 3j))
    assert not compilations and list(biased.params) == ["u0"]


def test_an_accelerator_factorises_each_line_once_and_takes_all_lines_together():
    omega, b = np.linspace(0.1, 3, 2000), np.ones((30, 2000))
    run = jax.jit(lambda matrix: resolve(matrix, b, 0.0, omega))
    code = jax.export.export(run, platforms=["cuda"])(chain(15)).mlir_module()
    calls = [line for line in code.splitlines() if "getrf" in line and "complex" in line]
    assert len(calls) == 1 and "2000x1x30x30" in calls[0] and "geev" not in code


def test_the_remedies_for_too_many_products_work():
    def pairs(x, u, p):
        return jnp.outer(x, x).sum()

    def rows(x, u, p):
        return (np.ones((1, 101)) @ x) ** 2

    def system(h):
        return qj.StateSpace(lambda x, u, p: u - x, h, np.zeros(101))

    with pytest.raises(qj.TooLarge, match=r"\(A @ x\) \*\* 2 takes one"):
        qj.gfrf(system(pairs), 1.0, 2.0)
    assert jax.eval_shape(lambda: qj.gfrf(system(rows), 1.0, 2.0)).shape == (1,)
    kernels = qj.Kernels([None, None, np.ones((100, 100, 100))], 1e-3)
    with pytest.raises(qj.TooLarge, match='For Kernels, use method="sum"'):
        qj.qltf(kernels, qj.Multitone([0.0], [1.0]), 3, "recursion")
    close(qj.qltf(kernels, qj.Multitone([0.0], [1.0]), 3, "sum")[3].G, 1e6)
