"""The errors of an estimate that no number of periods reduces.

The next two orders pass for lower ones, by a factor that the levels alone decide. Their size on a
line is measured where a level is to spare, and otherwise judged from the lines where it can be,
such as those that no lower order reaches. The source's own harmonics pass through G_1 to lines
where they are taken for the system's.
"""

from collections.abc import Iterator

import numpy as np

from qltf_jax.measurements.estimate.separation import Separation
from qltf_jax.measurements.estimate.terms import find_terms, input_powers, inverse
from qltf_jax.measurements.estimate.waveform import smooth

_MORE_ORDERS = 2
_ON_ONE_LINE = 10  # times its variance shows an order on a line; noise seldom does that
_ON_ALL_LINES = 12  # standard errors show it on all lines together
_WEAK = 0.03  # an order's share of a line, relative to a neglected order's share of it
_MARGIN, _WEAK_MARGIN = 3, 100  # on a gain carried over from other lines
_SAFETY = 1.25  # for the orders after the next two


def _through_gain(parts: Separation) -> np.ndarray:
    """The source's distortion in the output. G_1 is not known there, so strong lines stand in."""
    waveform, stray = parts.waveform, parts.outputs.stray
    size = np.abs(waveform.U) * (waveform.bins > 0)
    strong = size > _WEAK * size.max()
    bins, gain = waveform.bins[strong], np.abs(parts.gain[strong])
    return stray * np.interp(np.arange(stray.shape[1]), bins, gain)


def _noise(parts: Separation) -> np.ndarray:
    """The variance of each record's output; without repeats, that of its typical bin."""
    outputs, bins = parts.outputs, parts.waveform.bins
    # Errors that are common to all lines do not average out over them, so they count more.
    rest = 3 * (parts.noise - outputs.variance) + (1e-12 * np.abs(outputs.Y[:, 1:]).max()) ** 2
    rest += np.abs(_through_gain(parts)) ** 2
    passed = np.zeros(rest.shape)  # the input's noise, by the correction through G_1
    passed[:, bins] = np.abs(parts.gain) ** 2 * outputs.placement.noise[:, None]
    if outputs.periods > 1:
        return rest + np.max([outputs.variance, smooth(outputs.variance), passed], 0)
    return rest + passed + np.median(np.abs(parts.unexplained) ** 2, 1, keepdims=True) / np.log(2)


def _groups(parts: Separation) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    yield from parts.terms.groups
    yield np.zeros(0, int), np.flatnonzero(~parts.terms.reach.any(0))


def _observe(
    parts: Separation, factors: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How neglected terms with these (records, terms) factors show in the records.

    Returns what a unit of each adds to each Y_n, (terms, order, all bins); and the squared size
    and variance of its own estimate, (terms, all bins), which is infinite without a spare level.
    """
    kept, Y = parts.terms.factors(parts.level), parts.outputs.Y
    shape = factors.shape[1], Y.shape[1]
    leak = np.zeros((shape[0], parts.order, shape[1]))
    power, variance = np.zeros(shape), np.full(shape, np.inf)
    for terms, bins in _groups(parts):
        taken = inverse(kept[:, terms]) @ factors
        leak[..., bins] = np.abs(parts.members[:, terms] @ taken).T[..., None]
        spare = factors - kept[:, terms] @ taken
        size = np.linalg.norm(spare, axis=0)
        seen = (size > 1e-6 * np.linalg.norm(factors, axis=0)) & (len(terms) < len(Y))
        rows, cells = (spare[:, seen] / size[seen] ** 2).conj().T, np.ix_(seen, bins)
        power[cells] = np.abs(rows @ parts.unexplained[:, bins]) ** 2
        variance[cells] = np.abs(rows) ** 2 @ noise[:, bins]
        if parts.outputs.pooled and (freedom := len(Y) - len(terms) - 1) > 0:
            left = (np.abs(parts.unexplained[:, bins]) ** 2).sum(0) / size[seen, None] ** 2
            variance[cells] += np.maximum(left - power[cells], 0) / freedom
    return leak, power, variance


def _gain(power: np.ndarray, variance: np.ndarray, U: np.ndarray) -> tuple[float, bool]:
    """A neglected term's RMS gain over its lines, at the most, and whether it shows at all."""
    weight = U[1:] ** 2 / variance[1:]
    if not weight.any():
        return np.inf, False
    best = weight.max()
    weight, excess = weight / best, power[1:] / variance[1:] - 1
    square, stderr = weight @ excess / (weight @ weight), (weight @ weight) ** -0.5
    return np.sqrt((max(square, 0) + stderr) / best), square > _ON_ALL_LINES * stderr


def _continued(parts: Separation, order: int) -> np.ndarray:
    """The size of Y_order if the orders two and four below it begin a geometric series."""
    if order < 5:
        return np.zeros(parts.outputs.Y.shape[1])
    low, high = np.abs(parts.members[[order - 5, order - 3]] @ parts.values)
    return np.where(low > high, high**2 / np.where(low > 0, low, 1), 0)


def _surprise(parts: Separation, weak: np.ndarray) -> np.ndarray:
    """On weak lines, how far each Y_n is from what G_n on the other lines suggests."""
    Y, U, bins = parts.members @ parts.values, parts.powers[0], np.arange(weak.shape[1])
    strong = (parts.members @ parts.terms.reach) & ~weak & (U != 0)
    distance = np.full(weak.shape, np.inf)
    for n in np.flatnonzero(strong.any(1) & weak.any(1)):
        G = np.interp(bins, bins[strong[n]], Y[n, strong[n]] / U[n, strong[n]])
        distance[n, weak[n]] = np.abs(Y[n] - G * U[n])[weak[n]]
    return distance


def _neglected(parts: Separation) -> np.ndarray:
    highest, noise = parts.order + _MORE_ORDERS, _noise(parts)
    terms = find_terms(parts.waveform, highest, False)
    terms = terms[terms.order > parts.order]
    factors, powers = terms.factors(parts.level), np.abs(input_powers(parts.waveform, highest)[0])
    share = powers / np.maximum(powers[:, 1:].max(1, keepdims=True), np.finfo(float).tiny)
    total, output = np.zeros((parts.order, noise.shape[1])), np.abs(parts.outputs.Y).max(0)
    observed = _observe(parts, factors, noise)
    for m, reach, factor, leak, power, variance in zip(
        terms.order, terms.reach, factors.T, *observed, strict=True
    ):
        U = powers[m - 1] * reach
        gain, shows = _gain(power, variance, U)
        weak = share[: parts.order] < _WEAK * share[m - 1]
        guess = np.where(U > 0, gain, 0) * U * np.where(weak, _WEAK_MARGIN, _MARGIN * 1.0)
        guess = np.maximum(guess, _continued(parts, m) * np.isinf(variance) * shows)
        # Unless it cancels against the others, no term is larger than the output.
        guess = np.minimum(guess, np.minimum(np.sqrt(power + variance), output / abs(factor).max()))
        guess = np.minimum(leak * guess * (weak | shows), 2 * _surprise(parts, weak))
        total += (
            np.where(power > _ON_ONE_LINE * variance, leak * np.sqrt(power), guess) * reach
        ) ** 2
    return total


def bias_by_order(parts: Separation) -> np.ndarray:
    """How large the systematic error of each Y_n may be; shape (order, all bins)."""
    source = parts.members @ parts.terms.solve(parts.level, _through_gain(parts))
    return np.sqrt(_SAFETY**2 * _neglected(parts) + np.abs(source) ** 2)
