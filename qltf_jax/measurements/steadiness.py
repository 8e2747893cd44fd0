"""Whether records that came cut into periods do repeat."""

import numpy as np

from qltf_jax.core.errors import warn
from qltf_jax.measurements.periods import find_period, refine_period

_SLIP_REFUSED, _SLIP_NOTED = 1e-4, 1e-6  # relative RMS changes from one period to the next
_AXES = "(experiments, periods, samples)"


def _roughness(end: np.ndarray, start: np.ndarray) -> float:
    """The largest fourth difference where one stretch is followed by another."""
    return np.abs(np.diff(np.concatenate([end[..., -4:], start[..., :4]], -1), 4)).max()


def _slip(x: np.ndarray) -> tuple[float, float]:
    """The samples by which each of the (periods, samples) lags the last, and the relative change.

    Both are zero unless that is what sets the periods apart, and noise cannot have done it.
    """
    from scipy.special import betainc

    spectra = np.fft.rfft(x)[:, 1:]
    mean, place = spectra.mean(0), np.arange(len(x)) - (len(x) - 1) / 2
    strong = np.flatnonzero(np.abs(mean) > 0.03 * np.abs(mean).max())
    rest, slope = (
        (spectra - mean)[:, strong],
        -2j * np.pi / x.shape[1] * (strong + 1) * mean[strong],
    )
    weight, scatter = np.abs(slope) ** 2, np.vdot(rest, rest).real
    if not scatter:
        return 0.0, 0.0
    lag = np.vdot(slope, place @ rest).real / (weight.sum() * (place @ place))
    share = min(lag**2 * weight.sum() * (place @ place) / scatter, 1)
    if share < 0.5:
        return 0.0, 0.0
    freedom = 2 * (len(x) - 1) / ((weight / weight.sum()) ** 2).sum() - 1
    # A wrong cut leaves each period joined to the next more smoothly than to its own start.
    torn = _roughness(x, x) > 5 * max(_roughness(x[:-1], x[1:]), np.diff(x, 4).std())
    if not (torn or betainc(freedom / 2, 0.5, 1 - share) < 1e-7):
        return 0.0, 0.0
    return lag, abs(lag) * np.sqrt(weight.sum()) / np.linalg.norm(mean)


def _true_period(period: float | None, dt: float) -> str:
    if period is None:
        return f"check that a period has that many, and that the axes are {_AXES}"
    return (
        f"the true period is {period:.7g} samples. Give the records uncut, with "
        f'period={period * dt:.7g} (seconds) or period="auto"'
    )


def _check_cut(name: str, records: np.ndarray, dt: float) -> None:
    """Only the input is refused: an output may also lag because the system changes."""
    samples = records.shape[-1]
    for i, x in enumerate(records):
        lag, change = _slip(x)
        if change > _SLIP_NOTED:
            period = refine_period(x.ravel(), samples + lag)
            message = f"the periods of {name}[{i}] do not repeat after {samples} samples: "
            if change > _SLIP_REFUSED and name == "u":
                raise ValueError(message + _true_period(period, dt))
            warn(message + _true_period(period, dt))
            return


def check_input(u: np.ndarray, dt: float) -> None:
    """Refuse an input, (experiments, periods, samples), whose periods do not repeat."""
    moving = u - u.mean(-1, keepdims=True)
    for i in np.flatnonzero(moving.var(1).mean(-1) > 0.2 * moving.var((1, 2))):
        raise ValueError(
            f"the periods of u[{i}] do not repeat after {u.shape[2]} samples: "
            + _true_period(find_period(u[i].ravel()), dt)
        )
    if u.shape[1] > 1 and u.shape[2] > 8:
        _check_cut("u", u, dt)


def _breaks(x: np.ndarray, reach: int) -> np.ndarray:
    """The jump and the kink in a polynomial through the samples around each gap; (2, gaps)."""
    t = (np.arange(-reach, reach) + 0.5) / reach
    design = np.c_[np.sign(t), np.abs(t), np.vander(t, 6)]
    kernels = np.fft.rfft(np.linalg.pinv(design)[:2], len(x)).conj()
    return np.abs(np.fft.irfft(np.fft.rfft(np.roll(x, reach)) * kernels, len(x)))


def _is_open(x: np.ndarray) -> bool:
    """Whether the step from the last sample to the first is far rougher than any other."""
    size = np.ptp(x)
    if np.ptp(x[-len(x) // 16 :]) < 0.005 * size or abs(x[-1] - x[0]) > 0.9 * size:
        return False  # a transient that has come to rest, or a sawtooth
    for reach in {5, max(5, min(len(x) // 16, 64))}:  # the longer one sees through more noise
        breaks = _breaks(x, reach)
        if (breaks[:, 0] > 3 * breaks[:, reach : 1 - reach].max(1) + _SLIP_NOTED * size).any():
            return True
    return False


def check_closed(u: np.ndarray) -> None:
    """Warn of single periods, (experiments, samples), whose end does not lead to their start."""
    for i, x in enumerate(u if u.shape[1] >= 32 else ()):
        if _is_open(x):
            warn(
                f"the end of u[{i}] does not lead back to its start, so it is no whole number of "
                "periods, and its lines leak into the others. Give the records uncut, with "
                'period= in seconds or period="auto"'
            )
            return


def check_output(y: np.ndarray, dt: float, alone: bool) -> None:
    """Warn of an output whose periods differ; `alone` if the input has none to judge the cut by."""
    given, y = y, y - y.mean(-1, keepdims=True)
    if y.shape[1] > 2:
        first = (y[:, 0] - y[:, 1:].mean(1)).var(-1)
        others = y[:, 1:].var(1, ddof=1).mean(-1)
        for i in np.flatnonzero(first > 25 * others + 1e-12 * y.var((1, 2))):
            warn(
                f"the first period of y[{i}] differs from the others far more than they do among "
                "themselves: it holds a transient. Drop it, as in u[:, 1:], y[:, 1:], or start a "
                "continuous record later"
            )
            return
    if y.shape[1] == 1:
        return
    spectra = np.fft.rfft(y / np.abs(y).max())
    power, scatter = (np.abs(spectra) ** 2).mean(1), spectra.var(1)
    # Weighted by the power, this sees the signal's own lines, and little of broad noise.
    on_lines, total = (power * scatter).sum(1), (power**2).sum(1)
    beyond_noise = on_lines > 30 * np.median(scatter, 1) * power.sum(1)
    for i in np.flatnonzero(on_lines > total * np.where(beyond_noise, 0.01, 0.2)):
        warn(
            f"the {y.shape[1]} periods of y[{i}] differ by {np.sqrt(on_lines[i] / total[i]):.0%} "
            f"of the signal, and are averaged. The axes are {_AXES}: if these are channels, say "
            "so with channels=True"
        )
        return
    if alone and y.shape[2] > 8:
        _check_cut("y", given, dt)
