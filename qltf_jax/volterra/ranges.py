"""`output_frequencies` and `output_bands`: section 6 of the paper."""

import numpy as np
from jaxtyping import Float

from qltf_jax.core import checks
from qltf_jax.core.types import Numbers
from qltf_jax.inputs.multitone import tone_frequencies
from qltf_jax.planning import intervals
from qltf_jax.planning.lattice import TOLERANCE
from qltf_jax.planning.layout import lay_out
from qltf_jax.volterra.jobs import check_order


def output_frequencies(
    omega: Numbers, order: int, *, dt: float | None = None
) -> Float[np.ndarray, " lines"]:
    """The frequencies >= 0 that order `order` reaches from the tones `omega`, Proposition 6.3.

    Parameters
    ----------
    omega : (tones,) array
    order : int
    dt : float, optional
        The sample time of a discrete system, whose lines fold at Nyquist.

    Returns
    -------
    (lines,) array
        Ascending, in the unit of `omega` (which must be rad/s if `dt` is given).

    Examples
    --------
    >>> qj.output_frequencies([1, 3], 2)
    array([0., 2., 4., 6.])
    """
    dt = None if dt is None else checks.positive("dt", dt)
    layout = lay_out(np.abs(tone_frequencies("omega", omega)), check_order(order), dt)
    return layout.reported[-layout.counts[-1] :].copy()


def output_bands(
    bands: Numbers, order: int, two_sided: bool = False
) -> Float[np.ndarray, "count 2"]:
    """The bands that order `order` reaches from an input on `bands`, Propositions 6.1 and 6.2.

    Parameters
    ----------
    bands : (a, b) or a sequence of them
        With 0 <= a <= b.
    order : int
    two_sided : bool
        Whether to include the negative frequencies.

    Returns
    -------
    (count, 2) array
        Disjoint intervals, ascending, in the unit of `bands`.

    Examples
    --------
    >>> qj.output_bands((4, 5), 2).tolist()
    [[0.0, 1.0], [8.0, 10.0]]
    """
    given, order = checks.bands(bands), check_order(order)
    slack = order * TOLERANCE * given.max()
    reached = intervals.sums(intervals.mirror(given, slack), order, slack)
    reached[np.abs(reached) <= slack] = 0
    return reached if two_sided else np.maximum(reached[reached[:, 1] >= 0], 0)
