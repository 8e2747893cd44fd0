"""From an input to a basis: its base frequencies, how many harmonics, and the lines reported."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Complex, Float, Int

from qltf_jax.balance.solve import kinked_slopes
from qltf_jax.core import checks
from qltf_jax.core.errors import TooLarge
from qltf_jax.core.tree import namespace
from qltf_jax.core.types import AnyArray
from qltf_jax.inputs.base import Periodic, each_input
from qltf_jax.inputs.sampled import Sampled
from qltf_jax.planning import lattice
from qltf_jax.simulation.orbit.basis import Basis
from qltf_jax.spectra.spectrum import added_at
from qltf_jax.systems.base import System, check_system

_LOW_HARMONIC = 32  # a few tones beyond this harmonic cost less with a base frequency each
_HIGHEST_HARMONIC = 10**6
_MOST_BASES = 3
_FIRST_ORDER = {1: 16, 2: 8, 3: 5}
_LADDER = (32, 128, 512, 8192)  # for a few tones; only kinks get beyond 512
_LAST_ORDER = {1: 2**15, 2: 96, 3: 20}  # where the search for a tolerance ends
_MOST_SAMPLES = 2**24
_OVERSAMPLING, _AFFORDABLE_SLOPES = 16, 2**19


@dataclass(frozen=True, eq=False)
class Plan:
    """Which lines to balance. Only `basis` decides what is compiled."""

    harmonics: int
    periods: int
    base: Float[np.ndarray, " bases"]  # that of the input, divided by `periods`
    multiples: Int[np.ndarray, "tones bases"]  # the tones of all inputs, one input after another
    input_of: Int[np.ndarray, " tones"]
    inputs: int
    dt: float | None
    period_samples: int | None  # of a discrete system, if a whole number of them is the period
    most_samples: int = 0  # that are affordable, for a model with kinks

    @cached_property
    def basis(self) -> Basis:
        order, count = self.harmonics * self.periods, self.period_samples
        if count is not None and count <= 2 * order + 1:
            return Basis(count // 2, 1, count, exact=True)
        basis = Basis.up_to(order, len(self.base))
        if basis.bases == 1:  # a kink's aliasing outweighs the harmonics that it leaves out
            factor = min(_OVERSAMPLING, max(self.most_samples // basis.side, 1))
            basis = replace(basis, side=basis.side << factor.bit_length() - 1)
        if (samples := basis.finer().samples) > _MOST_SAMPLES:
            raise TooLarge("samples of one period", samples, _MOST_SAMPLES, "Use fewer harmonics.")
        return basis

    @property
    def tones(self) -> Float[np.ndarray, " tones"]:
        return self.multiples @ self.base

    @property
    def top(self) -> int:
        """The highest harmonic in the input."""
        return max(int(self.multiples.max()) // self.periods, 1)

    def with_harmonics(self, harmonics: int) -> Self:
        """The same plan with another count; all of a discrete system's, if that is as cheap."""
        count = self.period_samples
        if count is not None and count <= 8 * harmonics * self.periods:
            harmonics = max(-(-(count // 2) // self.periods), 1)
        return replace(self, harmonics=harmonics)

    def refined(self, error: float, tolerance: float) -> Self | None:
        """The next plan to try, for a geometric decay of the lines; None after the last.

        Counts come from a short ladder, since each is compiled.
        """
        bases = len(self.base)
        last = max(_LAST_ORDER[bases], 32 * self.top if bases == 1 else 0)
        if self.basis.exact or self.harmonics >= last:
            return None
        need = math.log(tolerance) / math.log(error) if 0 < error < 0.1 else math.inf
        if bases == 1:
            wanted = self.harmonics * min(1.1 * need, 8 if self.harmonics < 128 else 4)
            if self.top <= _LOW_HARMONIC:
                return self.with_harmonics(next((n for n in _LADDER if n >= wanted), last))
            return self.with_harmonics(min(self.harmonics * (2 if need < 1.8 else 4), last))
        wanted = math.ceil(self.harmonics * min(1.15 * need + 0.1, 2.5) / 4) * 4
        return self.with_harmonics(min(wanted, last))

    def base_for(self, tones: Float[AnyArray, " tones"]) -> Float[AnyArray, " bases"]:
        """The base frequencies at which the tones have these frequencies, which may be traced."""
        highest = self.multiples.argmax(0)
        return tones[highest] / np.maximum(self.multiples.max(0), 1) + self.base * (
            self.multiples.max(0) == 0
        )

    def input_lines(
        self, amplitude: Complex[AnyArray, " tones"]
    ) -> Complex[AnyArray, "inputs lines"]:
        """The tones' amplitudes as Fourier coefficients on the basis."""
        basis, xp = self.basis, namespace(amplitude)
        keys = self.multiples @ basis.side ** np.arange(basis.bases) % basis.samples
        amplitude = xp.where(2 * keys > basis.samples, xp.conj(amplitude), amplitude)
        ascending = np.argsort(basis.keys)
        line = ascending[
            np.searchsorted(basis.keys[ascending], np.minimum(keys, basis.samples - keys))
        ]
        values = xp.where(basis.sides[line] == 1, amplitude.real + 0j, amplitude / 2)
        places = np.array(self.input_of) * basis.lines + line
        return added_at(values, places, self.inputs * basis.lines).reshape(self.inputs, -1)

    @cached_property
    def _reported(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`omega`; and for each line, which of them it adds to, and its imaginary part's sign."""
        omega = self.basis.multiples @ self.base
        slack, nyquist = lattice.TOLERANCE * np.abs(omega).max(), np.inf
        if self.dt is not None:
            nyquist = np.pi / self.dt
            omega = omega - 2 * nyquist * np.rint(omega / (2 * nyquist))
        size = np.where(np.abs(omega) <= slack, 0.0, np.abs(omega))
        first, group = lattice.cluster(size, slack)
        return size[first], group, np.sign(omega) * ((size > 0) & (nyquist - size > slack))

    @property
    def omega(self) -> Float[np.ndarray, " reported"]:
        """The frequencies that an analyser shows: ascending, not negative, and below Nyquist."""
        return self._reported[0]

    def reported(self, line: int) -> int:
        """The position in `omega` of one of the basis's lines."""
        return int(self._reported[1][line])

    def unfolded(self) -> Self:
        """The same, reporting lines above Nyquist where they are."""
        return replace(self, dt=None)

    def merged(
        self, lines: Complex[AnyArray, "*rows lines"]
    ) -> Complex[AnyArray, "*rows reported"]:
        """Fourier coefficients on the basis, as the amplitudes of cosines at `omega`."""
        omega, group, sign = self._reported
        values = (lines.real + 1j * sign * lines.imag) * self.basis.sides
        if np.array_equal(group, np.arange(len(group))):
            return values
        return added_at(values, group, len(omega))


def check_inputs(system: System, input: Periodic | Sequence[Periodic]) -> list[Periodic]:
    """One periodic signal for each of the system's inputs."""
    return each_input(input, check_system(system), "harmonic balance")


def amplitudes(inputs: list[Periodic]) -> Complex[AnyArray, " tones"]:
    """The amplitudes of a plan's tones."""
    return namespace(inputs).concatenate([one.amplitude for one in inputs])


def _families(omega: np.ndarray, highest: int) -> np.ndarray:
    """The multiples, if tones that are harmonics up to `highest` share a base frequency."""
    columns: list[np.ndarray] = []
    for tone in np.unique(omega[omega > 0]):
        for i, column in enumerate(columns):
            members = np.where((column > 0) | (omega == tone), omega, 0)
            if (numbers := lattice.harmonics(members, lattice.TOLERANCE, highest)) is not None:
                columns[i] = numbers
                break
        else:
            columns.append((omega == tone).astype(int))
            if len(columns) > _MOST_BASES:
                break
    return np.stack(columns, 1)


def _lattice(omega: np.ndarray, harmonics: int | None, free_tones: bool) -> np.ndarray:
    """The tones as multiples of the base frequencies, shape (tones, bases)."""
    if not omega.any():
        return np.zeros((len(omega), 1), int)
    if free_tones:
        multiples = np.eye(len(omega), dtype=int)[:, omega > 0]
    else:
        count = len(np.unique(omega[omega > 0]))
        highest = _HIGHEST_HARMONIC if count > _MOST_BASES else max(_LOW_HARMONIC, harmonics or 0)
        if (numbers := lattice.harmonics(omega, lattice.TOLERANCE, highest)) is not None:
            return numbers[:, None]
        multiples = _families(omega, 4)
    if multiples.shape[1] > _MOST_BASES:
        raise ValueError(
            f"harmonic balance takes at most {_MOST_BASES} tones without a common period, and the "
            "input has more: round them to multiples of one frequency"
        )
    return multiples


def make_plan(
    system: System,
    input: Periodic | Sequence[Periodic],
    harmonics: int | None = None,
    periods: int = 1,
    *,
    moving: bool = False,
    free_tones: bool = False,
) -> Plan:
    """The plan for `harmonics`, or else the first of the ladder.

    With `moving` it holds for other base frequencies too, and with `free_tones` each tone has a
    base frequency of its own.
    """
    inputs, periods = check_inputs(system, input), checks.whole("periods", periods)
    if harmonics is not None:
        harmonics = checks.whole("harmonics", harmonics)
    omega = np.concatenate([one.omega for one in inputs])
    records = {one._samples * one.dt if isinstance(one, Sampled) else None for one in inputs}
    if len(records) == 1 and (record := records.pop()) and not free_tones:
        base = np.array([2 * np.pi / record])
        multiples = np.rint(omega / base).astype(int)[:, None]
    else:
        multiples = _lattice(omega, harmonics, free_tones)
        base = omega[multiples.argmax(0)] / np.maximum(multiples.max(0), 1)
        base = base if base.all() else np.array([2 * np.pi / (system.dt or 1)])
    if periods > 1 and len(base) > 1:
        raise ValueError("the tones have no short common period, so periods must be 1")

    count = None
    if system.dt is not None and len(base) == 1 and not (moving or free_tones):
        # The samples may take several of the input's periods to repeat; then they slide along it.
        samples = 2 * np.pi * periods / (base[0] * system.dt)
        count = round(samples) if abs(samples - round(samples)) <= 1e-11 * samples else None
    input_of = np.repeat(np.arange(len(inputs)), [len(one.omega) for one in inputs])
    plan = Plan(
        1, periods, base / periods, multiples * periods, input_of, len(inputs), system.dt, count
    )
    if slopes := kinked_slopes(system):
        plan = replace(plan, most_samples=_AFFORDABLE_SLOPES // slopes)
    if harmonics is None:
        first = 1 << (4 * plan.top - 1).bit_length() if len(base) == 1 else 2 * plan.top
        return plan.with_harmonics(max(first, _FIRST_ORDER[len(base)]))
    if harmonics < plan.top:
        raise ValueError(
            f"harmonics must be at least {plan.top}: the input itself has that harmonic of "
            f"{base[multiples.max(0).argmax()]:.6g} rad/s"
        )
    return replace(plan, harmonics=harmonics)
