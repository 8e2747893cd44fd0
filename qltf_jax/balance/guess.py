"""From what a user knows of the output to a guess of the equations' unknowns."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qltf_jax.balance.jacobian import contract
from qltf_jax.balance.plan import Plan
from qltf_jax.balance.result import Balance
from qltf_jax.balance.solve import Problem, shapes
from qltf_jax.core import checks
from qltf_jax.core.tree import concrete, namespace
from qltf_jax.core.types import AnyArray, Numbers
from qltf_jax.inputs.base import Periodic
from qltf_jax.spectra.lines import find_lines
from qltf_jax.spectra.spectrum import Spectrum


@jax.jit
def linear_output(problem: Problem) -> Array:
    """The lines of the linear part's output."""
    residual = problem.residual()
    equations, (forcing, linear_part) = residual.equations, residual.at_rest()
    terms = residual.forced - contract(residual.gains, linear_part.preconditioner()(forcing))
    return jax.jacfwd(equations.output)(equations.rest) @ terms


@jax.jit
def _unknowns_for(problem: Problem, y: Array, has_mean: bool) -> Array:
    """On each line, the shape of the linear response, at the size that gives the output y."""
    residual = problem._replace(u=jnp.ones_like(problem.u)).residual()
    equations, (forcing, linear_part) = residual.equations, residual.at_rest()
    shape = linear_part.preconditioner()(jnp.where(forcing.any(0), forcing, 1))
    to_outputs = jax.jacfwd(equations.output)(equations.rest).reshape(len(y), -1)
    gain = jnp.einsum("ot,tjl,jl->ol", to_outputs, residual.gains, shape)
    y = y.at[:, 0].add(-jnp.ravel(equations.output(equations.rest)) * has_mean)
    z = shape * (gain.conj() * y).sum(0) / (jnp.abs(gain) ** 2).sum(0)
    return jnp.where(jnp.isfinite(z), z, 0)


def _on_lines(plan: Plan, omega: np.ndarray, amplitude: AnyArray) -> AnyArray:
    """The Fourier coefficients on the basis; what lies on other frequencies is left out."""
    lines, ascending = plan.basis.multiples @ plan.base, np.argsort(omega)
    index, missed = find_lines(omega[ascending], np.abs(lines))
    if missed[1:].all():
        raise ValueError(
            "the guess has no line in common with the response: give it on the input's "
            "frequencies (or their fractions, with periods), or as an earlier result"
        )
    values = amplitude[..., ascending[index]] * ~missed / plan.basis.sides
    return namespace(values).where(lines < 0, values.conj(), values)


def read_guess(guess: Spectrum | Periodic | Numbers, plan: Plan, problem: Problem) -> AnyArray:
    """The unknowns' lines, shape (unknowns, lines)."""
    basis, (count, outputs) = plan.basis, shapes(problem.system)
    if not isinstance(guess, Spectrum | Periodic):
        lowest = plan.base[:1] if plan.periods > 1 else np.sort(plan.tones[plan.tones > 0])[:1]
        number = checks.numbers("guess", guess, allow_complex=True)
        if number.shape not in ((), outputs):
            raise ValueError(
                "guess must be an earlier result, a Spectrum of the output, or the complex "
                f"amplitude of its lowest line; got an array of shape {number.shape}"
            )
        guess = Spectrum(lowest, namespace(number).broadcast_to(number, outputs)[..., None])
    if (seen := concrete(guess.amplitude)) is not None and not np.isfinite(seen).all():
        raise ValueError("the guess is not finite: it comes from a result that did not converge")

    if isinstance(guess, Balance) and (guess._bases, guess._unknowns.shape[:-1]) == (
        basis.bases,
        (count,),
    ):
        # By harmonic number, so that a result at one frequency is a guess for the next.
        source, rest = np.divmod(np.arange(basis.lines) * guess._periods, plan.periods)
        kept = (rest == 0) & (source < guess._unknowns.shape[-1])
        return guess._unknowns[:, source * kept] * kept
    if guess.amplitude.shape[:-1] != outputs:
        raise ValueError(
            f"the guess has outputs of shape {guess.amplitude.shape[:-1]}, but the system {outputs}"
        )
    y = _on_lines(plan, guess.omega, guess.amplitude + 0j).reshape(-1, basis.lines)
    return _unknowns_for(*jax.lax.stop_gradient((problem, y)), bool(guess.omega.min() == 0))
