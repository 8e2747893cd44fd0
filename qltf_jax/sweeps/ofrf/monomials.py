"""A polynomial equation's response as a polynomial in the coefficients of its nonlinear terms.

Write y as a sum of monomials in those parameters, each times a signal of its own. Collecting
monomials gives a larger system whose outputs are these signals, and the one recursion solves it.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from qltf_jax.core.errors import TooLarge
from qltf_jax.core.tree import is_traced
from qltf_jax.expansion.form import Expansion, Factors, Faults, OperatingPoint
from qltf_jax.linear.characteristic import Characteristic
from qltf_jax.systems.base import BIAS, System
from qltf_jax.systems.scalar import NO_LINEAR_PART, ScalarSystem

Monomial = tuple[int, ...]  # an exponent per variable
Chain = tuple[int, ...]  # signals that multiply, by position among the terms of y and then of u
Part = tuple[Chain, Monomial]  # the signal that goes with one monomial in a chain's product

_MOST_PRODUCTS = 4000


class NotPolynomial(ValueError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"G_n is not known to be a polynomial in these parameters: {reason}")


class _Polynomial(dict[Monomial, Any]):
    """Coefficients by monomial; they may be traced."""


def _plus(a: Monomial, b: Monomial) -> Monomial:
    return tuple(i + j for i, j in zip(a, b, strict=True))


def _collect(terms: Any) -> _Polynomial:
    total = _Polynomial()
    for monomial, coefficient in terms:
        total[monomial] = total[monomial] + coefficient if monomial in total else coefficient
        if len(total) > _MOST_PRODUCTS:
            raise TooLarge("too many terms", len(total), _MOST_PRODUCTS, "Simplify the equation.")
    return total


def _times(a: _Polynomial, b: _Polynomial) -> _Polynomial:
    return _collect((_plus(i, j), a[i] * b[j]) for i, j in product(a, b))


def _operate(name: str, params: Any, inputs: list[Any], one: Monomial) -> _Polynomial:
    a, b = (
        x if isinstance(x, _Polynomial) else _Polynomial({one: x}) for x in (inputs[0], inputs[-1])
    )
    if name == "convert_element_type":
        return a
    if name in ("add", "sub", "neg"):
        kept = [] if name == "neg" else list(a.items())
        return _collect(kept + [(m, c if name == "add" else -c) for m, c in b.items()])
    if name in ("mul", "square"):
        return _times(a, b)
    if name == "div" and not isinstance(inputs[1], _Polynomial):
        return _Polynomial({m: c / inputs[1] for m, c in a.items()})
    if name == "integer_pow" and params["y"] >= 0:
        result = _Polynomial({one: 1.0})
        for _ in range(params["y"]):
            result = _times(result, a)
        return result
    raise NotPolynomial("the equation is not a polynomial in them and in its signals")


def _run(jaxpr: Any, arguments: list[Any], one: Monomial) -> list[Any]:
    """Evaluate a jaxpr in which some values are polynomials."""
    constants, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else values[variable]

    for equation in jaxpr.eqns:
        inputs, primitive = [read(variable) for variable in equation.invars], equation.primitive
        if not any(isinstance(x, _Polynomial) for x in inputs):
            results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
            results = results if primitive.multiple_results else [results]
        elif primitive.name == "jit":
            results = _run(equation.params["jaxpr"], inputs, one)
        else:
            results = [_operate(primitive.name, equation.params, inputs, one)]
        values.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _terms(system: ScalarSystem, names: Sequence[str]) -> dict[Part, Any]:
    """The equation's terms: their signals, their monomial in `names`, and the factor left over."""
    outputs, signals = len(system._output_terms), len(system._output_terms + system._input_terms)
    count = signals + len(names)

    def residual(*values: Any) -> Any:
        varied = system._replace(
            _params=system._params | dict(zip(names, values[signals:], strict=True))
        )
        y = dict(zip(system._output_terms, values[:outputs], strict=True))
        return varied._residual(
            y, dict(zip(system._input_terms, values[outputs:signals], strict=True))
        )

    variables = [_Polynomial({tuple(row): 1.0}) for row in np.eye(count, dtype=int).tolist()]
    (polynomial,) = _run(jax.make_jaxpr(residual)(*np.zeros(count)), variables, (0,) * count)
    terms = {}
    for exponents, coefficient in polynomial.items():
        chain = tuple(np.repeat(np.arange(signals), exponents[:signals]).tolist())
        if not chain:
            raise NotPolynomial("the equation has a constant term, which moves the equilibrium")
        if len(chain) == 1 and any(exponents[signals:]):
            name = names[int(np.argmax(exponents[signals:]))]
            raise NotPolynomial(f"{name} occurs in the linear part")
        terms[chain, exponents[signals:]] = coefficient
    return terms


class Monomials(System):
    """The system whose output m is the coefficient of `monomials[m]` in another one's output.

    The monomials are in the parameters `names`, each divided by its entry of `scales`.

    Attributes
    ----------
    monomials : tuple of tuples
    by_order : tuple of tuples
        For orders 1, 2, ..., the positions of the monomials that can occur there.
    """

    _children = ("_system", "_scales")
    _system: ScalarSystem
    _scales: Any
    _names: tuple[str, ...]
    _products: tuple[tuple[Part, Part], ...]
    monomials: tuple[Monomial, ...]
    by_order: tuple[tuple[int, ...], ...]

    def __init__(self, system: System, names: Sequence[str], scales: Any, order: int) -> None:
        if not isinstance(system, ScalarSystem) or not system._scalar_params:
            raise NotPolynomial("that needs a Duffing or an Equation")
        if BIAS in (*system._params, *names) or is_traced(system._guess()) or system._guess():
            raise NotPolynomial("the equilibrium must be zero, with no bias u0 and no guess y0")
        self._set(_system=system, _scales=scales, _names=tuple(names), _params={}, dt=system.dt)
        terms: list[Part] = []
        jax.eval_shape(lambda one: terms.extend(_terms(one, names)), system)
        self._find_products([term for term in terms if len(term[0]) > 1], order)

    def _find_products(self, terms: list[Part], order: int) -> None:
        """Follow which monomials reach which chain at which order, and the products they need."""
        outputs, one = len(self._system._output_terms), (0,) * len(self._names)
        chains = sorted({chain[:k] for chain, _ in terms for k in range(2, len(chain) + 1)})
        in_y: dict[int, set[Monomial]] = {1: {one}}
        in_chain: dict[tuple[Chain, int], set[Monomial]] = defaultdict(set)
        products: set[tuple[Part, Part]] = set()

        def reach(chain: Chain, n: int) -> set[Monomial]:
            if len(chain) > 1:
                return in_chain[chain, n]
            return in_y[n] if chain[0] < outputs or n == 1 else set()

        for n in range(2, order + 1):
            for chain, i in product(chains, range(1, n)):
                for a, b in product(reach(chain[:-1], i), reach(chain[-1:], n - i)):
                    products.add(((chain[:-1], a), (chain[-1:], b)))
                    in_chain[chain, n].add(_plus(a, b))
                if len(products) > _MOST_PRODUCTS:
                    remedy = "Lower the order, or take fewer parameters."
                    raise TooLarge(
                        "too many products of monomials", len(products), _MOST_PRODUCTS, remedy
                    )
            in_y[n] = {_plus(m, own) for chain, own in terms for m in in_chain[chain, n]}
        monomials = sorted(set().union(*in_y.values()), reverse=True)
        by_order = tuple(tuple(i for i, m in enumerate(monomials) if m in in_y[n]) for n in in_y)
        self._set(monomials=tuple(monomials), by_order=by_order, _products=tuple(sorted(products)))

    def _product_count(self) -> int:
        return len(self._products)

    def _columns(self) -> tuple[dict[Part, list[int]], tuple[int, ...], int]:
        """The columns that add up to each part, the terms of y, and the number of state columns."""
        given, count = self._system._output_terms, len(self.monomials)
        terms, inputs = tuple(sorted({0, *given})), len(self._system._input_terms)
        states, one = len(terms) * count, (0,) * len(self._names)
        columns: dict[Part, list[int]] = defaultdict(list)
        for (signal, term), (m, monomial) in product(enumerate(given), enumerate(self.monomials)):
            columns[(signal,), monomial] = [terms.index(term) * count + m]
        for i in range(inputs):
            columns[(len(given) + i,), one] = [states + i]
        for column, ((head, a), (last, b)) in enumerate(self._products, states + inputs):
            columns[head + last, _plus(a, b)].append(column)
        return columns, terms, states

    def _expand(self) -> tuple[Expansion, OperatingPoint]:
        system, (columns, terms, states) = self._system, self._columns()
        width = states + len(system._input_terms) + len(self._products)
        row = {monomial: m for m, monomial in enumerate(self.monomials)}
        coefficients, places = dict.fromkeys(terms, 0.0), []
        values: list[Any] = []
        for (chain, own), value in _terms(system, self._names).items():
            if len(chain) == 1 and chain[0] < len(system._output_terms):
                coefficients[system._output_terms[chain[0]]] = value
                continue
            for (part, monomial), sources in columns.items():
                if part == chain and _plus(monomial, own) in row:
                    places += [
                        (len(values), row[_plus(monomial, own)], c - states) for c in sources
                    ]
            values.append(-value * jnp.prod(self._scales ** np.array(own)))
        term, *entries = np.array(places, int).reshape(-1, 3).T
        forcing = jnp.zeros((len(row), width - states)).at[*entries].add(jnp.array(values)[term])

        parts = {
            part: i for i, part in enumerate(sorted({p for pair in self._products for p in pair}))
        }
        to_factors = np.zeros((len(parts), width))
        for factor, i in parts.items():
            to_factors[i, columns[factor]] = 1
        left, right = (tuple(parts[pair[side]] for pair in self._products) for side in (0, 1))
        linear = Characteristic(
            jnp.array([*coefficients.values()]), terms, system._input_terms, self.dt
        )
        faults = Faults({NO_LINEAR_PART: (linear.coefficients == 0).all()})
        return (
            Expansion(
                linear,
                forcing,
                np.eye(len(row), width),
                to_factors,
                Factors(left, right, (False,) * len(left)),
            ),
            OperatingPoint(jnp.zeros(len(row)), jnp.zeros(0), faults),
        )
