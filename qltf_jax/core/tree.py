"""The immutable pytree base class, and the line between known and traced values."""

from collections.abc import Callable
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import numpy as np
from jax.core import Tracer
from jax.custom_derivatives import SymbolicZero


class _Fixed:
    """A NumPy array as static pytree data: hashable, and compared by value."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __hash__(self) -> int:
        return hash(self.array.shape)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and (
            self.array is other.array or np.array_equal(self.array, other.array)
        )


@dataclass_transform(kw_only_default=True, eq_default=False)
class Node:
    """An immutable pytree: `_children` names the traced attributes, the others are static.

    Annotated attributes are the keyword arguments of the default constructor.
    `equinox.Module` does the same, but importing it would slow every start of the command.
    """

    _children: ClassVar[tuple[str, ...]] = ()

    def __init__(self, **fields: Any) -> None:
        self._set(**fields)

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._keyed, cls._unflatten, cls._flatten)

    def _flatten(self) -> tuple[list[Any], tuple[tuple[str, Any], ...]]:
        children = self._children
        static = [
            (name, _Fixed(value) if isinstance(value, np.ndarray) else value)
            for name, value in sorted(vars(self).items())
            if name not in children
        ]
        return [getattr(self, name) for name in children], tuple(static)

    def _keyed(self) -> tuple[list[tuple[Any, Any]], tuple[tuple[str, Any], ...]]:
        children, static = self._flatten()
        keys = map(jax.tree_util.GetAttrKey, self._children)
        return list(zip(keys, children, strict=True)), static

    @classmethod
    def _unflatten(cls, static: Any, children: Any) -> Self:
        node = object.__new__(cls)
        node._set(**{k: v.array if isinstance(v, _Fixed) else v for k, v in static})
        node._set(**dict(zip(cls._children, children, strict=True)))
        return node

    def _set(self, **fields: Any) -> None:
        """Fill in attributes; for constructors only."""
        vars(self).update(fields)

    def _replace(self, **fields: Any) -> Self:
        node = object.__new__(type(self))
        node._set(**(vars(self) | fields))
        return node

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable: cannot set {name!r}")


def is_traced(tree: Any) -> bool:
    """Whether any leaf is inside a JAX transformation."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def concrete(tree: Any) -> Any:
    """The tree with NumPy leaves, or None if `jit` or `vmap` hides their values.

    Differentiation alone does not hide a value, so checks still run under `jax.grad`.
    """
    leaves, structure = jax.tree.flatten(tree)
    values = [x.to_concrete_value() if isinstance(x, Tracer) else x for x in leaves]
    if any(value is None for value in values):
        return None
    return jax.tree.unflatten(structure, [np.asarray(value) for value in values])


def jvp_of_moving(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` in a rule with symbolic zeros. A leaf that does not move stays a constant."""
    leaves, structure = jax.tree.flatten(primals)
    slopes = enumerate(jax.tree.leaves(tangents))
    moving = {i: slope for i, slope in slopes if not isinstance(slope, SymbolicZero)}

    def at(moved: dict[int, Any]) -> Any:
        values = [moved.get(i, x) for i, x in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, values))

    return jax.jvp(at, ({i: leaves[i] for i in moving},), (moving,))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` for traced values; else NumPy, which compiles nothing for a small step."""
    return jax.numpy if is_traced(trees) else np
