"""Sets of equations, several inputs and delays as text: their lines, and what is refused."""

from pathlib import Path

import jax
import numpy as np
import pytest
from reference_text import COUPLED, DELAY, TWO_INPUTS

import qltf_jax as qj
from qltf_jax.cli.study.study import Study

RIG = [
    "x'' + 0.3x' + 3x - z + 2x^3 + w = u",
    "0.5z'' + 0.2z' + z - x = w",
    "w + 0.4w^3 = 0.7x*(x - z)",
]
LATE = qj.Equation("y'' + 0.9y' + 4y + 0.8y(t-tau) + 1.5y(t-tau)^2 + 2y^3 = u", {"tau": 0.35})
TONES = qj.Multitone([1.0, 2.5], [0.02, 0.03])


def check(response, table):
    for order, rows in table.items():
        omega, real, imaginary = np.transpose(rows)
        np.testing.assert_allclose(response[order].omega, omega, atol=1e-12)
        np.testing.assert_allclose(response[order].G, real + 1j * imaginary, rtol=1e-10)


def test_coupled_equations_give_the_enumerated_lines():
    check(qj.qltf(qj.Equation(RIG, output="z"), qj.Multitone([0.7, 1.6], [1, 0.5]), 4), COUPLED)


def test_a_delay_gives_the_enumerated_lines():
    check(qj.qltf(LATE, TONES, 3), DELAY)


@pytest.mark.slow
def test_two_inputs_give_the_enumerated_lines_and_the_simulated_ones():
    text = "y'' + 2y' + 100y + 1e3y^2 + 5e4y^3 + 30v*y = u + 2v' + a*u*v"
    system = qj.Equation(text, {"a": 0.5}, input=("u", "v"))
    u, v = np.array([0.025, 0.075]), 0.02
    check(qj.qltf(system, [qj.Multitone([2.5, 7.5], u), qj.Multitone(5.0, v)], 3), TWO_INPUTS)
    weak = [qj.Multitone([2.5, 7.5], u / 1000), qj.Multitone(5.0, v / 1000)]
    omega, amplitude = qj.qltf(system, weak, 3).spectrum()
    simulated = qj.steady_state(system, weak).at(omega)
    assert np.abs(simulated - amplitude).max() < 1e-8 * np.abs(amplitude).max()


def test_the_battery_has_the_closed_forms_second_harmonic_impedance():
    study = Study(Path(__file__).parents[1] / "examples" / "battery.toml")
    response = qj.qltf(study.system(), study.input(), 2)
    slope, curvature = 1.2 / 0.02569, 1.2 * (0.6**2 - 0.4**2) / (2 * 0.02569**2)
    first, second = 1 / (slope + 2j * np.pi * 1.5 * np.array([1, 2]))
    np.testing.assert_allclose(response[1].G, 0.04 + first, rtol=1e-12)
    np.testing.assert_allclose(response[2].G[1], -curvature * first**2 * second, rtol=1e-12)


def test_sysidentpy_with_several_inputs_of_which_one_has_no_term():
    bases = pytest.importorskip("sysidentpy.basis_function")
    selection = pytest.importorskip("sysidentpy.model_structure_selection")
    u, y = np.random.default_rng(0).uniform(-1, 1, (60, 3)), np.zeros((60, 1))
    for k in range(1, 60):
        y[k] = 0.4 * y[k - 1] + u[k - 1, 0] + 0.3 * u[k - 1, 0] * u[k - 1, 2]
    options = {"xlag": [[1]] * 3, "ylag": 1, "order_selection": False, "n_terms": 3}
    model = selection.FROLS(basis_function=bases.Polynomial(2), **options).fit(X=u, y=y)
    system = qj.Equation.from_sysidentpy(model, 1.0)
    run = qj.simulate(system, [qj.Sampled(one, 1.0) for one in u.T], np.arange(60))
    np.testing.assert_allclose(run.y, model.predict(X=u, y=y[:1])[:, 0], atol=1e-13)


@pytest.mark.slow
def test_lines_are_differentiable_in_the_delay():
    def lines(tau, order=3):
        return qj.qltf(LATE.with_params(tau=tau), TONES, order)[2].G

    slope = jax.jvp(lambda tau: lines(tau, 2), (0.35,), (1.0,))[1]
    want = (lines(0.35 + 1e-6) - lines(0.35 - 1e-6)) / 2e-6
    np.testing.assert_allclose(slope, want, atol=1e-9)


def test_delayed_derivatives_and_inputs_and_delays_that_are_expressions():
    text = "y'' + y + 0.5y'(t - L/c) = u'(t - 0.2 - 2L) + u(t - 0)"
    s = 1j * TONES.omega
    want = (s * np.exp(-0.8 * s) + 1) / (s**2 + 1 + 0.5 * s * np.exp(-0.1 * s))
    got = qj.qltf(qj.Equation(text, {"L": 0.3, "c": 3}), TONES, 1)[1].G
    np.testing.assert_allclose(got, want, rtol=1e-12)


def test_a_delay_can_make_the_linear_part_unstable():
    system = qj.Equation("y' + y(t-tau) = u", {"tau": 1.5})  # stable up to pi / 2
    qj.qltf(system, TONES, 1)
    with pytest.warns(qj.QLTFWarning, match="unstable"):
        qj.qltf(system.with_params(tau=1.65), TONES, 1)


def test_difference_and_algebraic_equations_with_a_bias_and_several_outputs():
    texts = ["x[k+1] = 0.5x[k] + w[k] + u[k-1]", "w = 0.2x^2"]
    both = qj.qltf(qj.Equation(texts, dt=0.1, u0=0.1, output=["w", "x"]), TONES, 2)
    one = qj.Equation("y[k] = 0.5y[k-1] + 0.2y[k-1]^2 + u[k-2]", dt=0.1, u0=0.1)
    twin = qj.qltf(one, TONES, 2)
    level = (0.5 - np.sqrt(0.17)) / 0.4
    np.testing.assert_allclose(both.equilibrium, [0.2 * level**2, level], rtol=1e-12)
    np.testing.assert_allclose(both[2].G[1], twin[2].G, rtol=1e-11)
    np.testing.assert_allclose(both[1].G[0], 0.4 * level * twin[1].G, rtol=1e-11)


def test_one_equation_keeps_its_own_path_and_description():
    for text in ("y' + a*y = u", ["y' + a*y = u"]):
        system = qj.Equation(text, {"a": 2}, y0=1, input=["u"])
        assert system._is_single
        assert repr(system) == 'Equation("y\' + a*y = u", a=2)'
        want = {"equation": "y' + a*y = u", "y0": 1.0, "output": "y", "input": "u"}
        assert list(system._definition().items()) == list(want.items())


def test_biases_and_guesses_by_name_or_in_order():
    texts, names = ["x' + x^3 - x = u*v", "y = x + v"], {"input": ("u", "v")}
    named = qj.Equation(texts, u0={"v": 2}, y0={"x": -1}, **names)
    listed = qj.Equation(texts, u0=[0, 2], y0=[-1, 0], **names)
    assert named._definition() == listed._definition()
    assert named.params["u0"].tolist() == listed.params["u0"].tolist() == [0, 2]
    assert named._definition()["y0"] == [-1, 0]


def test_units_do_not_make_a_set_look_singular():
    texts = ["1e-15 x' + 1e12 (x - y) = u", "1e-18 y' + 1e12 (y - x) + 1e-9 log(y - 7) = 0"]
    assert qj.Equation(texts)._parsed.unknowns == ("x", "y")


TWO = ["x' + x = u", "y = x^2"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (["x'' + k*x = u", "y = x"], {}, "underdetermined.*nothing decides 'k'"),
        (RIG[:2], {"output": "z"}, "underdetermined.*2 equations.*nothing decides 'w'"),
        (["x' + z' = u"], {"output": ["x", "z"]}, "nothing decides 'z'"),
        ([*TWO, "x = 2u"], {}, "overdetermined.*equations 1, 3 are more than 'x'"),
        (["x' = u", "x = u", "y + w = x"], {}, "overdetermined.*'x'.*also underdetermined.*'w'"),
        (["x' + y = u", "0.1x' + 0.1y = 0.1u"], {}, "repeat each other"),
        ([*TWO, "a = 3"], {"params": {"a": 3}}, "none of the unknowns"),
        (["x' + tahn(x) = u", "y = x"], {}, "unknown function 'tahn'"),
        (["x' + x(t-tau) = u", "y = x"], {}, "'tau' is a signal or has no value"),
        (["x' + x = u", "y[k] = x[k-1]"], {"dt": 1}, "mixes derivatives and lags"),
        (["x[k] = u[k]", "y[k] = x"], {"dt": 1}, "bare x"),
        (RIG, {}, "name the output.*x, z, w"),
        (TWO, {"output": "q"}, "output 'q' does not occur"),
        (TWO, {"output": ["x", "x"]}, "named twice"),
        (TWO, {"input": ["u", "v"]}, "input 'v' does not occur"),
        (TWO, {"u0": [0, 0]}, "u0 must be one number, but"),
        (TWO, {"y0": [0, 0, 0]}, r"one for each unknown \(x, y\)"),
        (TWO, {"y0": {"w": 1}}, "unknown 'w'.*x, y"),
        ([], {}, "empty"),
        ("y' + y(t-a) = u", {"params": {"a": -1}}, "delay is negative"),
        ("y(t) = y(t-0.5) + u(t)", {"dt": 0.5}, "for a time delay.*leave dt out"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(ValueError, match=message):
        qj.Equation(text, **options)


def test_a_delay_cannot_be_changed_to_a_negative_one():
    with pytest.raises(ValueError, match="delay is negative"):
        LATE.with_params(tau=-0.1)


def residuals(system):
    """The equations at a point that depends only on what each term is."""
    model = system._coupled()
    late = np.zeros(len(model._paths)) if model._delays() is None else model._delays()
    terms = [np.sin(ord(t.signal) + t.order + x) for t, x in zip(model._paths, late, strict=True)]
    return model._residual(np.array(terms))


def test_from_sympy():
    sympy = pytest.importorskip("sympy")
    t, k, tau, m = sympy.symbols("t k tau m_{1}")
    x, y, u = sympy.symbols("x y u", cls=sympy.Function)
    equations = [
        sympy.Eq(sympy.Derivative(m * x(t).diff(t), t) + x(t - tau).diff(t) / 3, u(t - 2 * tau)),
        y(t) - sympy.Max(x(t), -1, y(t) ** 3) * sympy.exp(-(x(t) ** 2)) + abs(x(t - 1)) / m**2,
    ]
    got = qj.Equation.from_sympy(equations, {m: 2, tau: sympy.Rational(1, 4)}, output=y(t), input=u)
    texts = [
        "2x'' + x'(t-0.25)/3 = u(t-0.5)",
        "y - max(x, max(-1, y^3)) exp(-x^2) + |x(t-1)|/4 = 0",
    ]
    np.testing.assert_allclose(residuals(got), residuals(qj.Equation(texts)), rtol=1e-14)
    assert got.params == {"m_1": 2, "tau": 0.25}

    v = sympy.IndexedBase("y")
    sampled = qj.Equation.from_sympy(sympy.Matrix([v[k + 1] - v[k] ** 2 - u(k - 1)]), dt=1.0)
    twin = qj.Equation("y[k] = y[k-1]^2 + u[k-2]", dt=1.0)
    np.testing.assert_allclose(residuals(sampled), residuals(twin), rtol=1e-14)
    for wrong, message in [
        (y(t) == u(t), "builds no equation"),
        (y(t) + sympy.floor(u(t)), "floor.*cannot be part"),
        (y(t) + sympy.I * u(t), "I cannot be part"),
        (y(t) + u(2 * t), "constant delay"),
        (y(t) + u(t - tau), "t, tau: all but the time"),
        (y(t) + u(t) * t, "time-varying"),
    ]:
        with pytest.raises(ValueError, match=message):
            qj.Equation.from_sympy(wrong)


def test_a_study_file_holds_a_set(tmp_path):
    (tmp_path / "s.toml").write_text(
        """[system]
        kind = "equation"
        equation = ["x' + x(t-a) = u*v", "w = x^2"]
        params = { a = 0.5 }
        output = ["w", "x"]
        input = ["u", "v"]
        u0 = [1, 2]
        y0 = { x = 2 }"""
    )
    system = Study(tmp_path / "s.toml").system()
    assert system._definition()["output"] == ["w", "x"]
    assert system._definition()["y0"] == [2, 0]
    assert system.params["u0"].tolist() == [1, 2]
