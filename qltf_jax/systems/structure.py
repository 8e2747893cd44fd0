"""Mass, damping and stiffness matrices with local nonlinear springs and dampers."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, sparse

from qltf_jax.core import checks
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.rounding import Rounded, times
from qltf_jax.core.tree import is_traced
from qltf_jax.core.types import Numbers, Params
from qltf_jax.linear.base import Stability, term_response
from qltf_jax.linear.condensed import Condensed, condense
from qltf_jax.linear.network import near_zero
from qltf_jax.linear.passivity import structure_stability
from qltf_jax.systems.dynamics import Dynamics, plain_inputs
from qltf_jax.systems.equations import Filters
from qltf_jax.systems.functions import as_array, names, result_shape, static
from qltf_jax.systems.loop import Loop, biases

Matrix: TypeAlias = "Numbers | sparse.sparray | sparse.spmatrix"

_MOST_SIMULATED = 2000  # degrees of freedom; a simulation works with dense matrices
_MOST_IN_FULL = 100  # degrees of freedom whose lines are solved for to find Floquet multipliers


class Structure(Loop):
    """``M q'' + C q' + K q + taps.T @ force(taps @ q, taps @ q', params) = load u``.

    The output is ``read @ q``. The matrices are condensed to the loads, taps and outputs once for
    each frequency, and that is kept: other parameters and amplitudes factorise nothing again.

    Parameters
    ----------
    M, C, K : (n, n) arrays or SciPy sparse matrices
        Real. M may be singular, and K too, as long as no net force acts at zero frequency.
    load : (n,) or (n, inputs) array
        The forces that each input applies.
    taps : (n,) or (taps, n) array
        Each row gives the displacement across one nonlinear element.
    force : callable
        ``force(x, v, params)`` in `jax.numpy`: from the taps' displacements and velocities, each
        of shape (taps,), to their forces.
    read : (n,) or (outputs, n) array
        The outputs. A vector gives results without an axis for them.
    params : dict, optional
        Numbers or arrays, by name. Results can be differentiated with respect to them.
    u0 : float or (inputs,) array
        A constant load. The input that is analysed adds to it.

    Examples
    --------
    Two masses, with a cubic spring between them:

    >>> K = np.array([[2.0, -1.0], [-1.0, 1.0]])
    >>> def spring(x, v, p):
    ...     return p["k3"] * x**3
    >>> rig = qj.Structure(np.eye(2), 0.1 * K, K, [0, 1], [-1, 1], spring, [0, 1], {"k3": 0.5})
    >>> print(f"{qj.gfrf(rig, 0.0):.1f}")
    2.0+0.0j
    """

    _no_equilibrium = (
        "no equilibrium was found: no constant deflection balances the bias and the taps' forces. "
        "A free structure takes no net force at rest"
    )
    _condensed: Condensed
    _force: Callable[[Array, Array, Any], Any]

    @standard_promotion
    def __init__(
        self,
        M: Matrix,
        C: Matrix,
        K: Matrix,
        load: Matrix,
        taps: Matrix,
        force: Callable[[Array, Array, dict[str, Array]], Numbers],
        read: Matrix,
        params: Params | None = None,
        *,
        u0: Numbers = 0.0,
    ) -> None:
        matrices = tuple(_square(*named) for named in (("K", K), ("C", C), ("M", M)))
        n = matrices[0].shape[0]
        if any(m.shape[0] != n for m in matrices):
            sizes = "{2}, {1} and {0}".format(*(m.shape for m in matrices))
            raise ValueError(f"M, C and K must have one size, but have shapes {sizes}")
        if not (held := np.any([abs(m).sum(1) for m in matrices], 0)).all():
            raise ValueError(
                f"degree of freedom {held.argmin()} has no mass, damping or stiffness: remove its "
                "row and column"
            )
        load, taps, read = _ports("load", load, n), _ports("taps", taps, n), _ports("read", read, n)
        loads, taps = np.atleast_2d(load), np.atleast_2d(taps)
        self._start(params, None, biases(u0, len(loads)))
        self._set(_force=static("force(x, v, params)", force))
        self._connect(read.shape[:-1], 2 * len(taps), len(taps))
        returned = result_shape(
            "force", self._given(), self._forces, x=(len(taps),), v=(len(taps),)
        )
        if returned != (len(taps),):
            raise ValueError(
                f"force must return a value for each of the {len(taps)} taps, but returns "
                f"{returned[0]}"
            )
        self._set(_condensed=condense(matrices, np.vstack([read, taps]), np.vstack([loads, -taps])))

    def _forces(self, x: Array, v: Array) -> Array:
        return as_array(self._force(x, v, self._given())).ravel()

    def _static(self, v: Array) -> Array:
        return self._forces(v[: self._unknowns], v[self._unknowns :])

    def _block(self, omega: Array) -> Rounded:
        moved = self._condensed.response(omega)
        tapped = Rounded(*(x[self._outputs :] for x in moved))
        unbounded = jnp.isinf(tapped.variance)  # then zero has a stand-in, here as in the gain
        rates = times(tapped, jnp.where(unbounded, near_zero(), term_response(1, omega, None)))
        return Rounded(*map(jnp.concatenate, zip(moved, rates, strict=True)))

    def _stability(self, equations: np.ndarray) -> Stability:
        return structure_stability(self._condensed, self._slopes(equations))

    def _state(self, unknowns: Array) -> Array:
        q = self._condensed.steady() @ jnp.concatenate([self._bias(), unknowns])
        return jnp.concatenate([q, jnp.zeros_like(q)])

    def _state_filters(self) -> Filters | None:
        if self._condensed.left.shape[1] > _MOST_IN_FULL or self._accelerations() is None:
            return None
        matrices, right = self._condensed.matrices, self._condensed.right
        whole = condense(matrices, np.eye(right.shape[1]), right)

        def states(omega: Array, z: Array, u: Array) -> Array:
            q = jnp.einsum("ijl,jl->il", whole.response(omega).value, jnp.concatenate([u, z]))
            return jnp.concatenate([q, q * term_response(1, omega, None)])

        return states

    def _accelerations(self) -> np.ndarray | None:
        """The matrix that gives q'' from q, q', u and the taps' forces; None if M is singular."""
        K, C, M = (m.toarray() for m in self._condensed.matrices)
        if not (units := np.sqrt(np.abs(M.diagonal()))).all():
            return None
        scaled = M / units / units[:, None]
        if not np.linalg.cond(scaled, 1) < 1e13:
            return None
        forces = np.hstack([-K, -C, self._condensed.right.T])
        return linalg.solve(scaled, forces / units[:, None]) / units[:, None]

    def _dynamics(self) -> Dynamics:
        n = self._condensed.left.shape[1]
        if n > _MOST_SIMULATED or (accelerations := self._accelerations()) is None:
            why = (
                f"it has over {_MOST_SIMULATED} degrees of freedom"
                if n > _MOST_SIMULATED
                else "M is singular"
            )
            raise ValueError(f"this Structure cannot be simulated: {why}. Use harmonic_balance")
        read, taps = np.split(self._condensed.left, [self._outputs])

        def rates(x: Array, u: Array) -> Array:
            forces = self._forces(taps @ x[:n], taps @ x[n:])
            return jnp.append(x[n:], accelerations @ jnp.concatenate([x, u + self._bias(), forces]))

        return Dynamics(rates, lambda x, u: self._output(read @ x[:n]), *plain_inputs(self._inputs))

    def _user_functions(self) -> list[tuple[Callable[..., Any], tuple[Any, ...]]]:
        still = np.zeros(self._unknowns)
        return [(self._force, (still, still, self._without_bias()))]

    def _definition(self) -> dict[str, Any]:
        ports = [self._inputs, list(self._output_shape)]
        return {"functions": names(self._force), "matrices": self._condensed.key, "ports": ports}

    def _arguments(self) -> list[str]:
        sizes = [f"dof={self._condensed.left.shape[1]}", f"taps={self._unknowns}"]
        return [*sizes, *super()._arguments()]


def _fixed(name: str, value: Any) -> np.ndarray:
    if is_traced(value):
        raise ValueError(
            f"{name} cannot be traced by jit, vmap or grad, since it is factorised outside JAX: "
            "give a spring or a damper that varies a tap, and its coefficient in params"
        )
    return checks.numbers(name, value)


def _square(name: str, value: Any) -> sparse.csr_array:
    matrix = value if sparse.issparse(value) else np.atleast_2d(_fixed(name, value))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ValueError(f"{name} must be a square matrix, but has shape {matrix.shape}")
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.data = _fixed(f"the entries of {name}", matrix.data)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _ports(name: str, value: Any, n: int) -> np.ndarray:
    """A vector, or a row for each port. A load is given with a column for each."""
    given = np.atleast_1d(_fixed(name, value.toarray() if sparse.issparse(value) else value))
    ports = given.T if name == "load" else given
    if ports.ndim > 2 or ports.shape[-1] != n or not ports.size:
        matrix = {"load": f"({n}, inputs)", "taps": f"(taps, {n})", "read": f"(outputs, {n})"}[name]
        raise ValueError(f"{name} must have shape ({n},) or {matrix}, not {given.shape}")
    return ports
