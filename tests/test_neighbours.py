"""Systems made from SysIdentPy's models and from the linear blocks of python-control and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import qltf_jax as qj

control = pytest.importorskip("control")
bases = pytest.importorskip("sysidentpy.basis_function")
selection = pytest.importorskip("sysidentpy.model_structure_selection")


def fitted(basis=None, inputs=1, **options):
    rng = np.random.default_rng(0)
    u, y = rng.uniform(-1, 1, (300, inputs)), np.zeros((300, 1))
    for k in range(2, 300):
        y[k] = 0.2 + 0.4 * y[k - 1] + u[k - 2, 0] + 0.3 * u[k - 1, 0] * y[k - 2]
        y[k] += -0.1 * u[k - 1, 0] ** 2 + 1e-3 * rng.normal()
    options = {"xlag": 2, "ylag": 2, "order_selection": False, "n_terms": 5} | options
    return selection.FROLS(basis_function=basis or bases.Polynomial(2), **options).fit(X=u, y=y)


def test_a_sysidentpy_model_gives_that_librarys_own_prediction():
    model, k = fitted(), np.arange(200)
    assert [0, 0] in model.final_model.tolist()  # the constant term
    system = qj.Equation.from_sysidentpy(model, 0.01, u0=0.1)
    assert [system.params[f"theta{i}"] for i in range(5)] == model.theta.ravel().tolist()
    u = 0.1 + 0.1 * np.cos(0.3 * k) + 0.05 * np.cos(1.1 * k)
    predicted = model.predict(X=u[:, None], y=np.zeros((2, 1)))[100:, 0]
    r = qj.qltf(system, qj.Multitone([30.0, 110.0], [0.1, 0.05]), 10)
    np.testing.assert_allclose(r._summed().waveform(0.01 * k[100:]), predicted, atol=1e-11)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: fitted(bases.Fourier(degree=1)), "Fourier basis"),
        (lambda: fitted(model_type="NAR"), "no term of the model holds the input"),
        (lambda: selection.FROLS(basis_function=bases.Polynomial(2)), "not been fitted"),
        (lambda: "y[k] = u[k]", "expected a SysIdentPy model"),
    ],
)
def test_other_sysidentpy_models_are_refused(model, message):
    with pytest.raises(ValueError, match=message):
        qj.Equation.from_sysidentpy(model(), 0.01)


def response(block, omega, dt):
    """By the block's own library."""
    if block is None:
        return np.ones_like(omega)
    if isinstance(block, control.LTI):
        return block(np.exp(1j * omega * dt) if dt else 1j * omega)
    if dt:
        return signal.dfreqresp(block, omega * dt)[1]
    return signal.freqresp(block, omega)[1]


RESONANCE = control.tf([2, 9], [1, 0.6, 9])
SHARP = signal.butter(9, 0.03, output="zpk")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "after", "dt"),
    [
        (RESONANCE, signal.lti([1, 2], [3, 1]), None),
        (signal.lti([-1], [-1 + 2j, -1 - 2j, -3], 20), control.tf(2, 1), None),
        (None, control.ss(RESONANCE), None),
        (control.tf([0.5], [1, -0.5, 0], True), signal.dlti(*SHARP, dt=0.1), 0.1),
        (None, None, None),
    ],
)
def test_blocks_have_the_closed_form_gfrfs(before, after, dt):
    system = qj.StateSpace.from_blocks(
        before, lambda v, p: p["gain"] * jnp.log(v), after, {"gain": 3.0}, u0=0.5
    )
    assert system.dt == dt
    a, b = np.array([0.3, 1.0, 2.0]), np.array([0.5, -0.2, 1.5])
    bias = 0.5 * response(before, np.zeros(1), dt).real
    expected = response(before, a, dt) * response(before, b, dt) * response(after, a + b, dt)
    np.testing.assert_allclose(qj.gfrf(system, a, b), -1.5 / bias**2 * expected, rtol=1e-9)


def test_a_wiener_system_with_an_integrator_and_a_tiny_gain():
    system = qj.StateSpace.from_blocks(control.tf([1e-15, 2e-15], [1, 1, 0]), jnp.tanh)
    r = qj.qltf(system, qj.Multitone([2.0], [0.1]), 3)
    linear = 1e-15 * (2 + 2j) / (2j - 4)
    np.testing.assert_allclose(r[3].G, -(linear**2) / 3 * np.array([linear.conjugate(), linear]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"before": RESONANCE, "after": signal.dlti(*SHARP, dt=0.1)}, "cannot be mixed"),
        ({"before": signal.lti([1], [1, 1]), "dt": 0.1}, "cannot be mixed"),
        ({"before": signal.dlti(*SHARP, dt=0.1), "dt": 0.2}, "sample times differ"),
        ({"before": signal.dlti(*SHARP)}, "give dt="),
        ({"before": control.tf([1, 0], [1])}, "more zeros than poles"),
        ({"before": signal.lti([], [-1 + 1j], 1)}, "conjugates"),
        ({"after": control.ss(-np.eye(2), np.eye(2), np.eye(2), 0)}, "one input and one output"),
        ({"after": signal.lti([[1], [2]], [1, 1])}, "one input and one output"),
        ({"after": ([1], [1, 1])}, "after must be a linear system"),
        ({"static": RESONANCE}, "static must be a function"),
        ({"static": np.tanh}, "jax.numpy"),
        ({"static": lambda v: jnp.array([v, v])}, "static must return one number"),
    ],
)
def test_unsuitable_blocks_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        qj.StateSpace.from_blocks(**{"static": jnp.tanh} | arguments)


def test_a_scipy_interpolator_gets_whole_arrays_and_raises_its_own_error():
    from scipy.interpolate import RegularGridInterpolator

    axis, calls = np.linspace(-50, 50, 3), []
    table = RegularGridInterpolator((axis, axis), 3 + 1j * np.add.outer(axis, axis))

    def h2(a, b):
        calls.append(a)
        return table((a, b))

    def branching(a, b):  # means something else by arrays
        return np.abs(a) if np.all(np.asarray(a) < 0) else a + 0 * b

    system, omega = qj.GFRFs([None, h2]), np.arange(1.0, 41)
    r = qj.qltf(system, qj.Multitone(omega, np.ones(40)), 2)
    np.testing.assert_allclose(r[2].G, 3 + 1j * r[2].omega, rtol=1e-12)
    assert len(calls) < 200  # of over 3000 terms
    with pytest.raises(ValueError, match=r"^One of the requested xi is out of bounds"):
        qj.qltf(system, qj.Multitone(2 * omega, np.ones(40)), 2)
    found = qj.gfrf(qj.GFRFs([None, branching]), np.array([-2.0, 1.0, 3.0]), 1.0)
    np.testing.assert_allclose(found, [1.5, 1, 2])
