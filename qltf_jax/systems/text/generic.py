"""What the form of equations implies, whatever the values of their parameters and signals.

The equations are differentiated at a pseudo-random point in the integers modulo a prime, with a
pseudo-random function in place of each function. Ranks there are exact, so no choice of units and
no function's domain can disturb them. One is too low by chance about once in 1e9.
"""

import zlib
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qltf_jax.systems.text.expression import Program, Step, Term, terms_of
from qltf_jax.systems.text.tokens import Token, error

PRIME = 2**31 - 1  # a product of two residues fits an int64


def _drawn(*key: object) -> int:
    return pow(7, zlib.crc32(repr(key).encode()), PRIME)


def _inverse(value: int) -> int:
    return pow(value, PRIME - 2, PRIME)


def _linearised(step: Step, args: list[int], point: int) -> tuple[int, list[int]]:
    """The step's value, and its slope in each argument."""
    a, b, *_ = *args, 0, 0
    match step.op:
        case "number":
            exact = Fraction(f"{step.value:.15g}")
            return exact.numerator * _inverse(exact.denominator), []
        case "term":
            return _drawn(step.value, point), []
        case "negate":
            return -a, [-1]
        case "+":
            return a + b, [1, 1]
        case "-":
            return a - b, [1, -1]
        case "*":
            return a * b, [b, a]
        case "/":
            return a * _inverse(b), [_inverse(b), -a * _inverse(b) ** 2]
        case "integer_pow":
            lower = pow(a, (step.value - 1) % (PRIME - 1), PRIME)
            return a * lower, [step.value * lower]
    return _drawn(step.op, step.value, args), [_drawn(step.op, args, i) for i in range(len(args))]


def slopes(program: Program, point: int = 0) -> dict[Term, int]:
    """The derivative in each term. Another `point` has other signals and the same parameters."""
    values: list[int] = []
    local = []
    for step in program:
        value, partials = _linearised(step, [values[i] for i in step.args], point)
        values.append(value % PRIME)
        local.append(partials)
    adjoint = [0] * (len(program) - 1) + [1]
    for at in reversed(range(len(program))):
        for i, partial in zip(program[at].args, local[at], strict=True):
            adjoint[i] = (adjoint[i] + adjoint[at] * partial) % PRIME
    return {s.value: slope for s, slope in zip(program, adjoint, strict=True) if s.op == "term"}


def jacobian(rows: Sequence[dict[Term, int]], terms: Sequence[Term]) -> np.ndarray:
    """From each equation's `slopes`; shape (equations, terms)."""
    matrix = [[row.get(term, 0) for term in terms] for row in rows]
    return np.array(matrix, np.int64).reshape(len(rows), len(terms))


class NullSpace(NamedTuple):
    """A matrix's independent columns, the others, and a null vector for each of the others."""

    independent: list[int]
    dependent: list[int]
    vectors: np.ndarray  # (dependent, columns)

    @property
    def involved(self) -> list[int]:
        """The columns that take part in a dependence."""
        return np.flatnonzero(self.vectors.any(0)).tolist()


def null_space(matrix: np.ndarray) -> NullSpace:
    """By Gauss-Jordan elimination; of columns that depend on each other, the last is dependent."""
    rows, count = matrix % PRIME, matrix.shape[1]
    pivots: list[int] = []
    for column in range(count):
        top = len(pivots)
        if len(found := np.flatnonzero(rows[top:, column])):
            rows[[top, top + found[0]]] = rows[[top + found[0], top]]
            pivot = rows[top] * _inverse(int(rows[top, column])) % PRIME
            rows = (rows - rows[:, column, None] * pivot) % PRIME
            rows[top] = pivot
            pivots.append(column)
    others = [column for column in range(count) if column not in pivots]
    vectors = np.eye(count, dtype=np.int64)[others]
    vectors[:, pivots] = -rows[: len(pivots), others].T % PRIME
    return NullSpace(pivots, others, vectors)


def quoted(names: Sequence[str]) -> str:
    """Names for a message."""
    return ", ".join(map(repr, names))


def check_determined(
    texts: Sequence[str],
    tokens: Sequence[list[Token]],
    programs: Sequence[Program],
    unknowns: tuple[str, ...],
    outputs: tuple[str, ...],
) -> None:
    """Refuse a set that leaves an unknown free, or that says something twice."""
    matrix, s = np.zeros((len(programs), len(unknowns)), np.int64), _drawn("s")
    for row, program, text in zip(matrix, programs, texts, strict=True):
        for term, slope in slopes(program).items():
            if term.signal in unknowns:
                response = pow(s, term.order, PRIME) * _drawn(term.delay)
                row[unknowns.index(term.signal)] += slope * response % PRIME
        if not row.any():
            cause = "the set is overdetermined: this equation holds none of the unknowns"
            raise error(text, 0, f"{cause} {quoted(unknowns)}; give values in params")

    count = f"it has {len(texts)} equation{'s' * (len(texts) > 1)} for {quoted(unknowns)}"
    free, twice = null_space(matrix).involved, null_space(matrix.T).involved
    causes, text, at = [], texts[twice[-1] if twice else 0], 0
    if twice:
        bound = [unknowns[j] for j in np.flatnonzero(matrix[twice].any(0))]
        causes.append(
            f"overdetermined: {count}, and equations {', '.join(str(i + 1) for i in twice)} are "
            f"more than {quoted(bound)} can meet, or repeat each other. Remove one"
        )
    if free:
        terms = [term for program in programs for term in terms_of(program)]
        here, there = ([slopes(program, point) for program in programs] for point in (0, 1))
        linear = {t.signal for a, b in zip(here, there, strict=True) for t in a if a[t] == b[t]}

        def likelihood_as_a_signal(name: str) -> tuple[bool, bool, bool, int]:
            own = [term for term in terms if term.signal == name]
            return any(term.order for term in own), name in outputs, name in linear, len(own)

        name = min((unknowns[i] for i in reversed(free)), key=likelihood_as_a_signal)
        causes.append(
            f"underdetermined: {'' if twice else count + ', and '}nothing decides {name!r}. Add "
            "an equation for it, give it a value in params, or name it in input="
        )
        places = zip(texts, tokens, strict=True)
        text, at = next((t, x.start) for t, row in places for x in row if x.text == name)
    if causes:
        raise error(text, at, "the set is " + ". It is also ".join(causes))
