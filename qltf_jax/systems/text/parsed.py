"""One equation or a set of them, parsed and checked as a whole."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from jax import Array
from jax.typing import ArrayLike

from qltf_jax.systems.text.expression import Program, Term, evaluate, terms_of
from qltf_jax.systems.text.generic import check_determined
from qltf_jax.systems.text.grammar import Parser
from qltf_jax.systems.text.names import (
    Names,
    check_clashes,
    find_output,
    find_unknowns,
    parameter_names,
    signal_names,
)
from qltf_jax.systems.text.signals import is_discrete
from qltf_jax.systems.text.tokens import error, tokenize


@dataclass(frozen=True)
class Parsed:
    """Parsed equations: immutable, hashable and comparable.

    Attributes
    ----------
    texts : tuple of str
        The equations as they were typed.
    unknowns, inputs, outputs : tuple of str
        The signals' names. The unknowns are in the order in which they first occur.
    discrete : bool
        Whether these are difference equations.
    params : frozenset of str
        The parameters that occur.
    terms : tuple of Term
        Those that occur, by signal and then by order. A lag is counted from the newest sample of
        an unknown in its equation, so an input's can be negative.
    programs : tuple of Program
        Each equation's left side minus its right side.
    """

    texts: tuple[str, ...]
    unknowns: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    discrete: bool
    params: frozenset[str]
    terms: tuple[Term, ...] = field(repr=False, hash=False)
    programs: tuple[Program, ...] = field(repr=False, hash=False)

    def orders(self, signal: str) -> tuple[int, ...]:
        """The derivatives or lags of one signal that occur without a delay, ascending."""
        return tuple(t.order for t in self.terms if t.signal == signal and not t.delay)

    def residual(
        self,
        y: Mapping[int, ArrayLike],
        u: Mapping[int, ArrayLike],
        params: Mapping[str, ArrayLike],
    ) -> Array:
        """One equation with one input and no delay, given the signals' values by order."""
        signals = {self.unknowns[0]: y, self.inputs[0]: u}
        return evaluate(self.programs[0], params, lambda term: signals[term.signal][term.order])


def parse(
    text: str | Sequence[str],
    params: Iterable[str],
    output: str | Sequence[str] | None = None,
    input: str | Sequence[str] = "u",
    sampled: bool = False,
) -> Parsed:
    """Parse differential, difference and algebraic equations.

    Parameters
    ----------
    text : str or list of str
        Such as ``"y'' + c y' + k y^3 = u"`` or ``"y[k] = a y[k-1] + u[k]"``.
    params : iterable of str
        The names that stand for parameters. They need not all occur.
    output : str or list of str, optional
        By default y, or else the one name that carries primes or lags.
    input : str or list of str
    sampled : bool
        Whether ``y(t-1)`` is the sample before, and not a delay of one second.

    Raises
    ------
    ValueError
        If the text is wrong, ambiguous or too large. The message points at the place.
    """
    texts = _texts(text)
    given, inputs = parameter_names(params), signal_names("input", input)
    outputs = () if output is None else signal_names("output", output)
    tokens = [tokenize(text, {*given, *outputs, *inputs}) for text in texts]
    several = len(texts) > 1 or len(outputs) > 1
    if several:
        names = Names(find_unknowns(tokens, inputs, given, outputs), inputs, given)
    else:
        outputs = outputs or (find_output(texts[0], tokens[0], inputs, given),)
        names = Names(outputs, inputs, given)
    check_clashes(texts, tokens, names._replace(unknowns=outputs))

    parsers = [Parser(*each, names, sampled) for each in zip(texts, tokens, strict=True)]
    programs = [parser.equation() for parser in parsers]
    discrete = is_discrete([(parser.text, parser.uses) for parser in parsers], names)
    if discrete:
        programs = [_from_newest(program, names.unknowns) for program in programs]
    place = {name: i for i, name in enumerate(names.unknowns + inputs)}
    found = dict.fromkeys(term for program in programs for term in terms_of(program))
    terms = tuple(sorted(found, key=lambda term: (place[term.signal], term.order)))
    for role, wanted in (("output", outputs), ("input", inputs)):
        for name in wanted:
            if not any(term.signal == name for term in terms):
                cause = f"the {role} {name!r} does not occur: add it, or name another with {role}="
                raise error(texts[-1], len(texts[-1]), cause)
    if several:
        check_determined(texts, tokens, programs, names.unknowns, outputs)
        outputs = outputs or _default_output(names.unknowns, terms)
    every = [*programs, *(term.delay for term in terms)]
    used = frozenset(step.value for steps in every for step in steps if step.op == "param")
    return Parsed(texts, names.unknowns, inputs, outputs, discrete, used, terms, tuple(programs))


def _texts(text: str | Sequence[str]) -> tuple[str, ...]:
    texts = tuple(text) if isinstance(text, list | tuple) else (text,)
    if not texts:
        raise ValueError("the list of equations is empty")
    for each in texts:
        if not isinstance(each, str):
            hint = "; for SymPy's use Equation.from_sympy" * hasattr(each, "free_symbols")
            raise ValueError(f"the equation must be a string, not {type(each).__name__}{hint}")
    return tuple(map(str, texts))


def _from_newest(program: Program, unknowns: tuple[str, ...]) -> Program:
    newest = min((t.order for t in terms_of(program) if t.signal in unknowns), default=0)
    return tuple(
        step._replace(value=step.value.lagged(-newest)) if step.op == "term" else step
        for step in program
    )


def _default_output(unknowns: tuple[str, ...], terms: tuple[Term, ...]) -> tuple[str]:
    if "y" in unknowns:
        return ("y",)
    carriers = {term.signal for term in terms if term.order}.intersection(unknowns)
    if len(carriers) != 1:
        raise ValueError(
            f"name the output with output=: one of the unknowns {', '.join(unknowns)}, or a list "
            "of them"
        )
    return (carriers.pop(),)
