"""Quasi-linear transfer functions of nonlinear systems, on JAX.

The names listed here are the public interface; the modules behind them are not.
"""

import importlib as _importlib
import os as _os
import typing as _typing

import jax as _jax

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

# Each name is imported on first use, so a short script pays only for what it touches.
_MODULES = {
    "Duffing": "systems.duffing",
    "Equation": "systems.equation",
    "StateSpace": "systems.statespace",
    "Kernels": "systems.kernels",
    "GFRFs": "systems.gfrfs",
    "Multitone": "inputs.multitone",
    "Sampled": "inputs.sampled",
    "BandLimited": "inputs.bandlimited",
    "gfrf": "analysis.gfrf",
    "qltf": "analysis.qltf",
    "sensitivity": "analysis.qltf",
    "output_frequencies": "analysis.ranges",
    "output_bands": "analysis.ranges",
    "convergence_radius": "analysis.convergence",
    "simulate": "analysis.simulate",
    "steady_state": "analysis.steady_state",
    "sweep": "analysis.sweep",
    "plot_gfrf": "plots.gfrf",
    "ofrf": "analysis.ofrf",
    "load_sweep": "files.sweeps",
    "read": "files.read",
    "estimate": "measurements.estimate",
    "fit": "measurements.fit",
    "Baseline": "measurements.baseline",
    "multisine": "measurements.multisine",
    "QLTFWarning": "errors",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> _typing.Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(_importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
