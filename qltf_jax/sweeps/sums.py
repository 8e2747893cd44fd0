"""The summed output at a batch of points, at the plain recursion's cost."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex

from qltf_jax.core.types import AnyArray
from qltf_jax.expansion.form import Faults
from qltf_jax.planning import batches
from qltf_jax.planning.lattice import TOLERANCE, cluster
from qltf_jax.spectra import distortion
from qltf_jax.spectra.spectrum import TRUSTED, far_off, merged
from qltf_jax.sweeps import meeting
from qltf_jax.sweeps.lines import Direct, directly
from qltf_jax.sweeps.points import Points
from qltf_jax.sweeps.program import Batch, Program, Values, Work, pole_reason
from qltf_jax.sweeps.selection import select
from qltf_jax.sweeps.spectrum import UNTRUSTED, SweptSpectrum
from qltf_jax.systems.base import System
from qltf_jax.volterra.totals.grid import Grid, as_cosines, sample, torus
from qltf_jax.volterra.totals.total import Total, total


class Analyser:
    """Turns Fourier coefficients into the spectrum at each point. It compares by value.

    The coefficients lie at `omega`, of either sign and zero first; or, where each tone moves by
    itself, at `multiples` of the tones.
    """

    def __init__(
        self,
        points: Points,
        dt: float | None,
        order: int | None,
        omega: np.ndarray,
        multiples: np.ndarray | None,
    ) -> None:
        self._omega, self._multiples, self._dt = omega, multiples, dt
        self._input, is_moved = points.input.omega, bool(points.base or points.tones)
        self._folds_at = None if is_moved else dt  # names are never folded
        if multiples is None:
            names = as_cosines(omega, np.zeros(len(omega), complex), self._folds_at)[0]
        else:
            self._omega = omega = multiples @ self._input
            self._sorted = np.argsort(np.abs(omega), kind="stable")
            names = np.abs(omega)[self._sorted]
            multiples = (multiples * np.where(omega < 0, -1, 1)[:, None])[self._sorted]
        tones = merged(self._input, np.zeros(len(self._input)))[0] if points.is_single else None
        self.blank = SweptSpectrum(
            names,
            _tones=tones,
            _nyquist=np.pi / self._folds_at if self._folds_at else np.inf,
            _order=order,
            _multiples=multiples,
            _is_moved=is_moved,
        )
        self._key = jax.tree.structure(self.blank), omega.tobytes(), self._input.tobytes(), dt

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Analyser) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __call__(
        self, lines: Complex[Array, "points *outputs lines"], amplitude: Array, points: Values
    ) -> SweptSpectrum:
        """`amplitude` is that of the input's tones, shape (points, tones)."""
        spectrum, tones = self.blank._holding({}), self.blank._tones
        if tones is not None and len(tones) == 2:
            spectrum = spectrum._replace(_levels=merged(self._input, amplitude)[1])
        if self._multiples is None:
            return spectrum._replace(amplitude=as_cosines(self._omega, lines, self._folds_at)[1])
        multiples, moved, dt = self._multiples, points.omega, self._dt
        assert moved is not None

        def where_they_meet(rows: Array) -> Array:
            same, mirrored = meeting.partners(multiples, moved, dt)
            own_mirror = jnp.diagonal(mirrored, 0, -2, -1) | ~multiples.any(1)
            return meeting.add_up(rows, same, mirrored) * jnp.where(own_mirror, 1, 2)

        rows = lax.cond(
            meeting.meet(multiples, moved, dt).any(),
            where_they_meet,
            lambda rows: rows * (1.0 + multiples.any(1)),
            lines.reshape(len(lines), -1, len(multiples)),
        )
        rows = jnp.where(self._omega < 0, rows.conj(), rows)[..., self._sorted]
        if len(self._input) == 2:
            spectrum = spectrum._replace(
                _meets=meeting.meet(distortion.PRODUCTS, moved, dt, distortion.UP_TO_ORDER_3)
            )
        return spectrum._replace(amplitude=rows.reshape(lines.shape))


def _by_point(flags: AnyArray) -> AnyArray:
    return jnp.any(flags.reshape(len(flags), -1), 1)


@dataclass(frozen=True)
class Summed(Program):
    """Shares (system, grid, amplitude, multiples), and what `lines` shares.

    The grid gives the sum and its error. Where it cannot hold the tones, or the system has no
    equations, the sum comes from the exact `lines` instead.
    """

    analyser: Analyser
    order: int
    input_of: tuple[int, ...]  # by tone
    bins: np.ndarray = field(compare=False)  # of the grid, or for `lines` each one's place
    lines: Direct | None = None

    def prepare(self, shared: Any) -> Any:
        return shared[0], self.lines and self.lines.prepare(shared[1])

    def __call__(self, shared: Any, points: Values) -> Batch:
        system, grid, amplitude, multiples = shared[0]
        amplitude = points.amplitudes(amplitude)
        found = grid and points.map(partial(self._total, grid, multiples), system, amplitude)
        if found:
            failures = found.point.faults | {pole_reason(system): found.on_pole}
            batch = Batch({}, {}, failures, Faults()).with_linear(found.linear, points)
            error, untrusted = found.error, ~(found.error <= TRUSTED)
        if self.lines is None:
            lines = found.lines[..., self.bins]
        else:
            exact = self.lines(shared[1], points)
            Y = exact.arrays["Y"] / self.lines.weight
            lines = jnp.zeros((*Y.shape[:-1], self.bins.max() + 1), Y.dtype)
            lines = lines.at[..., self.bins].add(Y)
            if found:
                lines = lines.at[..., 0].set(found.lines[..., 0])
            else:
                batch = Batch({}, {}, exact.failures, Faults())
                error, untrusted = jnp.full(Y.shape[:-1], jnp.nan), self._grows(Y)
        spectrum = self.analyser(lines, amplitude, points)
        spectrum = spectrum._replace(error=error, _untrusted=_by_point(untrusted))
        if self.lines is None:
            spectrum = spectrum._replace(_rough=self._rough(found, spectrum, amplitude, points))
        batch.arrays.update(spectrum._arrays())
        return batch._replace(cautions=Faults({UNTRUSTED: spectrum._untrusted}))

    def _total(
        self, grid: Grid, multiples: Any, system: System, amplitude: Array, point: Values
    ) -> Total:
        if point.stretch is not None:
            grid = grid._replace(omega=grid.omega * point.stretch)
        if point.omega is not None:
            grid = grid._replace(omega=meeting.frequencies(multiples, point.omega))
        by_input = np.equal.outer(range(system._inputs), self.input_of) * amplitude
        return total(system, grid, by_input, self.order)

    def _grows(self, Y: Array) -> Array:
        """Without equations, the one sign of divergence: the last orders outweigh the first."""
        assert self.lines is not None
        sizes = [jnp.linalg.norm(x, axis=-1) for x in self.lines.wanted.split(Y)]
        first = jnp.stack(sizes[: (len(sizes) + 1) // 2]).max(0)
        return (jnp.stack(sizes).max(0) > first) & (first > 0)

    def _rough(
        self, found: Total, spectrum: SweptSpectrum, amplitude: Array, points: Values
    ) -> Any:
        """Where the orders left out would change a distortion figure: it rests on small lines."""
        tones, both = spectrum._tones, (found.lines, found.corrected)
        if tones is not None and np.count_nonzero(tones) == 1:  # each bin is a harmonic
            return _by_point(
                far_off(*(distortion.harmonic_distortion(x[..., 1:]).thd for x in both))
            )
        try:
            lines = distortion.product_lines(spectrum._input_tones(), self.order, spectrum._nyquist)
        except ValueError:  # there are no figures
            return None
        spectra = (self.analyser(x[..., self.bins], amplitude, points) for x in both)
        ratios = (distortion.intermodulation(x.at(lines), np.ones(6))[:2] for x in spectra)
        return _by_point(far_off(*(jnp.stack(x, -1) for x in ratios)))


def summing(system: System, points: Points, order: int) -> tuple[Work, SweptSpectrum]:
    """The work of the sum up to `order`, and the spectrum that its arrays go into."""
    given, multiples = points.input.omega, None
    first, group = cluster(given, TOLERANCE * given)
    grid, lines, operations, room = None, None, 0.0, 0.0
    if system._has_expansion:
        sampling = torus(given, order) if points.tones else sample(given[first], order, tight=True)
        grid = sampling.grid
        if points.tones:
            multiples = sampling.multiples.astype(float)
        else:
            grid = grid._replace(tone_bins=np.asarray(grid.tone_bins)[group])
        operations, room = batches.sum_cost(grid.points, system._product_count(), order)
    if grid is not None and sampling.exact:
        bins = sampling.bins(order)
        omega = np.asarray(grid.omega)[bins]
        keys = sampling.multiples[bins] if points.tones else None
    else:
        wanted = select(system, points, list(range(1, order + 1)))
        lines = directly(system, points, wanted, merges=False)  # the analyser does that
        omega, keys = np.r_[0.0, wanted.omega], None
        first, bins = cluster(omega, TOLERANCE * omega.max())
        if wanted.multiples is not None:
            every = np.r_[np.zeros((1, len(given)), int), wanted.multiples]
            _, first, bins = np.unique(np.c_[omega, every], True, True, axis=0)
            keys = every[first]
        omega, bins = omega[first], bins[1:]
        operations, room = operations + lines.operations, room + lines.workspace
    analyser = Analyser(points, system.dt, order, omega, keys)
    points.mark_aliased([analyser.blank.omega], system.dt)
    exact: Any = lines and lines.program
    program = Summed(analyser, order, points.input_of, bins, exact)
    shared = (system, grid, points.input.amplitude, multiples), lines and lines.shared
    return Work(program, shared, operations, room), analyser.blank
