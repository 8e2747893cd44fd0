"""The equation language: spellings, values, errors and limits."""

import dataclasses
import math
import pickle
import random
from collections import Counter

import jax
import pytest

from qltf_jax.systems.text import parse
from qltf_jax.systems.text.expression import evaluate

Y = {0: 0.7, 1: -0.4, 2: 1.3, 3: 0.9}
U = {-1: 0.15, 0: 0.25, 1: -0.6, 2: 0.35}
P = {"a": 1.5, "c": 0.3, "k": 2.5, "e2": 0.8, "ζ": 0.05, "μ": 1.1, "Trägheit": 4.0}
y, y1, y2, y3 = Y.values()
u, u1, u2 = U[0], U[1], U[2]
a, c, k = P["a"], P["c"], P["k"]


def value(text, params=P, **names):
    return float(parse(text, params, **names).residual(Y, U, params))


def primitives(text):
    parsed = parse(text, P)
    return Counter(eq.primitive.name for eq in jax.make_jaxpr(parsed.residual)(Y, U, P).eqns)


SPELLINGS = {
    "-y^2": -(y**2),
    "y**-1 + y⁻¹ + y^{-1}": 3 / y,
    "y'^2 + y'³": y1**2 + y1**3,
    "y^a^2": y ** (a**2),
    "2^-y^2": 2 ** -(y**2),
    "y/a/c*k": y / a / c * k,
    "y - a - -c": y - a + c,
    "1e-7 y + .5y + 5E+1y + 2.y + 1e−1y": (1e-7 + 0.5 + 50 + 2 + 0.1) * y,
    "1e2 y + 2e+2 y + 2 e2 y + 2exp(y)": 300 * y + 2 * P["e2"] * y + 2 * math.exp(y),
    "20y' + 2(y+1) + c y' + (a)(y) + a[y + 1]": (20 + c) * y1 + (2 + a) * (y + 1) + a * y,
    "y^2y + y^2 y'": y**3 + y**2 * y1,
    "y'(1 - y^2)": y1 * (1 - y**2),
    "y'|y'| + ||y| - 1| + |y||y'|": y1 * abs(y1) + abs(y - 1) + abs(y * y1),
    "y'' + y\" + y″ + y′′ + y” + y’’ + ÿ + y\u0308": 8 * y2,
    "ẏ + y\u0307 + y’ + dy/dt + dy(t)/dt + y'(t)": 6 * y1,
    "d2y/dt2 + d^2y/dt^2 + d²y/dt² + d**2 y / dt**2": 4 * y2,
    "y‴ + y\u20db + y(t) + y²(t) + ü + du/dt": 2 * y3 + y + y**2 + u2 + u1,
    "(dy/dt)^2 + 2dy/dt y": y1**2 + 2 * y1 * y,
    "\ufeff−y –\u00a0a×y\r\n — c·y⋅y ÷ k": -y - a * y - c * y * y / k,
    "2ζ y + \u00b5 y + Trägheit y": (2 * P["ζ"] + P["μ"] + P["Trägheit"]) * y,
    "2pi y + π": 2 * math.pi * y + math.pi,
    "max(y, y') + min(0,y') + sgn(y') + sin(y)^2": y + y1 - 1 + math.sin(y) ** 2,
}


@pytest.mark.parametrize("left", SPELLINGS)
def test_spellings(left):
    assert value(f"{left} == u") == pytest.approx(SPELLINGS[left] - u, rel=1e-13)


FUNCTIONS = {
    name: getattr(math, name)
    for name in ("sin", "cos", "tan", "atan", "asin", "acos", "exp", "log", "log10", "sqrt")
} | {name: getattr(math, name) for name in ("tanh", "sinh", "cosh", "asinh", "erf")}
FUNCTIONS |= {"arctan": math.atan, "ln": math.log, "abs": abs, "sign": lambda x: x / abs(x)}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_of_signals_and_of_literals(name):
    expected = FUNCTIONS[name](y) - FUNCTIONS[name](0.2) * u
    assert value(f"{name}(y) = {name}(0.2) u") == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    "text",
    [
        "y[k] = k y[k-1]^2 + u[k-2]",
        "y(k) = k*y(k−1)² + u(k - 2)",
        "y(k) = k y^2(k-1) + u(k-2)",
        "y[n+1] = k y²[n] + u[n-1]",
        "y(t) = k y(t-1)^2 + u(t-2)",
        "y[t-3] = k y[t-4]^2 + u[t-5]",
    ],
)
def test_lags_count_from_the_newest_output(text):
    parsed = parse(text, P, sampled=True)
    assert (parsed.discrete, parsed.orders("y"), parsed.orders("u")) == (True, (0, 1), (2,))
    assert parsed.params == {"k"}
    assert value(text, sampled=True) == pytest.approx(y - k * y1**2 - u2)


def test_terms_and_names():
    assert parse("y[k-1] = u[k]", ()).orders("u") == (-1,)
    assert not parse("y(t) = u(t)^2", ()).discrete
    diode = parse("1e-7 v' = (u - v)/1000 - 1e-14 (exp(v/0.025864917) - 1)", ())
    assert (*diode.outputs, diode.orders("v"), diode.discrete) == ("v", (0, 1), False)
    expected = 1e-7 * y1 - (u - y) / 1000 + 1e-14 * math.expm1(y / 0.025864917)
    assert diode.residual(Y, U, {}) == pytest.approx(expected, rel=1e-12)
    assert parse("x(n) = a x(n-1) + f(n)", "a", input="f").outputs == ("x",)
    assert parse("ẍ + x = y", (), input="y").outputs == ("x",)
    assert value("w = F^2", output="w", input="F") == pytest.approx(y - u**2)


def test_parameters_win_over_notation():
    assert value("pi y = u", {"pi": 3.0}) == pytest.approx(3 * y - u)
    params = {"damping": 3.0, "dt": 0.5, "d": 2.0}
    assert value("damping/dt + d y/dt + dy/dt = u", params) == pytest.approx(6 + 4 * y + y1 - u)
    assert value("a^-1 y = u", {"a": 2}) == pytest.approx(y / 2 - u)


def test_parsed_is_a_value():
    first, second = parse("y' + a y = u", ["a"]), parse("y' + a y = u", ["c", "a"])
    assert len({first, second, pickle.loads(pickle.dumps(first))}) == 1
    assert parse("pi y = u", ["pi"]) != parse("pi y = u", [])
    with pytest.raises(dataclasses.FrozenInstanceError):
        first.texts = ()


def test_folding_sharing_and_integer_powers():
    used = primitives("sin(y)^(1+2) + sin(y) + exp(2) y^0.5 + y^a = u")
    assert (used["sin"], used["exp"], used["integer_pow"], used["pow"]) == (1, 0, 1, 2)
    cubic = parse("y^3 + y^2 = u", ())
    assert jax.hessian(lambda x: cubic.residual({0: x}, U, {}))(0.0) == 2


def test_long_sum():
    terms = [(i + 1, i % 3 + 1, i % 2) for i in range(5000)]
    text = "y[k] = " + " + ".join(f"{w}*y[k-{i}]*u[k-{j}]" for w, i, j in terms)
    assert value(text) == pytest.approx(y - sum(w * Y[i] * U[j] for w, i, j in terms), rel=1e-11)


# The place of the caret is marked with @.
ERRORS = {
    "y' + @ky = u": r"write k\*y",
    "y' + @asin2 = u": "unknown symbol 'asin2'",
    "y' + @Tragheit y = u": "did you mean 'Trägheit'",
    "y' + @tahn(y) = u": "unknown function 'tahn'.*'tanh'",
    "y' + @e^y = u": r"exp\(x\)",
    "y' + @sin y = u": r"write sin\(a\)",
    "y' + @max(y) = u": "takes 2 arguments",
    "y' + @sin(y, u) = u": "takes 1 argument",
    "y' + 1/2@y = u": "ambiguous",
    "y' + @2e + y = u": "unfinished number",
    "y' + @3e2 y^2 = u": r"3\*e2 for the product or 3e\+2",
    "y' + y @2 = u": "operator is missing",
    "y' + y = u\n@y": "line break",
    "y' + 0@,5 y = u": "decimal point",
    "y' + sin(0@,5 y) = u": "decimal point",
    "y' + y²@^3 = u": "power of a power",
    "y' + y@": "no '='",
    "y' = y @= u": "several '='",
    "y' + @= u": "missing before '='",
    "y' =@": "missing at the end",
    "y' + @(y = u": "never closed",
    "y' + (y@] = u": "does not close",
    "y' + y@) = u": "closes no bracket",
    "y' + y = u@; a": "unexpected character ';'",
    "y' + @y[k-1] = u": "mixes derivatives and lags",
    "y' + @y(k-1) = u": r"write y\*\(",
    "y' + y(t@+0.1) = u": "negative delay",
    "y' + y(t-@tau) = u": "unknown symbol 'tau'",
    "y' + y(t-2@y) = u": "a delay is constant",
    "y' + y(t-0.1@t) = u": "time-varying",
    "y' + y^@2(t-a)^2 = u": "power of a power",
    "@y[k] = y(t-a) + u[k]": "mixes derivatives and lags",
    "y' + y(@0) = u": "an index is",
    "y[k] = y[@k-1.5] + u[k]": "whole number",
    "y[k] = @y + u[k]": "bare y",
    "y[k] = @u[n]": "one letter",
    "y[n] = @n u[n]": "time-varying",
    "y(k) = @a(k) u(k)": "time-varying",
    "y' + y = u + sin(2@t)": "time-varying",
    "y' + y = 0@": "input 'u' does not occur",
    "@a = u": "no output",
    "x' + @z' = u": "both 'x' and 'z'",
    "y' + @a' y = u": "constant parameter",
    "(a y)@' = u": "not on a bracket",
    "@dy/dt^2 = u": "order 1 above and 2 below",
    "y = @1e999 u": "not a finite",
    "y = @1e-999 u": "too small",
    "y = @nan u": "not a finite",
    "y = u + @log(0)": "not a finite",
    "y = u + (-8)@^(1/3)": "not a finite real",
    "y = u@/(1 - 1)": "division by zero",
    "y = u + 9^9@^9^9": "exponent is 387420489; the limit is 1000",
    "@d^99y/dt^99 = u": "order 99; the limit is 50",
    "y[k] = u[k-@999999999]": "999,999,999 samples; the limit is 100,000",
    "y″ − 2·y² + @b = u": "unknown symbol 'b'",
}


@pytest.mark.parametrize("marked", ERRORS)
def test_errors_name_the_cause_and_the_place(marked):
    text = marked.replace("@", "")
    with pytest.raises(ValueError, match=ERRORS[marked]) as caught:
        parse(text, P)
    _, shown, caret = str(caught.value).split("\n")
    assert shown == "    " + text.replace("\n", " ")
    assert caret == " " * (4 + marked.index("@")) + "^"


def test_caret_in_a_long_text_and_after_combining_dots():
    with pytest.raises(ValueError, match="unknown symbol") as caught:
        parse("y + " * 500 + "y\u0307 + q" + " + y" * 500 + " = u", ())
    _, shown, caret = str(caught.value).split("\n")
    assert len(shown) < 100
    assert shown.replace("\u0307", "")[caret.index("^")] == "q"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"params": ["y"]}, "named like the output"),
        ({"params": ["u"]}, "named like the input"),
        ({"params": ["exp"]}, "named like a function"),
        ({"params": [1]}, "must be strings"),
        ({"params": ["k1", "k₁"]}, "spell one name"),
        ({"output": "u"}, "both called"),
        ({"output": "y'"}, "plain name"),
        ({"input": "sin"}, "is a function"),
        ({"text": None}, "must be a string"),
        ({"text": "a = u", "params": "a", "output": "x"}, "output 'x' does not occur"),
        ({"text": "(" * 10_000 + "y" + ")" * 10_000 + "=u"}, "10,000 deep; the limit is 64"),
        ({"text": "sin(" * 10_000 + "y" + ")" * 10_000 + "=u"}, "10,000 deep"),
        ({"text": "|" * 10_000 + "y" + "|" * 10_000 + "=u"}, "10,000 deep"),
        ({"text": "-" * 10_000 + "y=u"}, "10,000 deep"),
        ({"text": "y^" * 10_000 + "y=u"}, "10,000 deep"),
        ({"text": "y'(t)^" * 10_000 + "y=u"}, "10,000 deep"),
        ({"text": "(y)^" * 10_000 + "y=u"}, "10,000 deep"),
        ({"text": "y+" * 500_000 + "y=u"}, "1,000,003 characters long; the limit is 500,000"),
        ({"text": f"y[k] = u[k-{'9' * 300}]"}, "the limit is 100,000"),
    ],
)
def test_bad_arguments_and_limits(arguments, message):
    with pytest.raises(ValueError, match=message):
        parse(**{"text": "y' + y = u", "params": ()} | arguments)


def test_the_deepest_equation_allowed():
    expected = y
    for _ in range(64):
        expected = math.sin(expected)
    assert value("sin(" * 64 + "y" + ")" * 64 + " = u") == pytest.approx(expected - u)


SUM, PRODUCT, SIGNED, POWER, ATOM = range(5)
CONSTANTS = [(["a"], a), (["ζ"], P["ζ"]), (["2", "2.0", "20e-1"], 2.0), ([".5", "5E-1"], 0.5)]
DERIVATIVES = [
    (["y", "y(t)"], y),
    (["y'", "y′", "ẏ", "y'(t)", "(dy/dt)"], y1),
    (["y''", 'y"', "ÿ", "y″", "d²y/dt²"], y2),
    (["u'", "u\u0307"], u1),
]
SAMPLES = [(["y[n]", "y(n)"], y), (["y[n-2]", "y(n − 2)"], y2), (["u[n+1]", "u(n+1)"], U[-1])]


def random_tree(rng, leaves, depth):
    """Return the text of a random expression, how tightly it binds, and its value."""

    def operand(level):
        text, binds, number = random_tree(rng, leaves, depth - 1)
        return (text if binds >= level and rng.random() < 0.9 else f"({text})"), number

    kind = rng.choice("+-*/ ^nf") if depth else "leaf"
    if kind == "leaf":
        spellings, number = rng.choice(leaves)
        text = rng.choice(spellings)
        return text, POWER if text.startswith("d") else ATOM, number
    if kind == "n":
        text, number = operand(SIGNED)
        return rng.choice("-−") + text, SIGNED, -number
    if kind == "f":
        name, (text, number) = rng.choice(["sin", "tanh", "arctan", "abs"]), operand(SUM)
        bars = name == "abs" and "|" not in text
        return f"(|{text}|)" if bars else f"{name}({text})", ATOM, FUNCTIONS[name](number)
    if kind == "^":
        text, number = operand(ATOM)
        power, n = rng.choice([("^2", 2), ("**3", 3), ("²", 2), ("⁻¹", -1), ("^-2", -2)])
        return text + power, POWER, number**n
    if kind in "+-":
        (left, p), (right, q) = operand(SUM), operand(PRODUCT)
        sign = rng.choice(["+", " + "] if kind == "+" else ["-", " − ", "\u00a0–\n"])
        return left + sign + right, SUM, p + q if kind == "+" else p - q
    if kind == " ":
        (left, p), (right, q) = operand(POWER), operand(POWER)
        gap = " " if right[0].isalpha() else "*"
        return left + gap + right, PRODUCT, p * q
    (left, p), (right, q) = operand(PRODUCT), operand(SIGNED)
    sign = rng.choice(["*", " × ", "·"] if kind == "*" else ["/", " ÷ "])
    return left + sign + right, PRODUCT, p * q if kind == "*" else p / q


@pytest.mark.parametrize(("signals", "right"), [(DERIVATIVES, "y - u"), (SAMPLES, "y[n] - u[n]")])
def test_random_expressions_in_random_spellings(signals, right):
    rng, checked = random.Random(0), 0
    while checked < 400:
        try:
            text, _, expected = random_tree(rng, CONSTANTS + signals, rng.randint(1, 5))
        except ZeroDivisionError:
            continue
        assert value(f"{text} = {right}") == pytest.approx(expected - y + u, rel=1e-7), text
        checked += 1


def test_garbage_gives_a_result_or_a_value_error():
    pieces = [*"yyuuakte dn019.,+-*/^=()[]{}|'\"²⁻″ẏ\u0307\n\0_½٣\ud800", "sin", "max(", "1e308"]
    pieces += ["dy/dt", "[k-1]", "(t)", "(k)", "**", "pi", "^2", "d²", "/dt"]
    starts = ["", "y=u", "y'' + a*(y - 1)^2 = max(u, 2)/3", "y[k] = |y(k-1)| + u^2(k-2)"]
    rng, accepted = random.Random(1), 0
    for _ in range(10_000):
        chars = list(rng.choice(starts))
        for _ in range(rng.randint(1, 5)):
            at = rng.randint(0, len(chars))
            chars[at : at + rng.randint(0, 1)] = [rng.choice(pieces)]
        try:
            parsed = parse("".join(chars), "ak")
        except ValueError as problem:
            assert str(problem).endswith(" ^"), chars
            continue
        assert evaluate(parsed.programs[0], P, lambda term: 0.5).shape == ()
        accepted += 1
    assert accepted > 100
