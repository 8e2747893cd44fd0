"""``qltf curve``."""

from argparse import ArgumentParser, Namespace
from contextlib import suppress

import numpy as np

from qltf_jax.balance.curve import ResponseCurve
from qltf_jax.balance.family import FREQUENCY, LEVEL
from qltf_jax.balance.response_curve import response_curve
from qltf_jax.cli.flags import add_plot, add_study
from qltf_jax.cli.report import Report
from qltf_jax.cli.study.study import Study
from qltf_jax.cli.study.tables.balance import with_guess
from qltf_jax.cli.tables import by_output, polar, readable

_FREQUENCIES = {FREQUENCY: 1.0, "base_omega": 1.0, "base_hz": 2 * np.pi}


def add_arguments(command: ArgumentParser) -> None:
    add_plot(command)
    add_study(command)


def _columns(curve: ResponseCurve, line: list[float], values: dict[str, np.ndarray]) -> dict:
    amplitude = curve.harmonic(line).T
    columns = values | polar("y", amplitude)
    with suppress(ValueError):  # only one tone has a THD
        columns["thd"] = np.asarray(curve.harmonic_distortion().thd).T
    if curve.stable is not None:
        columns["stable"] = curve.stable
    events = np.full(len(curve.values), "", "U6")
    events[[event.point for event in curve.events]] = [event.kind for event in curve.events]
    return by_output(columns | {"error": curve.error.T, "event": events}, amplitude.shape)


def run(args: Namespace) -> Report:
    study = Study(args.study)
    shared = {k: x for k, x in study.settings("balance").items() if not k.startswith("guess")}
    settings = with_guess(shared | study.settings("curve", needs=("over", "span")))
    line, orders = settings.pop("show", None), settings.pop("orders", ())
    name = settings.pop("over")
    unit = _FREQUENCIES.get(name, 1.0)
    settings |= {key: unit * settings[key] for key in ("span", "start") if key in settings}
    over = FREQUENCY if name in _FREQUENCIES else name
    curve = response_curve(study.system(), study.input(), over, **settings)

    line = line or curve._main_line()
    table = _columns(curve, line, {name: curve.values / unit})
    events = [(str(event.kind), event.value / unit) for event in curve.events]
    facts = {"over": name, "harmonics": curve.harmonics, "complete": curve.complete}
    facts["events"] = {"kind": [x[0] for x in events], "value": [x[1] for x in events]}
    if over == LEVEL:
        with suppress(ValueError):  # the span need not reach it
            facts["compression_point"] = level = curve.compression_point()
            events.append(("1 dB compression", level))
    head = [repr(curve).splitlines()[0], *(f"{kind} at {name} = {x:.9g}" for kind, x in events)]
    return Report(
        table,
        lambda: "\n".join([*head, "", readable(table)]),
        lambda: curve.plot(line, orders=orders, hz=name == "base_hz"),
        facts,
    )
