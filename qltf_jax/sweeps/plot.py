"""A sweep as a heat map, or as a family of curves."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.errors import optional
from qltf_jax.core.plotting import frequency_axis
from qltf_jax.sweeps.data import Key, SweepData

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_CURVES = 10
_FEWEST_FOR_A_MAP = 8  # values on each axis; so few on a curve are marked, too
_FIGURES = ("spectrum", "thd", "im2", "im3")
_UNITS = {False: (1.0, "rad/s"), True: (2 * np.pi, "Hz")}


class Axis(NamedTuple):
    label: str
    values: np.ndarray
    ordered: bool = True  # whether a line between neighbours means anything


def _of_lines(
    sweep: SweepData, of: Key | str | None, omega: float | None, hz: bool
) -> tuple[np.ndarray, str, Axis | None]:
    """Magnitudes, their label, and the last axis if that runs over the lines."""
    base, moved = sweep.study["swept_base"], sweep.study.get("swept_tones")
    if of == "spectrum" or not sweep.orders:
        spectrum = sweep.spectrum()
        size, label, lines = spectrum.amplitude, "output amplitude", spectrum.omega
        multiples, at = spectrum._multiples, spectrum.at
    else:
        key: Any = sweep._keys[-1] if of is None else of
        order, index = sweep[key], ",".join(map(str, np.ravel(key)))
        size, label, lines = order.G, f"$|G_{{{index}}}|$", order.omega
        multiples, at = sweep._multiples[sweep._position(key)], order.at
    turn, unit = _UNITS[hz]
    if omega is None:
        name = "line / base" if base else f"line{', as named' if moved else ''} ({unit})"
        return np.abs(size), label, Axis(name, lines / (base or turn))
    size, where = np.abs(at(omega)), f"{omega / (base or turn):g} {'× base' if base else unit}"
    if multiples is not None:
        row = multiples[np.abs(lines - abs(omega)).argmin()]
        terms = sorted(((m, i) for i, m in enumerate(row, 1) if m), key=lambda x: x[0] < 0)
        text = "".join(
            f"{m:+d}".replace("1", "", int(abs(m) == 1)) + rf"\omega_{i}" for m, i in terms
        )
        where = f"${text.lstrip('+') or 0}$"
    return size, f"{label} at {where}", None


def _quantity(
    sweep: SweepData, of: Key | str | None, omega: float | None, hz: bool
) -> tuple[np.ndarray, str, Axis | None, str]:
    """As `_of_lines`, in the shape (*points, entries, lines), and with the entries' name."""
    lines, entries = None, "output"
    if sweep._reduced:
        label = checks.one_of("result", of or next(iter(sweep._arrays)), sweep._arrays)
        values, entries = sweep._arrays[label], "entry"
        if values.dtype.kind == "c":
            values, label = np.abs(values), f"|{label}|"
    elif not isinstance(of, str) or checks.one_of("result", of, _FIGURES) == "spectrum":
        values, label, lines = _of_lines(sweep, of, omega, hz)
    elif of == "thd":
        values, label = np.asarray(sweep.harmonic_distortion().thd), "THD"
    else:
        values, label = getattr(sweep.intermodulation(), of).max(-1), f"the larger {of.upper()}"
    count = len(lines.values) if lines else 1
    values = values.reshape(*sweep.status.shape, -1, count).astype(float)
    values[sweep._marked(sums=not sweep._reduced and isinstance(of, str))] = np.nan
    return values, label, lines, entries


def _monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values.real, axis=0)
    return bool(((steps >= 0).all(0) | (steps <= 0).all(0)).all())


def _axes(sweep: SweepData, hz: bool) -> dict[str, Axis]:
    if sweep.paired:
        path = all(map(_monotonic, sweep.axes.values()))
        return {"sample": Axis("sample", np.arange(sweep.status.size), path)}
    turn, unit = _UNITS[hz]
    labels = {"base_frequency": f"base frequency ({unit})"}
    labels |= {str(x): frequency_axis(hz, f"_{i}")[1] for i, x in enumerate(sweep._moved_tones, 1)}
    frequencies = set(labels)
    inputs = {"amplitude": "input amplitude", "phase": "input phase (rad)"}
    labels |= {x: label for x, label in inputs.items() if x not in sweep.study["model"]["params"]}
    axes = {}
    for name, values in sweep.axes.items():
        label = labels.get(name, name.replace("$", r"\$"))
        plain = values.ndim == 1 and values.dtype.kind != "c"
        values = values / turn if name in frequencies else values
        axes[name] = (
            Axis(label, values) if plain else Axis(f"{label} (index)", np.arange(len(values)))
        )
    return axes


def _scale(values: np.ndarray) -> str:
    finite = values[np.isfinite(values)]
    return "log" if finite.size and 0 < 100 * finite.min() <= finite.max() else "linear"


def _axis_scale(x: np.ndarray) -> str:
    return "linear" if len(x) < 3 or np.allclose(np.diff(x), x[1] - x[0], atol=0) else _scale(x)


def _curve(panel: "Axes", axis: Axis, y: np.ndarray, dashes: str, **style: Any) -> None:
    """A point without neighbours makes no line, so it gets a dot."""
    known = np.pad(np.isfinite(y), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    if len(y) < _FEWEST_FOR_A_MAP:
        style |= {"marker": "o"}
    elif not axis.ordered:
        style |= {"marker": ".", "rasterized": len(y) > 5000}
    elif alone.any():
        style |= {"marker": ".", "markevery": alone}
    panel.plot(axis.values, y, linestyle=dashes if axis.ordered else "none", **style)


def _curves(panel: "Axes", values: np.ndarray, label: str, axes: list[Axis]) -> None:
    along, *family = axes
    if family:
        name, members, _ = family[0]
        colours = optional("matplotlib", "plot").colormaps["viridis"]
        known = np.isfinite(values).any(0)
        drawn = np.flatnonzero(known | ~known.any())
        shown = np.unique(drawn[np.linspace(0, len(drawn) - 1, _MOST_CURVES).round().astype(int)])
        for rank, i in enumerate(shown):
            colour = colours(0.9 * rank / max(len(shown) - 1, 1))
            dashes = "--" if len(shown) > 5 and rank % 2 else "-"  # near colours stay apart
            _curve(panel, along, values[:, i], dashes, color=colour, label=f"{members[i]:.4g}")
        some = f" ({len(shown)} of {len(members)})" * (len(shown) < len(members))
        panel.legend(title=name + some, loc="center left", bbox_to_anchor=(1, 0.5))
    else:
        _curve(panel, along, values, "-")
    panel.set(xlabel=along.label, xscale=_axis_scale(along.values))
    panel.set(ylabel=label, yscale=_scale(values))
    panel.grid(alpha=0.3)


def _map(panel: "Axes", values: np.ndarray, label: str, axes: list[Axis]) -> None:
    (x_label, x, _), (y_label, y, _) = axes
    mesh = panel.pcolormesh(x, y, values.T, norm=_scale(values), shading="nearest", rasterized=True)
    for axis, position in (("x", x), ("y", y)):
        if _axis_scale(position) == "log":
            panel.set(**{f"{axis}scale": "log", f"{axis}lim": (position[0], position[-1])})
    panel.set(xlabel=x_label, ylabel=y_label)
    panel.figure.colorbar(mesh, label=label)


def plot_sweep(
    sweep: SweepData,
    of: Key | str | None,
    omega: float | None,
    kind: str,
    at: dict[str, int],
    output: int | None,
    hz: bool,
) -> "Figure":
    """See `Sweep.plot`."""
    checks.one_of("kind", kind, ("auto", "map", "curves"))
    named = _axes(sweep, hz)
    for name in at:
        checks.one_of("axis", name, named)
    axes = [axis for name, axis in named.items() if name not in at]
    if not 1 <= len(axes) <= 2 - (output is None):
        raise ValueError(
            f"a plot shows one or two axes, of which output=None takes one, but {len(axes)} are "
            f"free; hold axes fixed with at={{name: index}}, from: {', '.join(named)}"
        )
    values, label, lines, entries = _quantity(sweep, of, omega, hz)
    values = values[tuple(at.get(name, slice(None)) for name in named)]
    if output is None:
        axes.append(Axis(entries, np.arange(values.shape[-2])))
    elif -(count := values.shape[-2]) <= output < count:
        values, label = (
            values[..., output, :],
            label + f", {entries} {output % count}" * (count > 1),
        )
    else:
        raise ValueError(f"output must be None or below {count}, got {output}")
    if kind == "auto":
        dense = len(axes) == 2 and min(values.shape[:2]) >= _FEWEST_FOR_A_MAP
        kind = "map" if dense and output is not None else "curves"
    if lines and len(axes) == 1:
        axes.append(lines)
    else:
        values, label = np.fmax.reduce(values, axis=-1), "peak " * bool(lines) + label
    if kind == "map" and len(axes) == 1:
        raise ValueError('a map needs two axes; use kind="curves"')
    orders = [np.argsort(axis.values, kind="stable") for axis in axes]
    values = values[np.ix_(*orders)]
    family = axes[-1] is lines or output is None
    axes = [x._replace(values=x.values[order]) for x, order in zip(axes, orders, strict=True)]
    if kind == "curves" and not family and values.shape[-1] > len(values):
        values, axes = values.T, axes[::-1]  # the longer axis makes the smoother curves

    figure, panel = optional("matplotlib.pyplot", "plot").subplots(
        figsize=(7, 4.5), layout="constrained"
    )
    (_curves if kind == "curves" else _map)(panel, values, label, axes)
    if count := sweep._marked(sums=not sweep._reduced and isinstance(of, str)).sum():
        note = f"{count} of {sweep.status.size} points are left out: no trusted result"
        panel.set_title(note, fontsize="small")
    return figure
