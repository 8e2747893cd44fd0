"""Every rule for a smooth function against mpmath's Taylor coefficients, and every refusal.

For a static system and a constant input, G_n is the n-th Taylor coefficient at the bias.
"""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax

import qltf_jax as qj
from qltf_jax.expansion.equilibrium import find_root

ORDER, BIAS = 12, 0.375
CONSTANT = qj.Multitone([0.0], [0.01])
WEIGHTS = np.random.default_rng(0).normal(size=(3, 3))


def coefficients(system):
    r = qj.qltf(system, CONSTANT, ORDER, "recursion")
    return np.stack([r.equilibrium, *(r[n].Y[..., 0] / r[n].U[0] for n in r.orders)], axis=-1)


def check(found, exact):
    with mp.workdps(30):
        expected = np.array(mp.taylor(exact, mp.mpf(BIAS), ORDER, chop=False), float)
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-15 * np.abs(expected[:3]).max())


def static(h, **options):
    return qj.StateSpace(lambda x, u, p: u - x, lambda x, u, p: h(x, p), 0.0, **options)


def logistic(x):
    return 1 / (1 + mp.exp(-x))


def mass(x, sin):
    return [[2 + x * x, sin(x), 0], [x, 3, x], [1, x * x, 4 - x]]


def jax_mass(x):
    return jnp.array(mass(x, jnp.sin))


def trio(x):
    return jnp.array([x, 1 + x * x, 2 - x])


@jax.custom_jvp
def surrogate(x):
    return x**3


surrogate.defjvps(lambda tangent, _, x: 7 * tangent)


@jax.custom_vjp
def reversed_gradient(x):
    return jnp.exp(x)


reversed_gradient.defvjp(lambda x: (jnp.exp(x), None), lambda _, g: (-g,))


@jax.jit
def sinc(x):
    """Not JAX's function of this name."""
    return jnp.sin(x) / x


SAME_NAME = ["exp", "expm1", "log", "log10", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh"]
SAME_NAME += ["sqrt", "cbrt", "atan", "asin", "acos", "asinh", "atanh"]
CASES = {name: (getattr(jnp, name), getattr(mp, name)) for name in SAME_NAME} | {
    "acosh": (lambda x: jnp.acosh(1 + x), lambda x: mp.acosh(1 + x)),
    "exp2": (jnp.exp2, lambda x: 2**x),
    "erf": (lax.erf, mp.erf),
    "erfc": (lax.erfc, mp.erfc),
    "rsqrt": (lax.rsqrt, lambda x: x**-0.5),
    "negative cbrt": (lambda x: jnp.cbrt(-x), lambda x: -mp.cbrt(x)),
    "quotient": (lambda x: (1 + x * x) / (2 - x), lambda x: (1 + x * x) / (2 - x)),
    "negative power": (lambda x: x**-3, lambda x: x**-3),
    "real power": (lambda x: x**1.5, lambda x: x**1.5),
    "2.0 at zero": (lambda x: (x - BIAS) ** 2.0, lambda x: (x - BIAS) ** 2),
    "powers at zero": (
        lambda x: ((x - BIAS) ** jnp.arange(4)).sum(),
        lambda x: sum((x - BIAS) ** n for n in range(4)),
    ),
    "exponents": (lambda x: x**x + 3**x, lambda x: x**x + 3**x),
    "atan2": (lambda x: jnp.arctan2(x, x * x - 1), lambda x: mp.atan2(x, x * x - 1)),
    "hypot at zero": (lambda x: jnp.hypot(x - BIAS, x), lambda x: mp.hypot(x - BIAS, x)),
    "sigmoid": (jax.nn.sigmoid, logistic),
    "softplus at zero": (
        lambda x: jax.nn.softplus(x - BIAS),
        lambda x: -mp.log(logistic(BIAS - x)),
    ),
    "softplus' at zero": (
        lambda x: jax.grad(jax.nn.softplus)(x - BIAS),
        lambda x: logistic(x - BIAS),
    ),
    "logaddexp": (lambda x: jnp.logaddexp(x, 2 * x), lambda x: mp.log(mp.exp(x) + mp.exp(2 * x))),
    "silu": (jax.nn.silu, lambda x: x * logistic(x)),
    "softmax": (
        lambda x: jax.nn.softmax(jnp.array([x, 1 - x]))[0],
        lambda x: logistic(2 * x - 1),
    ),
    "sinc at zero": (lambda x: jnp.sinc(x - BIAS), lambda x: mp.sincpi(x - BIAS)),
    "sinc far out": (lambda x: jnp.sinc(x + 20), lambda x: mp.sincpi(x + 20)),
    "a namesake": (lambda x: sinc(x + 9), lambda x: mp.sinc(x + 9)),
    "off the kinks": (
        lambda x: (
            jnp.abs(-x) * jax.nn.relu(x) * jnp.clip(x, 0, 1) * jnp.sign(-x) + jnp.minimum(x, 0)
        ),
        lambda x: -(x**3),
    ),
    "steps": (
        lambda x: x * (jnp.floor(9 * x) + jnp.round(7 * x) + (3 * x).astype(int)) + (8.5 * x) % 1,
        lambda x: 15.5 * x - 3,
    ),
    "where": (lambda x: jnp.where(x > 1, jnp.sqrt(x - 1), jnp.sin(x)), mp.sin),
    "cond": (lambda x: lax.cond(x > 0, jnp.exp, jnp.sin, x), mp.exp),
    "largest": (lambda x: trio(x).max() * trio(x).min(), lambda x: (2 - x) * x),
    "interp": (
        lambda x: jnp.interp(x * x, np.array([0, 0.1, 0.6]), np.array([0, 1.0, 3])),
        lambda x: 1 + (x * x - 0.1) * 4,
    ),
    "polyval": (lambda x: jnp.polyval(jnp.array([2, x, 3]), x), lambda x: 3 * x * x + 3),
    "fori_loop": (
        lambda x: lax.fori_loop(0, 3, lambda i, y: jnp.sin(y) + x**i, x),
        lambda x: mp.sin(mp.sin(mp.sin(x) + 1) + x) + x * x,
    ),
    "reverse scan": (
        lambda x: lax.scan(lambda c, a: (c * a, c), 1.0, trio(x), reverse=True)[1][0],
        lambda x: (2 - x) * (1 + x * x),
    ),
    "products": (
        lambda x: trio(x).prod() + jnp.cumprod(trio(x))[1],
        lambda x: x * (1 + x * x) * (3 - x),
    ),
    "norm": (lambda x: jnp.linalg.norm(trio(x)), lambda x: mp.norm([x, 1 + x * x, 2 - x])),
    "cross": (lambda x: jnp.cross(trio(x), trio(x)[::-1])[1], lambda x: (2 - x) ** 2 - x * x),
    "matrix product": (
        lambda x: (jax_mass(x) @ jax_mass(x * x))[0, 1],
        lambda x: (mp.matrix(mass(x, mp.sin)) * mp.matrix(mass(x * x, mp.sin)))[0, 1],
    ),
    "solve": (
        lambda x: jnp.linalg.solve(jax_mass(x), trio(x))[1],
        lambda x: mp.lu_solve(mass(x, mp.sin), [x, 1 + x * x, 2 - x])[1],
    ),
    "constant solve": (
        lambda x: jnp.linalg.solve(WEIGHTS, trio(x))[0],
        lambda x: mp.lu_solve(WEIGHTS.tolist(), [x, 1 + x * x, 2 - x])[0],
    ),
    "inverse": (
        lambda x: jnp.linalg.inv(jax_mass(x))[0, 2],
        lambda x: mp.inverse(mass(x, mp.sin))[0, 2],
    ),
    "network": (
        lambda x: WEIGHTS[0] @ jnp.tanh(WEIGHTS[1] * x + WEIGHTS[2]),
        lambda x: sum(a * mp.tanh(b * x + c) for a, b, c in WEIGHTS.T.tolist()),
    ),
    "potential": (
        lambda x: jax.grad(lambda z: z**4.0 - jnp.cos(z))(x - BIAS),
        lambda x: 4 * (x - BIAS) ** 3 + mp.sin(x - BIAS),
    ),
    "stop_gradient": (lambda x: x * lax.stop_gradient(x), lambda x: x * x),
    "custom_jvp": (surrogate, lambda x: x**3),
    "custom_vjp": (reversed_gradient, mp.exp),
    "checkpoint": (jax.checkpoint(jnp.cos), mp.cos),
}


@pytest.fixture(scope="module")
def table():
    system = static(lambda x, p: [f(x) for f, _ in CASES.values()], u0=BIAS)
    return dict(zip(CASES, coefficients(system), strict=True))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cannot be computed to 1e-8")  # polynomials end in round-off
@pytest.mark.parametrize("name", CASES)
def test_taylor_coefficients_in_a_state_space(table, name):
    check(table[name][:], CASES[name][1])


def test_taylor_coefficients_in_an_equation():
    names = "sin cos tan asin acos atan sinh cosh tanh asinh exp log log10 sqrt erf".split()  # noqa: SIM905
    terms = {f"{name}(u)": getattr(mp, name) for name in names}
    terms |= {"1/(2 - u)": lambda x: 1 / (2 - x), "u^2.5": lambda x: x**2.5, "2^u": lambda x: 2**x}
    text = "y = " + " + ".join(f"c{i}*{term}" for i, term in enumerate(terms))
    system = qj.Equation(text, {f"c{i}": 0 for i in range(len(terms))}, u0=BIAS)
    for i, exact in enumerate(terms.values()):
        check(coefficients(system.with_params(**{f"c{i}": 1})), exact)


def test_an_implicit_equation_gives_the_inverse_series_even_in_saturation():
    system = qj.Equation("y exp(y) = a*u + b*tanh(u + 20) - b", {"a": 1, "b": 0}, u0=BIAS)
    check(coefficients(system), lambda x: mp.lambertw(x).real)
    slopes = coefficients(system.with_params(a=0, b=1))[1:4]
    np.testing.assert_allclose(slopes, 4 * np.exp(-2 * (20 + BIAS)) * np.array([1, -1, 2 / 3]))


EDGES = {
    "abs": jnp.abs,
    "sign": jnp.sign,
    "max .maximum, relu": jax.nn.relu,
    "min .minimum": lambda x: jnp.clip(x, max=0),
    "a comparison": lambda x: jnp.where(x > 0, x, 2 * x),
    "floor": jnp.floor,
    "round": lambda x: jnp.round(x + 0.5),
    "a cast to int": lambda x: (x + 1).astype(int),
    "a cast to bool": lambda x: x.astype(bool),
    "max .over an array": lambda x: jnp.array([x, -x]).max(),
    "interp": lambda x: jnp.interp(x, np.array([-1.0, 0, 1]), np.array([0.0, 1, 3])),
    "sqrt": jnp.sqrt,
    "log": jnp.log,
    "division": lambda x: 1 / x,
    "a power that is not": lambda x: x**1.5,
    "asin": lambda x: jnp.arcsin(1 - x),
    "tan": lambda x: jnp.tan(x + np.pi / 2),
    "a linear solve": lambda x: jnp.linalg.solve(jnp.array([[1, 1], [1, 1 + x]]), jnp.ones(2))[0],
}
EDGY = static(
    lambda x, p: [f(x - at) for f, at in zip(EDGES.values(), p["at"], strict=True)],
    params={"at": np.zeros(len(EDGES))},
    u0=0.1 + 0.2,
)


@pytest.mark.parametrize("name", EDGES)
@pytest.mark.parametrize("at", [0.1 + 0.2, 0.3])
def test_a_point_without_a_series_is_refused_by_name_even_within_round_off(name, at):
    system = EDGY.with_params(at=[at if other == name else 0 for other in EDGES])
    with pytest.raises(ValueError, match=f"^{name}.*no Taylor series"):
        qj.gfrf(system, 1.0)


@pytest.mark.filterwarnings("ignore:H_1 cannot be computed")  # the solve's slope cancels to zero
def test_a_point_near_a_kink_is_served_and_one_beyond_a_domain_is_not():
    at = np.zeros(len(EDGES))
    at[0] = 0.3 + 1e-11
    assert qj.gfrf(EDGY.with_params(at=at), 0.0)[0] == pytest.approx(-1)
    at[list(EDGES).index("log")] = 1
    with pytest.raises(ValueError, match=r"^log has no"):
        qj.gfrf(EDGY.with_params(at=at), 0.0)


def test_a_kink_at_zero_is_seen_when_constants_cancel_only_to_round_off():
    system = qj.Equation("y' + y + 0.5 abs(y) = u - a", {"a": 0.3}, u0=0.1 + 0.2)
    with pytest.raises(ValueError, match=r"^abs has no Taylor series"):
        qj.gfrf(system, 1.0)
    assert qj.gfrf(system.with_params(a=0.29999999), 0.0) == pytest.approx(1 / 1.5)


@pytest.mark.parametrize(
    ("h", "message"),
    [
        (lambda x: jnp.sort(trio(x)), "sort"),
        (lambda x: trio(x)[trio(x).argmax()], "argmax"),
        (jax.scipy.special.gammaln, "lgamma"),
        (lambda x: x.astype(jnp.float32), "a cast to float32"),
        (lambda x: jnp.exp(1j * x).real, "complex"),
        (lambda x: lax.while_loop(lambda y: y < 1, lambda y: y + 1, x), "while_loop"),
        (lambda x: jnp.linalg.cholesky(jax_mass(x))[0], "cholesky"),
        (lambda x: trio(x).at[0].apply(jnp.sin), "scatter"),
        (lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), float), x), "callback"),
        (lambda x: trio(x)[3], "index 3 of an array of length 3"),
        (lambda x: trio(x)[-4], "index -4 of an array of length 3"),
        (lambda x: trio(x)[np.array([0, 5])], "index 5 of"),
        (lambda x: trio(x).at[3].add(x), "index 3 of"),
    ],
)
def test_what_has_no_rule_is_refused_by_name(h, message):
    with pytest.raises(ValueError, match=message):
        qj.gfrf(static(lambda x, p: h(x)), 1.0)


@pytest.mark.parametrize(
    ("f", "guess", "root"),
    [
        (lambda x: x**3 - 8, [0], [2]),  # a flat start
        (lambda x: jnp.log(x) - 1, [0], [np.e]),  # an undefined start
        (lambda x: jnp.arctan(x - 1), [30], [1]),  # full steps diverge
        (lambda x: x**3, [1], [0]),
        (lambda x: jnp.exp(x) - 1, [1], [0]),
        (lambda x: jnp.array([x[1], -x[1]]), [3, 1], [3, 0]),  # an integrator
        (
            lambda x: jnp.array([x[0] ** 2 - 2e20, 1e20 * x[1] + (1e20 * x[1]) ** 3 - 10]),
            [1e10, 0],
            [2**0.5 * 1e10, 2e-20],
        ),
        (lambda x: x**2 + 1, [1], None),
        (lambda x: jnp.exp(x), [0], None),
        (lambda x: 0 * x + 1e-20, [0], None),
        (lambda x: np.array([[0.1, 0.3], [0.7, 2.1]]) @ x - np.array([1, 0]), [0, 0], None),
    ],
)
def test_equilibria(f, guess, root):
    found = jax.jit(lambda x: find_root(f, x))(np.array(guess, float))
    assert found.found == (root is not None)
    if root is not None:
        np.testing.assert_allclose(found.value, root, rtol=1e-14)


def test_the_equilibrium_moves_with_the_true_derivative():
    def root(a):
        return find_root(lambda x: surrogate(x) + lax.stop_gradient(x) - a, [0.0]).value[0]

    assert jax.jit(jax.value_and_grad(root))(10.0) == pytest.approx((2, 1 / 13))


@pytest.mark.slow
def test_a_gradient_passes_through_a_mass_matrix_and_a_kink_nearby():
    def f(x, u, p):
        return jnp.linalg.solve(jnp.array([[1, x[0]], [x[0], 2]]), u - x * jnp.abs(x))

    def slope(u0):  # at rest x = sqrt(u0), and H_1(0) is its derivative
        return qj.gfrf(qj.StateSpace(f, lambda x, u, p: x[0], [0.4, 0.6], u0=u0), 0.0).real

    assert jax.value_and_grad(slope)(0.25) == pytest.approx((1, -2), rel=1e-12)
