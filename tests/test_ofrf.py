import numpy as np
import pytest
from oracles import PAPER, brute_force, duffing_exact, polynomial_gfrf

import qltf_jax as qj

TONES = qj.Multitone([1.0, 2.5], [1.0, 0.6], [0.3, -1.1])


def test_duffing_has_the_monomials_with_a_plus_2b_equal_n_minus_1():
    harmonics = np.arange(1, 41)
    amplitude = np.exp(1j * harmonics**2.0)
    p = qj.ofrf(qj.Duffing(**PAPER), qj.Multitone(0.75 * harmonics, amplitude), 7, ("eps2", "eps3"))
    assert p[7].exponents.tolist() == [[6, 0], [4, 1], [2, 2], [0, 3]]
    assert p[1].exponents.tolist() == [[0, 0]] and "eps2^4 eps3" in repr(p[7])

    def exact(eps2, eps3):
        return duffing_exact(harmonics, amplitude, 0.75, 7, 10, 0.1, eps2, eps3)[7]

    np.testing.assert_allclose(p[7].coefficients[0], exact(1, 0), rtol=1e-9)
    np.testing.assert_allclose(p[7].coefficients[3], exact(0, 1), rtol=1e-9)
    np.testing.assert_allclose(
        p[7](eps2=[-30, 0], eps3=2e3), [exact(-30, 2e3), exact(0, 2e3)], rtol=1e-9
    )


def test_an_equation_with_cross_terms_and_products_of_parameters():
    text = "y'' + 0.4y' + k*y + a*y^2*y'/2 - b*(y + a*u)^2 + 0.3y*u' = u + 0.5u'"
    p = qj.ofrf(qj.Equation(text, {"k": 4, "a": 1, "b": 0}), TONES, 4, ("a", "b"))
    a, b, y, u = 0.7, -1.3, ("y", 0), ("u", 0)
    terms = [(a / 2, [y, y, ("y", 1)]), (-b, [y, y]), (-2 * a * b, [y, u]), (-b * a * a, [u, u])]
    h = polynomial_gfrf(
        lambda w: 4 - w**2 + 0.4j * w,
        lambda w: 1 + 0.5j * w,
        [*terms, (0.3, [y, ("u", 1)])],
        lambda k, w: (1j * w) ** k,
    )
    for n in range(1, 5):
        _, Y, U = brute_force(h, n, TONES.omega, TONES.amplitude)
        np.testing.assert_allclose(p[n](a=a, b=b), Y / U, rtol=1e-11)


def test_a_transmitted_force_from_coupled_equations():
    texts = ["y'' + f = u", "f = 0.2y' + c*y'^3 + y"]
    p = qj.ofrf(qj.Equation(texts, {"c": 0.01}, output=("y", "f")), TONES, 5, "c")
    assert p[5].exponents.tolist() == [[2]] and p[5].coefficients.shape[:2] == (1, 2)
    h = polynomial_gfrf(
        lambda w: 1 - w**2 + 0.2j * w, lambda w: 1, [(0.3, [("y", 1)] * 3)], lambda k, w: 1j * w
    )
    for n in (1, 3, 5):
        omega, Y, U = brute_force(h, n, TONES.omega, TONES.amplitude)
        np.testing.assert_allclose(p[n](c=0.3), [Y / U, (n == 1) + omega**2 * Y / U], rtol=1e-10)


def test_a_state_space_in_matrices_with_a_nonlinear_output():
    def f(x, u, p):
        return np.array([[0, 1], [-100, -2]]) @ x + np.r_[0, 1] * (u - 100 * p["a"] * x[0] ** 2)

    system = qj.StateSpace(f, lambda x, u, p: x[0] + p["a"] * x[0] ** 2, [0, 0], {"a": 1.0})
    p, h1 = qj.ofrf(system, TONES, 2, "a"), lambda w: 1 / (100 - w**2 + 2j * w)
    right = h1(1.0) * h1(2.5) * (1 - 100 * h1(3.5))
    np.testing.assert_allclose(p[2](a=7.0)[p[2].omega == 3.5], 7 * right, rtol=1e-12)


def test_an_order_without_monomials_is_zero():
    p = qj.ofrf(qj.Equation("y' + y + a*y^3 = u", {"a": 1}), TONES, 2, "a")
    assert p[2].exponents.shape == (0, 1) and (p[2](a=3.0) == 0).all()


@pytest.mark.parametrize(
    ("system", "name", "message"),
    [
        (qj.Duffing(**PAPER), "zeta", "zeta occurs in the linear part"),
        (qj.Duffing(**PAPER), "eps", "unknown parameter"),
        (qj.Equation("y' + y + a*sin(y)^2 = u", {"a": 1}), "a", "not a polynomial"),
        (qj.Equation("y' + y + y^2/a = u", {"a": 1}), "a", "not a polynomial"),
        (qj.Equation("y' + y + a*y^2 = u + 1", {"a": 1}), "a", "constant term"),
        (qj.Equation("y' + y + a*y^2 = u", {"a": 1}, u0=1), "a", "bias"),
        (qj.Kernels([[1.0]], 0.1), "h1", "parameters that are numbers"),
        (qj.Equation("y' + y + a*y(t-b)^2 = u", {"a": 1, "b": 1}), "b", "b occurs in the linear"),
        (qj.Equation("y' - y + a*y^2 = u", {"a": 1}, y0=1), "a", "equilibrium must be zero"),
    ],
)
def test_what_is_no_polynomial_is_refused(system, name, message):
    with pytest.raises(ValueError, match=message):
        qj.ofrf(system, TONES, 3, name)


def test_a_monomial_stays_listed_where_another_parameter_is_zero():
    system, tones = qj.Duffing(10, 0.1, 1e3, 0.0), qj.Multitone([2.5, 7.5], [0.25, 0.75])
    p = qj.ofrf(system, tones, 3, "eps2")[3]
    assert p.exponents.tolist() == [[2], [0]] and not p.coefficients[1].any() and p.valid.all()
    np.testing.assert_allclose(p(eps2=1e3), qj.qltf(system, tones, 3)[3].G, rtol=1e-12)
