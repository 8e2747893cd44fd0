"""A polynomial model's response as a polynomial in the coefficients of its nonlinear terms.

Write each signal as a sum of monomials in those parameters, each times a signal of its own.
Collecting monomials gives a larger system for these signals, and the one recursion solves it.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from qltf_jax.core.errors import TooLarge
from qltf_jax.expansion.form import Expansion, Factors, OperatingPoint
from qltf_jax.linear.network import Network
from qltf_jax.planning.batches import MOST_PRODUCTS
from qltf_jax.sweeps.ofrf.linear import ByMonomial, Paths
from qltf_jax.sweeps.ofrf.terms import NotPolynomial, multiply_out, terms_of
from qltf_jax.systems.base import System

Monomial = tuple[int, ...]  # an exponent per parameter
Chain = tuple[int, ...]  # the equations' terms that multiply
Part = tuple[Chain, Monomial]  # the signal that goes with one monomial in a chain's product

_MOVED = "the equilibrium must be zero, with no constant term, no bias u0 and no other guess"


class Summand(NamedTuple):
    """A factor times a monomial times a chain, in one of the residuals or the outputs."""

    row: int
    chain: Chain
    monomial: Monomial
    factor: float


def _plus(a: Monomial, b: Monomial) -> Monomial:
    return tuple(i + j for i, j in zip(a, b, strict=True))


def _summands(rows: np.ndarray, terms: int, scales: np.ndarray) -> list[Summand]:
    found = []
    for row, polynomial in enumerate(rows.ravel()):
        for variables, factor in terms_of(polynomial):
            monomial = tuple(variables.count(terms + i) for i in range(len(scales)))
            chain = tuple(i for i in variables if i < terms)
            found.append(Summand(row, chain, monomial, factor * (scales**monomial).prod()))
    return found


class _Reach:
    """Which monomials reach which chain at which order, and the products that this takes."""

    def __init__(
        self, forcing: list[Summand], output: list[Summand], moving: set[int], one: Monomial
    ) -> None:
        """Only the terms `moving` hold unknowns. The others are the input's, of order 1."""
        self.forcing, self.moving = forcing, moving
        chains = {x.chain[:k] for x in forcing + output for k in range(2, len(x.chain) + 1)}
        self.chains = sorted(chains)
        self.unknowns: dict[int, set[Monomial]] = {1: {one}}
        self.of_chain: dict[tuple[Chain, int], set[Monomial]] = defaultdict(set)
        self.products: set[tuple[Part, Part]] = set()

    def chain(self, chain: Chain, n: int) -> set[Monomial]:
        if len(chain) > 1:
            return self.of_chain[chain, n]
        return self.unknowns[n] if chain[0] in self.moving or n == 1 else set()

    def total(self, summands: list[Summand], n: int) -> set[Monomial]:
        return {_plus(m, x.monomial) for x in summands for m in self.chain(x.chain, n)}

    def add_order(self, n: int) -> None:
        for chain, i in product(self.chains, range(1, n)):
            for a, b in product(self.chain(chain[:-1], i), self.chain(chain[-1:], n - i)):
                self.products.add(((chain[:-1], a), (chain[-1:], b)))
                self.of_chain[chain, n].add(_plus(a, b))
            if (count := len(self.products)) > MOST_PRODUCTS:
                remedy = "Lower the order, or take fewer parameters."
                raise TooLarge("too many products of monomials", count, MOST_PRODUCTS, remedy)
        self.unknowns[n] = self.total(self.forcing, n)


class Monomials(System):
    """The system whose outputs are the coefficients of `monomials` in another one's outputs.

    The monomials are in the parameters `names`, each divided by its entry of `scales`.

    Attributes
    ----------
    monomials : tuple of tuples
    by_order : tuple of tuples
        For orders 1, 2, ..., the positions of the monomials that can occur there.
    outputs : tuple
        The shape of the other system's output. It runs fastest within this one's.
    """

    _children = ("_paths", "_slopes", "_forcing", "_to_outputs", "_to_factors")
    _paths: Paths
    _slopes: Any  # (unknowns, paths): the linear part of the residuals
    _forcing: Any
    _to_outputs: Any
    _to_factors: Any
    _read: tuple[int, ...]  # the terms that are the linear part's states
    _factors: Factors
    monomials: tuple[Monomial, ...]
    by_order: tuple[tuple[int, ...], ...]
    outputs: tuple[int, ...]

    def __init__(self, system: System, names: Sequence[str], scales: Any, order: int) -> None:
        terms, residuals, outputs = multiply_out(system, names)
        slopes, forcing = np.zeros((len(residuals), terms)), []
        for x in _summands(residuals, terms, scales):
            if not x.chain:
                raise NotPolynomial(_MOVED)
            if len(x.chain) > 1:
                forcing.append(x._replace(factor=-x.factor))
            elif any(x.monomial):
                raise NotPolynomial(
                    f"{names[x.monomial.index(max(x.monomial))]} occurs in the linear part"
                )
            else:
                slopes[x.row, x.chain[0]] = x.factor
        output = [x for x in _summands(outputs, terms, scales) if x.chain]
        paths = Paths.of(system, tuple(names))
        moving = {t for t, s in zip(paths.terms, paths.sources, strict=True) if s < len(slopes)}
        reach = _Reach(forcing, output, moving, (0,) * len(names))
        for n in range(2, order + 1):
            reach.add_order(n)
        shown = [reach.total(output, n) for n in range(1, order + 1)]
        monomials = sorted(reach.unknowns[1].union(*shown), reverse=True)
        self._set(_params={}, dt=system.dt, _paths=paths, _slopes=slopes[:, paths.terms])
        self._set(
            monomials=tuple(monomials),
            by_order=tuple(tuple(i for i, m in enumerate(monomials) if m in x) for x in shown),
            outputs=outputs.shape,
        )
        self._connect(reach, output, len(slopes), outputs.size)

    def _connect(self, reach: _Reach, output: list[Summand], unknowns: int, outputs: int) -> None:
        """The matrices of the quadratic form, whose columns are states, the input and products."""
        inner = {m: i for i, m in enumerate(sorted(set().union(*reach.unknowns.values())))}
        read = sorted({term for x in reach.forcing + output for term in x.chain} or {0})
        products, states = sorted(reach.products), len(read) * len(inner)
        width = states + 1 + len(products)
        columns: dict[Chain, dict[Monomial, list[int]]] = defaultdict(lambda: defaultdict(list))
        for column, (term, monomial) in enumerate(product(read, inner)):
            columns[term,][monomial].append(column)
        for column, ((head, a), (last, b)) in enumerate(products, states + 1):
            columns[head + last][_plus(a, b)].append(column)

        def matrix(summands: list[Summand], rows: int, place: dict[Monomial, int]) -> np.ndarray:
            found = np.zeros((rows, len(place), width))
            for x in summands:
                for monomial, sources in columns[x.chain].items():
                    if (total := _plus(monomial, x.monomial)) in place:
                        found[x.row, place[total], sources] += x.factor
            return found

        forcing = matrix(reach.forcing, unknowns + 1, inner)
        forcing[-1, 0, states] = 1  # the input goes with the monomial 1
        to_outputs = matrix(output, outputs, {m: i for i, m in enumerate(self.monomials)})
        parts = {x: i for i, x in enumerate(sorted({x for pair in products for x in pair}))}
        to_factors = np.zeros((len(parts), width))
        for (chain, monomial), i in parts.items():
            to_factors[i, columns[chain][monomial]] = 1
        left, right = (tuple(parts[pair[side]] for pair in products) for side in (0, 1))
        self._set(
            _forcing=forcing.reshape(-1, width)[:, states:],
            _to_outputs=to_outputs.swapaxes(0, 1).reshape(-1, width),
            _to_factors=to_factors,
            _read=tuple(read),
            _factors=Factors(left, right, (False,) * len(left)),
        )

    def _product_count(self) -> int:
        return len(self._factors.left)

    def _expand(self) -> tuple[Expansion, OperatingPoint]:
        paths, count = self._paths, len(self._forcing) // (len(self._slopes) + 1)
        readings = jnp.array(np.equal.outer(self._read, paths.terms), float)
        rows, steady = jnp.concatenate([self._slopes, readings]), jnp.array(paths.steady)
        exact = jnp.stack([rows, 0 * rows])  # the coefficients, and their deviation
        inner = Network(paths, paths.sources, exact, len(self._slopes), steady, 1, self.dt)
        linear = ByMonomial(inner=inner, count=count, dt=self.dt, input_terms=(0,))
        model = Expansion(linear, self._forcing, self._to_outputs, self._to_factors, self._factors)
        faults = paths.system._expand()[1].faults
        faults[str(NotPolynomial(_MOVED))] = paths.system._equations().rest.any()
        return model, OperatingPoint(jnp.zeros(len(self._to_outputs)), jnp.zeros(0), faults)
