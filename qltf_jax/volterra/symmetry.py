"""Find out, once, whether a user's GFRFs are symmetric on every term of a sum."""

import jax.numpy as jnp
from jax import Array

from qltf_jax.core.compiling import Compiled
from qltf_jax.core.rounding import Rounded, float_info
from qltf_jax.core.tree import concrete
from qltf_jax.systems.base import System
from qltf_jax.systems.gfrfs import GFRFs
from qltf_jax.volterra.engine.evaluate import Tables
from qltf_jax.volterra.engine.nfold import nfold_sum

_WORTH_CHECKING = 10**5  # terms
_VERDICTS: dict[tuple[object, Tables], bool] = {}


def _differs(system: GFRFs, tables: Tables, order: int) -> Array:
    given, symmetric = system._as_given(order), system._kernel(order)

    def excess(*omegas: Array) -> tuple[Rounded, Array]:
        mean = symmetric(*omegas).value
        over = ~(jnp.abs(given(*omegas) - mean) <= 4500 * float_info().eps * jnp.abs(mean))
        return Rounded(over.astype(complex), jnp.zeros(over.shape)), jnp.zeros(over.shape[1:], bool)

    omega, lines = tables.omega[: tables.counts[0], 0], tables.counts[order - 1]
    ones = jnp.ones(len(omega), complex)
    return nfold_sum(excess, 1, tables.indices[order - 1], lines, omega, ones)[0].value.any()


_any_differ = Compiled(_differs, static_argnames="order")


def with_symmetry(system: System, tables: Tables) -> System:
    """`system`, marked symmetric if that holds; it then needs n! times fewer evaluations.

    Functions with parameters are left alone, since other values could break the symmetry.
    """
    if not isinstance(system, GFRFs) or system._symmetric or system._params:
        return system
    top = tables.indices[-1]
    if len(top.weight) * len(top.tones) ** len(tables.counts) < _WORTH_CHECKING:
        return system
    key = (system._functions, tables)
    if key not in _VERDICTS:
        differs = concrete(
            [_any_differ("full", system, tables, n) for n in range(2, len(tables.counts) + 1)]
        )
        if differs is None:
            return system
        if len(_VERDICTS) >= 16:
            del _VERDICTS[next(iter(_VERDICTS))]
        _VERDICTS[key] = not any(differs)
    return system._replace(_symmetric=_VERDICTS[key])
