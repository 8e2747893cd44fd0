"""``qltf frequencies``."""

from typing import Any

import numpy as np

from qltf_jax.analysis.jobs import check_order
from qltf_jax.analysis.ranges import output_bands, output_frequencies
from qltf_jax.cli.report import Report
from qltf_jax.cli.tables import by_order


def _tones(args: Any, n: int) -> dict[str, np.ndarray]:
    omega = output_frequencies(args.omega or 2 * np.pi * np.array(args.hz), n, dt=args.dt)
    if args.two_sided:
        omega = np.r_[-omega[omega > 0][::-1], omega]
    return {"order": np.full(len(omega), n), "omega": omega, "hz": omega / (2 * np.pi)}


def _bands(args: Any, n: int) -> dict[str, np.ndarray]:
    if args.dt is not None:
        raise ValueError("--dt folds tones; for the bands of a discrete system, use qltf analyze")
    bands = output_bands(args.band_omega or args.band_hz, n, args.two_sided)
    omega, hz = (bands, bands / (2 * np.pi)) if args.band_omega else (2 * np.pi * bands, bands)
    table = {"order": np.full(len(bands), n), "omega_low": omega[:, 0], "omega_high": omega[:, 1]}
    return table | {"hz_low": hz[:, 0], "hz_high": hz[:, 1]}


def run(args: Any) -> Report:
    reach = _tones if args.omega or args.hz else _bands
    # From the top, so that too large an order is refused at once.
    orders = [reach(args, n) for n in range(check_order(args.order), 0, -1)][::-1]
    table = {name: np.concatenate([order[name] for order in orders]) for name in orders[0]}
    return Report(table, lambda: by_order(table))
