"""``qltf diagnose``."""

from typing import Any

import numpy as np

from qltf_jax.cli.records import load_records
from qltf_jax.cli.report import Report
from qltf_jax.cli.tables import polar
from qltf_jax.files.study.study import Study
from qltf_jax.measurements.baseline import Baseline
from qltf_jax.measurements.diagnosis import Diagnosis


def run(args: Any) -> Report:
    baseline, model = Baseline.load(args.baseline), {}
    if args.study is not None:
        study = Study(args.study)
        model = {"system": study.system(), "wrt": study.settings("fit").get("wrt")}
    u, y, dt = load_records(args, baseline._separation.waveform.samples, baseline.dt)
    result = baseline.check(u, y, args.false_alarm, dt=dt, **model)
    names = ("changed", "p_value", "false_alarm", "by_order", "orders", "parameter")
    facts = {name: getattr(result, name) for name in names}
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
    omega, healthy, G, score, moved = map(np.concatenate, zip(*each.values(), strict=True))
    order = np.repeat(list(each), [len(lines.omega) for lines in each.values()])
    table = {"order": order, "omega": omega, "hz": omega / (2 * np.pi)}
    return table | polar("healthy", healthy) | polar("G", G) | {"score": score, "moved": moved}
