"""A sweep as a heat map, or as a family of curves."""

from typing import Any

import numpy as np

from qltf_jax.core import checks
from qltf_jax.core.errors import optional
from qltf_jax.sweeps.result import Sweep

_MOST_CURVES = 10
Axis = tuple[str, np.ndarray]


def _quantity(
    sweep: Sweep, of: Any, omega: Any, output: int, peak: bool
) -> tuple[np.ndarray, str, Axis | None]:
    """The values to draw, their label, and the last axis if that runs over the lines."""
    rank = sweep.status.ndim
    if not sweep._omega:
        name = checks.one_of("result", of or next(iter(sweep._arrays)), sweep._arrays)
        values = sweep._arrays[name].reshape(*sweep.status.shape, -1)[..., output]
        return (
            (np.abs(values), f"|{name}|", None)
            if values.dtype.kind == "c"
            else (values, name, None)
        )
    lines = sweep[sweep.order if of is None else of]
    if lines.G.ndim > rank + 1:
        lines = lines._replace(G=lines.G[..., output, :])
    base, label = sweep.study["swept_base"], f"$|G_{{{lines.order}}}|$"
    if omega is not None:
        where = f"{omega / base:g} × base" if base else f"{omega:g} rad/s"
        return np.abs(lines.at(omega)), f"{label} at {where}", None
    if peak:
        return np.fmax.reduce(np.abs(lines.G), axis=-1), f"peak {label}", None
    return (
        np.abs(lines.G),
        label,
        ("line / base", lines.omega / base) if base else ("line (rad/s)", lines.omega),
    )


def _axes(sweep: Sweep) -> dict[str, Axis]:
    if sweep.paired:
        return {"sample": ("sample", np.arange(sweep.status.size))}
    axes = {}
    for name, values in sweep.axes.items():
        label = "base frequency (rad/s)" if name == "base_frequency" else name.replace("$", r"\$")
        plain = values.ndim == 1 and values.dtype.kind != "c"
        axes[name] = (label, values) if plain else (f"{label} (index)", np.arange(len(values)))
    return axes


def _scale(values: np.ndarray) -> str:
    finite = values[np.isfinite(values)]
    return "log" if finite.size and 0 < 100 * finite.min() <= finite.max() else "linear"


def _axis_scale(x: np.ndarray) -> str:
    return "linear" if len(x) < 3 or np.allclose(np.diff(x), x[1] - x[0]) else _scale(x)


def _curves(panel: Any, values: np.ndarray, label: str, axes: list[Axis]) -> None:
    (x_label, x), *family = axes
    if family:
        name, members = family[0]
        colours = optional("matplotlib", "plot").colormaps["viridis"]
        shown = np.unique(np.linspace(0, len(members) - 1, _MOST_CURVES).round().astype(int))
        for rank, i in enumerate(shown):
            colour = colours(0.9 * rank / max(len(shown) - 1, 1))
            panel.plot(x, values[:, i], color=colour, label=f"{members[i]:.4g}")
        some = f" ({len(shown)} of {len(members)})" * (len(shown) < len(members))
        panel.legend(title=name + some, loc="center left", bbox_to_anchor=(1, 0.5))
    else:
        panel.plot(x, values)
    panel.set(xlabel=x_label, ylabel=label, xscale=_axis_scale(x), yscale=_scale(values))
    panel.grid(alpha=0.3)


def plot_sweep(
    sweep: Sweep, of: Any, omega: Any, kind: str, at: dict[str, int], output: int
) -> Any:
    """See `Sweep.plot`."""
    checks.one_of("kind", kind, ("auto", "map", "curves"))
    named = _axes(sweep)
    for name in at:
        checks.one_of("axis", name, named)
    axes = [axis for name, axis in named.items() if name not in at]
    if not 1 <= len(axes) <= 2:
        raise ValueError(
            f"a plot shows one or two axes, but {len(axes)} are free; hold axes fixed with "
            f"at={{name: index}}, from: {', '.join(named)}"
        )
    values, label, lines = _quantity(sweep, of, omega, output, peak=len(axes) == 2)
    values = values[tuple(at.get(name, slice(None)) for name in named)].astype(float)
    kind = kind if kind != "auto" else "map" if len(axes) == 2 else "curves"
    axes += [lines] if lines else []
    if kind == "map" and len(axes) == 1:
        raise ValueError('a map needs two axes; use kind="curves"')
    orders = [np.argsort(x, kind="stable") for _, x in axes]
    values = values[np.ix_(*orders)]
    axes = [(name, x[order]) for (name, x), order in zip(axes, orders, strict=True)]
    if kind == "curves" and not lines and len(axes[-1][1]) > len(axes[0][1]):
        values, axes = values.T, axes[::-1]  # the longer axis makes the smoother curves

    figure, panel = optional("matplotlib.pyplot", "plot").subplots(
        figsize=(7, 4.5), layout="constrained"
    )
    if kind == "curves":
        _curves(panel, values, label, axes)
        return figure
    (x_label, x), (y_label, y) = axes
    mesh = panel.pcolormesh(x, y, values.T, norm=_scale(values), shading="nearest", rasterized=True)
    for axis, position in (("x", x), ("y", y)):
        if _axis_scale(position) == "log":
            panel.set(**{f"{axis}scale": "log", f"{axis}lim": (position[0], position[-1])})
    panel.set(xlabel=x_label, ylabel=y_label)
    figure.colorbar(mesh, label=label)
    return figure
