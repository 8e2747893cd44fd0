"""Decide from the way the signals are written whether time is continuous or discrete."""

from typing import NamedTuple

from qltf_jax.systems.text.names import Names
from qltf_jax.systems.text.tokens import Token, error

MAX_ORDER = 50
MAX_LAG = 100_000


class Index(NamedTuple):
    """The ``[k-1]`` or ``(t)`` after a signal."""

    bracket: str
    letter: str
    lag: int


class Use(NamedTuple):
    """One occurrence of the input or the output."""

    token: Token
    order: int
    time: Index | None

    @property
    def sampled(self) -> bool:
        """Whether this can only be a sample; y(t) fits both kinds of equation."""
        return self.time not in (None, Index("(", "t", 0))


def read_index(text: str, signal: str, tokens: list[Token]) -> Index:
    """Read an index from the tokens that start at its opening bracket (five are enough)."""
    bracket, letter, *rest = tokens
    kinds = [token.kind for token in rest]
    shifted = kinds[:2] in (["-", "number"], ["+", "number"]) and kinds[2] == "close"
    if letter.kind == "name" and len(letter.text) == 1 and not letter.value:
        if kinds[0] == "close":
            return Index(bracket.text, letter.text, 0)
        if shifted and rest[1].text.isdigit():
            lag = rest[1].value
            if lag > MAX_LAG:
                cause = f"the lag is {lag:,.15g} samples; the limit is {MAX_LAG:,}"
                raise error(text, rest[1].start, cause)
            return Index(bracket.text, letter.text, int(lag if kinds[0] == "-" else -lag))
    cause = f"an index is one letter plus or minus a whole number, as in {signal}[k-1]"
    if letter.text == "t" and kinds[0] in ("+", "-"):
        cause = f"a time delay is not supported: use a difference equation, where {cause}"
    elif bracket.text == "(":
        cause += f"; for a product write {signal}*(...)"
    raise error(text, letter.start, cause)


def is_discrete(text: str, uses: list[Use], names: Names) -> bool:
    """Whether the signals are samples. Refuses a mixture of notations."""
    sample = next((use for use in uses if use.sampled), None)
    if sample is None or sample.time is None:
        return False
    name, (bracket, letter, _) = sample.token.text, sample.time
    product = bracket == "(" and letter in names.params
    hint = f"; for a product with the parameter {letter} write {name}*(...)" * product
    if any(use.order for use in uses):
        cause = "the equation mixes derivatives and lags: use primes or indices throughout"
        if letter == "t":
            cause += "; a time delay in a differential equation is not supported"
        raise error(text, sample.token.start, cause + hint)
    for token, _, time in uses:
        if time is None:
            cause = f"a bare {token.text} in a difference equation: write {token.text}[{letter}]"
            raise error(text, token.start, cause + hint)
        if time.letter != letter:
            cause = f"the index is {time.letter} here and {letter} elsewhere: use one letter"
            raise error(text, token.start, cause + hint)
    return True
