"""Smooth functions as products: the rules that put a model into quadratic form.

A function is run with an extra input q for each product of two signals. The q is added to the
product and its factors are recorded. Linearising that run at q = 0 gives all of `Expansion`.

A function w = f(a) obeys n w_n = sum of i a_i g_(n-i), with g = f'(a): one weighted product of
a and g. For every function here, g is again made of a, w and a few products.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.expansion.form import Factors
from qltf_jax.expansion.jitter import Jitter


class Tape:
    """Records the products of one run. Without `q`, the run computes the plain function.

    With a `jitter`, the run is a trial of how much rounding matters.
    """

    def __init__(self, q: Array | None = None, jitter: Jitter | None = None) -> None:
        self._q, self._jitter = q, jitter
        self._products: list[list[Any]] = []  # left rows, right rows, weighted
        self._count = self._factor_count = 0
        self._rows: dict[int, np.ndarray] = {}
        self._results: dict[Any, tuple[Any, Array]] = {}
        self._unmoved: dict[int, tuple[Array, Array]] = {}
        self.factors: list[Array] = []
        # (name, kind, argument): the series exists only where the argument is not zero.
        # A "kink" is smooth on both sides, a "pole" unbounded, a "branch" needs it positive.
        self.limits: list[tuple[str, str, Array]] = []

    def draft(self) -> "Tape":
        """A copy to run ahead on. The same steps take the same q here and there."""
        other = copy.copy(self)
        vars(other).update({k: v.copy() for k, v in vars(self).items() if type(v) in (list, dict)})
        return other

    def rounded(self, result: Any, zeros: Sequence[Any] = (), twos: Sequence[Any] = ()) -> Any:
        """Marks the `result` of an operation that rounds; `Jitter` says when it does not."""
        if self._jitter is None or id(result) in self._unmoved:
            return result
        moved = self._jitter(result, zeros, twos)
        self._unmoved[id(moved)] = result, moved
        return moved

    def _key(self, a: Array) -> int:
        """Which signal `a` is. A trial has the same factors and products as the plain run."""
        return id(self._unmoved.get(id(a), (a,))[0])

    def table(self) -> Factors:
        columns = zip(*self._products, strict=True) if self._products else ((), (), ())
        return Factors(*(tuple(x for part in c for x in part.ravel().tolist()) for c in columns))

    def limit(self, name: str, kind: str, argument: Array) -> None:
        self.limits.append((name, kind, jnp.ravel(argument)))

    def rows(self, a: Array) -> np.ndarray:
        """The row that each element of `a` has among the factors."""
        if (key := self._key(a)) not in self._rows:
            start, self._factor_count = self._factor_count, self._factor_count + a.size
            self._rows[key] = start + np.arange(a.size).reshape(a.shape)
            self.factors.append(a)
        return self._rows[key]

    def slot(self, shape: tuple[int, ...], weighted: bool = False) -> tuple[Array, Callable]:
        """New products: their q, and a function that takes the rows of their factors."""
        start, self._count = self._count, self._count + math.prod(shape)
        entry: list[Any] = [None, None, np.full(shape, weighted)]
        self._products.append(entry)

        def record(left: np.ndarray, right: np.ndarray) -> None:
            entry[:2] = np.broadcast_to(left, shape), np.broadcast_to(right, shape)

        q = jnp.zeros(shape) if self._q is None else self._q[start : self._count].reshape(shape)
        return q, record

    def _keep(self, name: Any, operands: tuple[Array, ...], value: Array) -> Array:
        self._results[name, *map(self._key, operands)] = operands, value  # keeps the ids unique
        return value

    def _recall(self, name: Any, *operands: Array) -> Array | None:
        return self._results.get((name, *map(self._key, operands)), (None, None))[1]

    def multiply(self, a: Array, b: Array) -> Array:
        if (value := self._recall("multiply", a, b)) is not None:
            return value
        q, record = self.slot(jnp.broadcast_shapes(a.shape, b.shape))
        record(self.rows(a), self.rows(b))
        return self._keep("multiply", (a, b), self.rounded(a * b + q))

    def divide(self, a: Any, b: Array, name: str | None = "division") -> Array:
        """From w b = a."""
        if name:
            self.limit(name, "pole", b)
        q, record = self.slot(jnp.broadcast_shapes(jnp.shape(a), b.shape))
        w = (a - q) / b
        record(self.rows(w), self.rows(b))
        return w

    def sqrt(self, a: Array, name: str | None = "sqrt") -> Array:
        """From w w = a."""
        if name:
            self.limit(name, "branch", a)
        q, record = self.slot(a.shape)
        w = jnp.sqrt(a - q)
        record(self.rows(w), self.rows(w))
        return w

    def integer_power(self, a: Array, exponent: int) -> Array:
        if exponent < 0:
            return self.divide(1.0, self.integer_power(a, -exponent), "a negative power")
        if exponent < 2:
            return a if exponent else jnp.ones_like(a)
        if exponent % 2:
            return self.multiply(a, self.integer_power(a, exponent - 1))
        root = self.integer_power(a, exponent // 2)
        return self.multiply(root, root)

    def power(self, a: Array, exponent: Any) -> Array:
        """`a` to a power that does not depend on the signals."""
        whole = exponent == jnp.round(exponent)
        self.limit(
            "a power that is not a literal whole number", "branch", jnp.where(whole, jnp.abs(a), a)
        )
        return self.chain(a, a**exponent, lambda w: exponent * self.divide(w, a, None))

    def chain(
        self, a: Array, value: Array, slope: Callable[[Array], Array], name: Any = None
    ) -> Array:
        """`value`, a function of `a` whose derivative is ``slope(value)``."""
        q, record = self.slot(value.shape, weighted=True)
        w = self._keep(name, (a,), value + q)
        record(self.rows(a), self.rows(slope(w)))
        return w

    def apply(self, name: str, a: Array) -> Array:
        """One of `FUNCTIONS`."""
        if (value := self._recall(name, a)) is not None:
            return value
        function, slope = FUNCTIONS[name]
        return self.chain(a, function(a), lambda w: slope(self, a, w), name)


def _sech2(a: Array) -> Array:
    decay = jnp.exp(jnp.where(a < 0, 2 * a, -2 * a))
    return 4 * decay / (1 + decay) ** 2


def _with_slope(function: Callable, slope: Callable) -> Callable:
    """`function` with a derivative that stays accurate in saturation, unlike 1 - tanh^2."""
    wrapped = jax.custom_jvp(function)
    wrapped.defjvps(lambda tangent, _, a: tangent * slope(a))
    return wrapped


def _inverse(t: Tape, name: str, a: Array) -> Array:
    t.limit(name, "branch", a)
    return t.divide(1.0, a, None)


def _inverse_root(t: Tape, name: str, a: Array) -> Array:
    return t.divide(1.0, t.sqrt(a, name), None)


def _tan_slope(t: Tape, a: Array, w: Array) -> Array:
    t.limit("tan", "pole", jnp.cos(a))
    return 1 + t.multiply(w, w)


def _bell(t: Tape, a: Array) -> Array:
    return 2 / math.sqrt(math.pi) * t.apply("exp", -t.multiply(a, a))


# name -> the function, and its derivative from the tape, the argument a and the value w
FUNCTIONS: dict[str, tuple[Callable[[Array], Array], Callable[[Tape, Array, Array], Array]]] = {
    "exp": (jnp.exp, lambda t, a, w: w),
    "exp2": (jnp.exp2, lambda t, a, w: math.log(2) * w),
    "expm1": (_with_slope(jnp.expm1, jnp.exp), lambda t, a, w: t.apply("exp", a)),
    "log": (jnp.log, lambda t, a, w: _inverse(t, "log", a)),
    "log1p": (jnp.log1p, lambda t, a, w: _inverse(t, "log1p", 1 + a)),
    "sin": (jnp.sin, lambda t, a, w: t.apply("cos", a)),
    "cos": (jnp.cos, lambda t, a, w: -t.apply("sin", a)),
    "tan": (jnp.tan, _tan_slope),
    "sinh": (jnp.sinh, lambda t, a, w: t.apply("cosh", a)),
    "cosh": (jnp.cosh, lambda t, a, w: t.apply("sinh", a)),
    "tanh": (_with_slope(jnp.tanh, _sech2), lambda t, a, w: t.apply("sech2", a)),
    "sech2": (_sech2, lambda t, a, w: -2 * t.multiply(w, t.apply("tanh", a))),
    "logistic": (
        _with_slope(lax.logistic, lambda a: _sech2(a / 2) / 4),
        lambda t, a, w: t.apply("sech2", a / 2) / 4,
    ),
    "softplus": (jax.nn.softplus, lambda t, a, w: t.apply("logistic", a)),
    "atan": (jnp.arctan, lambda t, a, w: t.divide(1.0, 1 + t.multiply(a, a), None)),
    "atanh": (jnp.arctanh, lambda t, a, w: _inverse(t, "atanh", 1 - t.multiply(a, a))),
    "asin": (jnp.arcsin, lambda t, a, w: _inverse_root(t, "asin", 1 - t.multiply(a, a))),
    "acos": (jnp.arccos, lambda t, a, w: -_inverse_root(t, "acos", 1 - t.multiply(a, a))),
    "asinh": (jnp.arcsinh, lambda t, a, w: _inverse_root(t, "asinh", 1 + t.multiply(a, a))),
    "acosh": (jnp.arccosh, lambda t, a, w: _inverse_root(t, "acosh", t.multiply(a, a) - 1)),
    "erf": (lax.erf, lambda t, a, w: _bell(t, a)),
    "erfc": (lax.erfc, lambda t, a, w: -_bell(t, a)),
}
