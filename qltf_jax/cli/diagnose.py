"""``qltf diagnose``."""

from argparse import ArgumentParser
from typing import Any

import numpy as np

from qltf_jax.cli.flags import add_plot, number
from qltf_jax.cli.records import Seconds, add_records, load_records
from qltf_jax.cli.report import Report
from qltf_jax.cli.study.study import Study
from qltf_jax.cli.tables import polar
from qltf_jax.measurements.diagnosis.baseline import Baseline
from qltf_jax.measurements.diagnosis.result import Diagnosis


def add_arguments(command: ArgumentParser) -> None:
    add_plot(command)
    add = command.add_argument
    add("baseline", metavar="BASELINE", help="a file from estimate --save")
    add_records(command)
    add("--false-alarm", type=number, default=0.01, metavar="P", help="default: 0.01")
    add("--study", metavar="STUDY", help="a model, to say which parameter explains a change")


def run(args: Any) -> Report:
    baseline, model = Baseline.load(args.baseline), dict[str, Any]()
    if args.study is not None:
        study = Study(args.study)
        model = {"system": study.system(), "wrt": study.settings("fit").get("wrt")}
    measured = baseline._measured
    period = Seconds(baseline.period) if measured.continuous else measured.first.waveform.samples
    u, y, dt, *_ = load_records(args, period, baseline.dt)
    result = baseline.check(u, y, args.false_alarm, dt=dt, **model)
    names = ("changed", "p_value", "false_alarm", "by_order", "orders", "parameter")
    facts = {name: getattr(result, name) for name in (*names, "by_channel", "channels")}
    facts["causes"] = {name: cause._asdict() for name, cause in result.causes.items()}
    return Report(
        _columns(result),
        lambda: repr(result),
        lambda: result.plot(hz=True),
        facts,
        status=int(result.changed),
    )


def _columns(result: Diagnosis) -> dict[str, np.ndarray]:
    each = result.lines
    omega, healthy, G, score, moved = map(np.hstack, zip(*each.values(), strict=True))
    order = np.repeat(list(each), [len(lines.omega) for lines in each.values()])
    table = {"order": order, "omega": omega, "hz": omega / (2 * np.pi)}
    table |= polar("healthy", healthy) | polar("G", G) | {"score": score, "moved": moved}
    if score.ndim > 1:
        table["output"] = np.arange(len(score))[:, None]
    return {name: np.broadcast_to(values, score.shape).ravel() for name, values in table.items()}
