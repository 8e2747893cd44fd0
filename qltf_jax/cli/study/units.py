"""Keys in Hz or in degrees, and the keys in radians that they stand for."""

from typing import Any

import numpy as np

# A key in another unit, the key that it stands for, and the factor between them.
_OTHER_UNITS = {
    "hz": ("omega", 2 * np.pi),
    "natural_hz": ("omega_n", 2 * np.pi),
    "band_hz": ("band_omega", 2 * np.pi),
    "base_hz": ("base_omega", 2 * np.pi),
    "lines_hz": ("lines_omega", 2 * np.pi),
    "phase_deg": ("phase", np.pi / 180),
}


def in_radians(name: str, table: dict[str, Any]) -> dict[str, Any]:
    converted = {}
    for key, value in table.items():
        plain, factor = _OTHER_UNITS.get(key, (key, None))
        if factor and plain in table:
            raise ValueError(f"[{name}] has both {plain} and {key}; keep one")
        converted[plain] = value * factor if factor else value
    return converted


def require(table: dict[str, Any], *keys: str) -> None:
    others = {plain: f" (in rad/s, or {key} in Hz)" for key, (plain, _) in _OTHER_UNITS.items()}
    if missing := [key + others.get(key, "") for key in keys if key not in table]:
        raise ValueError(f"{' and '.join(missing)} {'are' if missing[1:] else 'is'} missing")
