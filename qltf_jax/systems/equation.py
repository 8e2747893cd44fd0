"""Differential, difference and algebraic equations, given as text."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from jax import Array

from qltf_jax.core import checks
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.tree import concrete, is_traced, namespace
from qltf_jax.core.types import Numbers, Params, Scalar
from qltf_jax.expansion.equilibrium import Root
from qltf_jax.expansion.form import Expansion, OperatingPoint
from qltf_jax.systems.base import System
from qltf_jax.systems.coupled import NEGATIVE_DELAY, Coupled
from qltf_jax.systems.dynamics import Dynamics
from qltf_jax.systems.equations import Equations
from qltf_jax.systems.narx import as_text
from qltf_jax.systems.scalar import ScalarSystem
from qltf_jax.systems.text import Parsed, from_sympy, parse
from qltf_jax.systems.text.tokens import canonical


class Equation(ScalarSystem):
    """Equations in unknowns, inputs, and their derivatives, delayed values or past samples.

    Parameters
    ----------
    text : str or list of str
        Such as ``"y'' + c*y' + sin(y(t-tau)) = u"`` or ``"y[k] = a*y[k-1] + u[k-1]*y[k-2]"``, or
        a list with one equation for each unknown. It is parsed, never executed.
    params : dict, optional
        A number for each name in the text that is no signal.
    dt : float, optional
        The sample time in seconds, for difference equations.
    u0 : float, (inputs,) array or dict by name
        Each input's bias. The input that is analysed adds to it.
    y0 : float, (unknowns,) array or dict by name
        A guess of the equilibrium, where the equations are expanded. The unknowns are in the order
        in which they first occur.
    output : str or list of str, optional
        Any of the unknowns. By default y, or else the one name that carries primes or lags.
    input : str or list of str
        The inputs' names.

    Examples
    --------
    >>> qj.Equation("y'' + c*y' + y + y^3 = u", {"c": 0.1})
    Equation("y'' + c*y' + y + y^3 = u", c=0.1)
    >>> qj.Equation(["x' + x = u + v(t-0.2)", "w + w^3 = x"], output="w", input=("u", "v"))
    Equation(["x' + x = u + v(t-0.2)", 'w + w^3 = x'], output='w', input=['u', 'v'])
    """

    _children = ("_params", "_traced_guess")
    _has_bias = True
    _several_inputs = True
    _parsed: Parsed
    _output_shape: tuple[int, ...]
    _is_single: bool  # one equation, input and output, and no delay; else `_coupled` stands in
    _fixed_guess: tuple[float, ...]
    _traced_guess: Any

    @standard_promotion
    def __init__(
        self,
        text: str | Sequence[str],
        params: Params | None = None,
        dt: float | None = None,
        *,
        u0: "Numbers | Mapping[str, Scalar]" = 0.0,
        y0: "Numbers | Mapping[str, Scalar]" = 0.0,
        output: str | Sequence[str] | None = None,
        input: str | Sequence[str] = "u",
    ) -> None:
        self._start(params, dt)
        parsed = parse(text, self._params, output, input, sampled=dt is not None)
        if unused := [name for name in self._params if name not in parsed.params]:
            raise ValueError(f"parameter {unused[0]!r} does not occur in the equation {text!r}")
        if parsed.discrete and dt is None:
            raise ValueError("a difference equation needs its sample time: give dt= in seconds")
        if not parsed.discrete and dt is not None:
            raise ValueError(
                "dt is for difference equations, but this one has no sample index: "
                "write y[k], y[k-1], ..., or leave dt out"
            )
        bias = _for_each("u0", u0, "input", parsed.inputs)
        self._start(params, dt, bias if len(bias) > 1 else bias[0])
        shape = (len(parsed.outputs),) if isinstance(output, list | tuple) else ()
        delayed = any(term.delay for term in parsed.terms)
        single = len(parsed.unknowns) == len(parsed.inputs) == 1 and not shape and not delayed
        self._set(_parsed=parsed, _output_shape=shape, _is_single=single)
        if single:
            self._set(_output_terms=parsed.orders(parsed.unknowns[0]))
            self._set(_input_terms=parsed.orders(parsed.inputs[0]))
        # A guess is no parameter, so it is a leaf only when it has to be.
        guess = _for_each("y0", y0, "unknown", parsed.unknowns)
        traced = is_traced(guess)
        self._set(_fixed_guess=(0.0,) * len(guess) if traced else tuple(guess.tolist()))
        self._set(_traced_guess=guess if traced else None)
        self._check_delays()

    @classmethod
    def from_sysidentpy(
        cls, model: object, dt: float, *, u0: Numbers = 0.0, y0: Scalar = 0.0
    ) -> Self:
        """The difference equation of a polynomial NARX model that SysIdentPy has fitted.

        Parameters
        ----------
        model
            Fitted with a ``Polynomial`` basis. ``model.theta[i]`` becomes the parameter
            ``theta<i>``; a constant term moves the equilibrium. Several inputs are u1, u2, ...
        dt : float
            The sample time of the data, in seconds.
        u0 : float or (inputs,) array
            Each input's bias.
        y0 : float
            A guess of the output's equilibrium there.

        Returns
        -------
        Equation
        """
        text, params, inputs = as_text(model)
        return cls(text, params, dt, u0=u0, y0=y0, input=inputs)

    @classmethod
    def from_sympy(
        cls,
        equations: object,
        params: Mapping[Any, Numbers] | None = None,
        dt: float | None = None,
        *,
        u0: "Numbers | Mapping[Any, Scalar]" = 0.0,
        y0: "Numbers | Mapping[Any, Scalar]" = 0.0,
        output: object = None,
        input: object = "u",
    ) -> Self:
        """The same as the constructor, from SymPy's equations.

        Parameters
        ----------
        equations : Eq, expression, or a list or Matrix of them
            An expression stands for itself being zero. Signals are functions of one symbol, the
            time, such as ``y(t)``, ``y(t).diff(t)`` and ``y(t - tau)``; with `dt`, ``y(k - 1)`` or
            ``y[k - 1]``. Derivatives of products are expanded.
        params, dt, u0, y0, output, input
            As for `Equation`. A SymPy symbol or function may stand for each name.

        Returns
        -------
        Equation

        Examples
        --------
        >>> import sympy
        >>> (t, a), (y, u) = sympy.symbols("t a"), sympy.symbols("y u", cls=sympy.Function)
        >>> qj.Equation.from_sympy(sympy.Eq(y(t).diff(t), u(t) - a * y(t)), {a: 2})
        Equation("y' = (-1)*a*y + u", a=2)
        """
        values = from_sympy.by_name(params or {})
        u0, y0 = (from_sympy.by_name(x) if isinstance(x, Mapping) else x for x in (u0, y0))
        outputs = None if output is None else from_sympy.plain_names(output)
        texts = from_sympy.as_texts(equations, values, discrete=dt is not None)
        inputs = from_sympy.plain_names(input)
        return cls(texts, values, dt, u0=u0, y0=y0, output=outputs, input=inputs)

    @standard_promotion
    def with_params(self, **values: Numbers) -> Self:
        """A copy with some parameters changed; this never causes a recompilation.

        Returns
        -------
        Equation
        """
        changed = super().with_params(**values)
        changed._check_delays()
        return changed

    def _check_delays(self) -> None:
        delays = None if self._is_single else concrete(self._coupled()._delays())
        if delays is not None and not (delays >= 0).all():
            raise ValueError(NEGATIVE_DELAY)

    def _guesses(self) -> Any:
        return np.array(self._fixed_guess) if self._traced_guess is None else self._traced_guess

    def _guess(self) -> Any:
        return self._guesses()[0]

    def _residual(self, y: Mapping[int, Any], u: Mapping[int, Any]) -> Array:
        return self._parsed.residual(y, u, self._params)

    def _coupled(self) -> Coupled:
        return Coupled(self._parsed, self._params, self.dt, self._guesses(), self._output_shape)

    def _equilibrium(self) -> Root:
        return super()._equilibrium() if self._is_single else self._coupled()._equilibrium()

    def _expand(self) -> tuple[Expansion, OperatingPoint]:
        return super()._expand() if self._is_single else self._coupled()._expand()

    def _product_count(self) -> int:
        return super()._product_count() if self._is_single else self._coupled()._product_count()

    def _equations(self) -> Equations:
        return super()._equations() if self._is_single else self._coupled()._equations()

    def _dynamics(self) -> Dynamics:
        return super()._dynamics() if self._is_single else self._coupled()._dynamics()

    def _with_unknowns(self) -> System:
        if self._is_single:
            return self
        outputs = self._parsed.outputs + self._parsed.unknowns
        parsed = replace(self._parsed, outputs=outputs)
        return self._replace(_parsed=parsed, _output_shape=(len(outputs),))

    def _definition(self) -> dict[str, Any]:
        parsed = self._parsed
        return {
            "equation": _one_or_all(parsed.texts),
            "y0": _one_or_all(self._fixed_guess),
            "output": list(parsed.outputs) if self._output_shape else parsed.outputs[0],
            "input": _one_or_all(parsed.inputs),
        }

    def _arguments(self) -> list[str]:
        shown = self._definition()
        names = ["output"] * (len(self._parsed.unknowns) > 1) + ["input"] * (self._inputs > 1)
        signals = [f"{name}={shown[name]!r}" for name in names]
        return [repr(shown["equation"]), *super()._arguments(), *signals]


def _one_or_all(values: tuple[Any, ...]) -> Any:
    return values[0] if len(values) == 1 else list(values)


def _for_each(name: str, value: Any, role: str, signals: tuple[str, ...]) -> Any:
    """One number for all signals, a row, or a dict in which zero may be left out, as a row."""
    if isinstance(value, Mapping):
        given = {checks.one_of(role, canonical(str(key)), signals): x for key, x in value.items()}
        value = [given.get(signal, 0.0) for signal in signals]
    values = checks.numbers(name, value)
    if values.shape not in ((), (len(signals),)):
        each = f", or one for each {role} ({', '.join(signals)})" * (len(signals) > 1)
        raise ValueError(f"{name} must be one number{each}, but has shape {values.shape}")
    return namespace(values).broadcast_to(values, (len(signals),))
