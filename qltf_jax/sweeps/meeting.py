"""Lines that are named by their multiples of moving tones, and the points where such lines meet.

There the system has one line only, so each of its names gets the whole of it, as `qltf` gives it.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from qltf_jax.core.rounding import float_info
from qltf_jax.core.tree import namespace
from qltf_jax.planning.lattice import TOLERANCE
from qltf_jax.volterra.engine.quotient import allowed, quotient

_DISTINCT = 4e-9  # names this far apart, relative to the highest, cannot be mistaken


def _ambiguous(name: float, what: str) -> ValueError:
    return ValueError(
        f"the input's own tones name the lines, but {name:.9g} rad/s would name several lines of "
        f"{what}: give the input tones in no simple ratio, such as 1 and 2**0.5; omega replaces "
        "their frequencies anyway"
    )


def check_names(multiples: np.ndarray, tones: np.ndarray, used: np.ndarray, what: str) -> None:
    """Refuse the names `used` unless each stands for one row of `multiples` alone."""
    names = np.abs(multiples @ tones)
    slack = _DISTINCT * names.max()
    low, high = (np.searchsorted(np.sort(names), used + x) for x in (-slack, slack))
    hidden = (used <= slack) & multiples[names <= slack].any()  # it meets its own mirror image
    if len(shared := used[(high - low > 1) | hidden]):
        raise _ambiguous(shared[0], what)


def frequencies(multiples: Any, tones: Float[Array, "tones ..."]) -> Float[Array, "lines ..."]:
    """The lines' frequencies. Tones that cancel give exactly zero, where a pole may lie."""
    omega = multiples @ tones
    return jnp.where(jnp.abs(omega) <= TOLERANCE * (abs(multiples) @ tones), 0, omega)


def _vanishes(omega: Any, highest: Any, dt: float | None) -> Any:
    if dt is not None:
        omega = omega - 2 * np.pi / dt * namespace(omega).rint(omega * (dt / (2 * np.pi)))
    return abs(omega) <= TOLERANCE * highest


def meet(multiples: np.ndarray, tones: Any, dt: float | None, others: Any = None) -> Any:
    """Whether a line meets another, or one of `others`, for `tones` of shape (..., tones)."""
    signed = np.r_[multiples, -multiples] if others is None else others
    gaps = np.unique((multiples[:, None] - signed).reshape(-1, multiples.shape[1]), axis=0)
    highest = abs(tones @ multiples.T).max(-1, keepdims=True)
    return _vanishes(tones @ gaps[gaps.any(1)].T, highest, dt).any(-1)


def partners(
    multiples: np.ndarray, tones: Float[Array, "points tones"], dt: float | None
) -> tuple[Bool[Array, "points 1 lines lines"], Bool[Array, "points 1 lines lines"]]:
    """For each line, the lines that fall on it, and those whose mirror images do."""
    omega = (tones @ multiples.T)[:, None, None]
    own, highest = omega.swapaxes(-1, -2), jnp.abs(omega).max(-1, keepdims=True)
    mirrored = _vanishes(own + omega, highest, dt) & multiples.any(1)
    return _vanishes(own - omega, highest, dt), mirrored


def add_up(
    values: Complex[Array, "points rows lines"], same: Array, mirrored: Array
) -> Complex[Array, "points rows lines"]:
    """Fourier coefficients, each with those of its `partners` added."""
    values = values[:, :, None]
    return (jnp.where(same, values, 0) + jnp.where(mirrored, values.conj(), 0)).sum(-1)


def merged(
    multiples: np.ndarray, tones: Array, dt: float | None, tolerance: Array, own: dict[str, Array]
) -> dict[str, Array]:
    """One order's lines, where each has become the sum of those that fall on it."""
    same, mirrored = partners(multiples, tones, dt)
    add = partial(add_up, same=same, mirrored=mirrored)
    Y, U = add(own["Y"]), add(own["U"])
    slip = add(jnp.where(own["Y"] == 0, 0, own["error"] * jnp.abs(own["Y"])))
    of_u = 100 * float(float_info().eps) * add(jnp.abs(own["U"])) / jnp.abs(U)
    error = jnp.where(slip == 0, 0, slip / jnp.abs(Y)) + of_u
    valid = error <= allowed(tolerance)
    G = jnp.where(valid, quotient(Y, U), complex(np.nan, np.nan))
    merged = {"G": G, "Y": Y, "U": U, "valid": valid, "lost": ~valid & (of_u < 1)}
    merged["error"] = jnp.where(of_u < 1, error, jnp.inf)
    alone = same.sum(-1) + mirrored.sum(-1) == 1
    return {name: jnp.where(alone, x, merged[name]) for name, x in own.items()}


def named_line(names: np.ndarray, multiples: np.ndarray, used: np.ndarray) -> np.ndarray:
    """For each of the ascending `names`, the line of lowest order that bears it.

    A name among `used` that two lines of the same order share is refused.
    """
    slack, order = _DISTINCT * names[-1], np.abs(multiples).sum(1)
    group = np.cumsum(np.diff(names, prepend=0) > slack)
    ranked = np.lexsort((order, group))
    owners = ranked[np.searchsorted(group[ranked], group)]
    ties = names[(order == order[owners]) & (owners != np.arange(len(names)))]
    if len(shared := ties[(np.abs(ties[:, None] - used.ravel()) <= slack).any(1)]):
        raise _ambiguous(shared[0], "the spectrum")
    return owners
