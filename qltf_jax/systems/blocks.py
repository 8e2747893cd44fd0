"""Linear blocks of python-control or SciPy around a static function, as a state-space model."""

import math
from collections.abc import Callable
from itertools import zip_longest
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.core import checks


class Section(NamedTuple):
    """``x' = a x + b u`` and ``y = c x + d u``. A block is some of these in series."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: float


def companion(name: str, numerator: Any, denominator: Any) -> Section:
    """The companion form. SciPy's own conversion drops coefficients below 1e-14."""
    top, bottom = (np.trim_zeros(checks.fixed(name, p), "f") for p in (numerator, denominator))
    if len(top) > len(bottom):
        raise ValueError(f"{name} has more zeros than poles, so it has no state-space form")
    top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom[1:] / bottom[0]
    a = np.eye(len(bottom), k=-1)
    a[:1] = -bottom
    return Section(a, np.eye(1, len(a))[0], top[1:] - top[0] * bottom, top[0])


def _quadratics(name: str, roots: np.ndarray) -> list[np.ndarray]:
    """Real factors of degree 2, and perhaps a last one of degree 1."""
    real = np.abs(roots.imag) <= 1e-14 * np.abs(roots)
    upper, lower = (np.sort(r[~real & (r.imag > 0)]) for r in (roots, roots.conj()))
    if len(upper) != len(lower) or not np.allclose(np.poly(upper), np.poly(lower), 1e-9, 0):
        raise ValueError(f"{name} must be real: its complex zeros and poles need their conjugates")
    rest = roots[real].real
    groups = [[r, r.conj()] for r in upper] + [rest[i : i + 2] for i in range(0, len(rest), 2)]
    return [np.poly(group).real for group in groups]


def sections(name: str, block: Any) -> list[Section]:
    """The block's sections, from whichever form it is in."""
    if block is None:
        return []
    if not hasattr(block, "dt") or not any(hasattr(block, x) for x in ("A", "num", "gain")):
        raise ValueError(
            f"{name} must be a linear system of python-control (tf, ss, zpk) or of scipy.signal "
            f"(lti, dlti), got {type(block).__name__}"
        )
    sizes = [getattr(block, f"n{x}", None) or getattr(block, x) for x in ("inputs", "outputs")]
    if sizes != [1, 1]:
        raise ValueError(
            f"{name} must have one input and one output, not {sizes[0]} and {sizes[1]}"
        )
    if hasattr(block, "A"):
        a, b, c, d = (checks.fixed(name, getattr(block, x)) for x in "ABCD")
        return [Section(a, b.ravel(), c.ravel(), d.item())]
    if hasattr(block, "num"):
        return [companion(name, np.ravel(block.num), np.ravel(block.den))]
    # Multiplied out, a filter of high order would lose its poles to round-off.
    zeros, poles = (_quadratics(name, np.ravel(r) + 0j) for r in (block.zeros, block.poles))
    pairs = [*zip_longest(zeros, poles, fillvalue=[1.0]), ([block.gain], [1.0])]
    return [companion(name, *pair) for pair in pairs]


def sample_time(dt: float | None, *blocks: Any) -> float | None:
    """The one time base of `dt` and the blocks. A block's True is discrete with an unknown step."""
    steps = [] if dt is None else [checks.positive("dt", dt)]
    for block in blocks:
        # None is continuous time in SciPy, and any time base in python-control.
        if block is not None and not (block.dt is None and hasattr(block, "ninputs")):
            steps.append(block.dt or 0)
    if not any(steps):
        return None
    if not all(steps):
        raise ValueError(
            "continuous and discrete time cannot be mixed: discretise the continuous block, "
            "or leave dt out"
        )
    given = [float(step) for step in steps if step is not True]
    if not given:
        raise ValueError("the blocks are discrete but have no sample time: give dt= in seconds")
    if not math.isclose(min(given), max(given), rel_tol=1e-12):
        raise ValueError(f"the sample times differ: {min(given):.12g} and {max(given):.12g} s")
    return given[0]


def _series(block: list[Section], x: Array, u: Array) -> tuple[list[Array], Array, Array]:
    """The rates of the block's states, which lead `x`; the other states; and its output."""
    rates = []
    for a, b, c, d in block:
        own, x = x[: len(a)], x[len(a) :]
        rates.append(a @ own + b * u)
        u = c @ own + d * u
    return rates, x, u


def _settled(block: list[Section], u: float, dt: float | None) -> list[np.ndarray]:
    """The states for a constant input, so that the static function starts inside its domain."""
    states = []
    for a, b, c, d in block:
        matrix = np.eye(len(a)) * (dt is not None) - a
        states.append(np.linalg.solve(matrix, b * u) if u and np.linalg.det(matrix) else 0 * b)
        u = c @ states[-1] + d * u
    return states


def connect(
    before: list[Section],
    static: Callable[[Array, Any], Any],
    after: list[Section],
    bias: float,
    dt: float | None,
) -> tuple[Callable[..., Array], Callable[..., Array], np.ndarray]:
    """f, h and a guess of the equilibrium."""
    if not any(len(section.a) for section in before + after):  # a model needs one state
        after = [*after, Section(np.full((1, 1), -0.5), np.zeros(1), np.zeros(1), 1.0)]

    def both(x: Array, u: Array, params: Any) -> tuple[Array, Array]:
        first, x, inner = _series(before, x, u)
        outer = jnp.asarray(static(inner, params))
        if outer.size != 1:
            raise ValueError(f"static must return one number, but returns shape {outer.shape}")
        second, _, y = _series(after, x, outer.reshape(()))
        return jnp.concatenate(first + second), y

    guess = np.concatenate(_settled(before, bias, dt) + _settled(after, 0, dt))
    return lambda *args: both(*args)[0], lambda *args: both(*args)[1], guess
