"""The user's `reduce`: what it is given, what it needs of that, and the program that applies it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import PyTreeDef

from qltf_jax.core.types import Numbers
from qltf_jax.expansion.form import Faults
from qltf_jax.sweeps.data import LINE_ARRAYS, Key, SweepPoint, as_lines
from qltf_jax.sweeps.program import LINEAR, Batch, Program, Values, Work
from qltf_jax.sweeps.selection import Selection
from qltf_jax.sweeps.spectrum import ROUGH, SPECTRUM

Reduction: TypeAlias = Callable[[SweepPoint], Numbers | Mapping[str, Numbers]]


def blank_point(wanted: Selection, outputs: tuple[int, ...], spectrum: Any) -> SweepPoint:
    """One point's result, with shapes in place of arrays."""

    def shapes(count: int) -> list[jax.ShapeDtypeStruct]:
        kinds = zip(LINE_ARRAYS, (complex, complex, complex, bool, float), strict=True)
        return [
            jax.ShapeDtypeStruct((*outputs * (name != "U"), count), jnp.result_type(kind))
            for name, kind in kinds
        ]

    each = zip(wanted.keys, wanted.split(wanted.omega), strict=True)
    lines = tuple(as_lines(n, omega, shapes(len(omega))) for n, omega in each)
    return SweepPoint(_keys=wanted.keys, _each=lines, _sum=spectrum, _on_figure=None)


def reduced(reduce: Reduction, point: SweepPoint) -> dict[str, Array]:
    result = reduce(point)
    named = result if isinstance(result, dict) else {"value": result}
    try:
        if named and all(key.isidentifier() for key in named):
            return {key: jnp.asarray(value) for key, value in named.items()}
    except (TypeError, ValueError, AttributeError):
        pass
    raise ValueError(
        "reduce must return an array, or a dict from names to arrays, such as "
        "lambda r: r.harmonic_distortion().thd"
    )


@dataclass(frozen=True)
class Reader:
    """`reduce`, with the structure and the shapes of the point that it reads."""

    reduce: Reduction
    structure: PyTreeDef
    shapes: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, reduce: Reduction, point: SweepPoint) -> "Reader":
        shapes, structure = jax.tree.flatten(point)
        return cls(reduce, structure, tuple(shapes))

    @property
    def blank(self) -> SweepPoint:
        return jax.tree.unflatten(self.structure, self.shapes)


@lru_cache(maxsize=32)
def needs(reader: Reader) -> tuple[tuple[Key, ...], bool]:
    """The keys that the reduction's result depends on, and whether it does on the sum."""
    jaxpr = jax.make_jaxpr(partial(reduced, reader.reduce))(reader.blank).jaxpr
    used = jax.tree.unflatten(reader.structure, dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1])
    keys = tuple(x.degrees or x.order for x in used if any(jax.tree.leaves(x)))
    return keys, any(jax.tree.leaves(used._sum))


@dataclass(frozen=True)
class Reduced(Program):
    """Runs the programs for the lines of `keys` and for the sum, and reduces each point."""

    reader: Reader
    keys: tuple[Key, ...]
    parts: tuple[Program, ...]

    def prepare(self, shared: Any) -> Any:
        return [part.prepare(own) for part, own in zip(self.parts, shared, strict=True)]

    def __call__(self, shared: Any, points: Values) -> Batch:
        whole = Batch({}, {}, Faults(), Faults())
        for part, own in zip(self.parts, shared, strict=True):
            batch = part(own, points)
            whole.arrays.update(batch.arrays)
            whole.common.update(batch.common)
            whole.cautions.update(batch.cautions)
            for message, applies in batch.failures.items():
                whole.failures[message] = whole.failures.get(message, False) | applies
            if whole.retry is None:
                whole = whole._replace(lost=batch.lost, retry=batch.retry, start=batch.start)
        linear = [{LINEAR: x.pop(LINEAR)} if LINEAR in x else {} for x in whole[:2]]
        point, figures = self.reader.blank, []
        point = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), point)
        point = point._replace(_on_figure=lambda: figures.append(True))
        values = jax.vmap(lambda own: self._reduced(point, own | whole.common))(whole.arrays)
        if figures and (rough := whole.arrays.get(f"{SPECTRUM}_rough")) is not None:
            whole.cautions[ROUGH] = rough
        return whole._replace(arrays=values | linear[0], common=linear[1])

    def _reduced(self, point: SweepPoint, arrays: dict[str, Any]) -> dict[str, Array]:
        """What the reduction does not depend on was not computed, and stays as in `point`."""
        each, start = list(point), 0
        for i, lines in enumerate(each):
            if (lines.degrees or lines.order) in self.keys:
                span = slice(start, start := start + len(lines.omega))
                each[i] = lines._replace(**{x: arrays[x][..., span] for x in LINE_ARRAYS})
        total = point._sum._holding(arrays) if point._sum and SPECTRUM in arrays else point._sum
        return reduced(self.reader.reduce, point._replace(_each=tuple(each), _sum=total))


def reducing(reader: Reader, keys: tuple[Key, ...], parts: Sequence[Work]) -> Work:
    """The work of `parts`, reduced. Only the first of them can be retried."""
    first = parts[0]

    def harder() -> Work:
        assert first.harder is not None
        return reducing(reader, keys, [first.harder(), *parts[1:]])

    return Work(
        Reduced(reader, keys, tuple(x.program for x in parts)),
        [x.shared for x in parts],
        sum(x.operations for x in parts),
        sum(x.workspace for x in parts),
        first.linear,
        harder if first.harder else None,
    )
