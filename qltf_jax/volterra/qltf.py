"""`qltf` and `sensitivity`."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, overload

import numpy as np

from qltf_jax.core.promotion import standard_promotion
from qltf_jax.core.tree import concrete
from qltf_jax.inputs.bandlimited import BandLimited
from qltf_jax.inputs.base import Periodic
from qltf_jax.planning.layout import lay_out
from qltf_jax.systems.base import System, check_system
from qltf_jax.volterra.bands import respond_to_band
from qltf_jax.volterra.densities import BandResponse
from qltf_jax.volterra.engine.quotient import TOLERANCE
from qltf_jax.volterra.jobs import check_input, check_order
from qltf_jax.volterra.lines import respond
from qltf_jax.volterra.response import Response, Series
from qltf_jax.volterra.totals.assess import Origin
from qltf_jax.volterra.verdicts import pole_message, refusal

Method = Literal["auto", "recursion", "sum"]
Precision = Literal["auto", "standard", "high"]
Names = str | Sequence[str] | None


@standard_promotion
def analyse(
    system: System,
    input: Any,
    order: int,
    method: str = "auto",
    precision: str = "auto",
    wrt: Sequence[str] = (),
    tolerance: float = TOLERANCE,
) -> tuple[Series, Mapping[str, Series]]:
    """The response and its derivatives, from one compiled call."""
    system, order = check_system(system), check_order(order)
    for name in wrt:
        system._value(name)
    found: tuple[Series, Mapping[str, Series]]
    if system._inputs == 1 and isinstance(input, list | tuple) and len(input) == 1:
        (input,) = input
    if system._inputs > 1:
        from qltf_jax.volterra.several.respond import respond_to_several

        found = respond_to_several(system, input, order, method, precision, wrt, tolerance)
    elif isinstance(check_input(input, system), BandLimited):
        found = respond_to_band(system, input, order, method, precision, wrt, tolerance)
    else:
        given = lay_out(input.omega, order, system.dt), input.amplitude, input._weight
        found = respond(system, *given, method, precision, wrt, tolerance=tolerance)
    origin = Origin(system=system, input=input, rank=np.ndim(found[0].equilibrium))
    return found[0]._replace(_source=origin), found[1]


@overload
def qltf(
    system: System,
    input: Periodic | Sequence[Periodic],
    order: int,
    method: Method = ...,
    *,
    precision: Precision = ...,
    tolerance: float = ...,
) -> Response: ...
@overload
def qltf(
    system: System,
    input: BandLimited,
    order: int,
    method: Method = ...,
    *,
    precision: Precision = ...,
    tolerance: float = ...,
) -> BandResponse: ...
def qltf(
    system: System,
    input: Periodic | Sequence[Periodic] | BandLimited,
    order: int,
    method: Method = "auto",
    *,
    precision: Precision = "auto",
    tolerance: float = TOLERANCE,
) -> Series:
    """The quasi-linear transfer functions G_n = Y_n / U_n, (19), of orders 1 to `order`.

    `jax.jit`, `vmap`, `grad`, `jacfwd` and `hessian` work through it, with respect to the
    system's parameters and the input's amplitudes. Under `jit` and `vmap` nothing can be raised:
    a result that would be an error is NaN and not valid.

    Parameters
    ----------
    system : System
    input : Multitone, Sampled or BandLimited
        For a system with several inputs, a list with one Multitone or Sampled for each.
    order : int
    method : {"auto", "recursion", "sum"}
        The order recursion, or the n-fold sum (30), (32); "auto" takes the cheaper.
    precision : {"auto", "standard", "high"}
        "high" spends more time to keep lines valid where neighbouring tones differ by many
        decades; "auto" falls back to it when needed, which it cannot do under `jit` or `vmap`.
    tolerance : float
        A line is valid where the estimated relative error of G is at most this. For a band, the
        error is that of the quadrature, and the default leaves the tolerance to `BandLimited`.

    Returns
    -------
    Response or BandResponse
        ``r[n]`` has `omega`, `G`, `Y`, `U`, `valid` and `error`; ``r.spectrum()`` sums the orders.

    Examples
    --------
    >>> tones = qj.Multitone([2.5, 7.5], [0.001, 0.003])
    >>> r = qj.qltf(qj.Duffing(10, 0.1, 1e3, 5e5), tones, 3)
    >>> print(np.abs(r[2].G).round(4))
    [0.4321 0.282  1.1515 0.3637]
    """
    return analyse(system, input, order, method, precision, (), tolerance)[0]


@overload
def sensitivity(
    system: System,
    input: Periodic | Sequence[Periodic],
    order: int,
    wrt: Names = ...,
    method: Method = ...,
    *,
    precision: Precision = ...,
    tolerance: float = ...,
) -> dict[str, Response]: ...
@overload
def sensitivity(
    system: System,
    input: BandLimited,
    order: int,
    wrt: Names = ...,
    method: Method = ...,
    *,
    precision: Precision = ...,
    tolerance: float = ...,
) -> dict[str, BandResponse]: ...
def sensitivity(
    system: System,
    input: Periodic | Sequence[Periodic] | BandLimited,
    order: int,
    wrt: Names = None,
    method: Method = "auto",
    *,
    precision: Precision = "auto",
    tolerance: float = TOLERANCE,
) -> Mapping[str, Series]:
    """The derivatives of the QLTFs with respect to parameters, by forward-mode autodiff.

    Parameters
    ----------
    system, input, order, method, precision, tolerance
        As for `qltf`.
    wrt : str or sequence of str, optional
        The parameters; all of them by default. ``"u0"`` is the input's bias.

    Returns
    -------
    dict
        ``s[name][n].G`` is dG_n / d name and ``s[name][n].Y`` is dY_n / d name. The axes of an
        array parameter come first.

    Examples
    --------
    >>> s = qj.sensitivity(qj.Equation("y = u + a*u^2", {"a": 3.0}), qj.Multitone(1.0, 1.0), 2)
    >>> print(s["a"][2].G.real)
    [1. 1.]
    """
    names = (
        [wrt] if isinstance(wrt, str) else list(check_system(system).params if wrt is None else wrt)
    )
    if not names:
        raise ValueError("there are no parameters to differentiate with respect to")
    distinct = tuple(dict.fromkeys(names))
    slopes = analyse(system, input, order, method, precision, distinct, tolerance)[1]
    for slope in slopes.values():
        _raise_if_unknown(system, slope)
    return {name: slopes[name] for name in names}


def _raise_if_unknown(system: System, slope: Series) -> None:
    """Name the line at which a derivative is NaN because the system has no response there."""
    if isinstance(slope, Response) and (Y := concrete(slope._Y)) is not None and np.isnan(Y).any():
        lines = concrete(next(x for x in slope if np.isnan(concrete(x.Y)).any()))
        unknown = lines.omega[np.nonzero(np.isnan(lines.Y))[-1]]
        for omega in (unknown.min(), unknown.max()):
            if refusal(system, omega):
                raise ValueError(pole_message(omega, lines.order, system))
