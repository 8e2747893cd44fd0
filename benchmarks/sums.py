"""Workloads of `output_spectrum`, and of the command with its cache."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import qltf_jax as qj
from benchmarks import baselines
from benchmarks.baselines import PAPER
from benchmarks.timing import agree, best_times, first_call, row, timed


def summed_spectrum():
    """At about half of the radius, where the estimate of the error has work to do."""
    count, order = 1000, 25
    step, amplitude = baselines.tones(count)
    amplitude = 2e-4 * amplitude
    tones = qj.Multitone(step * np.arange(1, count + 1), amplitude)
    ours = partial(qj.output_spectrum, qj.Duffing(**PAPER), tones, order)
    theirs = partial(baselines.jitted_fft, step, amplitude, order, **PAPER)
    result, first = first_call(ours)

    u = np.fft.irfft(np.r_[0, amplitude / 2], 2 * order * count + 2, norm="forward")
    total = sum(
        np.asarray(G)[1 : count + 1] * np.fft.rfft(u**n, norm="forward")[1 : count + 1]
        for n, G in theirs().items()
    )
    agree(result.amplitude[1 : count + 1], 2 * total)
    work = "the summed spectrum alone, K = 1000, order 25"
    note = f"its error is estimated at {result.error:.1g}"
    yield row(work, "jitted FFT", *best_times(ours, theirs), at_most=1.5, note=note, **first)


def second_run():
    study = Path(__file__).parents[1] / "examples" / "paper.toml"
    with tempfile.TemporaryDirectory() as folder:
        # An installed package has its bytecode, as JAX does.
        environment = os.environ | {"QLTF_CACHE": folder, "PYTHONDONTWRITEBYTECODE": ""}

        def process(*arguments):
            settings = {"env": environment, "capture_output": True}
            return subprocess.run([sys.executable, *arguments], check=True, **settings).stdout

        command = partial(process, "-m", "qltf_jax", "analyze", study, "--order=7")
        output, first_s = timed(command)
        assert b"1.1515" in output and command() == output
        times = best_times(command, partial(process, "-c", "import jax"), rounds=4)
    work = "`qltf analyze`, order 7, second run, whole process"
    yield row(work, "`import jax`", *times, at_most=1.4, first_call_s=first_s)
