"""The table [fit]."""

from qltf_jax.cli.study import values
from qltf_jax.cli.study.tables.simulation import MOTION
from qltf_jax.cli.study.values import Keys, choice, flag, listed, named, text, whole

KEYS: Keys = {
    "wrt": listed(text),
    "order": whole,
    "bounds": named(values.bounds),
    "offset": flag,
    "method": choice("auto", "series", "harmonic_balance"),
} | {"periodic": flag, **MOTION, "skip": whole, "max_steps": whole}
