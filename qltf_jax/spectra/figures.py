"""Distortion figures: what they hold, and how they print."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from qltf_jax.core.tree import concrete, namespace
from qltf_jax.core.types import AnyArray

Figure = Float[AnyArray, "..."]
Pair = Float[AnyArray, "... 2"]

_MOST_ROWS = 10
_MOST_TABLES = 10
_HEADINGS = {"dbc": "dBc", "iip": "IIP", "oip": "OIP"}


def _decibels(ratio: AnyArray) -> AnyArray:
    with np.errstate(divide="ignore"):
        return 20 * namespace(ratio).log10(ratio)


def error_note(error: Any) -> str:
    """The line under a table of summed orders."""
    return "error: no estimate" if np.isnan(error) else f"error: {error:.2g} of the output's RMS"


class _WithError:
    """Gives a named tuple an `error` that stays out of its items, but is part of its pytree."""

    error: Figure = np.array(np.nan)

    def __init_subclass__(cls: Any) -> None:
        jax.tree_util.register_pytree_node(
            cls,
            lambda figures: ((*figures, figures.error), None),
            lambda _, leaves: cls(*leaves[:-1])._with_error(leaves[-1]),
        )

    def _with_error(self, error: Figure) -> Self:
        self.error = error
        return self

    def _rows(self) -> list[str]:
        """The table of figures without leading axes."""
        (_, names), *columns = self._columns().items()
        rows = [f"{'':12}" + "".join(f"{_HEADINGS.get(k, k):>12}" for k, _ in columns)]
        for i, name in enumerate(names):
            cells = (format(x[i], "12.2f" if k == "dbc" else "12.4g") for k, x in columns)
            rows.append(f"{name:12}" + "".join(cells))
        return rows if len(rows) <= _MOST_ROWS else [*rows[: _MOST_ROWS - 1], rows[-1]]

    def _columns(self) -> dict[str, Any]:
        """The name, the ratio and more of each figure, which are the last axis."""
        raise NotImplementedError

    def _shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def __repr__(self) -> str:
        seen, name = concrete(self), type(self).__name__
        if seen is None or np.prod(shape := seen._shape()) > _MOST_TABLES:
            return f"{name}, shape {self._shape()}"
        seen.error, tables = np.broadcast_to(seen.error, shape), []
        for index in np.ndindex(shape):
            one = jax.tree.map(lambda x, index=index: x[index], seen)
            title = f"{name} {list(index)}" if index else name
            tables.append("\n".join([title, *one._rows(), error_note(one.error)]))
        return "\n\n".join(tables)


class _Harmonics(NamedTuple):
    fundamental: Figure
    ratio: dict[int, Figure]
    thd: Figure


class HarmonicDistortion(_WithError, _Harmonics):
    """The distortion of one tone. Each figure has the leading axes of the spectrum.

    Attributes
    ----------
    fundamental : number or array
        The output's amplitude at the tone, all orders summed.
    ratio, dbc : dict
        For each harmonic 2, 3, ..., its amplitude over the fundamental's, and 20 log10 of that.
    thd, thd_dbc : number or array
        The root of the sum of the squared ratios, and 20 log10 of that.
    error : number or array
        That of the `Spectrum` which the figures were read from.

    Examples
    --------
    >>> tone = qj.Multitone(1.0, 0.1)
    >>> figures = qj.qltf(qj.Equation("y = u + u^2"), tone, 3).harmonic_distortion()
    >>> print(f"{figures.thd:.3f} {figures.dbc[2]:.1f}")
    0.050 -26.0
    """

    @property
    def dbc(self) -> dict[int, Figure]:
        return {harmonic: _decibels(ratio) for harmonic, ratio in self.ratio.items()}

    @property
    def thd_dbc(self) -> Figure:
        return _decibels(self.thd)

    def _shape(self) -> tuple[int, ...]:
        return np.shape(self.thd)

    def _columns(self) -> dict[str, Any]:
        ratio = np.stack([*self.ratio.values(), self.thd], -1)
        names = np.array([*(f"HD{k}" for k in self.ratio), "THD"])
        amplitude = ratio * np.asarray(self.fundamental)[..., None]
        return {"figure": names, "ratio": ratio, "dbc": _decibels(ratio), "amplitude": amplitude}


class _Products(NamedTuple):
    im2: Pair
    im3: Pair
    iip2: Pair
    iip3: Pair
    oip2: Pair
    oip3: Pair


class Intermodulation(_WithError, _Products):
    """The distortion of two tones w1 < w2. Each figure has a last axis of two products.

    Attributes
    ----------
    im2, im2_dbc : (..., 2) arrays
        The amplitudes at w2 - w1 and w2 + w1 over the geometric mean of those at the tones.
    im3, im3_dbc : (..., 2) arrays
        The amplitudes at 2 w1 - w2 and 2 w2 - w1, each over that at the tone beside it.
    iip2, iip3 : (..., 2) arrays
        The amplitude of each of two equal input tones at which that ratio, extrapolated from
        small signals, is 1. Infinite where the product is absent.
    oip2, oip3 : (..., 2) arrays
        The linear part's output amplitude at that input.
    error : number or array
        That of the `Spectrum` which the figures were read from.

    Examples
    --------
    >>> tones = qj.Multitone([10.0, 11.0], 0.1)
    >>> print(qj.qltf(qj.Equation("y = u + u^2"), tones, 3).intermodulation().iip2)
    [1. 1.]
    """

    @property
    def im2_dbc(self) -> Pair:
        return _decibels(self.im2)

    @property
    def im3_dbc(self) -> Pair:
        return _decibels(self.im3)

    def _shape(self) -> tuple[int, ...]:
        return np.shape(self.im2)[:-1]

    def _columns(self) -> dict[str, Any]:
        names = np.array(["IM2 w2-w1", "IM2 w2+w1", "IM3 2w1-w2", "IM3 2w2-w1"])
        ratio, iip, oip = (np.concatenate(self[i : i + 2], -1) for i in (0, 2, 4))
        return {"figure": names, "ratio": ratio, "dbc": _decibels(ratio), "iip": iip, "oip": oip}
