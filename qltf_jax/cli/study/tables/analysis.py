"""The table [analysis]."""

from qltf_jax.cli.study.values import Keys, choice, flag, listed, number, text, whole

KEYS: Keys = {
    "order": whole,
    "sensitivity": listed(text),
    "tolerance": number,
    "two_sided": flag,
    "method": choice("auto", "recursion", "sum"),
    "precision": choice("auto", "standard", "high"),
}
