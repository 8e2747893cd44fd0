"""One model, written as each kind of system, gives one answer."""

import control
import jax.numpy as jnp
import numpy as np
import pytest

import qltf_jax as qj

# Two masses; a spring and a damper between them are nonlinear. The outputs are both displacements.
M, K = np.diag([1.0, 0.5]), np.array([[4.0, -1.0], [-1.0, 1.0]])
C, LOAD, TAP = 0.3 * K + 0.2 * M, np.array([1.0, 0.0]), np.array([-1.0, 1.0])
PARAMS, BIAS, TONE = {"k3": 2.0}, 0.3, qj.Multitone([1.1], [0.05])
A = np.block([[np.zeros((2, 2)), np.eye(2)], [-np.linalg.solve(M, np.hstack([K, C]))]])
B = np.vstack([np.zeros((2, 2)), np.linalg.solve(M, np.stack([LOAD, -TAP], 1))])


def force(x, v, p):
    return 0.1 + 0.8 * x**2 + p["k3"] * x**3 + 0.4 * jnp.tanh(v)


def rates(x, u, p):
    return A @ x + B @ jnp.stack([u, force(TAP @ x[:2], TAP @ x[2:], p)])


STRUCTURE = qj.Structure(M, C, K, LOAD, TAP, force, np.eye(2), PARAMS, u0=BIAS)
BLOCK = control.ss(A, B, np.vstack([np.eye(2, 4), np.kron(np.eye(2), TAP)]), 0)
OTHERS = {
    "Feedback": qj.Feedback(BLOCK, lambda v, p: force(*v, p), PARAMS, outputs=2, u0=BIAS),
    "StateSpace": qj.StateSpace(rates, lambda x, u, p: x[:2], np.zeros(4), PARAMS, u0=BIAS),
    "Equation": qj.Equation(
        [
            "a'' + 1.4a' - 0.3b' + 4a - b - w = u",
            "0.5b'' + 0.4b' - 0.3a' + b - a + w = 0",
            "w = 0.1 + 0.8*(b - a)^2 + k3*(b - a)^3 + 0.4*tanh(b' - a')",
        ],
        PARAMS,
        output=["a", "b"],
        u0=BIAS,
    ),
}


@pytest.fixture(scope="module")
def response():
    return qj.qltf(STRUCTURE, TONE, 5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", OTHERS)
def test_the_same_qltfs(response, kind):
    other = qj.qltf(OTHERS[kind], TONE, 5)
    np.testing.assert_allclose(other.equilibrium, response.equilibrium, rtol=1e-12)
    for ours, theirs in zip(response, other, strict=True):
        np.testing.assert_allclose(ours.G, theirs.G, rtol=1e-10, equal_nan=False)


def test_the_structure_settles_to_its_series(response):
    summed, simulated = response._summed(), qj.steady_state(STRUCTURE, TONE)
    np.testing.assert_allclose(summed.amplitude, simulated.at(summed.omega), atol=1e-8)
