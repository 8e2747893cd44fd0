"""What `harmonics` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Complex, Float

from qltf_jax.core.errors import optional
from qltf_jax.measurements.harmonics.plot import plot_harmonics

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Harmonics:
    """The harmonics of a recording, at each of the drive's frequencies; a tone has one.

    ``h[k]`` is the complex amplitude of harmonic k = 1..count, in the unit of y: the drive
    ``level * cos(omega t)`` gives ``Re(h[k] exp(j k omega t))``. It has the shape (points,), or
    (channels, points) for several outputs, and is NaN above half the sample rate.

    Attributes
    ----------
    omega, hz : (points,) arrays
        The drive's frequencies, rising.
    level : (points,) array
        The drive's amplitude.
    amplitude : dict of int to array
        ``h[k]`` for each k.
    stderr : dict of int to array
        The RMS error of ``h[k]``, from noise on y and u and from any overlap of harmonics.
    valid : dict of int to array
        False where ``h[k]`` is NaN, or the source's distortion or an overlap could explain it.
    source : dict of int to (points,) array
        The drive's own harmonics.
    thd, thd_stderr : arrays
        The root of the summed squares of the harmonics over the fundamental, and its error.
    sweep_rate : float
        In octaves a second: 0 for a tone, negative for a falling sweep.

    Examples
    --------
    >>> u = np.cos(0.05 * np.arange(1000))
    >>> h = qj.harmonics(u, [u**3, u + u**2], 1e-3, count=3)
    >>> abs(h[3]).round(6)
    array([[0.25],
           [0.  ]])
    """

    omega: Float[np.ndarray, " points"]
    amplitude: dict[int, Complex[np.ndarray, "*channels points"]]
    stderr: dict[int, Float[np.ndarray, "*channels points"]]
    valid: dict[int, Bool[np.ndarray, "*channels points"]]
    source: dict[int, Complex[np.ndarray, " points"]]
    sweep_rate: float

    __iter__ = None  # h[0] is no harmonic

    def __getitem__(self, k: int) -> Complex[np.ndarray, "*channels points"]:
        if k not in self.amplitude:
            raise IndexError(
                f"there is no harmonic {k!r}; they run from 1 to {len(self.amplitude)}"
            )
        return self.amplitude[k]

    @property
    def hz(self) -> Float[np.ndarray, " points"]:
        """The drive's frequencies in Hz."""
        return self.omega / (2 * np.pi)

    @property
    def level(self) -> Float[np.ndarray, " points"]:
        """The drive's amplitude at each frequency."""
        return np.abs(self.source[1])

    @property
    def thd(self) -> Float[np.ndarray, "*channels points"]:
        """Over the harmonics 2..count that lie below half the sample rate; NaN if none does."""
        size = np.abs([*self.amplitude.values()])
        power = np.where(np.isfinite(size[1:]).any(0), np.nansum(size[1:] ** 2, 0), np.nan)
        return np.sqrt(power) / size[0]

    @property
    def thd_stderr(self) -> Float[np.ndarray, "*channels points"]:
        """The RMS error of `thd`, including what noise adds to it."""
        size, variance = np.abs([*self.amplitude.values()]), np.square([*self.stderr.values()])
        power = np.maximum(np.nansum(size[1:] ** 2, 0), np.finfo(float).tiny)
        scatter = np.nansum(size[1:] ** 2 * variance[1:], 0) / (2 * power)
        added = np.sqrt(power) - np.sqrt(np.maximum(power - np.nansum(variance[1:], 0), 0))
        return np.sqrt(scatter + added**2 + self.thd**2 * variance[0] / 2) / size[0]

    def _columns(self) -> dict[str, np.ndarray]:
        amplitude, stderr, valid, source = (
            np.array([np.broadcast_to(x, self[1].shape) for x in field.values()])
            for field in (self.amplitude, self.stderr, self.valid, self.source)
        )
        harmonic, *outputs, _ = np.indices(amplitude.shape)
        table = {"harmonic": harmonic + 1} | dict(zip(["output"], outputs, strict=False))
        table |= {"omega": self.omega, "hz": self.hz, "level": self.level}
        table |= {"Y_re": amplitude.real, "Y_im": amplitude.imag, "Y_abs": np.abs(amplitude)}
        table |= {"Y_phase_deg": np.angle(amplitude, deg=True), "stderr": stderr, "valid": valid}
        table |= {"U_re": source.real, "U_im": source.imag}
        table |= {"thd": self.thd, "thd_stderr": self.thd_stderr}
        return {name: np.broadcast_to(x, amplitude.shape).ravel() for name, x in table.items()}

    def to_pandas(self) -> "DataFrame":
        """One row for each harmonic, output and frequency of the drive.

        Returns
        -------
        pandas.DataFrame
            ``harmonic``, ``output`` if there are several, ``omega``, ``hz``, ``level``, ``Y_re``,
            ``Y_im``, ``Y_abs``, ``Y_phase_deg``, ``stderr``, ``valid``, the drive's own harmonic
            as ``U_re`` and ``U_im``, ``thd`` and ``thd_stderr``.
        """
        return optional("pandas", "tables").DataFrame(self._columns())

    def plot(self, *, hz: bool = False) -> "Figure":
        """Draw the harmonics with their standard errors, and for a sweep the THD.

        Parameters
        ----------
        hz : bool
            Whether frequency is shown in Hz.

        Returns
        -------
        matplotlib.figure.Figure
        """
        fields = (self.amplitude, self.stderr, self.valid)
        amplitude, stderr, valid = (
            np.array([np.atleast_2d(x) for x in f.values()]) for f in fields
        )
        return plot_harmonics(self.omega, amplitude, stderr, valid, np.atleast_2d(self.thd), hz)

    def __repr__(self) -> str:
        known = 100 * self.thd[np.isfinite(self.thd)]
        thd = f", THD {_span(known, 3)}%" if known.size else ""
        drive = (
            f"a sweep of {self.sweep_rate:.4g} octaves/s over" if self.sweep_rate else "a tone at"
        )
        return (
            f"Harmonics 1 to {len(self.amplitude)} of {drive} {_span(self.omega, 6)} rad/s "
            f"({_span(self.hz, 6)} Hz), level {_span(self.level, 3)}{thd}"
        )


def _span(values: np.ndarray, digits: int) -> str:
    return " to ".join(dict.fromkeys(f"{x:.{digits}g}" for x in (values.min(), values.max())))
