"""The grammar of an equation, by recursive descent.

::

    equation = sum "=" sum
    sum      = product {("+" | "-") product}
    product  = signed {("*" | "/") signed | power}
    signed   = ("+" | "-") signed | power
    power    = atom ["^" signed | superscript]
    atom     = number | parameter | signal | function "(" sum ["," sum] ")" | bracketed sum
    signal   = name [primes] [index | delay]
    delay    = "(" "t" ("+" | "-") product {("+" | "-") product} ")"
"""

import math

from qltf_jax.systems.text.expression import FUNCTIONS, Builder, Operand, Program, Step, Term
from qltf_jax.systems.text.names import INDEX_LETTERS, PI, Names, explain_unknown
from qltf_jax.systems.text.signals import MAX_ORDER, NOW, Use, read_index
from qltf_jax.systems.text.tokens import Token, brief, error

_DELAYED = (["(", "t", "-"], ["(", "t", "+"])


class Parser:
    """One method for each rule. `tokenize` has paired the brackets and bounded the depth."""

    def __init__(self, text: str, tokens: list[Token], names: Names, sampled: bool) -> None:
        self.text, self.tokens, self.names, self.sampled = text, tokens, names, sampled
        self.at = 0
        self.builder = Builder()
        self.uses: list[Use] = []
        self.letters: set[str] = set()
        self.in_delay = False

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
            cause = "primes go directly on a signal, not on a bracket, number or power"
        elif token.kind == "," and self.peek(-1).kind == self.peek(1).kind == "number":
            cause = "a comma in a number: write a decimal point, and no thousands separator"
        elif token.kind in ("^", "raised"):
            cause = "a power of a power is ambiguous here: add brackets"
        raise self.fail(token, cause)

    def equation(self) -> Program:
        signs = [token for token in self.tokens if token.kind == "="]
        if not signs:
            cause = "the equation has no '=': write both sides, as in y' + y = u"
            raise self.fail(self.tokens[-1], cause)
        if len(signs) > 1:
            cause = "the equation has several '=': give equations as a list, and values in params"
            raise self.fail(signs[1], cause)
        left = self.sum()
        equals = self.expect("=")
        right = self.sum()
        self.expect("end")
        return self.builder.program(self.apply(equals, "-", left, right))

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
        if token.text in self.names.signals:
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
            cause = f"{name!r} is a constant parameter: only signals take primes"
            raise self.fail(token, cause)
        letters = {"[": INDEX_LETTERS, "(": self.letters}.get(after.text, ())
        if self.peek(1).text in letters:
            cause = f"{name!r} is constant, not time-varying: drop the index, or write {name}*(...)"
            raise self.fail(token, cause)
        if name not in self.names.params:
            return math.pi
        return self.builder.add(Step("param", value=self.names.params[name]))

    def signal(self, token: Token) -> Operand:
        if self.in_delay:
            cause = f"a delay is constant, but {token.text!r} is a signal or has no value in params"
            raise self.fail(token, cause)
        order = token.value
        while self.peek().kind == "primes":
            order += self.take().value
        if order > MAX_ORDER:
            raise self.fail(token, f"the derivative has order {order:g}; the limit is {MAX_ORDER}")
        exponent, time = self.exponent_before_index(), None
        delay: Program = ()
        if not self.sampled and [self.peek(i).text for i in range(3)] in _DELAYED:
            time, delay = NOW, self.delay()
        elif self.index_follows(0):
            time = read_index(self.text, token.text, [self.peek(i) for i in range(5)])
            self.at += 3 if self.peek(2).kind == "close" else 5
        if time is not None:
            self.letters.add(time.letter)
        if exponent is not None and self.peek().kind in ("^", "raised"):
            raise self.fail(exponent, "a power of a power is ambiguous here: add brackets")
        self.uses.append(Use(token, int(order), time, bool(delay)))
        # An equation with both orders and lags is refused later, so one number holds either.
        term = Term(token.text, int(order) or (time.lag if time else 0), delay)
        value = self.builder.add(Step("term", value=term))
        return value if exponent is None else self.apply(exponent, "^", value, exponent.value)

    def delay(self) -> Program:
        """What is taken from t, as a program of its own; none for a delay of zero."""
        outer, self.builder, self.in_delay = self.builder, Builder(), True
        self.at += 2
        first = self.take()
        value = self.product() if first.kind == "-" else self.apply(first, "negate", self.product())
        while self.peek().kind in ("+", "-"):
            token = self.take()
            value = self.apply(token, "+" if token.kind == "-" else "-", value, self.product())
        self.expect("close")
        if isinstance(value, float) and value < 0:
            cause = "a negative delay reads the future: write t - tau; for samples, give dt="
            raise self.fail(first, cause)
        program = () if isinstance(value, float) and not value else self.builder.program(value)
        self.builder, self.in_delay = outer, False
        return program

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
        return self.peek(-1)

    def index_follows(self, ahead: int) -> bool:
        """Tell y(k-1), and slips such as y(0) or y(-1), from the product y(1 - y^2)."""
        bracket, first, second, third = (self.peek(ahead + i) for i in range(4))
        if bracket.text != "(":
            return bracket.text == "["
        if first.kind in ("+", "-"):
            return second.kind == "number" and third.kind == "close"
        known = first.text in self.names.params or first.text in (*self.names.signals, *PI)
        letter = first.kind == "name" and len(first.text) == 1 and second.kind in ("+", "-")
        return second.kind == "close" or first.text in INDEX_LETTERS or (letter and not known)
