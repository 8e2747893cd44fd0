"""``qltf harmonics``."""

from argparse import ArgumentParser, Namespace

import numpy as np

from qltf_jax.cli.flags import add_plot, whole
from qltf_jax.cli.records import add_channels, read_channels
from qltf_jax.cli.report import Columns, Report
from qltf_jax.cli.tables import readable
from qltf_jax.measurements.harmonics.harmonics import harmonics
from qltf_jax.measurements.harmonics.result import Harmonics


def add_arguments(command: ArgumentParser) -> None:
    add_plot(command)
    add = command.add_argument
    add("files", nargs=1, metavar="FILE", help="a recording of a tone or of an exponential sweep")
    add("--count", type=whole, default=5, metavar="N", help="the highest harmonic (default: 5)")
    add("--points", type=whole, default=400, metavar="N", help="of a sweep's result (default: 400)")
    add("--start", type=whole, default=0, metavar="SAMPLE", help="the first sample, from 0")
    add("--stop", type=whole, metavar="SAMPLE", help="the first sample not to use")
    add_channels(command)


def run(args: Namespace) -> Report:
    (file,) = args.files
    u, y, dt = read_channels(file, args)
    if not args.start < (stop := len(u) if args.stop is None else args.stop) <= len(u):
        raise ValueError(f"{file} has {len(u)} samples, so none run from {args.start} to {stop}")
    part = slice(args.start, stop)
    result = harmonics(u[part], y[..., part], dt, args.count, points=args.points)
    table = result._columns()
    facts = {"dt": dt, "sweep_rate": result.sweep_rate, "omega": result.omega}
    facts |= {"level": result.level, "thd": result.thd, "thd_stderr": result.thd_stderr}
    return Report(table, lambda: _text(result, table), lambda: result.plot(hz=True), facts)


def _text(result: Harmonics, table: Columns) -> str:
    """For a tone, a row for each harmonic; for a sweep, a table for each output."""
    if not result.sweep_rate:
        names = ("harmonic", "output", "Y_abs", "Y_phase_deg", "stderr")
        shown = {name: table[name] for name in names if name in table}
        shown["|u's own|"] = np.hypot(table["U_re"], table["U_im"])
        shown["note"] = np.where(table["valid"], "", "not valid")
        return f"{result!r}\n\n{readable(shown)}"
    parts, thd = [repr(result)], np.atleast_2d(result.thd)
    for output in range(len(thd)):
        shown = {"hz": result.hz, "|u|": result.level}
        for k, amplitude in result.amplitude.items():
            shown[f"|h{k}|"] = np.abs(np.atleast_2d(amplitude)[output])
        shown["|THD| (%)"] = 100 * thd[output]
        parts.append(f"Output {output}\n" * (len(thd) > 1) + readable(shown))
    return "\n\n".join(parts)
