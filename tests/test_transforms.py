"""Derivatives against finite differences, and the other JAX transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import PAPER, duffing_exact

import qltf_jax as qj

DUFFING, TONES = qj.Duffing(**PAPER), qj.Multitone([2.5, 7.5], [0.25, 0.75])


def exact(order, harmonics=(1, 3), amplitude=(0.25, 0.75), step=2.5, **changes):
    return duffing_exact(harmonics, amplitude, step, order, **PAPER | changes)[order]


def difference(f, x, step):
    return (8 * (f(x + step) - f(x - step)) - f(x + 2 * step) + f(x - 2 * step)) / (12 * step)


@pytest.mark.slow
@pytest.mark.parametrize(("eps2", "method"), [(1e3, "recursion"), (0.0, "recursion"), (1e3, "sum")])
def test_sensitivities(eps2, method):
    steps = {"eps2": 1.0, "eps3": 1e3, "zeta": 1e-4, "omega_n": 1e-3}
    s = qj.sensitivity(DUFFING.with_params(eps2=eps2), TONES, 3, tuple(steps), method)
    for name, step in steps.items():
        for n in (2, 3):
            at = PAPER | {"eps2": eps2}
            want = difference(
                lambda x, n=n, name=name, at=at: exact(n, **at | {name: x}), at[name], step
            )
            np.testing.assert_allclose(s[name][n].G, want[n % 2 :: 2], rtol=1e-8, atol=1e-14)
            np.testing.assert_allclose(s[name][n].Y, s[name][n].G * s[name][n].U, rtol=1e-12)


@pytest.mark.slow
def test_reverse_mode_through_tiles_in_parameters_and_amplitudes():
    harmonics = np.arange(1, 61)
    amplitude, direction = np.exp(1j * harmonics**2.0), np.cos(harmonics) + 0.5j

    def loss(zeta, t):
        tones = qj.Multitone(0.5 * harmonics, amplitude + t * direction)
        return jnp.log(abs(qj.qltf(DUFFING.with_params(zeta=zeta), tones, 5)[5].G)).sum()

    def reference(zeta, t):
        return np.log(abs(exact(5, harmonics, amplitude + t * direction, 0.5, zeta=zeta))).sum()

    want = (
        difference(lambda z: reference(z, 0), 0.1, 1e-5),
        difference(lambda t: reference(0.1, t), 0, 1e-5),
    )
    np.testing.assert_allclose(jax.jit(jax.grad(loss, (0, 1)))(0.1, 0.0), want, rtol=1e-7)


@pytest.mark.slow
def test_hessians_under_vmap_at_eps2_zero_too():
    def value(p):
        return qj.qltf(DUFFING.with_params(eps2=p[0], zeta=p[1]), TONES, 3)[3].G[1].imag

    def reference(eps2, zeta):
        return exact(3, eps2=eps2, zeta=zeta)[3].imag

    points = np.array([[0.0, 0.1], [700.0, 0.2]])
    for (eps2, zeta), hessian in zip(
        points, jax.jit(jax.vmap(jax.hessian(value)))(points), strict=True
    ):

        def slope(e, z):
            return difference(lambda x: reference(x, z), e, 10.0)

        twice = difference(lambda e, z=zeta: slope(e, z), eps2, 10.0)
        mixed = difference(lambda z, e=eps2: slope(e, z), zeta, 1e-4)
        np.testing.assert_allclose(hessian[0], [twice, mixed], rtol=1e-6, atol=1e-10)


def test_an_invalid_line_leaves_the_other_gradients_finite():
    def loss(system):
        return qj.qltf(system, qj.Multitone([1, 3], [1, -0.5]), 2)[2].G[2].real

    want = exact(2, amplitude=(1, -0.5), step=1.0, eps2=1.0)[4].real
    gradient = jax.grad(loss)(DUFFING).params
    assert gradient["eps2"] == pytest.approx(want, rel=1e-12)
    assert np.isfinite(list(gradient.values())).all()


def test_systems_inputs_and_responses_pass_through_jit_and_vmap():
    systems = jax.tree.map(lambda *x: np.stack(x), DUFFING, DUFFING.with_params(zeta=0.0))
    r = jax.jit(jax.vmap(lambda s, u: qj.qltf(s, u, 2), (0, None)))(systems, TONES)
    np.testing.assert_allclose(r[2].G[0], exact(2)[::2], rtol=1e-13)
    assert r[2].omega.shape == (4,)
    # Undamped, the line at 10 rad/s is on a pole; nothing can be raised, so nothing is valid.
    assert not r[2].valid[1].any() and np.isnan(r[2].Y[1]).all()


def test_new_values_compile_nothing(compilations):
    equation = qj.Equation("y' + a*y + y^2 = u", {"a": 1})
    for system in (DUFFING, equation):
        qj.qltf(system, TONES, 2)
    compilations.clear()
    other = qj.Multitone.from_hz([3, 9], [1j, 2])
    r = qj.qltf(DUFFING.with_params(zeta=1, eps2=np.float32(3)), other, 2)
    qj.qltf(equation.with_params(a=2.5), other, 2)[2]
    assert not compilations
    want = exact(2, amplitude=(1j, 2), step=6 * np.pi, zeta=1, eps2=3)
    np.testing.assert_allclose(r[2].G, want[::2], rtol=1e-13)
    qj.qltf(DUFFING, qj.Multitone([1, 4, 9], 1.0), 1)
    assert compilations
