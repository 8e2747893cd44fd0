"""M, C and K condensed to a few ports, once for each frequency. SciPy, on the host.

With Z = K + j omega C - omega^2 M, the response is ``left Z^-1 right``. Solving from both sides
gives X = Z^-1 right and L = left Z^-1. Then L times the residual of X is the response's error,
which is added; and |L| |Z| |X| bounds what rounding leaves in that residual.
"""

import threading
from collections import OrderedDict
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from qltf_jax.core.rounding import Rounded, float_info, power
from qltf_jax.linear.factorising import Pencil, narrow_order
from qltf_jax.linear.network import near_zero
from qltf_jax.linear.responses import digest
from qltf_jax.linear.rigid import at_zero
from qltf_jax.planning import limits

_EPS = float(np.finfo(float).eps)
_KEY_BITS = 42  # frequencies that agree this far share a factorisation, and differ by the slope
_ENOUGH = 1e-12  # a relative error beyond this calls for a residual in extended precision
_SINGULAR = 0.02  # the condition number times eps, where no digit is left
_RECENT: OrderedDict[str, "Condensed"] = OrderedDict()


class Condensed:
    """The response between dense (ports, n) rows. It compares by value, to key compiled code.

    Attributes
    ----------
    matrices : K, C and M, sparse
    left, right : (rows, n) and (columns, n) arrays
    factorised : int
        How many frequencies have been factorised so far.
    """

    def __init__(self, matrices: tuple[Any, ...], left: np.ndarray, right: np.ndarray, key: str):
        self.matrices, self.left, self.right, self.key = matrices, left, right, key
        self.factorised, self._lock = 0, threading.Lock()
        self._known: dict[float, np.ndarray] = {}

        # Units, as powers of two, in which the first of the diagonals that is not zero is near 1.
        diagonals = [np.abs(m.diagonal()) for m in matrices]
        size = np.select([x > 0 for x in diagonals], diagonals, 1.0)
        order = narrow_order(sum(abs(m) for m in matrices))
        units = np.ldexp(1.0, -(np.frexp(size)[1] // 2))
        self._change = sparse.csr_array(sparse.diags_array(units))[order]
        self._scaled = [sparse.csr_array(self._change @ m @ self._change.T) for m in matrices]
        self._sizes = [abs(m) for m in self._scaled]
        self._row_sizes = np.array([m.sum(1) for m in self._sizes])
        self._stiffness = self._scaled[0].astype(np.longdouble)
        self._pencil = Pencil(self._scaled)
        self._symmetric = all((m != m.T).nnz == 0 for m in matrices)

        # Ports that are the same but for their sign are solved for once.
        ports = (self._change @ np.concatenate([left, right]).T).T
        signs = np.sign(ports[np.arange(len(ports)), np.abs(ports).argmax(1)])
        ports = ports * signs[:, None] + 0.0
        names = [x.tobytes() for x in ports]
        self._column_signs = signs[len(left) :]
        self._signs = np.outer(signs[: len(left)], self._column_signs)
        distinct = list(dict.fromkeys(names[len(left) :] + names[: len(left)]))
        self._ports = np.array([ports[names.index(name)] for name in distinct])
        self._rows, self._columns = np.split([distinct.index(x) for x in names], [len(left)])
        self._loaded = self._columns.max() + 1  # the ports that are columns come first
        self._probe = np.random.default_rng(0).choice([-1.0, 1.0], len(order))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Condensed) and self.key == other.key

    def __reduce__(self) -> tuple[Any, ...]:
        return condense, (self.matrices, self.left, self.right)

    def response(self, omega: Array) -> Rounded:
        """Shape (rows, columns, lines), at (lines,) frequencies of either sign; NaN on a pole."""
        value, error, slope = (jnp.moveaxis(x, 0, -1) for x in _response(self, omega))
        # The frequency is a rounded number too.
        variance = power(error.real * (_EPS / float(float_info().eps))) + 4 * power(omega * slope)
        return Rounded(value, variance + power(value))

    def look_up(self, omega: np.ndarray) -> np.ndarray:
        """The response, its error over eps and its slope; (*omega.shape, 3, rows, columns)."""
        size = np.abs(np.where(np.isfinite(omega), omega, 0).astype(float))
        fraction, exponent = np.frexp(size)
        nearest = np.ldexp(np.round(np.ldexp(fraction, _KEY_BITS)), exponent - _KEY_BITS)
        keys, place = np.unique(nearest.ravel(), return_inverse=True)
        with self._lock:
            if len(self._known) * (48 * self._signs.size + 200) > limits.KEPT_RESPONSES:
                self._known.clear()
            if not keys[0]:
                self._known[0.0] = self._at_zero[1]
            new = np.array([key for key in keys.tolist() if key not in self._known])
            together = max(limits.CONDENSING_WORKSPACE // self._ports.size, 1)
            for start in range(0, len(new), together):
                part = new[start : start + together]
                self._known.update(zip(part.tolist(), self._condense(part), strict=True))
            self.factorised += len(new)
            found = np.array([self._known[key] for key in keys.tolist()])[place]
        value, error, slope = found.swapaxes(0, 1)
        step = (size - nearest).reshape(-1, 1, 1)
        value += slope * step
        error += np.abs(slope * step) ** 2 / _EPS / (np.abs(value) + 1e-300)
        mirrored = omega.ravel() < 0
        value[mirrored], slope[mirrored] = value[mirrored].conj(), -slope[mirrored].conj()
        return found.reshape(*omega.shape, *found.shape[1:])

    @cached_property
    def _at_zero(self) -> tuple[np.ndarray, np.ndarray]:
        """The static solutions, shape (n, ports), and the response with its error and slope.

        A free structure has its limit there. Where that is infinite, so is the error.
        """
        (x,), _, (condition,) = self._solve(np.zeros(1))
        if _EPS * condition < _SINGULAR:
            return x.real.T, self._condense(np.zeros(1))[0]
        if (limit := at_zero(self._scaled, self._ports)) is None:
            return 0 * self._ports.T, np.full((3, *self._signs.shape), np.nan, complex)
        size, unbounded = np.abs(limit.elastic), limit.rigid != 0
        value = self._ports @ limit.elastic + limit.rigid / near_zero() ** limit.exponent
        error = np.where(unbounded, np.inf, 4 * size.T @ (self._sizes[0] @ size))
        return limit.elastic, self._of_ports(
            np.array([value, error, np.zeros(error.shape)], complex)
        )

    def steady(self) -> np.ndarray:
        """The static deflection under each right port, shape (n, columns)."""
        return self._change.T @ self._at_zero[0][:, self._columns] * self._column_signs

    def _of_ports(self, found: np.ndarray) -> np.ndarray:
        """(..., 3, rows, columns) from the same between the distinct ports."""
        found = found[..., self._rows[:, None], self._columns]
        found[..., ::2, :, :] *= self._signs
        return found

    def _solve(self, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """X and L, each of shape (frequencies, ports, n), and the condition numbers."""
        weights = np.sqrt(omega[:, None] ** np.arange(3) @ self._row_sizes)
        count = len(self._ports) if self._symmetric else self._loaded
        x = np.empty((len(omega), count + 1, len(self._probe)), complex)
        x[:, :-1], x[:, -1] = self._ports[:count], self._probe * weights
        left = x[:, :-1] if self._symmetric else np.zeros((len(omega), *self._ports.shape), complex)
        for i, solve in enumerate(self._pencil.factorise(omega)):
            x[i] = np.nan if solve is None else solve(x[i], 0)
            if solve is not None and not self._symmetric:
                left[i] = solve(self._ports + 0j, 1)
        return x[:, : self._loaded], left, np.sqrt(((np.abs(x[:, -1]) * weights) ** 2).sum(1))

    def _condense(self, omega: np.ndarray) -> np.ndarray:
        """What `look_up` keeps, shape (frequencies, 3, rows, columns)."""
        x, left, condition = self._solve(omega)
        x = np.ascontiguousarray(x.transpose(2, 0, 1))  # (n, frequencies, columns)
        left_size, w = np.abs(left), omega[:, None, None]

        def times(matrix: Any, x: np.ndarray) -> np.ndarray:
            """A real matrix times complex columns, as one product of real numbers."""
            pairs = x.reshape(len(x), -1).view(x.real.dtype)
            return (matrix @ pairs).view(x.dtype).reshape(-1, *x.shape[1:])

        def read(left: np.ndarray, x: np.ndarray) -> np.ndarray:
            return left @ x.swapaxes(0, 1)

        size, loads = np.abs(x), self._ports[: self._loaded].T[:, None]
        stiff, damped, heavy = (read(left_size, times(m, size)) for m in self._sizes)
        damping, inertia = (read(left, times(m, x)) for m in self._scaled[1:])
        value = times(self._ports, x).swapaxes(0, 1)
        # The terms of K x cancel, the more the finer the mesh; those of C x and M x far less.
        precise = (_EPS * stiff > _ENOUGH * np.abs(value)).any()
        exact = (
            times(self._stiffness, x.astype(np.clongdouble))
            if precise
            else times(self._scaled[0], x)
        )
        value = (
            value + read(left, (loads - exact).astype(complex)) - 1j * w * damping + w**2 * inertia
        )
        share = float(np.finfo(exact.dtype).eps) / _EPS + _EPS * condition[:, None, None]
        error = share * stiff + w * damped + w**2 * heavy
        error += times(np.abs(self._ports), size).swapaxes(0, 1)
        found = np.stack([value, error, 2 * w * inertia - 1j * damping], 1)
        found = self._of_ports(found)
        found[~(_EPS * condition < _SINGULAR)] = np.nan
        return found


def condense(matrices: tuple[Any, ...], left: np.ndarray, right: np.ndarray) -> Condensed:
    """The `Condensed` of CSR matrices. A recent equal one is used again, with all that it knows."""
    arrays = [x for m in matrices for x in (m.data, m.indices.astype(int), m.indptr.astype(int))]
    key = digest(*arrays, left, right)
    found = _RECENT.pop(key) if key in _RECENT else Condensed(matrices, left, right, key)
    _RECENT[key] = found
    if len(_RECENT) > 4:
        _RECENT.popitem(last=False)
    return found


def _called(condensed: Condensed, omega: Array) -> tuple[Array, ...]:
    dtype = jnp.result_type(omega, 1j)
    shape = jax.ShapeDtypeStruct((len(omega), 3, len(condensed.left), len(condensed.right)), dtype)

    def on_host(omega: Array) -> np.ndarray:
        with np.errstate(all="ignore"):
            return condensed.look_up(np.asarray(omega)).astype(dtype)

    return tuple(jax.pure_callback(on_host, shape, omega, vmap_method="expand_dims").swapaxes(0, 1))


_response = jax.custom_jvp(_called, nondiff_argnums=(0,))
_with_slope = jax.custom_jvp(_called, nondiff_argnums=(0,))


@_response.defjvp
def _first_derivative(condensed: Condensed, primals: Any, tangents: Any) -> Any:
    _, error, slope = found = _with_slope(condensed, *primals)
    moved = jnp.where(jnp.isfinite(slope), slope, 0) * tangents[0][:, None, None]
    return found, (moved, jnp.zeros_like(error), jnp.zeros_like(slope))


@_with_slope.defjvp
def _second_derivative(condensed: Condensed, primals: Any, tangents: Any) -> Any:
    raise ValueError("a Structure has first derivatives in the frequency, but no second ones")
