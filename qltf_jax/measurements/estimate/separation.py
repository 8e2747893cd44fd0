"""Measured output spectra, and their separation into orders."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qltf_jax.measurements.estimate import hits
from qltf_jax.measurements.estimate.alignment import undelay
from qltf_jax.measurements.estimate.terms import Terms, find_terms, input_powers, inverse
from qltf_jax.measurements.estimate.waveform import Placement, Waveform, scatter


class Outputs(NamedTuple):
    """What the system gives for exact, undelayed copies of the waveform."""

    placement: Placement
    Y: np.ndarray  # (records, all bins): the mean over the periods
    variance: np.ndarray  # (records, all bins): of that mean
    periods: int
    sample: np.ndarray  # (records, all bins): of the noise itself, the last period less the mean
    stray: np.ndarray  # (records, all bins): the source's distortion, off the waveform's lines
    reshaping: np.ndarray  # (records, all bins): the approximate part of a hit's correction
    pooled: int = 0  # the degrees of freedom, if the variance is the scatter among single hits


def to_outputs(
    waveform: Waveform, placement: Placement, U: np.ndarray, Y: np.ndarray, gain: Any
) -> Outputs:
    """Align the spectra (records, periods, all bins), and average them over the periods.

    What the input has beside the waveform passes through `gain`, G_1 on the input's lines, and is
    taken off. So a generator's drift does no harm, and input noise counts in the variance.
    """
    bins = waveform.bins
    astray = undelay(U[..., bins], placement.delay, bins)
    astray -= placement.level[:, None, None] * waveform.U
    Y = undelay(Y, placement.delay, np.arange(Y.shape[-1]))
    Y[..., bins] -= gain * astray
    stray = waveform.strays(U, placement)
    mean = Y.mean(1)
    return Outputs(placement, mean, scatter(Y), Y.shape[1], Y[:, -1] - mean, stray, 0 * stray)


def _aligned(spectra: np.ndarray, placement: Placement) -> np.ndarray:
    return undelay(spectra.mean(1), placement.delay, np.arange(spectra.shape[-1]))


def _reshaped(outputs: Outputs, change: np.ndarray) -> Outputs:
    """The outputs of hits, less what their shapes changed in the orders above 1."""
    reshaping = change[:, 1:].sum(1)
    return outputs._replace(Y=outputs.Y - reshaping, reshaping=reshaping)


@dataclass(frozen=True, eq=False)
class Separation:
    """Outputs at several levels, split into terms by least squares on each line."""

    waveform: Waveform
    outputs: Outputs
    dt: float
    order: int
    offset: float | None  # of the output, if known; it has been taken off

    @property
    def level(self) -> np.ndarray:
        return self.outputs.placement.level

    @property
    def omega(self) -> np.ndarray:
        """The frequency of every bin, in rad/s."""
        return 2 * np.pi / (self.waveform.samples * self.dt) * np.arange(self.outputs.Y.shape[1])

    @cached_property
    def terms(self) -> Terms:
        return find_terms(self.waveform, self.order, self.offset is None)

    @cached_property
    def values(self) -> np.ndarray:
        """Each term at level 1; shape (terms, all bins)."""
        return self.terms.solve(self.level, self.outputs.Y)

    @property
    def members(self) -> np.ndarray:
        """Which terms make up each order; shape (order, terms)."""
        return np.arange(1, self.order + 1)[:, None] == self.terms.order

    @cached_property
    def powers(self) -> tuple[np.ndarray, np.ndarray]:
        return input_powers(self.waveform, self.order)

    @cached_property
    def conditions(self) -> np.ndarray:
        """The condition number at each bin; zero where nothing is estimated."""
        return conditions(self.terms, self.waveform, self.outputs.placement)

    def separates(self, terms: Terms) -> bool:
        """Whether the levels could tell these terms apart, were they all on one line."""
        return bool(np.isfinite(terms.condition(self.waveform, self.outputs.placement)))

    @cached_property
    def unexplained(self) -> np.ndarray:
        """What the terms leave of the outputs; shape (records, all bins)."""
        return self.outputs.Y - self.terms.factors(self.level) @ self.values

    @cached_property
    def remainder(self) -> np.ndarray:
        """What is unexplained, fitted by all terms whichever lines they reach; shaped as `values`.

        It stands in for higher orders, and is zero where it would only fit noise.
        """
        values, chosen = np.zeros_like(self.values), np.flatnonzero(self.terms.order)
        if self.separates(self.terms[chosen]):
            factors = self.terms.factors(self.level)[:, chosen]
            values[chosen] = inverse(factors) @ self.unexplained
            size = (np.abs(factors @ values[chosen]) ** 2).sum(0)
            values *= size > 2 * self.outputs.variance.sum(0)
            values[:, 0] = 0
        return values

    @property
    def gain(self) -> np.ndarray:
        """G_1 on the input's lines; zero at bin 0, where it may be mixed with the offset."""
        bins = self.waveform.bins
        known = (bins > 0) | (self.waveform.hits and self.offset is not None)
        return (self.members[0] @ self.values)[bins] / self.waveform.U * known

    def adopt(self, placement: Placement, U: np.ndarray, Y: np.ndarray) -> Outputs:
        """New spectra as the outputs for exact copies of the waveform, by these QLTFs."""
        outputs = to_outputs(self.waveform, placement, U, Y, self.gain)
        if not self.waveform.hits:
            return outputs
        change = hits.deviations(self.waveform, placement, _aligned(U, placement), self.order)[1]
        change = change / np.where(self.members @ self.terms.reach, self.powers[0], np.inf)
        outputs = _reshaped(outputs, change * (self.members @ self.values))
        power = np.abs(outputs.reshaping) ** 2 + (np.abs(change) ** 2 * self.variances).sum(1)
        return outputs._replace(reshaping=np.sqrt(power) * np.exp(1j * np.angle(outputs.reshaping)))

    def common_errors(self, outputs: Outputs) -> np.ndarray:
        """The errors that act on all lines of a record at once; shape (records, 4, all bins).

        Three are what one standard error in its size, rotation and delay does. They come from
        input noise, and order 1 is free of them, by `to_outputs`. The last is a hit's reshaping,
        all of which may be wrong.
        """
        placement = outputs.placement
        waveform, terms = self.waveform, self.terms
        weight, bins = np.abs(waveform.U) ** 2 / waveform.power, np.arange(terms.reach.shape[1])
        parts = terms.factors(placement.level) * (terms.order > 1)
        size, rotation, delay = (parts * k @ self.values for k in (terms.order, terms.count, 1))
        delay *= bins
        centre = weight @ waveform.bins
        width = np.sqrt(weight @ (waveform.bins - centre) ** 2)
        if waveform.discrete:
            phases = [rotation * (not waveform.turns), 0 * delay]
        elif waveform.turns:
            phases = [0 * rotation, delay / np.hypot(centre, width)]
        else:
            phases = [rotation, (delay - centre * rotation) / (width or np.inf)]
        error = np.sqrt(placement.noise / (2 * waveform.power)) / np.abs(placement.level)
        modes = error[:, None, None] * np.stack([size, 1j * phases[0], 1j * phases[1]], axis=1)
        return np.concatenate([modes, outputs.reshaping[:, None]], axis=1)

    @cached_property
    def noise(self) -> np.ndarray:
        """The variance of the outputs, from all causes; shape (records, all bins)."""
        return self.outputs.variance + (np.abs(self.common_errors(self.outputs)) ** 2).sum(1)

    @cached_property
    def variances(self) -> np.ndarray:
        """The variance of each Y_n; shape (order, all bins)."""
        factors = self.terms.factors(self.level)
        variance = np.zeros((self.order, self.noise.shape[1]))
        for terms, bins in self.terms.groups:
            rows = self.members[:, terms] @ inverse(factors[:, terms])
            variance[:, bins] = np.abs(rows) ** 2 @ self.noise[:, bins]
        return variance

    def left_out_error(self, order: int) -> float:
        """The relative RMS error in predicting each level but the largest from the others."""
        placement, Y = self.outputs.placement, self.outputs.Y
        terms, size = self.terms[self.terms.order <= order], self.waveform.magnitudes(placement)
        errors = []
        for held in (size == value for value in np.unique(size)[:-1]):
            rest = Placement(*(field[~held] for field in placement))
            if np.isinf(conditions(terms, self.waveform, rest)[1:]).any():
                return np.nan
            predicted = terms.factors(placement.level[held]) @ terms.solve(rest.level, Y[~held])
            errors.append(predicted - Y[held])
        if not errors:
            return np.nan
        return relative_size(np.concatenate(errors), Y[size < size.max()])


def relative_size(error: np.ndarray, Y: np.ndarray) -> float:
    """The ratio of two RMS values, from spectra of shape (records, all bins), without the mean."""
    return float(np.linalg.norm(error[:, 1:]) / np.linalg.norm(Y[:, 1:]))


def conditions(terms: Terms, waveform: Waveform, placement: Placement) -> np.ndarray:
    """The condition number at each bin; infinite where the levels are too few."""
    values = np.zeros(terms.reach.shape[1])
    for chosen, bins in terms.groups:
        values[bins] = terms[chosen].condition(waveform, placement)
    return values


def separate(
    waveform: Waveform,
    placement: Placement,
    U: np.ndarray,
    Y: np.ndarray,
    dt: float,
    order: int,
    offset: float | None,
) -> Separation:
    """Separate spectra of shape (records, periods, all bins), or say which levels are missing."""
    first = Separation(waveform, to_outputs(waveform, placement, U, Y, 0), dt, order, offset)
    if np.isinf(first.conditions[1:]).any():
        raise ValueError(_too_few_levels(first))
    if waveform.hits:
        return _separate_hits(first, U, Y)
    # G_1 is the ratio of the parts of Y and of the measured U that are linear in the level.
    terms = first.terms
    linear = first.members[0] @ terms.solve(placement.level, _aligned(U, placement))
    linear = linear[waveform.bins]
    gain = first.gain * waveform.U / np.where(linear == 0, 1, linear)
    return replace(first, outputs=to_outputs(waveform, placement, U, Y, gain))


def _separate_hits(first: Separation, U: np.ndarray, Y: np.ndarray) -> Separation:
    """Single hits have no repeats, so what the orders leave unexplained gives their variance."""
    waveform, placement, order = first.waveform, first.outputs.placement, first.order
    own, change = hits.deviations(waveform, placement, _aligned(U, placement), order)
    gains = hits.shared_gains(own, first.outputs.Y, first.members @ first.terms.reach)
    if first.offset is None:
        gains[:, 0] = gains[:, 1].real
    outputs = to_outputs(waveform, placement, U, Y, gains[0, waveform.bins])
    parts = replace(first, outputs=_reshaped(outputs, gains * change))
    if outputs.periods > 1 or len(U) <= order:
        return parts
    spare = np.maximum(len(U) - parts.terms.reach.sum(0), 1)
    variance = np.tile((np.abs(parts.unexplained) ** 2).sum(0) / spare, (len(U), 1))
    return replace(parts, outputs=parts.outputs._replace(variance=variance, pooled=len(U) - order))


def _too_few_levels(separation: Separation) -> str:
    terms, waveform, placement = separation.terms, separation.waveform, separation.outputs.placement
    failed = np.flatnonzero(np.isinf(separation.conditions[1:])) + 1
    worst = failed[terms.reach[:, failed].sum(0).argmax()]
    orders = terms.order[terms.reach[:, worst]]
    sizes = np.unique(waveform.magnitudes(placement))
    most = max(
        n
        for n in range(separation.order)
        if not n or np.isfinite(conditions(terms[terms.order <= n], waveform, placement)[1:]).all()
    )
    needed = (separation.order + 1) // 2
    rotations = (
        ""
        if waveform.turns == 2
        else f" With phase rotations they make {len(orders)} unknowns; to keep the rotations, use "
        f"{2 * separation.order + 1} equally spaced ones at each amplitude."
    )
    return (
        f"too few distinct levels for order {separation.order}: orders "
        f"{', '.join(map(str, np.unique(orders)))} meet at {separation.omega[worst]:.6g} rad/s, "
        f"and {len(placement.level)} record(s) at the relative amplitude(s) "
        f"{', '.join(f'{size:.4g}' for size in sizes)} cannot tell them apart.{rotations} Measure "
        f"at {needed} well-spread amplitude(s) with both signs, or at {separation.order} with one "
        "sign" + (f"; or ask for order {most}" if most else "")
    )
