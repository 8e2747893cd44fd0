"""The table [sweep]."""

from qltf_jax.cli.study.values import Keys, choice, flag, listed, named, number, row, whole

KEYS: Keys = (
    {"params": named(row), "base_omega": row, "base_hz": row, "amplitude": row}
    | {"phase": row, "phase_deg": row, "paired": flag, "orders": listed(whole)}
    | {"lines_omega": row, "lines_hz": row, "reduce": listed(choice("peak", "least", "rms"))}
    | {"memory": number, "chunk": whole}
)
