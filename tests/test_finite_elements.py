"""`Structure`: M, C and K with local nonlinear elements."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import sparse

import qltf_jax as qj
from benchmarks.structures import cantilever, membrane
from qltf_jax.linear.condensed import condense
from qltf_jax.linear.passivity import structure_stability

JOINT = np.array([[1.0, -1.0], [-1.0, 1.0]])


def cubic(x, v, p):
    return p["k3"] * x**3


def condensed(M, C, K, left, right):
    return condense(tuple(map(sparse.csr_array, (K, C, M))), *map(np.atleast_2d, (left, right)))


@pytest.mark.slow
def test_a_fine_cantilever_and_its_sweep():
    M, C, K, tip = cantilever(150)
    beam, tone = qj.Structure(M, C, K, tip, tip, cubic, tip, {"k3": 1e7}), qj.Multitone([40], [1])
    r = qj.qltf(beam, tone, 3, tolerance=1e-4)
    assert r[1].at(40) == pytest.approx(4.44309e-3 - 3.07825e-4j, rel=3e-6)
    assert r[3].at(120) == pytest.approx(3.25238e-4 - 6.00207e-5j, rel=3e-6)
    before, values = beam._condensed.factorised, np.array([1e6, 1e7, 3e7])
    swept = qj.sweep(beam, tone, 3, params={"k3": values}, tolerance=1e-4)
    np.testing.assert_allclose(swept[3].G, values[:, None] / 1e7 * r[3].G, rtol=1e-12)
    assert beam._condensed.factorised == before


@pytest.mark.parametrize("kind", ["banded", "dense", "sparse"])
@pytest.mark.parametrize("symmetric", [True, False])
def test_every_solver_in_any_units(kind, symmetric):
    rng = np.random.default_rng(0)

    M, C, K = membrane(50)
    if kind == "sparse":  # long links, which no order brings near the diagonal
        M, C, K = membrane(300)
        K = K + 100 * sparse.eye_array(300, format="csr")[rng.permutation(300)]
    M, C, K = (m.toarray() for m in (M, C, K))
    K = K + (kind == "dense") * rng.normal(size=K.shape)
    K = K + K.T if symmetric else K + np.eye(len(K), k=1)
    left, right = rng.normal(size=(2, 2, len(K)))
    right[0] = -left[1]
    units, omega = 2.0 ** rng.integers(-30, 30, len(K)), np.array([0, 3.3, -41.7])
    one = condensed(*(m * np.outer(units, units) for m in (M, C, K)), left * units, right * units)
    assert one._pencil._method.__name__ == f"_{kind}"

    def exact(w):
        return np.array([left @ np.linalg.solve(K + 1j * x * C - x**2 * M, right.T) for x in w])

    value, _, slope = one.look_up(omega).swapaxes(0, 1)
    np.testing.assert_allclose(value, exact(omega), rtol=1e-10)
    np.testing.assert_allclose(slope, (exact(omega + 1e-4) - exact(omega - 1e-4)) / 2e-4, rtol=1e-4)


def test_the_error_estimate_holds_against_extended_precision():
    M, C, K, tip = cantilever(60)
    omega = np.array([40.1, 52.5, 329.0])
    value, error, _ = condensed(M, C, K, tip, tip).look_up(omega)[:, :, 0, 0].T
    with mpmath.workdps(40):
        for w, found, estimate in zip(map(mpmath.mpf, omega), value, error.real, strict=True):
            Z = {ij: K[ij] + 1j * w * C[ij] - w**2 * M[ij] for ij in zip(*M.nonzero(), strict=True)}
            for k in range(len(K) - 2):  # eliminate all but the tip
                near = range(k + 1, min(k + 4, len(K)))
                for i, j in ((i, j) for i in near for j in near):
                    Z[i, j] = Z.get((i, j), 0) - Z.get((i, k), 0) * Z.get((k, j), 0) / Z[k, k]
            a, b = len(K) - 2, len(K) - 1
            exact = 1 / (Z[a, a] - Z[a, b] * Z[b, a] / Z[b, b])
            assert abs(found - exact) <= estimate * np.finfo(float).eps <= 1e-9 * abs(exact)


def test_a_free_structure_with_a_massless_node():
    """Two masses joined through a massless node, and by a nonlinear spring and damper."""
    K = np.array([[3.0, -3, 0], [-3, 9, -6], [0, -6, 6]])

    def force(x, v, p):
        return 0.7 * x**2 + 0.2 * v**3

    def h1(w):
        return 1 / (4 + 0.4j * w - w**2)

    M, across = np.diag([1, 0, 1]), [-1, 0, 1]
    system = qj.Structure(M, 0.1 * K, K, [0, 0, 1], across, force, [across, [0, 0, 1]])
    r = qj.qltf(system, qj.Multitone([0.7], [1]), 2)
    h2 = -1.4 * h1(0.7) * np.array([h1(-0.7) * h1(0), h1(0.7) * h1(1.4)])
    np.testing.assert_allclose(r[2].G, [h2, h2 / 2], rtol=1e-10)  # the centre of mass stays
    with pytest.raises(ValueError, match="line at 0 rad/s of order 1 falls on a pole"):
        qj.qltf(system, qj.Multitone([0.0], [1]), 2)
    with pytest.raises(ValueError, match="cannot be simulated: M is singular"):
        qj.steady_state(system, qj.Multitone([0.7], [1]))


@pytest.mark.parametrize("drag", [0.0, 0.3])
def test_the_limit_of_a_free_beam_at_zero(drag):
    M, _, K, _ = cantilever(12, clamped=False)
    C = 1e-5 * K + drag * np.diag(np.linspace(1, 2, len(K)) * M.diagonal())
    ports = np.eye(len(K))[[4, 11]]
    ports[1, 17] = -1  # a hinge's moments, which move no rigid mode
    (value, error, _), near = condensed(M, C, K, ports, ports).look_up(
        np.array([0, 1e-2 if not drag else 1e-4])
    )
    assert np.isinf(error.real).tolist() == [[True, False], [False, False]]
    np.testing.assert_allclose(value.flat[1:], near[0].flat[1:], rtol=1e-3)


def test_the_slope_in_the_frequency_under_jit_and_vmap():
    one, w = condensed(np.eye(1), 0.4 * np.eye(1), 4 * np.eye(1), 1.0, 1.0), np.array([0.7, -1.9])
    slope = jax.jit(jax.vmap(jax.grad(lambda w: one.response(w[None]).value.sum().imag)))(w)
    np.testing.assert_allclose(slope, ((2 * w - 0.4j) / (4 + 0.4j * w - w**2) ** 2).imag, 1e-12)


@pytest.mark.parametrize("n", [5, 600])
def test_stability(n):
    M, C, K = membrane(n)
    tap = np.eye(n)[n // 2]
    critical = 1 / (tap @ sparse.linalg.spsolve(K, tap))
    slopes = np.array([[0, 0], [-0.9 * critical, 0], [-1.1 * critical, 0], [0, -100]])[:, None]
    verdict = structure_stability(condensed(M, C, K, tap, tap), slopes)
    assert verdict.unstable.tolist() == [False, False, True, n == 5]
    assert verdict.undecided.tolist() == [False, False, False, n > 5]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"M": np.eye(3)}, "one size"),
        ({"K": np.ones((2, 3))}, "K must be a square matrix"),
        ({"K": sparse.csr_array(1j * JOINT)}, "entries of K must be real"),
        ({"C": np.full((2, 2), np.nan)}, "C must be finite"),
        ({"load": np.ones((3, 2))}, r"\(2,\) or \(2, inputs\)"),
        ({"taps": [1, 0, 0]}, r"\(taps, 2\)"),
        ({"force": lambda x, v, p: jnp.zeros(2)}, "each of the 1 taps"),
        ({"force": lambda x, p: x}, r"force\(x, v, params\) fails"),
        (dict.fromkeys("MCK", np.diag([1, 0])), "degree of freedom 1 has no mass"),
    ],
)
def test_mistakes_are_named(change, message):
    given = {"M": np.eye(2), "C": JOINT, "K": JOINT, "force": lambda x, v, p: x**3}
    with pytest.raises(ValueError, match=message):
        qj.Structure(**given | dict.fromkeys(("load", "taps", "read"), (1, 0)) | change)
