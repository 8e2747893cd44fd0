"""Split an equation into tokens that remember their place, and point at a place in errors."""

import math
import re
import unicodedata
from collections.abc import Container, Iterator
from typing import NamedTuple

MAX_LENGTH = 500_000
MAX_DEPTH = 64
_WINDOW = 40

# One character for one, so that places in the plain text are places in the typed text.
_LOOKALIKES = {
    "-": "−‐‑‒–—―﹣－",
    "+": "＋",
    "*": "×·⋅∙∗•",
    "/": "÷∕⁄",
    "^": "ˆ",
    "=": "＝",
    "(": "（",
    ")": "）",
    "|": "∣",
    "'": "′’‘´`ʹʼ",
    '"': "″”“ʺ",
    " ": "\ufeff\u200b\u2060",
}
_PLAIN = {ord(char): plain for plain, chars in _LOOKALIKES.items() for char in chars}
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LOWERED = str.maketrans(_RAISED + "⁺⁻", "0123456789+-")
_PRIMES = {"'": 1, '"': 2, "‴": 3, "⁗": 4}
_DOTS = {"\u0307": 1, "\u0308": 2, "\u20db": 3, "\u20dc": 4}
_CLOSERS = {"(": ")", "[": "]", "{": "}", "|": "|"}

NAME = re.compile(rf"[^\W\d{_RAISED}](?:[^\W{_RAISED}]|[\u0300-\u036f\u20db\u20dc])*")
_DOTTED = re.compile(rf"(\w+)([{''.join(_DOTS)}])([0-9]*|_\w+)")
_ORDER = rf"(?:\^|\*\*)?[0-9]+|[{_RAISED}]+"
_LEIBNIZ = re.compile(
    rf"(?P<top>d(?P<above>{_ORDER})?)\s*(?P<name>{NAME.pattern})(?P<time>\(t\))?"
    rf"\s*/\s*dt(?P<below>{_ORDER})?(?![\w.])"
)
_TOKEN = re.compile(
    r"(?P<space>\s+)"
    r"|(?P<number>(?P<mantissa>[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})"
    rf"|(?P<raised>[⁺⁻]?[{_RAISED}]+)"
    rf"|(?P<primes>[{''.join(_PRIMES)}]+)"
    r"|(?P<symbol>\*\*|==|[-+*/^=,()\[\]{}|])"
)


class Token(NamedTuple):
    """A piece of the equation, which stands at ``start:stop`` of the typed text.

    `kind` is number, name, raised, primes, open, close, end, or one of ``+ - * / ^ = ,``.
    `value` is a number's value, or the derivative order of primes or of a name (ẏ, dy/dt).
    """

    kind: str
    text: str
    start: int
    stop: int
    value: float = 0.0


def error(text: str, at: int, cause: str) -> ValueError:
    """Build the error that states `cause` and draws a caret under ``text[at]``."""
    start, stop = max(at - _WINDOW, 0), at + _WINDOW
    if len(text) <= 2 * _WINDOW:
        start, stop = 0, len(text)
    before = "..." * (start > 0) + _printable(text[start:at])
    after = _printable(text[at:stop]) + "..." * (stop < len(text))
    return ValueError(f"{cause}\n    {before}{after}\n    {' ' * sum(map(_width, before))}^")


def brief(word: str) -> str:
    """Shorten a piece of the equation for quoting in a message."""
    return word if len(word) <= _WINDOW else word[:_WINDOW] + "..."


def canonical(name: str) -> str:
    """Give one spelling to names that differ only in their encoding (µ and μ, k₁ and k1)."""
    return unicodedata.normalize("NFKC", name)


def tokenize(text: str, known: Container[str]) -> list[Token]:
    """Split `text`, given the canonical names of the parameters and signals."""
    if len(text) > MAX_LENGTH:
        cause = f"the equation is {len(text):,} characters long; the limit is {MAX_LENGTH:,}"
        raise error(text, MAX_LENGTH, cause)
    tokens = _pair_brackets(text, _scan(text, known))
    _check_depth(text, tokens)
    return [*tokens, Token("end", "", len(text), len(text))]


def _printable(text: str) -> str:
    return "".join(char if char.isprintable() else " " for char in text)


def _width(char: str) -> int:
    if unicodedata.category(char) in ("Mn", "Me"):
        return 0
    return 2 if unicodedata.east_asian_width(char) in ("W", "F") else 1


def _scan(text: str, known: Container[str]) -> Iterator[Token]:
    plain, at = text.translate(_PLAIN), 0
    while at < len(plain):
        match = _LEIBNIZ.match(plain, at)
        if match and not _is_quotient(match, known):
            yield _derivative(text, match)
        elif not (match := _TOKEN.match(plain, at)):
            name = unicodedata.name(text[at], "a control code").lower()
            raise error(text, at, f"unexpected character {text[at]!r} ({name})")
        elif match.lastgroup != "space":
            yield _token(text, match, known)
        at = match.end()


def _token(text: str, match: re.Match[str], known: Container[str]) -> Token:
    word, span = match[0], match.span()
    if match["number"]:
        return Token("number", word, *span, _number(text, match, known))
    if match["raised"]:
        return Token("raised", word, *span, float(word.translate(_LOWERED)))
    if match["primes"]:
        return Token("primes", word, *span, sum(_PRIMES[char] for char in word))
    if match["symbol"]:
        return Token({"**": "^", "==": "="}.get(word, word), word, *span)
    name = canonical(word)
    dotted = name not in known and _DOTTED.fullmatch(unicodedata.normalize("NFD", name))
    if dotted:
        return Token("name", canonical(dotted[1] + dotted[3]), *span, _DOTS[dotted[2]])
    return Token("name", name, *span)


def _number(text: str, match: re.Match[str], known: Container[str]) -> float:
    word, mantissa = brief(match[0]), brief(match["mantissa"])
    value, at = float(match[0]), match.start()
    if math.isinf(value):
        raise error(text, at, f"{word} is not a finite number in float64")
    if value == 0 and match["mantissa"].strip("0."):
        raise error(text, at, f"{word} is too small for float64 and would become zero")
    suffix = NAME.match(match.string, match.end("mantissa"))
    name = brief(suffix[0]) if suffix else ""
    if word == mantissa and name in ("e", "E"):
        remedy = f"write {word}*{name} for a product, or a number such as {word}{name}-3"
        raise error(text, at, f"{word}{name} looks like an unfinished number: {remedy}")
    # Nobody writes 1e3 for 1*e3, but 2e3 can well be meant as 2*e3.
    if mantissa not in (word, "1") and len(name) > 1 and name in known:
        remedy = f"write {mantissa}*{name} for the product or {mantissa}e+{name[1:]} for the number"
        raise error(text, at, f"{mantissa}{name} is ambiguous, since {name} is a name: {remedy}")
    return value


def _is_quotient(match: re.Match[str], known: Container[str]) -> bool:
    """Whether what looks like dy/dt is made of parameters, such as ``damping/dt``."""
    first = NAME.match(match.string, match.start())
    name = canonical(first[0]) if first else ""
    return name in known and ("dt" in known or match.end("top") < match.start() + len(name))


def _derivative(text: str, match: re.Match[str]) -> Token:
    above, below = (
        float((match[side] or "1").lstrip("^*").translate(_LOWERED)) for side in ("above", "below")
    )
    if above != below or above == 0:
        remedy = "write d^2y/dt^2 for a second derivative and (dy/dt)^2 for a square"
        cause = f"the derivative has order {above:g} above and {below:g} below: {remedy}"
        raise error(text, match.start(), cause)
    return Token("name", canonical(match["name"]), *match.span(), above)


def _ends_operand(tokens: list[Token], index: int) -> bool:
    return index >= 0 and tokens[index].kind in ("number", "name", "raised", "primes", "close")


def _pair_brackets(text: str, scanned: Iterator[Token]) -> list[Token]:
    """Mark brackets and bars as open or close, and check that they pair up."""
    tokens: list[Token] = []
    opened: list[Token] = []
    for token in scanned:
        closes = bool(opened) and token.kind == _CLOSERS[opened[-1].text]
        if closes and (token.kind != "|" or _ends_operand(tokens, len(tokens) - 1)):
            opened.pop()
            token = token._replace(kind="close")
        elif token.kind in _CLOSERS:
            token = token._replace(kind="open")
            opened.append(token)
        elif token.kind in _CLOSERS.values():
            cause = f"does not close '{opened[-1].text}'" if opened else "closes no bracket"
            raise error(text, token.start, f"'{token.text}' {cause}")
        tokens.append(token)
    if opened:
        raise error(text, opened[-1].start, f"'{opened[-1].text}' is never closed")
    return tokens


def _check_depth(text: str, tokens: list[Token]) -> None:
    """Bound the grammar's recursion: each bracket, leading sign and power is one level."""
    depth, floors, depths = 0, [0], []
    for index, token in enumerate(tokens):
        follows = _ends_operand(tokens, index - 1)
        if token.kind == "open":
            if follows and tokens[index - 1].kind not in ("name", "primes"):
                depth = floors[-1]
            depth += 1
            floors.append(depth)
        elif token.kind == "close":
            depth = floors.pop() - 1
        elif token.kind == "^" or (token.kind in ("+", "-") and not follows):
            depth += 1
        elif follows and token.kind not in ("primes", "raised"):
            depth = floors[-1]
        depths.append(depth)
    if max(depths, default=0) > MAX_DEPTH:
        cause = f"the equation is nested {max(depths):,} deep; the limit is {MAX_DEPTH}"
        raise error(text, tokens[depths.index(MAX_DEPTH + 1)].start, cause)
