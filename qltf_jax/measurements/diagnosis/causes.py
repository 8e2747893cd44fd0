"""Which one parameter of a model explains a measured change."""

from collections.abc import Sequence

import numpy as np

from qltf_jax.inputs.sampled import Sampled
from qltf_jax.measurements.diagnosis.comparison import Comparison
from qltf_jax.measurements.diagnosis.result import Cause
from qltf_jax.measurements.estimate.separation import Separation
from qltf_jax.systems.base import System, check_system
from qltf_jax.volterra.qltf import analyse

_MORE_ORDERS = 2  # the records hold all orders, not only those that the baseline separates
_MOST_STEPS = 20
_MOST_HALVINGS = 6


def check_model(system: System, wrt: str | Sequence[str] | None, baseline: Separation) -> list[str]:
    """The parameters to try, of a model that fits the kind of baseline."""
    system = check_system(system)
    if (system.dt is not None) != baseline.waveform.discrete:
        raise ValueError(
            f"the baseline was made with discrete={baseline.waveform.discrete}, but the model runs "
            f"in {'continuous' if system.dt is None else 'discrete'} time"
        )
    if system._inputs > 1:
        raise ValueError(f"a baseline has one input, but the model has {system._inputs}")
    if wrt is None:
        wrt = [name for name, value in system.params.items() if not np.ndim(value)]
    names = [wrt] if isinstance(wrt, str) else list(dict.fromkeys(wrt))
    if not names:
        raise ValueError("there is no parameter to explain a change by")
    for name in names:
        if np.ndim(system._value(name)):
            raise ValueError(f"parameter {name} is an array; wrt takes parameters of one number")
    return names


def _model(channels: list[Comparison], system: System, name: str, names: list[str]) -> np.ndarray:
    """A model's whitened output at the new levels, and its derivative by `name`, as two rows."""
    baseline, level = channels[0].baseline, channels[0].new.placement.level
    Y = np.zeros((2, len(channels), *channels[0].new.Y.shape), complex)
    rotation = np.round(np.angle(level) / np.pi, 9) % 1  # a sign is left to the powers below
    for half_turns in np.unique(rotation):
        turn = np.exp(1j * np.pi * half_turns)
        scale = ((level / turn).real * (rotation == half_turns))[:, None]
        u = Sampled(baseline.waveform.signal(turn), baseline.dt)
        # Asking for all names compiles once, instead of once for each.
        response, slopes = analyse(system, u, baseline.order + _MORE_ORDERS, wrt=tuple(names))
        for lines, slope in zip(response, slopes[name], strict=True):
            both = np.array([np.atleast_2d(lines.Y), np.atleast_2d(slope.Y)])
            if both.shape[1] != len(channels):
                raise ValueError(
                    f"the model has {both.shape[1]} output(s), but the baseline has "
                    f"{len(channels)} channel(s); give it the measured ones, in their order"
                )
            bins = np.rint(lines.omega / baseline.omega[1]).astype(int)
            seen = bins < Y.shape[-1]
            Y[..., bins[seen]] += scale**lines.order * both[:, :, None, seen]
    return np.hstack([[c.whitened(part) for part in Y[:, i]] for i, c in enumerate(channels)])


def _fit_one(channels: list[Comparison], system: System, name: str, names: list[str]) -> Cause:
    """Gauss-Newton on the model's change, so that its own error mostly cancels."""
    healthy, measured = float(system._value(name)), np.hstack([c.whitened() for c in channels])
    start, slope = _model(channels, system, name, names)
    if not slope.any():
        return Cause(healthy, healthy, np.inf, 0.0, float(measured @ measured))
    value, residual = healthy, measured
    for _ in range(_MOST_STEPS):
        stderr = 1 / np.linalg.norm(slope)
        step = slope @ residual * stderr**2
        if abs(step) <= max(0.01 * stderr, 1e-6 * abs(value - healthy)):
            break
        for trial in value + step / 2 ** np.arange(_MOST_HALVINGS):
            changed = system.with_params(**{name: trial})
            try:
                output, new_slope = _model(channels, changed, name, names)
            except ValueError:  # no series exists at this value: the model is unstable, say
                continue
            left = measured - (output - start)
            if left @ left < residual @ residual and new_slope.any():
                value, residual, slope = float(trial), left, new_slope
                break
        else:
            break
    total, misfit = measured @ measured, float(residual @ residual)
    explained = np.clip((total - misfit) / max(total - len(measured), 1), 0, 1)
    stderr *= np.sqrt(max(1, misfit / len(measured)))
    return Cause(healthy, value, float(stderr), float(explained), misfit)


def find_causes(channels: list[Comparison], system: System, names: list[str]) -> dict[str, Cause]:
    """Each parameter's best fit to the change, the best first."""
    causes = {name: _fit_one(channels, system, name, names) for name in names}
    return dict(sorted(causes.items(), key=lambda item: item[1].misfit))
