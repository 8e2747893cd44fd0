"""SymPy's equations as text. Nothing is evaluated: the expressions' trees are only read."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from qltf_jax.core.errors import optional
from qltf_jax.systems.text.expression import FUNCTIONS
from qltf_jax.systems.text.tokens import NAME


def plain_name(symbol: Any) -> str:
    """The name of a string, symbol, function or signal, without TeX's backslashes and braces."""
    written = str(getattr(getattr(symbol, "base", symbol), "name", symbol))
    if not NAME.fullmatch(name := re.sub(r"[\\{}]", "", written)):
        raise ValueError(f"{written!r} is not a plain name such as 'x' or 'k_1': rename it")
    return name


def plain_names(symbols: Any) -> str | list[str]:
    """One name, or a list of them."""
    several = isinstance(symbols, list | tuple)
    return [plain_name(symbol) for symbol in symbols] if several else plain_name(symbols)


def by_name(given: Mapping[Any, Any]) -> dict[str, Any]:
    """Values by plain name, with SymPy's numbers as floats."""
    values = {
        plain_name(key): float(value) if getattr(value, "is_number", False) else value
        for key, value in given.items()
    }
    if len(values) < len(given):
        raise ValueError(f"two of these have the same name: {list(given)}")
    return values


def as_texts(equations: Any, params: Iterable[str], discrete: bool) -> list[str]:
    """The text of each equation; an expression stands for itself being zero."""
    sympy = optional("sympy", "sympy")
    sides = []
    for each in equations if isinstance(equations, list | tuple) else [equations]:
        left, right = each.args if isinstance(each, sympy.Eq) else (each, sympy.S.Zero)
        if isinstance(left, sympy.MatrixBase | sympy.MatrixExpr):
            rows = sympy.Matrix(left if right == 0 else left - right)
            sides += [(row.doit(), sympy.S.Zero) for row in rows]
        elif isinstance(left, sympy.Expr):
            sides.append((left.doit(), right.doit()))
        else:
            raise ValueError(
                "expected SymPy's Eq(left, right) or an expression that is zero, got "
                f"{each!r}; note that == compares, and builds no equation"
            )
    writer = _Writer(sympy, sympy.Tuple(*sides), set(params), discrete)
    return [f"{writer.text(left)} = {writer.text(right)}" for left, right in sides]


class _Writer:
    def __init__(self, sympy: Any, whole: Any, params: set[str], discrete: bool) -> None:
        self.sympy, self.discrete = sympy, discrete
        self.signals = (sympy.core.function.AppliedUndef, sympy.Indexed)
        moments = [self.moment(signal) for signal in whole.atoms(*self.signals)]
        moments += [subs.point[0] for subs in whole.atoms(sympy.Subs)]
        free = [{x for x in moment.free_symbols if not x.is_Dummy} for moment in moments]
        free = [{x for x in symbols if plain_name(x) not in params} for symbols in free]
        bound = {subs.variables[0] for subs in whole.atoms(sympy.Subs)}
        times = set().union(*free) - bound
        if len(times) > 1:
            raise ValueError(
                f"the signals depend on {', '.join(sorted(map(str, times)))}: all but the time "
                "need a value in params"
            )
        self.time = times.pop() if times else sympy.Dummy()

    def moment(self, signal: Any) -> Any:
        arguments = getattr(signal, "indices", signal.args)
        if len(arguments) != 1:
            raise ValueError(f"{signal} must be a function of time alone")
        return arguments[0]

    def signal(self, signal: Any, order: int, moment: Any) -> str:
        name, lag = plain_name(signal) + "'" * order, self.sympy.expand(self.time - moment)
        if lag.has(self.time):
            raise ValueError(f"{signal} must be taken at the time less a constant delay")
        if not self.discrete:
            return f"{name}(t - {self.operand(lag)})" if lag != 0 else name
        if not lag.is_Integer:
            raise ValueError(f"with dt, {signal} must lag by a whole number of samples")
        return f"{name}[k{-int(lag):+d}]" if lag else f"{name}[k]"

    def operand(self, node: Any) -> str:
        text = self.text(node)
        compound = node.is_Add or node.is_Mul or node.is_Pow or text.startswith("-")
        return f"({text})" if compound else text

    def text(self, node: Any) -> str:
        sympy = self.sympy
        if node.is_number and node.is_real:
            return repr(float(node)).removesuffix(".0")
        if node.is_Symbol:
            return "t" if node == self.time else plain_name(node)
        if isinstance(node, self.signals):
            return self.signal(node, 0, self.moment(node))
        inner = node.expr if isinstance(node, sympy.Subs) else node
        if isinstance(inner, sympy.Derivative) and isinstance(inner.expr, self.signals):
            moment = self.moment(inner.expr) if inner is node else node.point[0]
            return self.signal(inner.expr, int(inner.derivative_count), moment)
        if node.is_Add:
            return " + ".join(map(self.text, node.args))
        if node.is_Mul or node.is_Pow:
            return ("*" if node.is_Mul else "^").join(map(self.operand, node.args))
        name = type(node).__name__.lower()
        if name not in FUNCTIONS:
            raise ValueError(
                f"{str(node)[:80]} cannot be part of an Equation, which holds real numbers, "
                f"signals and the functions {', '.join(FUNCTIONS)}; use StateSpace for others"
            )
        *others, text = map(self.text, node.args)
        for other in others:  # Max and Min take any number of arguments
            text = f"{name}({other}, {text})"
        return text if others else f"{name}({text})"
