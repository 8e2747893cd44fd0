"""Types of the arrays that users give and get. Shapes are written with jaxtyping."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np

# A result: in JAX where it is traced or on a device, in NumPy otherwise.
AnyArray: TypeAlias = jax.Array | np.ndarray
# One number, which may be traced.
Scalar: TypeAlias = float | np.number | AnyArray
# An argument that is turned into an array.
Numbers: TypeAlias = complex | np.number | AnyArray | Sequence["Numbers"]
Params: TypeAlias = Mapping[str, Numbers]
