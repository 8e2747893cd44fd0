"""The grammar of an equation, by recursive descent.

::

    equation = sum "=" sum
    sum      = product {("+" | "-") product}
    product  = signed {("*" | "/") signed | power}
    signed   = ("+" | "-") signed | power
    power    = atom ["^" signed | superscript]
    atom     = number | parameter | signal | function "(" sum ["," sum] ")" | bracketed sum
    signal   = name [primes] [index]
"""

import math
from collections.abc import Iterable

from qltf_jax.systems.text.expression import FUNCTIONS, Builder, Operand, Parsed, Step
from qltf_jax.systems.text.names import (
    INDEX_LETTERS,
    PI,
    Names,
    check_clashes,
    explain_unknown,
    find_output,
    parameter_names,
    signal_name,
)
from qltf_jax.systems.text.signals import MAX_ORDER, Use, is_discrete, read_index
from qltf_jax.systems.text.tokens import Token, brief, error, tokenize

_SIGNALS = ("output", "input")


def parse(text: str, params: Iterable[str], output: str | None = None, input: str = "u") -> Parsed:
    """Parse a differential or difference equation.

    Parameters
    ----------
    text : str
        The equation, such as ``"y'' + c y' + k y^3 = u"`` or ``"y[k] = a y[k-1] + u[k]"``.
    params : iterable of str
        The names that stand for parameters. They need not all occur.
    output : str, optional
        The output's name. By default y, or else the one name that carries primes or lags.
    input : str
        The input's name.

    Raises
    ------
    ValueError
        If the text is wrong, ambiguous or too large. The message points at the place.
    """
    if not isinstance(text, str):
        raise ValueError(f"the equation must be a string, not {type(text).__name__}")
    given, input = parameter_names(params), signal_name("input", input)
    named = [] if output is None else [signal_name("output", output)]
    tokens = tokenize(text, {*given, *named, input})
    _check_equals(text, tokens)
    names = Names(named[0] if named else find_output(text, tokens, input, given), input, given)
    check_clashes(text, tokens, names)

    parser = _Parser(text, tokens, names)
    parser.equation()
    discrete = is_discrete(text, parser.uses, names)
    steps = list(parser.builder.steps)
    for role, name in zip(_SIGNALS, (names.output, names.input), strict=True):
        if not _values(steps, role):
            cause = f"the {role} {name!r} does not occur: add it, or name another with {role}="
            raise error(text, len(text), cause)
    if discrete:
        newest = _values(steps, "output")[0]
        steps = [s._replace(value=s.value - newest) if s.op in _SIGNALS else s for s in steps]
    used = frozenset(step.value for step in steps if step.op == "param")
    terms = _values(steps, "output"), _values(steps, "input")
    return Parsed(text, names.output, names.input, discrete, used, *terms, tuple(steps))


def _values(steps: list[Step], role: str) -> tuple[int, ...]:
    return tuple(sorted(step.value for step in steps if step.op == role))


def _check_equals(text: str, tokens: list[Token]) -> None:
    places = [token.start for token in tokens if token.kind == "="]
    if not places:
        raise error(text, len(text), "the equation has no '=': write both sides, as in y' + y = u")
    if len(places) > 1:
        cause = "the equation has several '=': write one equation, and give values in params"
        raise error(text, places[1], cause)


class _Parser:
    """One method for each rule. `tokenize` has paired the brackets and bounded the depth."""

    def __init__(self, text: str, tokens: list[Token], names: Names) -> None:
        self.text, self.tokens, self.names = text, tokens, names
        self.at = 0
        self.builder = Builder()
        self.uses: list[Use] = []
        self.letters: set[str] = set()

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[min(self.at + ahead, len(self.tokens) - 1)]

    def take(self) -> Token:
        self.at += 1
        return self.peek(-1)

    def fail(self, token: Token, cause: str) -> ValueError:
        return error(self.text, token.start, cause)

    def apply(self, token: Token, op: str, *args: Operand) -> Operand:
        try:
            return self.builder.apply(op, *args)
        except ArithmeticError as problem:
            raise self.fail(token, str(problem)) from None

    def expect(self, kind: str) -> Token:
        """Take the token that ends a sum, or explain what stands in its place."""
        token = self.peek()
        if token.kind == kind:
            return self.take()
        cause = f"unexpected '{brief(token.text)}'"
        if token.kind == "primes":
            cause = "primes go directly on the input or output, not on a bracket, number or power"
        elif token.kind == "," and self.peek(-1).kind == self.peek(1).kind == "number":
            cause = "a comma in a number: write a decimal point, and no thousands separator"
        elif token.kind in ("^", "raised"):
            cause = "a power of a power is ambiguous here: add brackets"
        raise self.fail(token, cause)

    def equation(self) -> None:
        left = self.sum()
        equals = self.expect("=")
        right = self.sum()
        self.expect("end")
        self.apply(equals, "-", left, right)

    def sum(self) -> Operand:
        value = self.product()
        while self.peek().kind in ("+", "-"):
            token = self.take()
            value = self.apply(token, token.kind, value, self.product())
        return value

    def product(self) -> Operand:
        value, op = self.signed(), "*"
        while (token := self.peek()).kind in ("*", "/", "number", "name", "open"):
            if token.kind in ("*", "/"):
                op = self.take().kind
            else:
                self.check_implicit(token, after_division=op == "/")
            value = self.apply(token, op, value, self.signed())
        return value

    def check_implicit(self, token: Token, after_division: bool) -> None:
        """Refuse a factor without a ``*`` where it has more than one reading."""
        if token.kind == "number":
            cause = f"an operator is missing before {brief(token.text)}: write * or ^"
            raise self.fail(token, cause)
        if after_division:
            cause = "a product without * after a division is ambiguous: write a/(b*c) or (a/b)*c"
            raise self.fail(token, cause)
        if "\n" in self.text[self.peek(-1).stop : token.start]:
            raise self.fail(token, "an operator is missing at the line break")

    def signed(self) -> Operand:
        if self.peek().kind not in ("+", "-"):
            return self.power()
        token, value = self.take(), self.signed()
        return self.apply(token, "negate", value) if token.kind == "-" else value

    def power(self) -> Operand:
        base, token = self.atom(), self.peek()
        if token.kind == "raised":
            return self.apply(token, "^", base, self.take().value)
        if token.kind == "^":
            return self.apply(self.take(), "^", base, self.signed())
        return base

    def atom(self) -> Operand:
        token = self.take()
        if token.kind == "number":
            return token.value
        if token.kind == "open":
            value = self.sum()
            self.expect("close")
            return self.apply(token, "abs", value) if token.text == "|" else value
        if token.kind != "name":
            place = f"before '{brief(token.text)}'" if token.text else "at the end"
            raise self.fail(token, f"a number, name or bracket is missing {place}")
        if token.text in (self.names.output, self.names.input):
            return self.signal(token)
        return self.call(token) if token.text in FUNCTIONS else self.constant(token)

    def call(self, token: Token) -> Operand:
        name, arity = token.text, FUNCTIONS[token.text].arity
        example = f"{name}({'a, b' if arity == 2 else 'a'})"
        if token.value or self.peek().kind != "open" or self.take().text == "|":
            cause = f"{name} is a function: write {example}, or {example}^2 for its square"
            raise self.fail(token, cause)
        args = [self.sum()]
        while len(args) < arity and self.peek().kind == ",":
            self.take()
            args.append(self.sum())
        if len(args) < arity or (self.peek().kind == "," and self.peek(1).kind != "number"):
            raise self.fail(token, f"{name} takes {arity} argument{'s' * (arity > 1)}: {example}")
        self.expect("close")
        return self.apply(token, name, *args)

    def constant(self, token: Token) -> Operand:
        name, after = token.text, self.peek()
        if name not in self.names.params and name not in PI:
            if name != "t" and name in self.letters:
                raise self.fail(token, f"the index {name} as a value makes the system time-varying")
            raise self.fail(token, explain_unknown(name, self.names, called=after.text == "("))
        if token.value or after.kind == "primes":
            cause = f"{name!r} is a constant parameter: only the input and output take primes"
            raise self.fail(token, cause)
        letters = {"[": INDEX_LETTERS, "(": self.letters}.get(after.text, ())
        if self.peek(1).text in letters:
            cause = f"{name!r} is constant, not time-varying: drop the index, or write {name}*(...)"
            raise self.fail(token, cause)
        if name not in self.names.params:
            return math.pi
        return self.builder.add(Step("param", value=self.names.params[name]))

    def signal(self, token: Token) -> Operand:
        order = token.value
        while self.peek().kind == "primes":
            order += self.take().value
        if order > MAX_ORDER:
            raise self.fail(token, f"the derivative has order {order:g}; the limit is {MAX_ORDER}")
        exponent, time = self.exponent_before_index(), None
        if self.index_follows(0):
            time = read_index(self.text, token.text, [self.peek(i) for i in range(5)])
            self.at += 3 if self.peek(2).kind == "close" else 5
            self.letters.add(time.letter)
        self.uses.append(Use(token, int(order), time))
        role = "output" if token.text == self.names.output else "input"
        # An equation with both orders and lags is refused later, so one number holds either.
        value = self.builder.add(Step(role, value=int(order) or (time.lag if time else 0)))
        return value if exponent is None else self.apply(exponent, "^", value, exponent.value)

    def exponent_before_index(self) -> Token | None:
        """Take the 2 of ``y^2(k-1)`` or ``y²(t)``, as the NARX literature writes a power."""
        if self.peek().kind == "^" and self.peek(1).kind == "number":
            length = 2
        elif self.peek().kind == "raised":
            length = 1
        else:
            return None
        if self.peek(length + 1).text not in INDEX_LETTERS or not self.index_follows(length):
            return None
        self.at += length
        if self.peek(3 if self.peek(2).kind == "close" else 5).kind in ("^", "raised"):
            raise self.fail(self.peek(-1), "a power of a power is ambiguous here: add brackets")
        return self.peek(-1)

    def index_follows(self, ahead: int) -> bool:
        """Tell y(k-1), and slips such as y(0) or y(-1), from the product y(1 - y^2)."""
        bracket, first, second, third = (self.peek(ahead + i) for i in range(4))
        if bracket.text != "(":
            return bracket.text == "["
        if first.kind in ("+", "-"):
            return second.kind == "number" and third.kind == "close"
        known = first.text in self.names.params or first.text in (*self.names[:2], *PI)
        letter = first.kind == "name" and len(first.text) == 1 and second.kind in ("+", "-")
        return second.kind == "close" or first.text in INDEX_LETTERS or (letter and not known)
