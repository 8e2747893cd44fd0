"""One order's part in a diagnosis."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float


class LineChanges(NamedTuple):
    """One order on the lines where the new levels single it out.

    Attributes
    ----------
    omega : (lines,) array
    healthy, G : (lines,) or (channels, lines) complex arrays
        The QLTF in the baseline, and now. They are NaN where G is not valid.
    score : array of that shape
        The size of the change in standard errors.
    moved : bool array of that shape

    Examples
    --------
    >>> u = qj.multisine((1, 2), 32, 1 / 32, hz=True).u
    >>> noise = 1e-4 * np.random.default_rng(0).standard_normal((2, 1, 4, 32))
    >>> d = qj.Baseline.from_data(u, u + noise[0], 1 / 32, 1).check(u, 1.1 * u + noise[1])
    >>> abs(d.lines[1].G / d.lines[1].healthy).round(2).tolist()
    [1.1, 1.1]
    """

    omega: Float[np.ndarray, " lines"]
    healthy: Complex[np.ndarray, "*channels lines"]
    G: Complex[np.ndarray, "*channels lines"]
    score: Float[np.ndarray, "*channels lines"]
    moved: Bool[np.ndarray, "*channels lines"]
