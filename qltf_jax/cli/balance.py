"""``qltf balance``."""

from argparse import ArgumentParser, Namespace

import numpy as np

from qltf_jax.balance.harmonic_balance import harmonic_balance
from qltf_jax.cli.flags import add_plot, add_study
from qltf_jax.cli.report import Report
from qltf_jax.cli.study.study import Study
from qltf_jax.cli.study.tables.balance import with_guess
from qltf_jax.cli.tables import readable, spectrum_columns


def add_arguments(command: ArgumentParser) -> None:
    add_plot(command)
    add_study(command)


def run(args: Namespace) -> Report:
    study = Study(args.study)
    found = harmonic_balance(study.system(), study.input(), **with_guess(study.settings("balance")))
    if np.isnan(found.amplitude).any():
        raise ValueError(f"{study.path}: there is no solution to show")
    table = spectrum_columns(found)
    head = f"{found._verdict()}, {found.harmonics} harmonics, error {np.max(found.error):.1g}"
    if found.multipliers is not None and len(found.multipliers):
        head += f", largest Floquet multiplier {abs(found.multipliers[0]):.6g}"
    names = "converged", "stable", "error", "harmonics", "multipliers"
    return Report(
        table,
        lambda: f"{head}\n\n{readable(table)}",
        lambda: found.plot(hz=study.in_hz),
        {name: getattr(found, name) for name in names},
    )
