"""``qltf simulate``."""

from argparse import ArgumentParser
from typing import Any

import numpy as np

import qltf_jax as qj
from qltf_jax.cli.flags import add_plot, add_study
from qltf_jax.cli.report import Report
from qltf_jax.cli.study.study import Study
from qltf_jax.cli.tables import readable, spectrum_columns

_ONLY_IN_TIME = ("t", "atol", "max_steps")


def add_arguments(command: ArgumentParser) -> None:
    add_plot(command)
    add_study(command)
    command.add_argument("--spectrum", action="store_true", help="give the steady state's lines")


def run(args: Any) -> Report:
    study = Study(args.study)
    return _steady_state(study) if args.spectrum else _motion(study)


def _motion(study: Study) -> Report:
    settings = study.settings("simulation", needs=("t",))
    settings.pop("max_periods", None)
    motion = qj.simulate(study.system(), study.input(), **settings)
    y = np.asarray(motion.y)
    table = {"time (s)": np.asarray(motion.t)}
    table |= {"y": y} if y.ndim == 1 else {f"y{i}": row for i, row in enumerate(y)}
    table |= {f"x{i}": state for i, state in enumerate(np.asarray(motion.x))}
    return Report(table, lambda: f"{motion!r}\n\n{readable(table)}", motion.plot)


def _steady_state(study: Study) -> Report:
    settings = {k: x for k, x in study.settings("simulation").items() if k not in _ONLY_IN_TIME}
    state = qj.steady_state(study.system(), study.input(), **settings)
    table = spectrum_columns(state)
    verdict = f"{'Steady state' if state.settled else 'Not settled'} after {state.duration:.4g} s"
    return Report(
        table,
        lambda: f"{verdict}\n\n{readable(table)}",
        lambda: state.plot(hz=study.in_hz),
        {"settled": state.settled, "period": state.period, "duration": state.duration},
    )
