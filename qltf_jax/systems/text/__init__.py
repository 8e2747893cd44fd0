"""Turn the text of equations into an immutable object. The text is never executed."""

from qltf_jax.systems.text.parsed import Parsed, parse

__all__ = ["Parsed", "parse"]
