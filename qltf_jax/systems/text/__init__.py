"""Turn the text of an equation into an immutable object. The text is never executed."""

from qltf_jax.systems.text.expression import Parsed
from qltf_jax.systems.text.grammar import parse

__all__ = ["Parsed", "parse"]
