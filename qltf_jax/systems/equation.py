"""A differential or difference equation, given as text."""

from collections.abc import Mapping
from typing import Any, Self

from jax import Array

from qltf_jax.core import checks
from qltf_jax.core.tree import is_traced
from qltf_jax.systems.base import BIAS
from qltf_jax.systems.narx import as_text
from qltf_jax.systems.scalar import ScalarSystem
from qltf_jax.systems.text import Parsed, parse


class Equation(ScalarSystem):
    """One equation in an output y, an input u, and their derivatives or past samples.

    Parameters
    ----------
    text : str
        Such as ``"y'' + c*y' + sin(y) = u"`` or ``"y[k] = a*y[k-1] + u[k-1]*y[k-2] + u[k]"``.
        It is parsed, never executed.
    params : dict, optional
        A number for each name in the text.
    dt : float, optional
        The sample time in seconds, for a difference equation.
    u0 : float
        The input's bias. The input that is analysed adds to it.
    y0 : float
        A guess of the equilibrium, where the equation is expanded.
    output, input : str, optional
        The names of the signals. By default the output is y, or else the one name that carries
        primes or lags.
    """

    _children = ("_params", "_traced_guess")
    _has_bias = True
    _parsed: Parsed
    _fixed_guess: float
    _traced_guess: Any

    def __init__(
        self,
        text: str,
        params: Mapping[str, Any] | None = None,
        dt: float | None = None,
        *,
        u0: Any = 0.0,
        y0: Any = 0.0,
        output: str | None = None,
        input: str = "u",
    ) -> None:
        self._start(params, dt, u0)
        names = [name for name in self._params if name != BIAS]
        parsed = parse(text, names, output, input)
        if unused := [name for name in names if name not in parsed.params]:
            raise ValueError(f"parameter {unused[0]!r} does not occur in the equation {text!r}")
        if parsed.discrete and dt is None:
            raise ValueError("a difference equation needs its sample time: give dt= in seconds")
        if not parsed.discrete and dt is not None:
            raise ValueError(
                "dt is for difference equations, but this one has no sample index: "
                "write y[k], y[k-1], ..., or leave dt out"
            )
        y0 = checks.numbers("y0", y0)
        if y0.ndim:
            raise ValueError(f"y0 must be one number, but has shape {y0.shape}")
        self._set(
            _parsed=parsed, _output_terms=parsed.output_terms, _input_terms=parsed.input_terms
        )
        # A guess is no parameter, so it is a leaf only when it has to be.
        traced = is_traced(y0)
        self._set(_fixed_guess=0.0 if traced else float(y0), _traced_guess=y0 if traced else None)

    @classmethod
    def from_sysidentpy(cls, model: Any, dt: float, *, u0: Any = 0.0, y0: Any = 0.0) -> Self:
        """The difference equation of a polynomial NARX model that SysIdentPy has fitted.

        Parameters
        ----------
        model
            Fitted to one input with a ``Polynomial`` basis. ``model.theta[i]`` becomes the
            parameter ``theta<i>``; a constant term moves the equilibrium.
        dt : float
            The sample time of the data, in seconds.
        u0, y0 : float
            The input's bias, and a guess of the output's equilibrium there.
        """
        return cls(*as_text(model), dt, u0=u0, y0=y0)

    def _guess(self) -> Any:
        return self._fixed_guess if self._traced_guess is None else self._traced_guess

    def _residual(self, y: Mapping[int, Any], u: Mapping[int, Any]) -> Array:
        return self._parsed.residual(y, u, self._params)

    def _definition(self) -> dict[str, Any]:
        names = {"output": self._parsed.output, "input": self._parsed.input}
        return {"equation": self._parsed.text, "y0": self._fixed_guess, **names}

    def _arguments(self) -> list[str]:
        return [repr(self._parsed.text), *super()._arguments()]
