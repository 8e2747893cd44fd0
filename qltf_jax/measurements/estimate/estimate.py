"""`estimate`: QLTFs from measurements alone."""

from qltf_jax.core.types import Numbers
from qltf_jax.measurements.estimate.measurement import measure, read_records
from qltf_jax.measurements.estimate.result import Estimate as Estimate
from qltf_jax.measurements.records import Period


def estimate(
    u: Numbers,
    y: Numbers,
    dt: float,
    order: int,
    *,
    period: Period = None,
    channels: bool = False,
    discrete: bool = False,
    offset: "Numbers | None" = None,
    tolerance: float | None = None,
    floor: float | None = None,
) -> Estimate:
    """The QLTFs G_1..G_order, (19), from one waveform measured at several levels.

    At level a, each line of the output is the sum of ``a^n Y_n`` over the orders that reach it.
    That is solved by least squares, line by line. The levels, and any shifts in time between
    the records, are found from `u`. A level may be negative, or a rotation of all phases.

    Hammer hits are recognised by their shape, which may differ somewhat from hit to hit. They are
    taken to share their G_n, which above order 1 is an approximation; see `Estimate.misfit`.

    Parameters
    ----------
    u, y : (experiments, samples) or (experiments, periods, samples) arrays
        Whole periods in steady state, continuous records with `period`, or one hit in each row.
        Standard errors need two or more periods, or more hits than orders.
    dt : float
        The sample time in seconds.
    order : int
    period : float or "auto", optional
        The period of continuous records in seconds, or "auto" to find it from `u`. It need be no
        whole number of samples, and the records may end anywhere.
    channels : bool
        Whether `y` has an axis of output channels, just before its samples.
    discrete : bool
        Whether the system itself runs at this sample time, so that lines fold at half the sample
        rate as in (45). Otherwise lines above that are taken to have been filtered out.
    offset : float or (channels,) array, optional
        The output at zero input. By default it is estimated.
    tolerance : float, optional
        The relative RMS distance, beyond its noise, that an input may have from the waveform:
        by default 0.01, and 0.3 for hits.
    floor : float, optional
        Input bins at or below this fraction of the largest are empty. By default a bin is a line
        if it stands out from the noise and follows the level.

    Returns
    -------
    Estimate
        ``e[n]`` is as from `qltf`, plus `stderr`; ``e.predict(u)`` gives the output.

    Raises
    ------
    ValueError
        If the records are not one waveform, are cut at a wrong period, or the levels cannot
        separate the orders.

    Examples
    --------
    >>> t = 0.01 * np.arange(200)
    >>> u = np.outer([1, 0.7, 0.4], np.sin(2 * np.pi * t / 0.373))
    >>> e = qj.estimate(u, 2 * u + 0.3 * u**2, 0.01, order=2, period="auto")
    >>> round(e.period, 6), e[2].G.real.round(6).tolist()
    (0.373, [0.3, 0.3])
    """
    records = read_records(u, y, dt, period, channels)
    return Estimate(measure(records, order, period, discrete, offset, tolerance, floor))
