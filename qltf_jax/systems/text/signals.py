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


NOW = Index("(", "t", 0)


class Use(NamedTuple):
    """One occurrence of a signal."""

    token: Token
    order: int
    time: Index | None
    delayed: bool

    @property
    def sampled(self) -> bool:
        """Whether this can only be a sample; y(t) fits both kinds of equation."""
        return self.time not in (None, NOW)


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
        cause = f"{cause}; for a time delay write {signal}(t - tau), and leave dt out"
    elif bracket.text == "(":
        cause += f"; for a product write {signal}*(...)"
    raise error(text, letter.start, cause)


def is_discrete(equations: list[tuple[str, list[Use]]], names: Names) -> bool:
    """Whether the signals in these texts are samples. Refuses a mixture of notations."""
    samples = [(text, use) for text, uses in equations for use in uses if use.sampled]
    if not samples:
        return False
    text, sample = samples[0]
    name, (bracket, letter, _) = sample.token.text, sample.time or NOW
    product = bracket == "(" and letter in names.params
    hint = f"; for a product with the parameter {letter} write {name}*(...)" * product
    if any(use.order or use.delayed for _, uses in equations for use in uses):
        cause = (
            "the model mixes derivatives and lags, but time is either continuous or sampled: use "
            f"indices throughout, or leave dt out and write a time delay as {name}(t - tau)"
        )
        raise error(text, sample.token.start, cause + hint)
    for text, uses in equations:
        # An algebraic equation needs no index: it holds at every sample.
        times = [use.time for use in uses if use.time is not None]
        letter = times[0].letter if times else ""
        for token, _, time, _ in uses if times else ():
            if time is None:
                bare = token.text
                cause = f"a bare {bare} in a difference equation: write {bare}[{letter}]"
                raise error(text, token.start, cause + hint)
            if time.letter != letter:
                cause = f"the index is {time.letter} here and {letter} elsewhere: use one letter"
                raise error(text, token.start, cause + hint)
    return True
