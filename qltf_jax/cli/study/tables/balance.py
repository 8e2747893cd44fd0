"""The tables [balance] and [curve]."""

from typing import Any

import numpy as np

from qltf_jax.cli.study.values import Keys, flag, listed, number, row, text, whole

KEYS: Keys = {"harmonics": whole, "tolerance": number, "periods": whole, "stability": flag} | {
    "guess": number,
    "guess_phase_deg": number,
}
CURVE_KEYS: Keys = {"over": text, "span": row, "start": number, "step": number, **KEYS} | {
    "show": listed(number),
    "orders": listed(whole),
}


def with_guess(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings as the library takes them: the guess is one complex amplitude."""
    if "guess_phase_deg" in settings:
        if "guess" not in settings:
            raise ValueError("guess_phase_deg needs guess, the amplitude that has that phase")
        settings["guess"] *= np.exp(1j * np.radians(settings.pop("guess_phase_deg")))
    return settings
