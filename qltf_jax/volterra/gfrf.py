"""`gfrf`."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex

from qltf_jax.core import checks
from qltf_jax.core.compiling import Compiled
from qltf_jax.core.errors import warn
from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.rounding import Rounded
from qltf_jax.core.tree import concrete
from qltf_jax.core.types import Numbers
from qltf_jax.expansion.form import Expansion, OperatingPoint
from qltf_jax.planning import costs
from qltf_jax.systems.base import System, check_system
from qltf_jax.volterra import verdicts
from qltf_jax.volterra.engine.evaluate import kernels
from qltf_jax.volterra.engine.probing import Ports, on_points
from qltf_jax.volterra.engine.quotient import TOLERANCE, absolute_error, allowed

_MOST_CHECKED = 4096  # points; on a larger grid, only a part of them get an error estimate


class _Expanded(System):
    """A system whose expansion is done, for several executables to share."""

    _children = ("found",)
    found: tuple[Expansion, OperatingPoint]

    def _expand(self) -> tuple[Expansion, OperatingPoint]:
        return self.found


_expanded = Compiled(lambda system: _Expanded(found=system._expand(), _params={}, dt=system.dt))


def _values(system: System, omegas: tuple[Array, ...], options: tuple[Ports | None, bool]) -> Any:
    """H_n; its variance if the second of `options` asks for that; and where it was expanded."""
    ports, errors = options
    kernel, point, linear = kernels(system, errors, ports)
    H, on_pole = on_points(*kernel(len(omegas)), omegas)
    for fault in point.faults.values():
        on_pole |= fault
    H = Rounded(jnp.where(on_pole, complex(jnp.nan, jnp.nan), H.value), H.variance)
    value, variance = (
        jnp.moveaxis(x, 0, -1).reshape(on_pole.shape + point.output.shape) for x in H
    )
    return value, variance if errors else None, point, linear


_run = Compiled(_values, static_argnames="options")


def _warn_if_uncertain(
    system: System, omegas: tuple[np.ndarray, ...], ports: Ports | None, found: Any
) -> None:
    """`found` is H_n with its variance, or with None for a large grid.

    Where H_n is far smaller than at frequencies nearby, its error is judged against those.
    """
    shape = np.broadcast_shapes(*(w.shape for w in omegas))

    def at(omegas: Sequence[np.ndarray]) -> list[np.ndarray]:
        effort = costs.effort(np.broadcast(*omegas, 0).size * 3.0 ** len(omegas))
        return concrete(_run(effort, system, tuple(omegas), (ports, True))[:2])

    if found[1] is None:
        some = np.unravel_index(np.linspace(0, math.prod(shape) - 1, 509).astype(int), shape)
        omegas = tuple(np.broadcast_to(w, shape)[some] for w in omegas)
        found = at(omegas)
    size, error = np.abs(found[0]), absolute_error(found[1])
    if (error <= allowed(TOLERANCE) * size).all():
        return
    top = max(np.abs(w).max() for w in omegas) or 1.0
    nearby = at([w + top * 0.01 * math.sqrt(i + 2) for i, w in enumerate(omegas)])[0]
    if (lost := error > allowed(TOLERANCE) * np.fmax(size, np.abs(nearby))).any():
        with np.errstate(divide="ignore"):
            worst = (error[lost] / size[lost]).max()
        warn(
            f"H_{len(omegas)} cannot be computed to {allowed(TOLERANCE):g} at {lost.mean():.0%} of "
            f"the points: its relative error may reach {worst:.1g}. {verdicts.CAUSES}"
        )


def _ports(system: System, inputs: Sequence[int] | None, order: int) -> Ports | None:
    count = system._inputs
    if inputs is None and count > 1:
        raise ValueError(
            f"the system has {count} inputs: say whose each frequency is, as in inputs=(0, 1)"
        )
    given = [0] * order if inputs is None else np.atleast_1d(inputs).tolist()
    chosen = tuple(checks.whole("each of inputs", i, 0) for i in given)
    if len(chosen) != order or max(chosen) >= count:
        raise ValueError(
            f"inputs must give an input from 0 to {count - 1} for each of the {order} "
            f"frequencies, got {inputs!r}"
        )
    return Ports(count, chosen) if count > 1 else None


@standard_promotion
def gfrf(
    system: System, *omegas: Numbers, inputs: Sequence[int] | None = None
) -> Complex[Array, "..."]:
    """The symmetric generalised frequency response function H_n(w1, ..., wn), (6).

    Warns where rounding leaves fewer than 8 digits; on a large grid, a sample of it is checked.

    Parameters
    ----------
    system : System
    *omegas : numbers or arrays
        n frequencies in rad/s, of either sign. They broadcast, and may be traced. For a grid,
        pass open axes (``w[:, None], w``): that is much faster than a full mesh.
    inputs : sequence of int, optional
        For a system with several inputs, the input that each frequency belongs to. H_n is then
        symmetric among the frequencies of each input, and ``y = u v`` has H_2 = 1.

    Returns
    -------
    Array
        Complex, in the broadcast shape. Several outputs add a last axis.

    Examples
    --------
    >>> system = qj.Duffing(10, 0.1, 1e3, 5e5)
    >>> print(f"{abs(qj.gfrf(system, 7.5, 7.5)):.4f}")
    0.3637
    """
    if not omegas:
        raise ValueError("gfrf needs at least one frequency: gfrf(system, w1, w2, ...)")
    ports = _ports(check_system(system), inputs, len(omegas))
    axes = tuple(checks.numbers(f"frequency {i}", w) for i, w in enumerate(omegas, 1))
    try:
        shape = np.broadcast_shapes(*(w.shape for w in axes))
    except ValueError:
        shapes = ", ".join(str(w.shape) for w in axes)
        raise ValueError(f"the frequencies' shapes do not broadcast: {shapes}") from None
    system, effort = system._with_bias(), costs.effort(math.prod(shape) * 3.0 ** len(omegas))
    known, model = concrete((system, axes)) is not None, system
    errors = known and math.prod(shape) <= _MOST_CHECKED
    if known and not errors and system._kernel(1) is None:
        model = _expanded("quick", system)
    value, variance, point, linear = _run(effort, model, axes, (ports, errors))
    if (faults := concrete(point.faults)) is not None:
        verdicts.raise_faults(faults)
    if (seen := concrete((value, axes))) is not None and not np.isfinite(seen[0].sum()):
        place = tuple(np.argwhere(~np.isfinite(seen[0]))[0][: len(shape)])
        at = [float(np.broadcast_to(w, shape)[place]) for w in seen[1]]
        where = ", ".join(f"{w:.9g}" for w in at)
        for total in (sum(x) for n in range(len(at)) for x in combinations(at, n + 1)):
            if reason := verdicts.refusal(system, total):
                raise ValueError(
                    f"H_{len(at)} at ({where}) rad/s needs {abs(total):.9g} rad/s, which {reason}"
                )
        raise ValueError(
            f"H_{len(omegas)} is infinite at ({where}) rad/s: one of these frequencies, or a sum "
            "of them, falls on a pole"
        )
    verdicts.check_stability(linear)
    if seen is not None and linear is not None and known:
        _warn_if_uncertain(concrete(model), seen[1], ports, (seen[0], concrete(variance)))
    return value
