"""Run each workload in a process of its own, print a table, and write JSON and plots."""

import importlib
import json
import os
import platform
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

from benchmarks.timing import FULL

RESULTS = Path(__file__).parent / "results"
WORKLOADS = {
    "analysis": """nfold_sum recursion plain_peer new_frequencies large incommensurate gradient
        start_up state_space gfrf_grid""",
    "sums": "summed_spectrum second_run",
    "sweeps": """polynomial_sweep linear_sweep tone_map frequency_sweep balance_sweep
        more_points""",
    "balance": "response_curve balanced_multisine balance_gradient",
    "structures": "structures",
    "measurements": "fit read",
    "harmonics": "harmonics_sweep harmonics_tone",
    "scaling": "scaling",
}
# Comparisons with the package itself on large work: only with BENCH_FULL, or by name.
SLOW = ("incommensurate", "more_points", "harmonics_sweep", "harmonics_tone", "scaling")
MODULES = {name: module for module, names in WORKLOADS.items() for name in names.split()}


def machine():
    import jax

    packages = ("qltf_jax", "jax", "jaxlib", "numpy", "scipy", "diffrax", "pandas")
    yield {
        "devices": [f"{device.platform}: {device.device_kind}" for device in jax.devices()],
        "cores": os.cpu_count(),
        "processor": platform.machine(),
        "python": platform.python_version(),
        "versions": {name: version(name) for name in packages},
    }


def in_process(name):
    command = [sys.executable, "-m", "benchmarks", "--child", name]
    environment = os.environ | {"QLTF_CACHE": "off"}  # a first run is timed as one
    done = subprocess.run(
        command, stdout=subprocess.PIPE, text=True, cwd=RESULTS.parents[1], env=environment
    )
    if done.returncode:
        return None
    return json.loads(done.stdout.splitlines()[-1])


def show(row):
    ratio = f"{row['ratio']:.3g}x {'faster' if row['faster'] else 'its time'}"
    cells = [row["work"], row["baseline"], f"{row['ours_s']:.3g} s", f"{row['baseline_s']:.3g} s"]
    cells += [ratio, row["target"] + ("" if row["met"] else " (**missed**)")]
    cells += [
        f"{row[k]:.1f} {unit}" if k in row else ""
        for k, unit in (("first_call_s", "s"), ("peak_gb", "GB"))
    ]
    print(f"| {' | '.join(cells)} |", flush=True)


def main(names):
    if unknown := [name for name in names if name not in MODULES]:
        sys.exit(f"unknown workload {unknown[0]}; the choices are: {', '.join(MODULES)}")
    start, report = time.perf_counter(), {"format_version": 1, "rows": [], "scaling": []}
    (report["machine"],) = in_process("machine")
    RESULTS.mkdir(exist_ok=True)
    print(json.dumps(report["machine"]), end="\n\n")
    print("| work | baseline | ours | baseline | ratio | target | first call | peak |")
    print("| --- " * 8 + "|")
    skipped, failed, report["seconds"] = [], [], {}
    for name in names or [x for x in MODULES if FULL or x not in SLOW]:
        begin = time.perf_counter()
        if (rows := in_process(name)) is None:
            failed.append(name)
            continue
        report["seconds"][name] = round(time.perf_counter() - begin)
        skipped += [] if rows else [name]
        report["scaling" if name == "scaling" else "rows"] += rows
        for row in () if name == "scaling" else rows:
            show(row)
    print(
        "", *(f"{row['work']}: {row['note']}." for row in report["rows"] if "note" in row), sep="\n"
    )
    for name in skipped:
        print(f"Skipped {name}: set QLTF_DATA to the folder of measured data.")
    (RESULTS / "results.json").write_text(json.dumps(report, indent=1))
    if report["scaling"]:
        from benchmarks.scaling import plot

        plot(report["scaling"], RESULTS / "scaling.png")
    print(f"Wrote benchmarks/results in {time.perf_counter() - start:.0f} s.")
    if failed:
        sys.exit(f"These workloads failed: {', '.join(failed)}.")


if sys.argv[1:2] == ["--child"]:
    name = sys.argv[2]
    module = importlib.import_module(f"benchmarks.{MODULES[name]}") if name in MODULES else None
    print(json.dumps(list(getattr(module, name)() if module else machine())))
else:
    main(sys.argv[1:])
