"""Quasi-linear transfer functions of nonlinear systems, on JAX.

The names listed here are the public interface; the modules behind them are not.
"""

from qltf_jax import _float64  # noqa: F401
from qltf_jax.analysis.convergence import convergence_radius
from qltf_jax.analysis.gfrf import gfrf
from qltf_jax.analysis.ofrf import ofrf
from qltf_jax.analysis.qltf import qltf, sensitivity
from qltf_jax.analysis.ranges import output_bands, output_frequencies
from qltf_jax.analysis.simulate import simulate
from qltf_jax.analysis.steady_state import steady_state
from qltf_jax.analysis.sweep import sweep
from qltf_jax.errors import QLTFWarning
from qltf_jax.files.read import read
from qltf_jax.files.sweeps import load_sweep
from qltf_jax.inputs.bandlimited import BandLimited
from qltf_jax.inputs.multitone import Multitone
from qltf_jax.inputs.sampled import Sampled
from qltf_jax.measurements.baseline import Baseline
from qltf_jax.measurements.estimate import estimate
from qltf_jax.measurements.fit import fit
from qltf_jax.measurements.multisine import multisine
from qltf_jax.plots.gfrf import plot_gfrf
from qltf_jax.systems.duffing import Duffing
from qltf_jax.systems.equation import Equation
from qltf_jax.systems.gfrfs import GFRFs
from qltf_jax.systems.kernels import Kernels
from qltf_jax.systems.statespace import StateSpace

__all__ = [
    "BandLimited",
    "Baseline",
    "Duffing",
    "Equation",
    "GFRFs",
    "Kernels",
    "Multitone",
    "QLTFWarning",
    "Sampled",
    "StateSpace",
    "convergence_radius",
    "estimate",
    "fit",
    "gfrf",
    "load_sweep",
    "multisine",
    "ofrf",
    "output_bands",
    "output_frequencies",
    "plot_gfrf",
    "qltf",
    "read",
    "sensitivity",
    "simulate",
    "steady_state",
    "sweep",
]
