"""A system's equations on a basis: filters act on the lines, and the nonlinearity on samples."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float

from qltf_jax.balance.jacobian import Jacobian, contract
from qltf_jax.balance.kinks import jumps
from qltf_jax.core.types import Scalar
from qltf_jax.simulation.orbit.basis import Basis
from qltf_jax.systems.equations import Equations

Unknowns = Complex[Array, "unknowns lines"]


class Residual(NamedTuple):
    """What is left of each equation on each line, for the unknowns z and a level of the input."""

    equations: Equations
    basis: Basis
    gains: Complex[Array, "terms unknowns lines"]
    forced: Complex[Array, "terms lines"]  # what the input adds to the terms at level 1
    # Whose mean must come out as zero, since its gains are not known: few measurements have them.
    meanless: Bool[Array, " unknowns"]

    @classmethod
    def of(
        cls,
        equations: Equations,
        basis: Basis,
        base: Float[Array, " bases"],
        u: Complex[Array, "inputs lines"],
    ) -> Self:
        """The filters are evaluated here, once, for each unknown alone and for the input."""
        count, omega = equations.unknowns, basis.omega(base)

        def filtered(pick: Array) -> Array:
            z = jnp.broadcast_to(pick[:count, None], (count, basis.lines))
            return equations.filters(omega, z, pick[count] * basis.padded(u))

        each = jax.vmap(filtered, out_axes=1)(jnp.eye(count + 1, dtype=complex))
        missing = jnp.isnan(each) & (np.arange(basis.lines) == 0)
        each, unknown = jnp.where(missing, 0, each), missing.any((0, 2))
        needs_mean = unknown[count] & u[:, 0].any()
        forced = jnp.where(needs_mean, jnp.nan, each[:, count])
        return cls(equations, basis, each[:, :count], forced, unknown[:count])

    def on(self, basis: Basis) -> Self:
        """The same on a smaller basis."""
        lines = basis.lines
        return self._replace(
            basis=basis, gains=self.gains[..., :lines], forced=self.forced[:, :lines]
        )

    def terms(self, z: Unknowns, level: Scalar = 1.0) -> Float[Array, "terms samples"]:
        lines = contract(self.gains, z) + level * self.forced
        return self.equations.rest[:, None] + self.basis.to_samples(lines)

    def __call__(self, z: Unknowns, level: Scalar = 1.0) -> Unknowns:
        samples = jax.vmap(self.equations.residual, 1, 1)(self.terms(z, level))
        return self.basis.from_samples(samples)

    def output(self, terms: Float[Array, "terms samples"]) -> Complex[Array, "*outputs lines"]:
        return self.basis.from_samples(jax.vmap(self.equations.output, 1, -1)(terms))

    def slopes(
        self, terms: Float[Array, "terms samples"]
    ) -> Float[Array, "unknowns terms samples"]:
        """The equations' derivatives. An infinite one, as a root has at zero, counts as none."""
        slopes = jax.vmap(jax.jacfwd(self.equations.residual), 1, 2)(terms)
        return jnp.where(jnp.isfinite(slopes), slopes, 0)

    def linearised(self, z: Unknowns, level: Scalar = 1.0) -> tuple[Unknowns, Jacobian]:
        terms = self.terms(z, level)
        samples, slopes = jax.vmap(self.equations.residual, 1, 1)(terms), self.slopes(terms)
        size = (jnp.abs(slopes * terms).sum(1) + jnp.abs(samples)).max(1)
        return self.basis.from_samples(samples), Jacobian(self.basis, self.gains, slopes, size)

    def jumps(self, z: Unknowns, function: Callable[[Array], Array] | None = None) -> Array:
        """Whether the equations, or another function of the terms, jump between samples."""
        if self.basis.exact:
            return jnp.array(False)
        return jumps(function or self.equations.residual, self.terms(z))

    def at_rest(self) -> tuple[Unknowns, Jacobian]:
        """The linear part's forcing, and its Jacobian."""
        slopes = self.slopes(self.equations.rest[:, None])
        size = jnp.ones(len(slopes))
        return contract(slopes, self.forced), Jacobian(self.basis, self.gains, slopes, size)
