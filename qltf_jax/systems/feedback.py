"""Any frequency response in a loop with a static nonlinearity."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.core import checks
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.rounding import Rounded
from qltf_jax.core.tree import concrete
from qltf_jax.core.types import Numbers, Params
from qltf_jax.expansion.equilibrium import find_root
from qltf_jax.linear import closed_loop
from qltf_jax.linear.base import Stability
from qltf_jax.linear.determinant import each_distinct
from qltf_jax.linear.network import near_zero
from qltf_jax.linear.responses import Block, Function, Model, Ratios
from qltf_jax.systems.dynamics import Dynamics, plain_inputs
from qltf_jax.systems.equations import Filters
from qltf_jax.systems.functions import as_array, names, result_shape, static
from qltf_jax.systems.loop import Loop, biases
from qltf_jax.systems.ports import as_block


class LinearSystem(Protocol):
    """A linear system of python-control or SciPy."""

    @property
    def dt(self) -> float | None: ...


Linear: TypeAlias = (
    Callable[[Array, dict[str, Array]], Numbers] | tuple[Numbers, Numbers] | LinearSystem
)

_AT_ONCE = 1024  # frequencies of a Nyquist plot, so that one compilation serves all


class Feedback(Loop):
    """``[y; v] = linear(omega, params) @ [u; w]`` and ``w = nonlinear(v, params)``.

    Parameters
    ----------
    linear : callable, (omega, values) or a linear system of python-control
        The block from the inputs u and then w, to the outputs y and then v.

        - A function in `jax.numpy` of one frequency >= 0 in rad/s, which returns the matrix.
        - Measured: rising frequencies, and values of shape (rows, columns, frequencies) or
          (frequencies, rows, columns); or python-control's ``frd``. A cubic spline joins them.
        - python-control's ``ss`` or ``tf``, or SciPy's ``StateSpace``. Only these simulate.
    nonlinear : callable
        In `jax.numpy`, from the row v to a value for each w.
    params : dict, optional
        Numbers or arrays, by name. Results can be differentiated with respect to them.
    inputs, outputs : int
        How many of the block's columns are inputs, and how many of its rows are outputs.
    dt : float, optional
        The sample time in seconds, for a discrete system.
    u0 : float or (inputs,) array
        The input's bias. The input that is analysed adds to it.
    w0 : float or array
        A guess of w at the equilibrium.
    stable : bool
        States that a function or a measurement describes a stable block, which its frequency
        response cannot show. Without it, results warn that stability cannot be decided.

    Examples
    --------
    A half derivative as damping, and a spring with a quadratic term:

    >>> def linear(omega, p):
    ...     g = 1 / (1 - omega**2 + 0.3 * jnp.sqrt(1j * omega))
    ...     return jnp.array([[g, -g], [g, -g]])
    >>> system = qj.Feedback(linear, lambda v, p: 0.5 * v**2, stable=True)
    >>> print(f"{qj.gfrf(system, 0.4):.4f}")
    1.0074-0.1387j
    """

    _children = ("_params", "_linear")
    _no_equilibrium = (
        "no equilibrium was found: with the input at its bias, no constant w near the guess w0 "
        "closes the loop. Unless w and the bias are zero, that takes a finite linear at omega = 0"
    )
    _linear: Block
    _nonlinear: Callable[[Array, Any], Any]
    _stable: bool
    _start_at: np.ndarray

    @standard_promotion
    def __init__(
        self,
        linear: Linear,
        nonlinear: Callable[[Array, dict[str, Array]], Numbers],
        params: Params | None = None,
        inputs: int = 1,
        outputs: int = 1,
        dt: float | None = None,
        *,
        u0: Numbers = 0.0,
        w0: Numbers = 0.0,
        stable: bool = False,
    ) -> None:
        inputs, outputs = checks.whole("inputs", inputs), checks.whole("outputs", outputs)
        block = as_block(linear, None if dt is None else checks.positive("dt", dt))
        self._start(params, block.dt, biases(u0, inputs))
        self._set(
            _linear=block,
            _nonlinear=static("nonlinear(v, params)", nonlinear),
            _stable=bool(stable),
            _has_gaps=not isinstance(block, Model),
        )
        given = self._given()
        shape = result_shape("linear", given, lambda w: block.at(w, given).value, omega=())
        if len(shape) != 2 or shape[0] <= outputs or shape[1] <= inputs:
            raise ValueError(
                f"linear must be a matrix with {outputs} rows for y and then at least one for v, "
                f"and {inputs} columns for u and then at least one for w, but has shape {shape}. "
                "For y = g (u - w) and v = y, it is [[g, -g], [g, -g]]"
            )
        fed, unknowns = shape[0] - outputs, shape[1] - inputs
        self._connect((outputs,) if outputs > 1 else (), fed, unknowns)
        returned = result_shape("nonlinear", given, self._static, v=(fed,))
        if returned != (unknowns,):
            raise ValueError(
                f"nonlinear must return a value for each of the {unknowns} columns that linear has "
                f"after its {inputs} inputs, but returns {returned[0]}"
            )
        if (w0 := checks.fixed("w0", w0)).shape not in ((), (unknowns,)):
            raise ValueError(f"w0 must have a number for each of the {unknowns} w, not {w0.shape}")
        self._set(_start_at=w0 + np.zeros(unknowns))

    def _block(self, omega: Array) -> Rounded:
        return self._linear.response(omega, self._given())

    def _static(self, v: Array) -> Array:
        return as_array(self._nonlinear(v, self._given())).ravel()

    def _guess(self) -> np.ndarray:
        return self._start_at

    def _refusal(self, omega: float) -> str | None:
        if (seen := concrete(self)) is None or np.isfinite(seen._sampled(np.array([omega]))).all():
            return None
        return self._linear.gap()

    def _sampled(self, omega: np.ndarray) -> np.ndarray:
        """The block on the host, shape (lines, rows, columns)."""
        padded = np.pad(omega, (0, -len(omega) % _AT_ONCE), mode="edge").reshape(-1, _AT_ONCE)
        with jax.ensure_compile_time_eval():
            found = np.concatenate([_values(self, part) for part in padded], -1)
        return np.moveaxis(found, -1, 0)[: len(omega)]

    def _stability(self, equations: np.ndarray) -> Stability:
        slopes, form = self._slopes(equations), self._linear.realisation()
        shape, ports = slopes.shape[:-2], slopes.shape[-2:]
        if form is not None:
            minimal = not isinstance(self._linear, Ratios)
            return each_distinct(
                lambda x: closed_loop.by_poles(form, x.reshape(ports), self.dt, minimal),
                "the loop without dynamics, from w straight to v and back, has no solution",
                slopes.reshape(*shape, -1),
            )
        if self._stable:
            reason = "the Nyquist plot of the loop through the slope of nonlinear does not close"
        else:
            reason = "a frequency response does not show it; if linear is stable, say stable=True"
        if not slopes.any() or (shape and not self._stable):
            undecided = np.full(shape, not self._stable)
            return Stability(np.zeros(shape, bool), undecided, np.full(shape, np.nan), reason)
        sizes = {name: np.shape(x)[len(shape) :] for name, x in self._params.items()}

        def judge(gains: np.ndarray, *values: np.ndarray) -> tuple[float, complex]:
            params = {name: x.reshape(sizes[name]) for name, x in zip(sizes, values, strict=True)}
            one = self._replace(_params=params)

            def loop(omega: np.ndarray) -> np.ndarray:
                return (
                    gains.reshape(ports) @ one._sampled(omega)[:, self._outputs :, self._inputs :]
                )

            count, pole = closed_loop.by_nyquist(loop, self.dt)
            return count if self._stable or count > 0 else np.nan, pole

        rows = (np.reshape(x, (*shape, -1)) for x in (slopes, *self._params.values()))
        return each_distinct(judge, reason, *rows)

    def _state_filters(self) -> Filters | None:
        if (form := self._linear.realisation()) is None:
            return None
        n = len(form.a)
        states = Model(a=form.a, b=form.b, c=np.eye(n), d=0 * form.b, dt=self.dt)
        return lambda omega, z, u: jnp.einsum(
            "ijl,jl->il", states.response(omega, {}).value, jnp.concatenate([u, z])
        )

    def _state(self, unknowns: Array) -> Array:
        if (form := self._linear.realisation()) is None:
            return jnp.zeros(0)
        matrix = np.eye(len(form.a)) * (self.dt is not None) - form.a
        try:  # an integrator holds what the stand-in for its gain gives
            steady = np.linalg.solve(matrix + near_zero() * np.eye(len(matrix)), form.b)
        except np.linalg.LinAlgError:
            steady = np.linalg.pinv(matrix) @ form.b
        return jnp.matmul(steady, jnp.concatenate([self._bias(), unknowns]))

    def _dynamics(self) -> Dynamics:
        if (form := self._linear.realisation()) is None:
            raise ValueError(
                "this Feedback cannot be simulated: its linear block is a frequency response with "
                "no state-space form. Use harmonic_balance, or give python-control's ss or a "
                "proper tf as linear"
            )
        inputs, outputs = self._inputs, self._outputs
        direct = form.d[outputs:, inputs:]

        def ports(x: Array, u: Array) -> Array:
            u = u + self._bias()
            v = form.c[outputs:] @ x + form.d[outputs:, :inputs] @ u
            if not direct.any():
                return jnp.concatenate([u, self._static(v)])
            root = find_root(lambda w: w - self._static(v + direct @ w), self._start_at)
            return jnp.concatenate([u, jnp.where(root.found, root.value, jnp.nan)])

        return Dynamics(
            lambda x, u: form.a @ x + form.b @ ports(x, u),
            lambda x, u: self._output(form.c @ x + form.d @ ports(x, u)),
            *plain_inputs(inputs),
        )

    def _user_functions(self) -> list[tuple[Callable[..., Any], tuple[Any, ...]]]:
        params = self._without_bias()
        functions = [(self._nonlinear, (np.zeros(self._fed), params))]
        if isinstance(self._linear, Function):
            functions.append((self._linear.function, (np.ones(()), params)))
        return list(functions)

    def _definition(self) -> dict[str, Any]:
        return {
            "functions": names(*(f for f, _ in self._user_functions())),
            "linear": self._linear.identity(),
            "ports": [self._inputs, self._outputs],
            "w0": self._start_at.tolist(),
        }

    def _arguments(self) -> list[str]:
        return [f"inputs={self._inputs}", f"outputs={self._outputs}", *super()._arguments()]


@jax.jit
def _values(system: Feedback, omega: Array) -> Array:
    return system._block(omega).value
