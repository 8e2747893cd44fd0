"""``qltf fit``."""

from argparse import ArgumentParser
from typing import Any

import numpy as np

from qltf_jax.cli.flags import add_order, add_plot, add_study
from qltf_jax.cli.records import add_records, load_records
from qltf_jax.cli.report import Report
from qltf_jax.cli.study.study import Study
from qltf_jax.cli.study.tables.input import agreed_step
from qltf_jax.cli.tables import entries
from qltf_jax.measurements.fit.fit import fit


def add_arguments(command: ArgumentParser) -> None:
    add_plot(command)
    add_study(command)
    add_records(command)
    add_order(command)


def run(args: Any) -> Report:
    study = Study(args.study)
    system, settings = study.system(), study.settings("fit", order=args.order)
    u, y, dt, period, _ = load_records(args, dt=system.dt, inputs=system._inputs)
    dt = agreed_step(system.dt, dt, args.files[0], "a discrete system must run at the records' dt")
    if settings.get("periodic", True):
        settings["period"] = period
    elif period is None:  # the periods follow one another again
        u, y = (np.concatenate(x.swapaxes(0, 1), -1) for x in (u, y))
    result = fit(system, u, y, dt, **settings)
    rows = [
        (label, np.asarray(value)[index], np.asarray(result.stderr[name])[index])
        for name, value in result.params.items()
        for label, index in entries(name, np.shape(value))
    ]
    columns = map(np.array, zip(*rows, strict=True))
    table = dict(zip(("parameter", "value", "stderr"), columns, strict=True))
    facts = ("converged", "rms", "offset", "covariance", "warnings", "method")
    return Report(
        table,
        lambda: repr(result).partition("\nwarning: ")[0],  # those went to stderr
        result.plot,
        {name: getattr(result, name) for name in facts},
    )
