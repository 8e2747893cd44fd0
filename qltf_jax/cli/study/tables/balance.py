"""The tables [balance] and [curve]."""

from qltf_jax.cli.study.values import Keys

KEYS: Keys = {}
CURVE_KEYS: Keys = {}
