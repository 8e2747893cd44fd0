"""Systems that are linear filters and a static function, as `equations` describes them."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qltf_jax.core.arrays import unknown_slope
from qltf_jax.core.rounding import Rounded, float_info
from qltf_jax.expansion.equilibrium import Root, find_root
from qltf_jax.expansion.form import Expansion, Faults, OperatingPoint
from qltf_jax.expansion.lifting import interpret, lift
from qltf_jax.linear.base import Stability
from qltf_jax.linear.network import Network, near_zero
from qltf_jax.systems.base import BIAS, System, per_product
from qltf_jax.systems.equations import Equations, Filters

_NO_LINEAR_PART = (
    "the equations' linear part does not determine every unknown at the operating point, so no "
    "Volterra series exists there; add a linear term, or a bias u0"
)


class _Rest(NamedTuple):
    root: Root  # the steady unknowns
    bias: Array  # (inputs,)
    gains: Array  # (paths,) at zero frequency; zero where they are not known
    passes: Array  # (paths,) false where a path is known to have no gain there
    uncertainty: Array  # of the steady terms


@jax.custom_jvp
def _without_slope(x: Array, unknown: Array) -> Array:
    """`x`, through which derivatives are NaN if its effect is `unknown`."""
    return x


_without_slope.defjvps(lambda t, _, x, unknown: unknown_slope(t, unknown), None)


class FilteredSystem(System):
    """A subclass gives its paths, `_gains`, `_residual`, `_output` and `_stability`.

    The signals are the unknowns and then the inputs. Each path takes one signal through a filter
    and adds it to one term. The static functions get the terms with their steady parts included.
    """

    _has_bias = True
    _several_inputs = True
    _no_equilibrium: ClassVar[str] = (
        "no equilibrium was found: with the input at its bias, no constant signals solve the "
        "equations near the guess. Give a better guess, or check the constant terms"
    )
    _unknowns: int
    _sources: tuple[int, ...]  # each path's signal
    _targets: tuple[int, ...] | None = None  # each path's term; by default it has one of its own
    _shows_unknowns: bool = False
    _has_gaps: bool = False  # whether `_gains` may be unknown at some frequencies

    def _gains(self, omega: Array) -> Rounded:
        """Each path's response at (lines,) frequencies of either sign, shape (paths, lines).

        `linear.network` has the derivatives, lags and delays, and says what NaN means here.
        """
        raise NotImplementedError

    def _residual(self, terms: Array) -> Array:
        """What the equations make zero, shape (unknowns,)."""
        raise NotImplementedError

    def _output(self, terms: Array) -> Array:
        """The output, shape () or (outputs,)."""
        raise NotImplementedError

    def _stability(self, equations: np.ndarray) -> Stability:
        """The verdict, given the residual's slopes in the paths, shape (..., unknowns, paths).

        The parameters are NumPy arrays here, with the same leading axes.
        """
        raise NotImplementedError

    def _guess(self) -> Any:
        """Where to look for the steady unknowns."""
        return np.zeros(self._unknowns)

    def _state(self, unknowns: Array) -> Array:
        """The state of `_dynamics` where the unknowns are steady; affine in them."""
        return unknowns

    def _state_filters(self) -> Filters | None:
        """The lines of the state of `_dynamics`, from those of the unknowns and the inputs."""
        return None

    def _path_gains(self, omega: Array) -> Rounded:
        """`_gains`, and where the unknowns are outputs too, a plain path for each."""
        gains = self._gains(omega)
        if not self._shows_unknowns:
            return gains
        rows = ((0, self._unknowns), (0, 0))
        return Rounded(jnp.pad(gains.value, rows, constant_values=1), jnp.pad(gains.variance, rows))

    def _term_of(self) -> np.ndarray:
        return np.arange(len(self._sources)) if self._targets is None else np.array(self._targets)

    def _terms(self, gains: Array, z: Array, u: Array) -> Array:
        signals = jnp.concatenate([z, u])[np.array(self._sources)]
        paths = jnp.where(jnp.isnan(gains) & (signals == 0), 0, gains) * signals
        if self._targets is None:
            return paths
        return jax.ops.segment_sum(paths, self._term_of(), max(self._targets) + 1)

    def _rest(self) -> _Rest:
        value, variance = (x[:, 0] for x in self._gains(jnp.zeros(1)))
        known, unbounded = jnp.isfinite(value), jnp.isinf(variance)
        steady, sources = jnp.where(known, value.real, 0), np.array(self._sources)
        bias = jnp.broadcast_to(self._params.get(BIAS, 0.0), (self._inputs,))
        bias = _without_slope(bias, (~known & (sources >= self._unknowns)).any())
        root = find_root(lambda z: self._residual(self._terms(steady, z, bias)), self._guess())
        signals = jnp.concatenate([root.value, bias])[sources]
        # A stand-in for an infinite gain makes far more than this of any steady signal.
        beyond = unbounded & (jnp.abs(steady * signals) > near_zero() ** -0.25)
        root = root._replace(found=root.found & ~(beyond | (~known & (signals != 0))).any())
        deviation = float_info().eps * jnp.sqrt(jnp.where(known & ~unbounded, variance, 0))
        uncertainty = self._terms(jnp.abs(steady), root.uncertainty, 0 * bias)
        uncertainty += self._terms(deviation, jnp.abs(root.value), jnp.abs(bias))
        return _Rest(root, bias, steady, (steady != 0) | ~known, lax.stop_gradient(uncertainty))

    def _equilibrium(self) -> Root:
        root = self._rest().root
        state, moved = jax.jvp(self._state, (root.value,), (root.uncertainty,))
        return Root(state, jnp.abs(moved), root.found)

    def _of_vector(self, terms: Array) -> Array:
        """The residual followed by the outputs."""
        return jnp.concatenate([self._residual(terms), jnp.ravel(self._output(terms))])

    def _expand(self) -> tuple[Expansion, OperatingPoint]:
        n, inputs, (root, bias, steady, passes, uncertainty) = (
            self._unknowns,
            self._inputs,
            self._rest(),
        )
        rest, sources = self._terms(steady, root.value, bias), self._sources
        lifted = lift(self._of_vector, rest, uncertainty)
        output = interpret(self._output, rest)[0](rest)

        # The coefficients, and beside them their errors: shape (2, rows, columns).
        slopes = jnp.concatenate([lifted.rows, lifted.to_factors, lifted.to_kinks])
        errors = [lifted.row_deviation, lifted.factor_deviation, jnp.zeros_like(lifted.to_kinks)]
        rows = jnp.stack([slopes, jnp.concatenate(errors)])
        on_paths, on_products = rows[..., self._term_of()], rows[..., len(rest) :]
        if self._shows_unknowns:
            own, at = np.eye(n, len(sources) + n, len(sources)), np.full(n, len(lifted.rows))
            on_paths = jnp.pad(on_paths, ((0, 0), (0, 0), (0, n)))
            on_paths = jnp.insert(on_paths, at, np.stack([own, 0 * own]), 1)
            on_products = jnp.insert(on_products, at, 0.0, 1)
            sources, passes = (*sources, *range(n)), jnp.append(passes, np.ones(n, bool))
            output = jnp.append(output, root.value)

        # Every row after the equations becomes one of the linear part's readings.
        linear = Network(self, sources, on_paths, n, passes, inputs, self.dt)
        count, products = on_products.shape[1] - n, on_products.shape[2]
        forcing = jnp.pad(on_products[:, :n], ((0, 0), (0, inputs), (inputs, 0)))
        passed_on = np.eye(n + inputs, inputs + products, -n)
        reads = jnp.pad(on_products[:, n:], ((0, 0), (0, 0), (count + inputs, 0)))
        ends = [output.size, count - len(lifted.to_kinks)]
        to_outputs, to_factors, to_kinks = jnp.split(reads[0] + np.eye(count, reads.shape[2]), ends)
        of_outputs, of_factors, _ = jnp.split(reads[1], ends)
        model = Expansion(
            linear, passed_on - forcing[0], to_outputs, to_factors, lifted.factors, to_kinks
        )
        model = model._replace(
            forcing_deviation=forcing[1],
            output_deviation=of_outputs,
            factor_deviation=of_factors,
            output_picks=tuple(range(ends[0])),
            factor_picks=tuple(range(*ends)),
            picks_states_only=True,
        )
        faults = Faults({self._no_equilibrium: ~root.found}) | lifted.faults
        faults[_NO_LINEAR_PART] = linear.is_singular()
        return model, OperatingPoint(output, self._state(root.value), faults, len(to_kinks) > 0)

    def _product_count(self) -> int:
        return per_product.eval_shape(self, int(self._term_of().max()) + 1).size

    def _equations(self) -> Equations:
        root, bias, steady, *_ = self._rest()
        start, states = jnp.where(root.found, root.value, self._guess()), self._state_filters()
        return Equations(
            self._unknowns,
            self._terms(steady, start, bias),
            lambda omega, z, u: self._terms(self._gains(omega).value, z, u),
            self._residual,
            self._output,
            Faults({self._no_equilibrium: ~root.found}),
            None if states is None else (self._state(start), states),
        )

    def _with_unknowns(self) -> System:
        return self._replace(_shows_unknowns=True)
