"""Measured QLTFs as a least-squares target."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qltf_jax.core.tree import concrete
from qltf_jax.inputs.multitone import Multitone
from qltf_jax.measurements.fit import models
from qltf_jax.measurements.fit.targets import Target, continuation, output_shape, running_mean
from qltf_jax.planning.lattice import nearest
from qltf_jax.planning.layout import lay_out
from qltf_jax.spectra.orders import ByOrder
from qltf_jax.systems.base import System
from qltf_jax.volterra.jobs import check_order


@dataclass(frozen=True, kw_only=True)
class QLTFTarget(Target):
    """Measured G_n, as one experiment whose samples are the real and then the imaginary parts."""

    omega: np.ndarray  # (lines,)
    orders: np.ndarray  # (lines,)
    stderr: np.ndarray | None  # (outputs, lines)

    def window(self, level: int) -> Any:
        return np.tile(self.orders <= level, 2)

    def covariance(self, influence: np.ndarray, columns: np.ndarray, residual: np.ndarray) -> Any:
        """Orders that were separated on one line share its noise, so the worst case is taken."""
        power = np.square(residual[0]).reshape(len(residual[0]), 2, -1).mean(1)
        power *= residual.size / (residual.size - len(influence))
        if self.stderr is None:
            same = self.orders[:, None] == np.unique(self.orders)
            variance = (power @ same / same.sum(0)) @ same.T
        else:
            variance = (self.stderr * self.weight[..., : len(self.omega)]) ** 2 / 2
            variance *= max(1, power.sum() / variance.sum())
        spread = influence.reshape(len(influence), len(power), 2, -1) * np.sqrt(variance)[:, None]
        flat = spread.reshape(len(spread), -1)
        covariance = flat @ flat.T
        line = np.unique(np.round(self.omega / (self.omega.max() or 1), 11), return_inverse=True)[1]
        sizes = np.linalg.norm(spread, axis=2).reshape(-1, len(line))
        summed = np.array([np.bincount(line, row) for row in sizes]).reshape(len(spread), -1)
        own = np.sqrt(np.diag(covariance))
        factor = np.linalg.norm(summed, axis=1) / np.where(own > 0, own, 1)
        return covariance * np.outer(factor, factor)


def _line_weights(measured: ByOrder, lines: Any, has_errors: bool) -> np.ndarray:
    """Weights on G that even out the noise in Y, or else the sizes of the orders."""
    size = np.where(lines.valid, np.abs(lines.U), 0)
    if has_errors:  # few periods give rough standard errors, so neighbours are pooled
        variance = running_mean(np.where(lines.valid, lines.stderr * size, 0) ** 2, 7)
        share = running_mean(1.0 * lines.valid, 7)
        return size * np.sqrt(share / np.where(variance > 0, variance, np.inf))
    if (levels := getattr(measured, "levels", None)) is not None:
        return size * np.abs(levels).max() ** lines.order
    typical = np.linalg.norm(np.where(lines.valid, lines.Y, 0), axis=-1, keepdims=True)
    return size / np.where(typical > 0, typical, np.inf)


def qltf_target(system: System, measured: ByOrder, order: int | None) -> QLTFTarget:
    if system._inputs > 1:
        raise ValueError(
            f"QLTFs are fitted for one input, and the system has {system._inputs}: give records, "
            "as fit(system, u, y, dt)"
        )
    order = measured.order if order is None else check_order(order)
    by_order = [concrete(measured[n]) for n in range(1, order + 1)]
    first = by_order[0]
    if first is None or hasattr(first, "bands") or first.U.ndim > 1:
        raise ValueError(
            "measured QLTFs must be one result of estimate, or of qltf for a Multitone or a "
            "Sampled input"
        )
    if (first.G.shape[:-1] or (1,)) != ((shape := output_shape(system)) or (1,)):
        raise ValueError(
            f"the system's output has shape {shape}, but the QLTFs have {first.G.shape[:-1]}"
        )
    single = (first.omega == 0) | np.isclose(first.omega * (system.dt or 0), np.pi, rtol=1e-12)
    input = Multitone(first.omega, first.U * np.where(single, 1, 2) / np.abs(first.U).max())
    layout = lay_out(input.omega, order, system.dt)
    starts = np.cumsum([0, *layout.counts])
    errors = [getattr(lines, "stderr", np.zeros(lines.G.shape)) for lines in by_order]
    has_errors = all((e[x.valid] > 0).all() for e, x in zip(errors, by_order, strict=True))
    columns = []
    for n, (lines, error) in enumerate(zip(by_order, errors, strict=True), 1):
        own, valid = layout.reported[starts[n - 1] : starts[n]], np.atleast_2d(lines.valid)
        place, used = nearest(own, lines.omega), valid.any(0)
        if (missed := used & (np.abs(own[place] - lines.omega) > 1e-9 * own.max())).any():
            raise ValueError(
                f"order {n} was measured at {lines.omega[missed][0]:.6g} rad/s, where the system "
                "has no line; are both continuous, or both discrete with one dt?"
            )
        weight = _line_weights(measured, lines, has_errors)
        values = [np.where(valid, x, 0) for x in (lines.G, weight, error)]
        labels = [starts[n - 1] + place, lines.omega, np.full(len(place), n)]
        columns.append([x[..., used] for x in (*values, *labels)])
    G, weight, stderr, places, omega, orders = (
        np.concatenate(x, -1) for x in zip(*columns, strict=True)
    )
    # An order that is zero throughout has no size of its own, and is weighted as order 1 is.
    for n in range(2, order + 1):
        if not weight[:, orders == n].any():
            weight[:, orders == n] = weight[:, orders == 1].mean()
    return QLTFTarget(
        [models.Quotients(input=input, lines=places, order=order)],
        np.concatenate([G.real, G.imag], -1)[None],
        np.tile(weight, 2),
        continuation(order),
        dt=np.nan,
        omega=omega,
        orders=orders,
        stderr=stderr if has_errors else None,
    )
