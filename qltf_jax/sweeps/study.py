"""What a sweep is about, as plain data, and a fingerprint that tells two studies apart."""

import hashlib
import json
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from qltf_jax.core.tree import Node
from qltf_jax.sweeps import version1
from qltf_jax.sweeps.choices import Choice, Settings
from qltf_jax.sweeps.data import order_of
from qltf_jax.sweeps.points import Points
from qltf_jax.sweeps.reduction import Reader, reduced
from qltf_jax.systems.base import BIAS, System
from qltf_jax.systems.functions import NOT_JAX
from qltf_jax.volterra.engine.quotient import TOLERANCE


def describe(system: System, points: Points, settings: Settings) -> dict[str, Any]:
    input, amplitude = points.input, np.asarray(points.input.amplitude)
    params = {name: np.asarray(value).tolist() for name, value in sorted(system.params.items())}
    if system._has_bias and params.get(BIAS) == 0:
        del params[BIAS]
    model = {"kind": type(system).__name__, "dt": system.dt, "params": params}
    return {
        "model": model | system._definition(),
        "input": {
            "kind": type(input).__name__,
            "omega": input.omega.tolist(),
            "amplitude_re": amplitude.real.tolist(),
            "amplitude_im": amplitude.imag.tolist(),
            "weight": input._weight,
            **({} if points.is_single else {"input_of": points.input_of}),
        },
        "swept_base": points.base,
        "swept_tones": points.tones,
        "order": settings.order,  # None for harmonic balance
        "tolerance": settings.tolerance,
        "harmonics": settings.harmonics,
        "periods": settings.periods,
        "keeps_all": settings.reduce is None
        and settings.lines is None
        and len(settings.orders) == settings.order,
    }


def _code(function: Callable[..., Any], *arguments: Any) -> str:
    """What a Python function computes, its closed-over numbers included, whatever its name."""
    return jax.jit(lambda *values: function(*values)).lower(*arguments).as_text()


def _model_code(system: System, tones: np.ndarray) -> Iterator[str]:
    for function, arguments in system._user_functions():
        try:
            yield _code(function, *arguments)
        except NOT_JAX:  # a frequency response in NumPy is known by its values at the tones
            for omega in tones[tones > 0][:: 1 + len(tones) // 8].tolist():
                given = (omega if isinstance(x, float) else x for x in arguments)
                yield " ".join(f"{x:.9e}" for x in np.ravel(function(*given)) + 0j)


class _StandIn:
    """Stands for a result in `reduce`. It logs what is read, and hides how we compute that."""

    def __init__(self, thing: Any, path: str, log: list[str]) -> None:
        self._thing, self._path, self._log = thing, path, log

    def _hide(self, thing: Any, step: str) -> Any:
        if isinstance(thing, jax.Array):
            self._log.append(self._path + step)
            number = lax.optimization_barrier(jnp.full(thing.shape, len(self._log)))
            return number.astype(thing.dtype)
        if isinstance(thing, dict):
            return {key: self._hide(x, f"{step}[{key}]") for key, x in thing.items()}
        if callable(thing) or (isinstance(thing, Node | tuple) and type(thing) is not tuple):
            return _StandIn(thing, self._path + step, self._log)
        return thing

    def __getattr__(self, name: str) -> Any:
        return self._hide(getattr(self._thing, name), f".{name}")

    def __getitem__(self, key: Any) -> Any:
        return self._hide(self._thing[key], f"[{key}]")

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        given = jax.tree.map(lambda x: np.asarray(x).tolist(), (args, kwargs))
        return self._hide(self._thing(*args, **kwargs), str(given))

    def __iter__(self) -> Iterator[Any]:
        return (self._hide(x, f"<{i}>") for i, x in enumerate(self._thing))

    def __len__(self) -> int:
        return len(self._thing)


def _reduction_code(reader: Reader) -> list[str]:
    log: list[str] = []

    def hidden(point: Any) -> Any:
        return reduced(lambda r: reader.reduce(_StandIn(r, "", log)), point)  # type: ignore[arg-type]

    try:
        return [_code(hidden, reader.blank), *log]
    except (TypeError, AttributeError):  # it needs the real thing, to hand it to JAX for example
        return [_code(partial(reduced, reader.reduce), reader.blank)]


def fingerprint(system: System, study: dict[str, Any], points: Points, choice: Choice) -> str:
    """Covers all that decides the results, and nothing that only decides how they are computed.

    No code of the package is part of it, so it outlives any change to that.
    """
    wanted, reader, spectrum = choice.wanted, choice.reader, choice.spectrum
    lines = wanted.positions if wanted.multiples is None else wanted.multiples
    facts = [study, list(points.axes), points.paired, wanted.keys, lines.tolist()]
    facts.append(spectrum and len(spectrum.omega))
    facts += [list(_model_code(system, points.input.omega)), reader and _reduction_code(reader)]
    digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode())
    for values in points.axes.values():
        digest.update(str(values.shape).encode() + values.tobytes())
    return digest.hexdigest()


def former_fingerprints(
    system: System, study: dict[str, Any], points: Points, choice: Choice
) -> Iterator[str]:
    """Those that format version 1 may have given the study, if it could hold it."""
    wanted, reader = choice.wanted, choice.reader
    if (
        choice.spectrum is None
        and points.is_single
        and not points.tones
        and study["tolerance"] == TOLERANCE
    ):
        lines = dict(zip(map(order_of, wanted.keys), wanted.split(wanted.omega), strict=True))
        reduction = None
        if reader is not None:
            reduction = reader.reduce, reader.blank[wanted.keys[0]].G.shape[:-1]
        facts = points.axes, points.paired, lines, wanted.positions.tolist(), reduction
        yield from version1.fingerprints(system, study, *facts)
