"""The table [simulation]."""

from qltf_jax.cli.study.values import Keys, array, choice, flag, number, row, whole

MOTION = {"x0": array, "solver": choice("adaptive", "stiff", "rk4"), "hold": flag}
KEYS: Keys = {"t": row, **MOTION, "rtol": number, "atol": array, "step": number} | {
    "max_steps": whole,
    "max_periods": whole,
}
