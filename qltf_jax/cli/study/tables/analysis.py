"""The table [analysis]."""

from qltf_jax.cli.study.values import Keys, choice, flag, listed, text, whole

KEYS: Keys = {
    "order": whole,
    "sensitivity": listed(text),
    "two_sided": flag,
    "method": choice("auto", "recursion", "sum"),
    "precision": choice("auto", "standard", "high"),
}
