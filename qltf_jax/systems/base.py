"""What every system is: immutable, with its parameters as the pytree's leaves."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.rounding import Rounded
from qltf_jax.core.tree import Node, concrete, is_traced
from qltf_jax.core.types import AnyArray, Numbers
from qltf_jax.expansion.equilibrium import Root
from qltf_jax.expansion.form import Expansion, OperatingPoint
from qltf_jax.expansion.lifting import count_products
from qltf_jax.systems.dynamics import Dynamics
from qltf_jax.systems.equations import Equations

BIAS = "u0"


class System(Node):
    """The base of all systems. A new kind implements `_expand`, `_kernel` or both.

    Attributes
    ----------
    dt : float or None
        The sample time in seconds; None in continuous time.

    Examples
    --------
    >>> system = qj.Duffing(10, 0.1, 1e3, 5e5)
    >>> isinstance(system, qj.System), float(system.with_params(zeta=0.2).params["zeta"])
    (True, 0.2)
    """

    _children: ClassVar[tuple[str, ...]] = ("_params",)
    _has_bias: ClassVar[bool] = False  # whether `u0` may join the parameters
    _has_expansion: ClassVar[bool] = True
    _series_ends: ClassVar[bool] = False  # whether all orders past some order are zero
    _scalar_params: ClassVar[bool] = True
    _several_inputs: ClassVar[bool] = False  # whether `u0` may be a row, a bias for each input
    _inputs: int = 1  # how many input signals it has
    _bias_shape: tuple[int, ...] = ()
    _params: dict[str, Any]
    dt: float | None

    def _start(self, params: Mapping[str, Any] | None, dt: Any = None, u0: Any = 0.0) -> None:
        """Check and store what every constructor takes."""
        if not isinstance(params, Mapping | None) or not all(
            isinstance(name, str) for name in params or ()
        ):
            raise ValueError(f"params must be a dict from names to numbers, got {params!r}")
        values = {name: self._checked(name, value) for name, value in (params or {}).items()}
        if self._has_bias and BIAS in values:
            raise ValueError("the name u0 is kept for the input's bias: rename that parameter")
        bias = self._checked(BIAS, u0)
        if is_traced(bias) or bias.any():
            values[BIAS] = bias
        if bias.ndim:
            self._set(_inputs=len(bias), _bias_shape=bias.shape)
        self._set(_params=values, dt=None if dt is None else checks.positive("dt", dt))

    def _checked(self, name: str, value: Any) -> Any:
        array = checks.numbers(f"parameter {name}", value)
        if self._has_bias and name == BIAS:
            if array.ndim > self._several_inputs or not array.size:
                row = ", or a row with one for each input" * self._several_inputs
                raise ValueError(f"u0 must be one number{row}, but has shape {array.shape}")
        elif array.ndim and self._scalar_params:
            raise ValueError(
                f"parameter {name} must be one number, but has shape {array.shape}; "
                "use sweep or jax.vmap for many values"
            )
        return array[()]

    @property
    def params(self) -> dict[str, AnyArray]:
        """The parameters by name. A bias other than zero is among them, as ``u0``."""
        return dict(self._params)

    def with_params(self, **values: Numbers) -> Self:
        """A copy with some parameters changed; this never causes a recompilation.

        Parameters
        ----------
        **values : numbers or arrays
            By name, each in the shape that it has now. ``u0`` is the input's bias.

        Returns
        -------
        System
        """
        changed = {}
        for name, value in values.items():
            old, new = self._value(name), self._checked(name, value)
            if np.shape(old) != new.shape:
                raise ValueError(f"parameter {name} has shape {np.shape(old)}, not {new.shape}")
            changed[name] = new
        return self._replace(_params=self._params | changed)

    def _value(self, name: str) -> Any:
        """A parameter's value; an unknown name is an error that lists the known ones."""
        values = self._with_bias()._params
        return values[checks.one_of("parameter", name, values)]

    def _without_bias(self) -> dict[str, Any]:
        """The parameters that the user's functions know."""
        return {name: value for name, value in self._params.items() if name != BIAS}

    def _with_bias(self) -> Self:
        """The system with `u0` among its leaves even if it is zero, to pass to compiled code.

        One executable then serves every bias.
        """
        if not self._has_bias or BIAS in self._params:
            return self
        return self._replace(_params=self._params | {BIAS: np.zeros(self._bias_shape)[()]})

    def _equilibrium(self) -> Root:
        """The state at rest with the input at its bias. No series need exist there."""
        return Root(jnp.zeros(0), jnp.zeros(0), jnp.array(True))

    def _expand(self) -> tuple[Expansion, OperatingPoint]:
        """The quadratic form at the equilibrium."""
        raise NotImplementedError

    def _kernel(self, order: int) -> Callable[..., Rounded] | None:
        """The symmetric H_n, if it is known directly: broadcasting, with shape (1, ...)."""
        return None

    def _kernel_size(self, order: int) -> int:
        """Roughly the operations that `_kernel` takes for one point."""
        return 1

    def _last_order(self) -> int:
        """The highest order that `_kernel` knows, for a system without an expansion."""
        raise NotImplementedError

    def _product_count(self) -> int:
        """Roughly how many products `_expand` gives; it only steers the choice of method."""
        return 2

    def _dynamics(self) -> Dynamics:
        """The system in time, for simulation."""
        raise ValueError(f"a {type(self).__name__} system has no equations in time to simulate")

    def _equations(self) -> Equations:
        """The system's own equations, for harmonic balance and for the error of a sum."""
        raise ValueError(f"a {type(self).__name__} system has no equations, only its H_n")

    def _with_unknowns(self) -> "System":
        """The same system, with outputs that begin as its own and end as its equations' z."""
        raise NotImplementedError

    def _refusal(self, omega: float) -> str | None:
        """Why the linear part has no value at this frequency, where a pole is not the reason."""
        return None

    def _user_functions(self) -> list[tuple[Callable[..., Any], tuple[Any, ...]]]:
        """The Python functions that the user gave, each with example arguments."""
        return []

    def _definition(self) -> dict[str, Any]:
        """What defines the system beside its kind, parameters and dt, as JSON data.

        Python functions can only be named, under the key "functions".
        """
        return {}

    def _arguments(self) -> list[str]:
        """What `repr` shows."""
        values = concrete(self._params) or self._params
        return [
            f"{name}={float(value):.6g}"
            if isinstance(value, np.ndarray) and value.shape == () and value.dtype.kind == "f"
            else f"{name}=<shape {np.shape(value)}>"
            for name, value in values.items()
        ] + ([] if self.dt is None else [f"dt={self.dt:g}"])

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._arguments())})"


@jax.jit(static_argnames="variables")
def per_product(system: Any, variables: int) -> jax.Array:
    """One element for each product of `_of_vector`. Through `jit`, it is traced only once."""
    return jnp.zeros(count_products(system._of_vector, jnp.zeros(variables)))


def check_system(system: Any) -> System:
    if not isinstance(system, System):
        raise ValueError(
            "system must be a Duffing, Equation, StateSpace, Structure, Feedback, Kernels or "
            f"GFRFs, got {type(system).__name__}"
        )
    return system
