"""From a sweep's settings to the least work that gives what they ask for."""

from typing import Any, NamedTuple, Self

import jax

from qltf_jax.core import checks
from qltf_jax.sweeps.collect import one_batch
from qltf_jax.sweeps.data import NeedsSum
from qltf_jax.sweeps.lines import on_lines
from qltf_jax.sweeps.points import Points
from qltf_jax.sweeps.program import Work
from qltf_jax.sweeps.reduction import Reader, Reduction, blank_point, needs, reducing
from qltf_jax.sweeps.selection import NOTHING, Selection, kept_orders, select
from qltf_jax.sweeps.spectrum import SweptSpectrum
from qltf_jax.sweeps.sums import summing
from qltf_jax.systems.base import System
from qltf_jax.volterra.jobs import check_order, check_tolerance, expansion_shapes

BALANCE = "harmonic_balance"


class Settings(NamedTuple):
    """The arguments of `sweep` that say what to compute."""

    order: int | None
    orders: Any
    lines: Any
    reduce: Reduction | None
    method: str
    precision: str
    tolerance: float
    harmonics: int | None
    periods: int

    def checked(self) -> Self:
        checks.one_of("method", self.method, ("auto", "recursion", "sum", BALANCE))
        checks.one_of("precision", self.precision, ("auto", "standard", "high"))
        if self.reduce is not None and not callable(self.reduce):
            raise ValueError(
                f"reduce must be a function of one point's result, got {self.reduce!r}"
            )
        settings = self._replace(tolerance=check_tolerance(self.tolerance))
        if self.method == BALANCE:
            if self.orders is not None or self.lines is not None:
                raise ValueError("harmonic balance has no orders or lines to keep: use reduce=")
            if self.order is not None:  # it plays no part, but params may have taken its place
                check_order(self.order)
            harmonics = (
                None if self.harmonics is None else checks.whole("harmonics", self.harmonics)
            )
            periods = checks.whole("periods", self.periods)
            return settings._replace(order=None, orders=[], harmonics=harmonics, periods=periods)
        if self.harmonics is not None or self.periods != 1:
            raise ValueError(f'harmonics and periods are for method="{BALANCE}"')
        if self.order is None:
            raise ValueError(f'sweep needs an order, or method="{BALANCE}"')
        order = check_order(self.order)
        orders = kept_orders(self.orders, order)
        if not orders and self.lines is not None:
            raise ValueError("lines are kept of some orders, but orders is empty")
        return settings._replace(order=order, orders=orders)


class Choice(NamedTuple):
    work: Work
    wanted: Selection
    spectrum: SweptSpectrum | None  # what the work's arrays go into, if it gives the spectrum
    reader: Reader | None = None


def _whole_output(system: System, points: Points, s: Settings) -> tuple[Work, SweptSpectrum]:
    """The work of the spectrum, and the spectrum of one point with shapes for arrays."""
    if s.order is None:
        from qltf_jax.sweeps.balanced import balancing

        work, blank = balancing(system, points, s.harmonics, s.periods, s.tolerance)
    else:
        work, blank = summing(system, points, s.order)
    spectrum = blank._holding(one_batch(work, points).arrays)
    return work, jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), spectrum)


def choose(system: System, points: Points, s: Settings) -> Choice:
    """The work, which for a reduction covers only the orders, or the sum, that it reads."""
    wanted, whole, spectrum = NOTHING, None, None
    if s.orders:
        wanted = select(system, points, s.orders, s.lines)
    else:
        whole, spectrum = _whole_output(system, points, s)

    def lines(chosen: Selection) -> Work:
        return on_lines(system, points, chosen, s.method, s.precision, s.tolerance)

    if s.reduce is None:
        return Choice(whole or lines(wanted), wanted, spectrum)
    outputs = expansion_shapes(system)[1].output.shape if s.orders and system._has_expansion else ()
    try:
        keys, sums = needs(reader := Reader.of(s.reduce, blank_point(wanted, outputs, spectrum)))
    except NeedsSum:
        whole, spectrum = _whole_output(system, points, s)
        keys, sums = needs(reader := Reader.of(s.reduce, blank_point(wanted, outputs, spectrum)))
    if not keys and whole is None:  # it reads nothing, but the points still get their verdicts
        keys = wanted.keys[:1]
    parts = [lines(wanted.only(keys))] if keys else []
    if whole is not None and (sums or not keys):
        parts.append(whole)
    return Choice(reducing(reader, keys, parts), wanted, spectrum, reader)
