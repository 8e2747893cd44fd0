"""What the names in an equation stand for, and what to say about one that stands for nothing."""

import difflib
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

from qltf_jax.systems.text.expression import FUNCTIONS
from qltf_jax.systems.text.tokens import NAME, Token, brief, canonical, error

INDEX_LETTERS = ("k", "n", "t", "i", "j")
PI = ("pi", "π")


class Names(NamedTuple):
    """The canonical names of the signals, and the parameters' given names by canonical name."""

    output: str
    input: str
    params: dict[str, str]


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


def signal_name(role: str, name: str) -> str:
    """Check the name given for the input or the output, and return its canonical form."""
    if not isinstance(name, str) or not NAME.fullmatch(name):
        raise ValueError(f"{role} must be a plain name such as 'x', not {name!r}")
    if canonical(name) in FUNCTIONS:
        raise ValueError(f"the {role} cannot be called {name!r}, which is a function")
    return canonical(name)


def find_output(text: str, tokens: list[Token], input: str, params: dict[str, str]) -> str:
    """Choose y if it occurs, or else the one free name that carries primes or lags."""
    carriers: dict[str, Token] = {}
    for index, (token, after) in enumerate(pairwise(tokens)):
        name = token.text
        if token.kind != "name" or name == input:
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
            f"both {brief(first.text)!r} and {brief(others[0].text)!r} could be the output: an "
            "equation has one output and one input; name them with output= and input="
        )
        raise error(text, others[0].start, cause)
    return first.text


def check_clashes(text: str, tokens: list[Token], names: Names) -> None:
    """Refuse a name that would have two meanings."""
    if names.output == names.input:
        raise ValueError(f"the output and the input are both called {names.input!r}")
    taken = dict.fromkeys(FUNCTIONS, "a function")
    taken |= {names.output: "the output", names.input: "the input"}
    for name in names.params:
        if name in taken:
            at = next((token.start for token in tokens if token.text == name), 0)
            raise error(text, at, f"parameter {name!r} is named like {taken[name]}: rename it")


def explain_unknown(name: str, names: Names, called: bool) -> str:
    """Say what is wrong with `name`; `called` if a round bracket follows it."""
    name = brief(name)
    if name == "t":
        return (
            "explicit time 't' makes the system time-varying, which has no transfer function: "
            f"let a forcing enter through the input {names.input!r}"
        )
    if name.lower() in ("inf", "infinity", "nan"):
        return f"{name} is not a finite number"
    if name == "e":
        return "unknown symbol 'e': write exp(x) for e^x, or give it a value in params"
    symbols = [names.output, names.input, *names.params, *PI]
    unknown = f"unknown {'function' if called else 'symbol'} {name!r}"
    if factors := _factors(name, {*symbols, *FUNCTIONS}):
        return f"{unknown}: for a product write {'*'.join(factors)}"
    candidates = [*FUNCTIONS, *symbols] if called else symbols
    close = [other for other in candidates if other.lower() == name.lower()]
    close = close or difflib.get_close_matches(name, candidates)
    guess = f" (did you mean {' or '.join(map(repr, close))}?)" if close else ""
    signals = f"the output is {names.output!r} and the input {names.input!r} (see output=, input=)"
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
