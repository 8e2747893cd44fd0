"""Workloads of `fit` and `read`."""

import os
import tempfile
from functools import partial
from pathlib import Path

import qltf_jax as qj
from benchmarks import reading, silverbox
from benchmarks.timing import FULL, agree, best_times, first_call, row, timed


def fit():
    """Needs the Silverbox data in the folder QLTF_DATA; gives no rows without it."""
    if not os.environ.get("QLTF_DATA"):
        return
    u, y = silverbox.load(os.environ["QLTF_DATA"])
    periods = silverbox.training_periods(u), silverbox.training_periods(y)
    ours, series, ivp = (
        partial(way, *periods)
        for way in (
            silverbox.fit_with_qltf_jax,
            silverbox.fit_numpy_series,
            silverbox.fit_solve_ivp,
        )
    )
    values, first = first_call(ours)
    errors = silverbox.free_run_errors(values, u, y)
    agree(silverbox.free_run_errors(series(), u, y), errors, 0.05)
    ours_s, series_s = best_times(ours, series, rounds=3)
    work, note = "Silverbox fit, order 31", "free-run errors {:.3f} and {:.3f} mV".format(*errors)
    yield row(work, "`least_squares`, NumPy series", ours_s, series_s, faster=3, note=note, **first)
    if FULL:
        ivp_values, ivp_s = timed(ivp)
        agree(silverbox.free_run_errors(ivp_values, u, y), errors, 0.05)
        yield row(work, "`least_squares`, `solve_ivp`", ours_s, ivp_s, faster=30)


def read():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "million.csv"
        reading.write_million_rows(path)
        ours, theirs = partial(qj.read, path), partial(reading.read_with_pandas, path)
        agree(ours()["y"], theirs()["y"], 1e-14)
        yield row("read a million rows", "`pandas.read_csv`", *best_times(ours, theirs), at_most=2)
