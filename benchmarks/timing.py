"""Timing, memory, and the row that a workload reports."""

import os
import resource
import sys
import time

import jax
import numpy as np

FULL = bool(os.environ.get("BENCH_FULL"))  # whether to run the slowest baselines too


def timed(function):
    """The result of one call, and its wall time in seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def best_times(*functions, rounds=5, calls=1, seconds=0.35):
    """The least time of each. They take turns, so a drift of the machine affects all alike.

    A turn is long enough for the one before to fade: BLAS threads spin on after their last call.
    """
    best = np.full(len(functions), np.inf)
    for _ in range(rounds):
        for i, function in enumerate(functions):
            turn = []
            while len(turn) < calls or sum(turn) < seconds:
                turn.append(timed(function)[1])
            best[i] = min(best[i], *turn)
    return best.tolist()


def peak_gb():
    """The most memory that this process has held, and an accelerator's where it reports one."""
    unit = 1 if sys.platform == "darwin" else 1024
    device = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
    return max(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit, device) / 1e9


def first_call(function):
    """The result, and the time and memory of a call that plans and compiles."""
    result, seconds = timed(function)
    return result, {"first_call_s": seconds, "peak_gb": peak_gb()}


def agree(ours, theirs, tolerance=1e-8):
    """Stop the benchmark unless every value agrees."""
    np.testing.assert_allclose(ours, theirs, rtol=tolerance, equal_nan=False)


def row(work, baseline, ours_s, baseline_s, *, faster=None, at_most=None, under_gb=None, **more):
    """One line of the table. The target is `faster` times faster, or `at_most` times the time."""
    ratio = baseline_s / ours_s if faster else ours_s / baseline_s
    met = ratio >= faster if faster else at_most is None or ratio <= at_most
    target = f"{faster}x faster" if faster else f"at most {at_most}x" if at_most else "none"
    if under_gb:
        met, target = met and more["peak_gb"] < under_gb, f"{target}, under {under_gb} GB"
    times = {"ours_s": ours_s, "baseline_s": baseline_s, "ratio": ratio, "faster": bool(faster)}
    return {"work": work, "baseline": baseline, **times, "target": target, "met": bool(met), **more}
