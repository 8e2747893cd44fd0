"""A system given by JAX functions of its state and its input."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.core import checks
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.tree import concrete, is_traced
from qltf_jax.core.types import Numbers, Params, Scalar
from qltf_jax.expansion.equilibrium import Root, find_root
from qltf_jax.expansion.evening import bits, evened
from qltf_jax.expansion.form import Expansion, Faults, OperatingPoint
from qltf_jax.expansion.lifting import interpret, lift
from qltf_jax.linear.balancing import own_units
from qltf_jax.linear.base import variable
from qltf_jax.linear.resolvent import Resolvent
from qltf_jax.systems import blocks, functions
from qltf_jax.systems.base import BIAS, System, per_product
from qltf_jax.systems.dynamics import Dynamics, plain_inputs
from qltf_jax.systems.equations import Equations

Function = Callable[[Array, Array, dict[str, Any]], Any]


class StateSpace(System):
    """``x' = f(x, u, params)`` and ``y = h(x, u, params)``; with `dt`, f gives the next state.

    Parameters
    ----------
    f, h : callables
        Written with `jax.numpy`. x has the shape of `x0`, u that of `u0`, and params is a dict.
        f returns a value for each state; h returns one output, or a row of several. An array,
        a tuple or a list will do.
    x0 : number or (states,) array
        A guess of the equilibrium, where the model is expanded.
    params : dict, optional
        Numbers or arrays, by name. Results can be differentiated with respect to them.
    u0 : float or (inputs,) array
        The input's bias. The input that is analysed adds to it. A row declares several inputs.
    dt : float, optional
        The sample time in seconds, for a discrete system.

    Examples
    --------
    >>> lag = qj.StateSpace(lambda x, u, p: u - x - p["a"] * x**3, lambda x, u, p: x, 0.0, {"a": 2})
    >>> lag
    StateSpace(states=1, a=2)
    """

    _children = ("_params", "_traced_guess")
    _has_bias = True
    _several_inputs = True
    _scalar_params = False
    _f: Function
    _h: Function
    _fixed_guess: np.ndarray
    _traced_guess: Any

    @standard_promotion
    def __init__(
        self,
        f: Function,
        h: Function,
        x0: Numbers,
        params: Params | None = None,
        u0: Numbers = 0.0,
        dt: float | None = None,
    ) -> None:
        self._start(params, dt, u0)
        guess = checks.numbers("x0", x0)
        if guess.ndim > 1 or not guess.size:
            raise ValueError(
                f"x0 must be a row with a guess for each state, got shape {guess.shape}"
            )
        # A guess is no parameter, so it is a leaf only when it has to be.
        traced = is_traced(guess)
        self._set(_fixed_guess=np.zeros(guess.shape) if traced else guess)
        self._set(_traced_guess=guess if traced else None)
        self._set(
            _f=functions.static("f(x, u, params)", f), _h=functions.static("h(x, u, params)", h)
        )
        rates, outputs = self._result_shape("f"), self._result_shape("h")
        if len(rates) > 1 or np.prod(rates) != guess.size:
            raise ValueError(
                f"f must return a value for each of the {guess.size} states of x0, "
                f"but returns shape {rates}"
            )
        if len(outputs) > 1 or outputs == (0,):
            raise ValueError(f"h must return one output or a row of them, not shape {outputs}")

    @classmethod
    def from_blocks(
        cls,
        before: Any = None,
        static: Callable[..., Any] | None = None,
        after: Any = None,
        params: Params | None = None,
        *,
        u0: Scalar = 0.0,
        dt: float | None = None,
    ) -> Self:
        """A Wiener, Hammerstein or Wiener-Hammerstein system: u -> before -> static -> after -> y.

        Parameters
        ----------
        before, after : linear systems of python-control or scipy.signal, optional
            With one input and one output; both continuous, or both discrete. A Wiener system
            has only `before`, and a Hammerstein system only `after`.
        static : callable
            ``static(v)``, or ``static(v, params)`` if there are `params`; in `jax.numpy`.
        params : dict, optional
        u0 : float
            The input's bias.
        dt : float, optional
            The sample time in seconds, for discrete blocks that do not state theirs.

        Returns
        -------
        StateSpace

        Examples
        --------
        >>> from scipy import signal
        >>> qj.StateSpace.from_blocks(signal.lti([9], [1, 0.6, 9]), jnp.tanh)
        StateSpace(states=2)
        """
        if not callable(static) or hasattr(static, "dt"):
            raise ValueError(
                "static must be a function of one number, such as jnp.tanh; the arguments are "
                "from_blocks(before, static, after)"
            )
        first, second = blocks.sections("before", before), blocks.sections("after", after)
        dt, bias = blocks.sample_time(dt, before, after), concrete(checks.numbers(BIAS, u0))
        function = static if params else lambda v, _: static(v)
        if np.ndim(u0):
            raise ValueError("u0 must be one number: the blocks have one input")
        start = 0.0 if bias is None else float(bias)
        return cls(*blocks.connect(first, function, second, start, dt), params, u0, dt)

    def _call(self, name: str, x: Array, u: Array) -> Array:
        """f or h at the (states,) `x`, with `u` measured from the bias."""
        params = {key: jnp.asarray(value) for key, value in self._params.items()}
        u = u + params.pop(BIAS) if BIAS in params else u
        function = self._f if name == "f" else self._h
        return functions.as_array(function(x.reshape(self._fixed_guess.shape), u, params))

    def _result_shape(self, name: str) -> tuple[int, ...]:
        """Try f or h once, and put what goes wrong in the user's terms."""
        names = self._without_bias()

        def shape(u: tuple[int, ...]) -> tuple[int, ...]:
            call = partial(self._call, name)
            return functions.result_shape(name, names, call, x=self._fixed_guess.shape, u=u)

        try:
            return shape(self._bias_shape)
        except ValueError as error:
            for count in () if self._bias_shape else range(1, 9):
                with suppress(ValueError):
                    shape((count,))
                    break
            else:
                raise
            raise ValueError(
                f"{name} treats u as a vector, but u is one number, as u0 is. For several inputs, "
                "give a bias for each: u0=[0.0, 0.0]"
            ) from error

    def _rates(self, x: Array, u: Array) -> Array:
        return self._call("f", x, self._shaped(u)).ravel()

    def _outputs(self, x: Array, u: Array) -> Array:
        return self._call("h", x, self._shaped(u))

    def _shaped(self, u: Array) -> Array:
        """The (inputs,) `u` in the shape of u0."""
        return u if self._bias_shape else u[0]

    def _of_vector(self, values: Array) -> Array:
        """f followed by h, of the states followed by the input less the bias."""
        x, u = values[: -self._inputs], values[-self._inputs :]
        return jnp.concatenate([self._rates(x, u), self._outputs(x, u).ravel()])

    def _guess(self) -> Any:
        return (self._fixed_guess if self._traced_guess is None else self._traced_guess).ravel()

    def _equilibrium(self) -> Root:
        still, discrete = jnp.zeros(self._inputs), self.dt is not None
        return find_root(lambda x: self._rates(x, still) - (x if discrete else 0), self._guess())

    def _expand(self) -> tuple[Expansion, OperatingPoint]:
        n, still, rest = self._fixed_guess.size, jnp.zeros(self._inputs), self._equilibrium()
        lifted = lift(
            self._of_vector, jnp.append(rest.value, still), jnp.append(rest.uncertainty, still)
        )
        units = own_units(lifted.rows[:n, :n], lifted.rows[:n, n : n + len(still)], self.dt is None)
        lifted = evened(lifted, jnp.append(bits(units.states), still + 1))
        rows = jnp.concatenate([lifted.rows, lifted.to_factors, lifted.to_kinks])
        errors = jnp.concatenate(
            [lifted.row_deviation, lifted.factor_deviation, jnp.zeros_like(lifted.to_kinks)]
        )
        ends = np.cumsum([len(lifted.rows) - n, len(lifted.to_factors)]).tolist()

        # Every row that reads the states becomes one of the linear part's readings.
        linear = Resolvent(rows[:n, :n], rows[n:, :n], self.dt, units, errors[:, :n], ends[0])
        terms, owners = plain_inputs(self._inputs)
        linear = linear._replace(input_terms=terms, input_of=owners)
        picks = jnp.eye(len(rows) - n)
        to_outputs, to_factors, to_kinks = jnp.split(jnp.hstack([picks, rows[n:, n:]]), ends)
        of_outputs, of_factors, _ = jnp.split(jnp.hstack([0 * picks, errors[n:, n:]]), ends)
        model = Expansion(linear, rows[:n, n:], to_outputs, to_factors, lifted.factors, to_kinks)
        model = model._replace(
            forcing_deviation=errors[:n, n:],
            output_deviation=of_outputs,
            factor_deviation=of_factors,
            output_picks=tuple(range(ends[0])),
            factor_picks=tuple(range(*ends)),
            picks_states_only=True,
        )
        faults = Faults({_NO_EQUILIBRIUM: ~rest.found}) | lifted.faults
        output = interpret(lambda x: self._outputs(x, still), rest.value)[0](rest.value)
        return model, OperatingPoint(output, rest.value, faults, len(to_kinks) > 0)

    def _product_count(self) -> int:
        return per_product.eval_shape(self, self._fixed_guess.size + self._inputs).size

    def _equations(self) -> Equations:
        """The unknowns are the states. The terms are x, then x' or the next x, then u."""
        n, root = self._fixed_guess.size, self._equilibrium()
        x = jnp.where(root.found, root.value, self._guess())

        def filters(omega: Array, z: Array, u: Array) -> Array:
            return jnp.concatenate([z, variable(omega, self.dt)[None] * z, u])

        return Equations(
            n,
            jnp.concatenate([x, jnp.zeros(n) if self.dt is None else x, jnp.zeros(self._inputs)]),
            filters,
            lambda terms: terms[n : 2 * n] - self._rates(terms[:n], terms[2 * n :]),
            lambda terms: self._outputs(terms[:n], terms[2 * n :]),
            Faults({_NO_EQUILIBRIUM: ~root.found}),
            (x, lambda omega, z, u: z),
        )

    def _with_unknowns(self) -> System:
        return self._replace(_h=_WithStates(self._h))

    def _dynamics(self) -> Dynamics:
        return Dynamics(self._rates, self._outputs, *plain_inputs(self._inputs))

    def _user_functions(self) -> list[tuple[Callable[..., Any], tuple[Any, ...]]]:
        arguments = (
            np.zeros(self._fixed_guess.shape),
            np.zeros(self._bias_shape),
            self._without_bias(),
        )
        return [(self._f, arguments), (self._h, arguments)]

    def _definition(self) -> dict[str, Any]:
        return {"functions": functions.names(self._f, self._h), "x0": self._fixed_guess.tolist()}

    def _arguments(self) -> list[str]:
        return [f"states={self._fixed_guess.size}", *super()._arguments()]


@dataclass(frozen=True)
class _WithStates:
    """h followed by the states. It compares by value, so its compiled code is found again."""

    h: Function

    def __call__(self, x: Array, u: Array, params: dict[str, Any]) -> Any:
        return self.h(x, u, params), x


_NO_EQUILIBRIUM = (
    "no equilibrium was found: with the input at its bias, no constant state solves the model "
    "near the guess. Give a better guess as x0=, or check the constant terms"
)
