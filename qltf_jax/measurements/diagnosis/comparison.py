"""New records against a baseline's: their differences, by line and by order."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qltf_jax.measurements.diagnosis.significance import Noise, Tally, coherence, judge_variance
from qltf_jax.measurements.estimate.separation import Outputs, Separation
from qltf_jax.measurements.estimate.terms import inverse, span

_NEAR = 0.05  # the relative distance within which a baseline record stands in for a new one
_ROUND_OFF = 1e-10  # of the largest line: the least noise assumed, for noise-free simulations
_LINES_AT_ONCE = 4096


class _Block(NamedTuple):
    """Lines that the same terms reach."""

    bins: np.ndarray
    orders: np.ndarray  # (terms,)
    factors: np.ndarray  # (new records, terms)
    difference: np.ndarray  # (new records, all records): measured minus predicted
    whiten: np.ndarray  # (lines, new records, new records)

    def mixing(self, chosen: np.ndarray) -> np.ndarray:
        """The whitened differences that only the chosen terms explain; (lines, rank, new)."""
        others = span(self.factors[:, ~chosen], self.factors[:, :0])
        basis = np.hstack([others, span(self.factors[:, chosen], others)])
        directions = np.linalg.qr(self.whiten @ basis).Q[..., others.shape[1] :]
        return directions.conj().mT @ self.whiten


class Comparison:
    """The differences between new outputs and what the baseline predicts at their levels.

    Where a new level is one of the baseline's, the prediction is that record itself. Whatever
    the orders leave out then cancels, so the test holds for any system that repeats itself.
    Elsewhere it is interpolated, with two orders more if the baseline has the levels for them.
    """

    def __init__(self, baseline: Separation, new: Outputs) -> None:
        self.baseline, self.new = baseline, new
        level, waveform = new.placement.level, baseline.waveform
        distance = np.abs(level[:, None] - baseline.level) / np.abs(level[:, None])
        slack = waveform.resolution(new.placement)[:, None]
        slack = slack + waveform.resolution(baseline.outputs.placement)
        self.same_levels = bool((distance <= slack).any(1).all())
        twins = distance <= np.minimum(distance.min(1, keepdims=True), _NEAR) + slack
        twins &= not baseline.outputs.pooled
        self._twins = twins / np.maximum(twins.sum(1, keepdims=True), 1)
        self._Y = np.concatenate([baseline.outputs.Y, new.Y]).T
        self._noise = self._gather_noise()
        self._blocks = list(self._make_blocks())

    def _gather_noise(self) -> Noise:
        baseline, old, new = self.baseline, self.baseline.outputs, self.new
        level = new.placement.level[:, None]
        if old.pooled:  # single hits share one variance, from their scatter about the QLTFs
            sources = [(old.variance[:1], old.pooled + 1)]
            share = np.ones((len(old.Y) + len(level), 1))
        elif new.periods == 1:  # then the noise is taken from the baseline's nearest amplitude
            sources, share = [(old.variance, old.periods)], np.eye(len(old.Y))
            gap = abs(abs(level) - abs(baseline.level)) + 0.01 * abs(level - baseline.level)
            share = np.vstack([share, old.periods * share[gap.argmin(1)]])
        else:
            sources = [(part.variance, part.periods) for part in (old, new)]
            share = np.eye(len(old.Y) + len(level))
        least = (_ROUND_OFF * np.abs(self._Y[1:]).max()) ** 2
        variance = np.concatenate([values for values, _ in sources]) + least
        periods = np.concatenate([np.full(len(values), count) for values, count in sources])
        measured, smooth, slack = judge_variance(variance, periods, baseline.waveform.bins)
        if not old.pooled:
            tested = baseline.terms.reach.any(0) & (baseline.omega > 0)
            samples = np.concatenate([old.sample, new.sample])[: len(smooth)] / np.sqrt(smooth)
            slack = slack * coherence(samples[:, tested])
        common = np.concatenate([baseline.common_errors(part) for part in (old, new)])
        return Noise(measured.T, smooth.T, periods, share, common.transpose(2, 0, 1), slack)

    def _groups(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Terms and their lines, without bin 0, where sensors drift, and the one at Nyquist."""
        for terms, bins in self.baseline.terms.groups:
            bins = bins[(bins > 0) & (2 * bins < self.baseline.waveform.samples)]
            for start in range(0, len(bins), _LINES_AT_ONCE):
                yield terms, bins[start : start + _LINES_AT_ONCE]

    def _make_blocks(self) -> Iterator[_Block]:
        terms, placement = self.baseline.terms, self.new.placement
        # Levels that differ by noise alone must not seem to separate two orders.
        size = self.baseline.waveform.magnitudes(placement)
        nominal = terms.factors(size * np.exp(1j * np.angle(placement.level)))
        working = self._noise.working
        extend = not (self.same_levels or self.baseline.outputs.pooled)
        for chosen, bins in self._groups():
            model = terms[chosen]
            if extend and self.baseline.separates(model.extended()):
                model = model.extended()
            old, new = model.factors(self.baseline.level), model.factors(placement.level)
            prediction = self._twins + (new - self._twins @ old) @ inverse(old)
            difference = np.hstack([-prediction, np.eye(len(new))])
            covariance = (difference * working[bins, None]) @ difference.conj().T
            whiten = np.linalg.inv(np.linalg.cholesky(covariance))
            yield _Block(bins, terms.order[chosen], nominal[:, chosen], difference, whiten)

    def test(self, order: int | None = None) -> Tally:
        """The evidence that any order has changed; or this one, whatever the others did."""
        tally = Tally(self._noise)
        for block in self._blocks:
            chosen = (block.orders == order) | (order is None)
            if chosen.any() and (mixing := block.mixing(chosen)).size:
                tally.add(block.bins, mixing @ block.difference, self._Y[block.bins])
        return tally

    def lack_of_fit(self) -> float:
        """The p-value that the orders explain the baseline; NaN if a line has no level to spare."""
        tally, old = Tally(self._noise), self.baseline.terms.factors(self.baseline.level)
        scale = self._noise.working[:, : len(old)] ** -0.5
        for chosen, bins in self._groups():
            if not self.baseline.separates(self.baseline.terms[chosen].extended()):
                return np.nan
            basis = np.linalg.qr(scale[bins, :, None] * old[:, chosen], "complete").Q
            mixing = basis[..., len(chosen) :].conj().mT * scale[bins, None]
            tally.add(bins, np.pad(mixing, [(0, 0), (0, 0), (0, len(self.new.Y))]), self._Y[bins])
        return tally.p_value()

    def change(self, order: int) -> np.ndarray:
        """The change in Y_n at every bin; NaN where the new levels cannot single it out."""
        values = np.full(len(self._Y), np.nan, complex)
        for block in self._blocks:
            chosen = block.orders == order
            if chosen.any() and block.mixing(chosen).shape[1] == chosen.sum():
                row = chosen @ inverse(block.factors) @ block.difference
                values[block.bins] = self._Y[block.bins] @ row
        return values

    def whitened(self, change: np.ndarray | None = None) -> np.ndarray:
        """A change of shape (new records, all bins) in standard errors, as one real vector.

        By default it is the measured change. Noise gives each entry a variance of about 1.
        """
        pieces = []
        for block in self._blocks:
            measured = self._Y[block.bins] @ block.difference.T
            part = measured if change is None else change[:, block.bins].T
            pieces.append((block.mixing(block.orders > 0) @ part[..., None]).ravel())
        return np.sqrt(2) * np.concatenate(pieces).view(float)
