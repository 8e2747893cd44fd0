"""`jax.jit` with CPU compiler settings that suit the size of the work.

The settings change speed alone. One that the installed XLA does not know is left out, and none
applies on another device or inside a user's own transformation.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, Literal

import jax

from qltf_jax.core.tree import is_traced

Effort = Literal["quick", "full", "serial"]

# The older code generator compiles in half the time, and its code is as fast.
_ALWAYS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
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


@cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def settings(effort: Effort) -> dict[str, Any]:
    """The `compiler_options` for `effort`."""
    if jax.default_backend() != "cpu":
        return {}
    return {k: v for k, v in (_ALWAYS | _SETTINGS[effort]).items() if _is_known(k, v)}


class Compiled:
    """``function``, compiled; call it as ``compiled(effort, *arguments)``."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        def variant(effort: Effort | None) -> Any:
            return jax.jit(
                function, compiler_options=settings(effort) if effort else None, **options
            )

        self._variant = cache(variant)

    def __call__(self, effort: Effort, *arguments: Any) -> Any:
        # Only an outermost `jit` takes settings. Under another one, even a constant is traced.
        nested = is_traced(arguments) or is_traced(jax.device_put(0.0))
        return self._variant(None if nested else effort)(*arguments)


def effort_for(operations: float, runs_once: bool = False) -> Effort:
    """Unoptimised code takes about 20 ns an operation, and saves about a second of compiling."""
    return "quick" if operations < (2e7 if runs_once else 1e5) else "full"
