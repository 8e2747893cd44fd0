"""`qltf` and `sensitivity`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from qltf_jax.inputs.bandlimited import BandLimited
from qltf_jax.planning.layout import lay_out
from qltf_jax.systems.base import System, check_system
from qltf_jax.volterra.bands import respond_to_band
from qltf_jax.volterra.convergence import band_doubt, doubt
from qltf_jax.volterra.jobs import check_input, check_order
from qltf_jax.volterra.lines import respond


def analyse(
    system: System,
    input: Any,
    order: int,
    method: str = "auto",
    precision: str = "auto",
    wrt: Sequence[str] = (),
) -> tuple[Any, dict[str, Any]]:
    """The response and its derivatives, from one compiled call."""
    system, order = check_system(system), check_order(order)
    for name in wrt:
        system._value(name)
    if isinstance(check_input(input, system), BandLimited):
        bands, band_slopes = respond_to_band(system, input, order, method, precision, wrt)
        return bands._replace(_doubt=partial(band_doubt, system, input)), band_slopes
    layout = lay_out(input.omega, order, system.dt)
    response, slopes = respond(
        system, layout, input.amplitude, input._weight, method, precision, wrt
    )
    return response._replace(_doubt=partial(doubt, system, input)), slopes


def qltf(
    system: System, input: Any, order: int, method: str = "auto", *, precision: str = "auto"
) -> Any:
    """The quasi-linear transfer functions G_n = Y_n / U_n, (19), of orders 1 to `order`.

    `jax.jit`, `vmap`, `grad`, `jacfwd` and `hessian` work through it, with respect to the
    system's parameters and the input's amplitudes. Under `jit` and `vmap` nothing can be raised:
    a result that would be an error is NaN and not valid.

    Parameters
    ----------
    system : Duffing, Equation, StateSpace, Kernels or GFRFs
    input : Multitone, Sampled or BandLimited
    order : int
    method : {"auto", "recursion", "sum"}
        The order recursion, or the n-fold sum (30), (32); "auto" takes the cheaper.
    precision : {"auto", "standard", "high"}
        A valid line is within 1e-8 of the exact G with any of these. "high" spends more time to
        keep lines valid where neighbouring tones differ by many decades; "auto" falls back to
        it when needed, which it cannot do under `jit` or `vmap`. For a band, the error is that
        of the quadrature, and `BandLimited` sets its tolerance.

    Returns
    -------
    Response
        ``r[n]`` has `omega`, `G`, `Y`, `U` and `valid`; ``r.spectrum()`` sums the orders.
    """
    return analyse(system, input, order, method, precision)[0]


def sensitivity(
    system: System,
    input: Any,
    order: int,
    wrt: str | Sequence[str] | None = None,
    method: str = "auto",
    *,
    precision: str = "auto",
) -> dict[str, Any]:
    """The derivatives of the QLTFs with respect to parameters, by forward-mode autodiff.

    Parameters
    ----------
    system, input, order, method, precision
        As for `qltf`.
    wrt : str or sequence of str, optional
        The parameters; all of them by default. ``"u0"`` is the input's bias.

    Returns
    -------
    dict
        ``s[name][n].G`` is dG_n / d name and ``s[name][n].Y`` is dY_n / d name. The axes of an
        array parameter come first.
    """
    names = (
        [wrt] if isinstance(wrt, str) else list(check_system(system).params if wrt is None else wrt)
    )
    if not names:
        raise ValueError("there are no parameters to differentiate with respect to")
    slopes = analyse(system, input, order, method, precision, tuple(dict.fromkeys(names)))[1]
    return {name: slopes[name] for name in names}
