"""Whether a function has kinks, and whether it jumps along a motion.

Samples do not show how the instant of a jump moves, so slopes taken on them give wrong multipliers
and wrong derivatives there. A kink only needs more samples.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import Bool, Float

_STEPWISE = {"sign", "floor", "ceil", "round", "rem", "atan2", "lt", "le", "gt", "ge"}
_KINKED = _STEPWISE | {"abs", "max", "min", "clamp"}


def _uses(jaxpr: Jaxpr, names: set[str]) -> bool:
    return any(
        step.primitive.name in names or any(_uses(x, names) for x in jaxprs_in_params(step.params))
        for step in jaxpr.eqns
    )


def may_have_kinks(function: Callable[[Array], Array], terms: Float[Array, " terms"]) -> bool:
    return _uses(jax.make_jaxpr(function)(terms).jaxpr, _KINKED)


def jumps(
    function: Callable[[Array], Array], terms: Float[Array, "terms samples"]
) -> Bool[Array, ""]:
    """Each step between samples is halved towards its bend. Only a jump's bend does not shrink."""
    if not _uses(jax.make_jaxpr(function)(terms[:, 0]).jaxpr, _STEPWISE):
        return jnp.array(False)
    terms, info = lax.stop_gradient(terms), jnp.finfo(terms.dtype)

    def values(terms: Array) -> Array:
        rows = jax.vmap(function, -1, -1)(terms.reshape(len(terms), -1))
        return lax.stop_gradient(rows).reshape(-1, *terms.shape[1:])

    # Each row is measured by how far it moves when one term alone goes through its swing.
    alone = jnp.where(
        jnp.eye(len(terms), dtype=bool)[..., None], terms[:, None], terms[:, :1, None]
    )
    swing = jnp.nan_to_num(jnp.ptp(values(alone), axis=-1), posinf=0).max(1) + info.tiny

    def halve(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        start, step, _ = state
        five = values(start[:, None] + step[:, None] * jnp.linspace(0, 1, 5)[:, None])
        bends = jnp.abs(five[:, :3:2] - 2 * five[:, 1::2] + five[:, 2::2])
        first, second = (bends / swing[:, None, None]).max(0)
        return start + (second > first) * step / 2, step / 2, jnp.maximum(first, second)

    start = terms, jnp.roll(terms, -1, 1) - terms, terms[0]
    return (lax.fori_loop(0, info.nmant // 2, halve, start)[2] > float(info.eps) ** 0.25).any()
