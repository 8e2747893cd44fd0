"""The fingerprint of format version 1, by which the files of that version are recognised.

It hashed lowered code that ran through the package's own wrappers of the user's functions. Those
wrappers are kept here, operation for operation as they were. Do not tidy them, and do not share
them with the live code: any other operation, or order of operations, orphans a stored study.
"""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.systems.base import System
from qltf_jax.systems.gfrfs import GFRFs
from qltf_jax.systems.statespace import StateSpace

_ARRAYS = ("G", "Y", "U", "valid")
_ROUNDING = 64.0


def _code(function: Callable[..., Any], *arguments: Any) -> str:
    return jax.jit(lambda *values: function(*values)).lower(*arguments).as_text()


def _row(result: Any) -> Array:
    if isinstance(result, tuple | list):
        return jnp.concatenate([jnp.atleast_1d(_row(item)) for item in result])
    return jnp.asarray(result, float)


def _state_space_code(system: StateSpace, params: dict[str, Any]) -> str:
    guess = system._fixed_guess

    def call(function: Callable[..., Any], params: dict[str, Any], x: Array, u: Array) -> Array:
        own = {name: params[name] for name in params if name != "u0"}
        u = u + params["u0"] if "u0" in params else u
        return _row(function(x.reshape(guess.shape), u, own))

    def step(params: dict[str, Any], x: Array, u: Array) -> tuple[Array, Array]:
        return call(system._f, params, x, u[0]).ravel(), call(system._h, params, x, u[0])

    return _code(step, params, np.zeros(guess.size), np.zeros(1))


class _Rounded(NamedTuple):
    value: Array
    variance: Array


def _power(x: Array) -> Array:
    x = lax.stop_gradient(x)
    return x.real**2 + x.imag**2


def _gfrf_code(system: GFRFs, params: dict[str, Any], order: int) -> str:
    function = system._functions[order - 1] or (lambda *_: 0.0)
    plain = system._symmetric or system._functions[order - 1] is None
    swaps = [tuple(range(order))] if plain else list(permutations(range(order)))

    def mean(params: dict[str, Any], *omegas: Array) -> _Rounded:
        extra = (params,) if params else ()

        @jnp.vectorize
        def given(*omegas: Array) -> Array:
            try:
                value = jnp.asarray(function(*omegas, *extra), complex)
            except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
                shape = jax.ShapeDtypeStruct((), jnp.result_type(complex))
                value = jax.pure_callback(
                    function, shape, *omegas, *extra, vmap_method="sequential"
                )
            return value.reshape(())

        def add(sums: Any, swap: Any) -> Any:
            value = given(*stacked[swap])
            return (sums[0] + value, sums[1] + _power(value)), None

        if len(swaps) == 1:
            return _Rounded(given(*omegas)[None], jnp.zeros((1, 1)))
        if len(swaps) <= 6:
            values = [given(*w) for w in permutations(omegas)]
            total, size = sum(values), sum(map(_power, values))
        else:
            stacked = jnp.stack(jnp.broadcast_arrays(*omegas))
            start = jnp.zeros(stacked.shape[1:], complex), jnp.zeros(stacked.shape[1:])
            (total, size), _ = lax.scan(add, start, np.array(swaps))
        count = len(swaps)
        return _Rounded(
            jnp.asarray(total / count)[None], jnp.asarray(_ROUNDING * size / count)[None]
        )

    return _code(mean, params, *np.ones((order, 1)))


@dataclass
class _Lines:
    order: int
    omega: np.ndarray
    G: Array
    Y: Array
    U: Array
    valid: Array
    error = None

    @property
    def hz(self) -> np.ndarray:
        return self.omega / (2 * np.pi)

    def at(self, omega: Any) -> Array:
        wanted = np.asarray(omega, float)
        target = wanted if self.omega[0] < 0 else np.abs(wanted)
        picked = self.G[..., np.searchsorted((self.omega[1:] + self.omega[:-1]) / 2, target)]
        return jnp.where(target != wanted, picked.conj(), picked)[()]

    def two_sided(self) -> "_Lines":
        mirrored = np.flatnonzero(self.omega > 0)[::-1]
        arrays: dict[str, Any] = {}
        for name in _ARRAYS:
            left = (values := getattr(self, name))[..., mirrored]
            arrays[name] = jnp.concatenate([left if name == "valid" else left.conj(), values], -1)
        return replace(self, omega=np.r_[-self.omega[mirrored], self.omega], **arrays)


class _Orders:
    def __init__(self, each: dict[int, _Lines]) -> None:
        self._each, self.orders, self.order = each, tuple(each), max(each)

    def __getitem__(self, n: int) -> _Lines:
        return self._each[n]

    def __iter__(self) -> Iterator[_Lines]:
        return iter(self._each.values())

    def __len__(self) -> int:
        return len(self._each)


def _reduction_code(
    reduce: Callable[[Any], Any], outputs: tuple[int, ...], lines: Mapping[int, np.ndarray]
) -> str:
    def reduced(arrays: list[tuple[Array, ...]]) -> dict[str, Array]:
        each = {n: _Lines(n, lines[n], *own) for n, own in zip(lines, arrays, strict=True)}
        result = reduce(_Orders(each))
        named = result if isinstance(result, dict) else {"value": result}
        return {key: jnp.asarray(value) for key, value in named.items()}

    spectra = [np.zeros((*outputs, len(omega)), complex) for omega in lines.values()]
    return _code(reduced, [(G, G, np.zeros(G.shape[-1], complex), G == 0) for G in spectra])


def fingerprints(
    system: System,
    study: Mapping[str, Any],
    axes: Mapping[str, np.ndarray],
    paired: bool,
    lines: Mapping[int, np.ndarray],
    positions: Sequence[int],
    reduction: tuple[Callable[[Any], Any], tuple[int, ...]] | None,
) -> Iterator[str]:
    """What version 1 may have stored for this study: it told a bias of zero from none.

    A `reduction` is the function, and the shape of the outputs.
    """
    try:
        reduced = [] if reduction is None else [_reduction_code(*reduction, lines)]
    except (AttributeError, TypeError):  # it asks for something that version 1 did not offer
        return
    given = system.params
    unbiased = {name: value for name, value in given.items() if name != "u0"}
    either = system._has_bias and not np.any(given.get("u0", 0))
    for params in (unbiased, unbiased | {"u0": np.float64(0)}) if either else (given,):
        code = []
        if isinstance(system, StateSpace):
            code = [_state_space_code(system, params)]
        elif isinstance(system, GFRFs):
            code = [_gfrf_code(system, params, n) for n in range(1, max(lines) + 1)]
        listed = {name: np.asarray(params[name]).tolist() for name in sorted(params)}
        described = {key: study[key] for key in ("model", "input", "swept_base")}
        described["model"] = described["model"] | {"params": listed}
        facts = [described, list(axes), paired, list(lines), list(positions), code, *reduced]
        digest = hashlib.sha256(json.dumps(facts).encode())
        for values in axes.values():
            digest.update(str(values.shape).encode() + values.tobytes())
        yield digest.hexdigest()
