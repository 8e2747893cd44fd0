"""What the names in an equation stand for, and what to say about one that stands for nothing."""

import difflib
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from qltf_jax.systems.text.expression import FUNCTIONS
from qltf_jax.systems.text.tokens import NAME, Token, brief, canonical, error

INDEX_LETTERS = ("k", "n", "t", "i", "j")
PI = ("pi", "π")


class Names(NamedTuple):
    """The canonical names of the signals, and the parameters' given names by canonical name."""

    unknowns: tuple[str, ...]
    inputs: tuple[str, ...]
    params: dict[str, str]

    @property
    def signals(self) -> tuple[str, ...]:
        return self.unknowns + self.inputs


def parameter_names(params: Iterable[str]) -> dict[str, str]:
    """Map each parameter's canonical name to the name it was given under."""
    names: dict[str, str] = {}
    for name in params:
        if not isinstance(name, str):
            raise ValueError(f"parameter names must be strings, not {name!r}")
        first = names.setdefault(canonical(name), name)
        if first != name:
            raise ValueError(f"parameters {first!a} and {name!a} spell one name: rename one")
    return names


def signal_names(role: str, given: str | Sequence[str]) -> tuple[str, ...]:
    """Check the name or names given for the inputs or outputs, and return their canonical forms."""
    names: list[str] = []
    for name in given if isinstance(given, list | tuple) and given else [given]:
        if not isinstance(name, str) or not NAME.fullmatch(name):
            raise ValueError(
                f"{role} must be a plain name such as 'x', or a list of them, not {name!r}"
            )
        if canonical(name) in FUNCTIONS:
            raise ValueError(f"the {role} cannot be called {name!r}, which is a function")
        if canonical(name) in names:
            raise ValueError(f"the {role} {name!r} is named twice")
        names.append(canonical(name))
    return tuple(names)


def find_unknowns(
    equations: Sequence[list[Token]],
    inputs: tuple[str, ...],
    params: dict[str, str],
    outputs: tuple[str, ...],
) -> tuple[str, ...]:
    """The names in a set that stand for nothing else, in the order in which they first occur."""
    constants = {*params, *FUNCTIONS, *PI, "t"}.difference(outputs)
    found = []
    for tokens in equations:
        for at, token in enumerate(tokens):
            if token.kind != "name" or token.text in constants or token.text in inputs:
                continue
            owner, bracket = tokens[at - 2 : at] if at > 1 else (tokens[-1], tokens[-1])
            index = bracket.text == "[" or (bracket.text == "(" and token.text in INDEX_LETTERS)
            index &= len(token.text) == 1 and owner.text not in constants
            index &= owner.kind in ("name", "primes", "raised", "number")
            called = tokens[at + 1].text == "(" and tokens[at + 2].text not in INDEX_LETTERS
            if token.text in outputs or not (index or called):
                found.append(token.text)
    return tuple(dict.fromkeys([*found, *outputs]))


def find_output(
    text: str, tokens: list[Token], inputs: tuple[str, ...], params: dict[str, str]
) -> str:
    """Choose y if it occurs, or else the one free name that carries primes or lags."""
    carriers: dict[str, Token] = {}
    for index, (token, after) in enumerate(pairwise(tokens)):
        name = token.text
        if token.kind != "name" or name in inputs:
            continue
        if name == "y":
            return name
        indexed = after.text == "[" or (
            after.text == "(" and tokens[index + 2].text in INDEX_LETTERS
        )
        free = name not in params and name not in FUNCTIONS and name not in PI
        if free and (token.value or after.kind == "primes" or indexed):
            carriers.setdefault(name, token)
    if not carriers:
        raise error(text, 0, "the equation has no output: call it y, or name it with output=")
    first, *others = carriers.values()
    if others:
        cause = (
            f"both {brief(first.text)!r} and {brief(others[0].text)!r} could be the output: "
            "name the inputs with input=, or give a list with an equation for each unknown"
        )
        raise error(text, others[0].start, cause)
    return first.text


def check_clashes(texts: Sequence[str], tokens: Sequence[list[Token]], names: Names) -> None:
    """Refuse a name that would have two meanings."""
    if both := set(names.unknowns) & set(names.inputs):
        raise ValueError(f"the output and the input are both called {min(both)!r}")
    taken = dict.fromkeys(FUNCTIONS, "a function")
    taken |= dict.fromkeys(names.unknowns, "the output") | dict.fromkeys(names.inputs, "the input")
    for name in names.params:
        if name in taken:
            places = zip(texts, tokens, strict=True)
            uses = ((text, x.start) for text, row in places for x in row if x.text == name)
            cause = f"parameter {name!r} is named like {taken[name]}: rename it"
            raise error(*next(uses, (texts[0], 0)), cause)


def explain_unknown(name: str, names: Names, called: bool) -> str:
    """Say what is wrong with `name`; `called` if a round bracket follows it."""
    name = brief(name)
    if name == "t":
        return (
            "explicit time 't' makes the system time-varying, which has no transfer function: "
            f"let a forcing enter through the input {names.inputs[0]!r}"
        )
    if name.lower() in ("inf", "infinity", "nan"):
        return f"{name} is not a finite number"
    if name == "e":
        return "unknown symbol 'e': write exp(x) for e^x, or give it a value in params"
    symbols = [*names.signals, *names.params, *PI]
    unknown = f"unknown {'function' if called else 'symbol'} {name!r}"
    if factors := _factors(name, {*symbols, *FUNCTIONS}):
        return f"{unknown}: for a product write {'*'.join(factors)}"
    candidates = [*FUNCTIONS, *symbols] if called else symbols
    close = [other for other in candidates if other.lower() == name.lower()]
    close = close or difflib.get_close_matches(name, candidates)
    guess = f" (did you mean {' or '.join(map(repr, close))}?)" if close else ""
    signals = f"the signals are {', '.join(map(repr, names.signals))} (see output=, input=)"
    if called:
        return f"{unknown}{guess}: the functions are {', '.join(FUNCTIONS)}; {signals}"
    return f"{unknown}{guess}: a parameter needs a value in params; {signals}"


def _factors(word: str, known: set[str]) -> list[str]:
    """Split `word` into known names, of which only the last may be a function."""
    splits: dict[int, list[str]] = {0: []}
    for stop in range(1, len(word) + 1):
        for start in list(splits):
            part = word[start:stop]
            if part in known and (part not in FUNCTIONS or stop == len(word)):
                splits.setdefault(stop, [*splits[start], part])
    return splits.get(len(word), [])
