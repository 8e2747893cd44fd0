"""``qltf frequencies``."""

from argparse import ArgumentParser
from typing import Any

import numpy as np

from qltf_jax.cli.flags import add_order, number
from qltf_jax.cli.report import Report
from qltf_jax.cli.tables import by_order
from qltf_jax.volterra.jobs import check_order
from qltf_jax.volterra.ranges import output_bands, output_frequencies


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


def add_arguments(command: ArgumentParser) -> None:
    add_order(command, "the highest order", required=True)
    add = command.add_mutually_exclusive_group(required=True).add_argument
    for name, unit in (("omega", "rad/s"), ("hz", "Hz")):
        add(f"--{name}", type=number, nargs="+", action="extend", help=f"tones in {unit}")
        band: dict[str, Any] = {"nargs": 2, "action": "append", "metavar": ("A", "B")}
        add(f"--band-{name}", type=number, **band, help=f"a band in {unit}; may be repeated")
    add = command.add_argument
    add("--dt", type=number, metavar="SECONDS", help="fold tones as a discrete system does")
    add("--two-sided", action="store_true", help="include the negative frequencies")


def run(args: Any) -> Report:
    reach = _tones if args.omega or args.hz else _bands
    # From the top, so that too large an order is refused at once.
    orders = [reach(args, n) for n in range(check_order(args.order), 0, -1)][::-1]
    table = {name: np.concatenate([order[name] for order in orders]) for name in orders[0]}
    return Report(table, lambda: by_order(table))
