"""The table [sweep]."""

from typing import Any

import numpy as np

from qltf_jax.cli.study.values import Keys, array, choice, flag, listed, named, number, row, whole

REDUCTIONS = ("peak", "least", "rms", "thd", "intermodulation")


def _by_tone(key: str, value: Any) -> np.ndarray:
    """A number, a list or a range for each tone. An array of them converts its unit as one."""
    entries = listed(array)(key, value)
    tones = np.empty(len(entries), object)
    for i, entry in enumerate(entries):
        tones[i] = entry
    return tones


KEYS: Keys = (
    {"params": named(row), "base_omega": row, "base_hz": row, "omega": _by_tone, "hz": _by_tone}
    | {"amplitude": row, "phase": row, "phase_deg": row, "paired": flag, "orders": listed(whole)}
    | {"lines_omega": row, "lines_hz": row, "reduce": listed(choice(*REDUCTIONS))}
    | {"method": choice("auto", "recursion", "sum", "harmonic_balance")}
    | {"memory": number, "chunk": whole}
)
