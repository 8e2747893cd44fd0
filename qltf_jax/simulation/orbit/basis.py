"""The lines that a balanced signal has, and its way to samples and back.

A line is a whole multiple of each base frequency. With several base frequencies the signal lives
on a torus; giving each a digit of one integer key lets a one-dimensional FFT sample that too.
Lines are in order of their mixing order, so a smaller basis is the beginning of a larger one.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int

from qltf_jax.core.tree import namespace
from qltf_jax.core.types import AnyArray


@jax.tree_util.register_static
@dataclass(frozen=True)
class Basis:
    """Lines hold Fourier coefficients: half of a cosine's amplitude, and all of the mean."""

    order: int  # the largest sum of a line's |multiples|
    bases: int  # how many base frequencies there are
    side: int  # samples in one period of each
    exact: bool = False  # whether these are the very samples of a discrete system

    @classmethod
    def up_to(cls, order: int, bases: int) -> Self:
        """With enough samples that a cubic does not alias; with three bases, a square."""
        if bases == 1:
            return cls(order, 1, 2 * _smooth(max(2 * order + 1, 32), (2, 3, 5)))
        return cls(order, bases, _smooth((4 if bases == 2 else 3) * order + 1, (3, 5, 7)))

    def finer(self) -> "Basis":
        """Every line of a finer sampling: what this basis leaves out or aliases shows there."""
        if self.exact:
            return self
        side = 2 * self.side if self.bases == 1 else _smooth(self.side * 4 // 3 + 1, (3, 5, 7))
        return Basis((side - 1) // 2 * self.bases, self.bases, side)

    @property
    def samples(self) -> int:
        return self.side**self.bases

    @property
    def multiples(self) -> Int[np.ndarray, "lines bases"]:
        return _multiples(self)

    @cached_property
    def keys(self) -> Int[np.ndarray, " lines"]:
        """Each line's bin in the FFT."""
        return self.multiples @ self.side ** np.arange(self.bases)

    @property
    def lines(self) -> int:
        return len(self.multiples)

    @cached_property
    def sides(self) -> Float[np.ndarray, " lines"]:
        """2 for a line with a mirror image; 1 for the mean and for Nyquist, which are real."""
        return np.where(2 * self.keys % self.samples == 0, 1.0, 2.0)

    @cached_property
    def size(self) -> int:
        """How many real numbers a signal has."""
        return int(self.sides.sum())

    def omega(self, base: Float[Array, " bases"]) -> Float[Array, " lines"]:
        """The lines' frequencies. With several bases some are negative."""
        return (self.multiples.astype(float) * base).sum(1)

    def to_real(self, lines: Complex[AnyArray, "*rows lines"]) -> Float[Array, "*rows size"]:
        imaginary = lines.imag[..., 1 : 1 + self.size - self.lines]
        return namespace(lines).concatenate([lines.real, imaginary], -1)

    def to_lines(self, real: Float[Array, "*rows size"]) -> Complex[Array, "*rows lines"]:
        imaginary = _pad(real[..., self.lines :], 1, 2 * self.lines - self.size - 1)
        return lax.complex(real[..., : self.lines], imaginary)

    def padded(self, lines: Complex[AnyArray, "*rows fewer"]) -> Complex[Array, "*rows lines"]:
        """The lines of a smaller basis, in this one."""
        return _pad(lines, 0, self.lines - lines.shape[-1])

    def to_samples(self, lines: Complex[Array, "*rows lines"]) -> Float[Array, "*rows samples"]:
        if self.bases > 1:
            source = np.full(self.samples // 2 + 1, self.lines)
            source[self.keys] = np.arange(self.lines)
            lines = _pad(lines, 0, 1)[..., source]
        return jnp.fft.irfft(lines * self.samples, self.samples)

    def from_samples(self, samples: Float[Array, "*rows samples"]) -> Complex[Array, "*rows lines"]:
        bins = jnp.fft.rfft(samples)
        return (bins[..., self.keys] if self.bases > 1 else bins[..., : self.lines]) * (
            1 / self.samples
        )


def _pad(values: AnyArray, before: int, after: int) -> Array:
    edges = [(0, 0, 0)] * (values.ndim - 1) + [(before, after, 0)]
    return lax.pad(values, np.zeros((), values.dtype), edges)


def _smooth(least: int, primes: tuple[int, ...]) -> int:
    """The first number from `least` on that has no other prime factors."""
    numbers = {1}
    for prime in primes:
        numbers = {n * prime**k for n in numbers for k in range(least.bit_length() + 1)}
        numbers = {n for n in numbers if n < least * primes[0]}
    return min(n for n in numbers if n >= least)


@lru_cache(32)
def _multiples(basis: Basis) -> np.ndarray:
    if basis.bases == 1:
        return np.arange(basis.order + 1)[:, None]
    reach = min(basis.order, basis.side // 2)
    every = np.indices((2 * reach + 1,) * basis.bases).reshape(basis.bases, -1).T[:, ::-1] - reach
    half = every[len(every) // 2 :]  # one of each line and its mirror image
    order = np.abs(half).sum(1)
    return half[np.argsort(order, kind="stable")[: (order <= basis.order).sum()]]
