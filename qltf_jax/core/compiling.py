"""`jax.jit` with CPU compiler settings that suit the size of the work.

The settings change speed alone. One that the installed XLA does not know is left out, and none
applies on another device or inside a user's own transformation.
"""

import inspect
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ClassVar, Literal, TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import get_opaque_trace_state

Effort = Literal["quick", "full", "serial"]
T = TypeVar("T")

# The older code generator compiles in half the time, and its code is as fast. JAX 0.12 lacks it.
_ALWAYS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 12) else {}
_WIDE: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
_SETTINGS: dict[Effort, dict[str, Any]] = {
    # Little work: optimising it would take far longer than running it.
    "quick": {"xla_backend_optimization_level": 0},
    "full": _WIDE,
    # Small arrays, for which handing work to another thread costs more than it saves.
    "serial": {
        **_WIDE,
        "xla_cpu_multi_thread_eigen": False,
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    },
}


# The versions of JAX that are known to take all of these; and the request of `as_one_kernel`.
_TAKES_SETTINGS = jax.__version_info__[:2] in ((0, 10), (0, 12))
IS_KNOWN_XLA = jax.__version_info__[:2] == (0, 10)
with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()
_MOST_EXECUTABLES = 32  # of one function; each holds about 8 MB and 150 memory maps


@jax.jit
def _copy(x: Array) -> Array:
    return x * 1


def _accepts(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


@cache
def settings(effort: Effort) -> dict[str, Any]:
    """The `compiler_options` for `effort`."""
    if jax.default_backend() != "cpu":
        return {}
    options = _ALWAYS | _SETTINGS[effort]
    if _TAKES_SETTINGS or _accepts(options):  # asking slows the start
        return options
    return {name: value for name, value in options.items() if _accepts({name: value})}


def as_one_kernel(function: Callable[..., Array]) -> Callable[..., Array]:
    """Ask a CPU to compile `function`, loops and all, into one kernel, as XLA does for tiny loops.

    A step of a loop then costs nanoseconds, not a microsecond. It must hold no FFT or reduction,
    and must read every argument: XLA aborts otherwise.
    """
    if not IS_KNOWN_XLA:
        return function

    def kernel(*arguments: Array) -> Array:
        # A constant would be folded into the function, and leave its argument unread.
        result = jax.jit(function)(*lax.optimization_barrier(arguments))
        return set_xla_metadata(result, inlineable="false", xla_cpu_small_call="true")

    return kernel


def computed_once(tree: T) -> T:
    """Small arrays that a gather spreads over many lines: XLA would compute them for each line."""
    if jax.default_backend() != "cpu":
        return tree
    return jax.tree.map(lambda x: set_xla_metadata(_copy(x), inlineable="false"), tree)


def one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap`, a CPU calls `function` for each element in turn.

    LAPACK on a batch waits for XLA's threads, so a sweep would have to leave half of them idle.
    """
    return sequential_vmap(function) if jax.default_backend() == "cpu" else function


class Compiled:
    """``function``, compiled; call it as ``compiled(effort, *arguments)``.

    `jax.jit` keeps every executable. Here they are all dropped whenever there are too many.
    """

    # If set, it makes each outermost call: keeper(jitted, name, arguments, the static positions).
    keeper: ClassVar[Callable[..., Any] | None] = None

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self._function, self._options = function, options
        self._variants: dict[Effort | None, Callable[..., Any]] = {}
        self._traces = 0

    def _variant(self, effort: Effort | None) -> Callable[..., Any]:
        @wraps(self._function)
        def counted(*arguments: Any) -> Any:  # JAX's caches live as long as this function does
            self._traces += 1
            return self._function(*arguments)

        options = settings(effort) if effort else None
        return jax.jit(counted, compiler_options=options, **self._options)

    def __call__(self, effort: Effort, *arguments: Any) -> Any:
        if self._traces > _MOST_EXECUTABLES:
            self._variants, self._traces = {}, 0
        # Only an outermost `jit` takes settings.
        key = effort if get_opaque_trace_state() == _UNTRACED else None
        variant = self._variants.get(key) or self._variants.setdefault(key, self._variant(key))
        if key and Compiled.keeper:
            names = enumerate(inspect.signature(self._function).parameters)
            static = {i for i, name in names if name == self._options.get("static_argnames")}
            static.update(self._options.get("static_argnums", ()))
            return Compiled.keeper(variant, (self._function, key), arguments, static)
        return variant(*arguments)
