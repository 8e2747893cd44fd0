"""Time against the number of tones and against the order, by method."""

from functools import partial

import numpy as np

import qltf_jax as qj
from benchmarks.analysis import DUFFING, by_convolution, multitone
from benchmarks.timing import agree, best_times

# What varies, and for each method its values; K = 30 or order 3 is held fixed.
_CASES = {
    "tones": {"recursion": (3, 30, 300, 3000), "sum": (3, 30, 150)},
    "order": {"recursion": (2, 4, 8, 16, 25), "sum": (2, 3, 4)},
}


def scaling():
    for varied, methods in _CASES.items():
        for method, values in methods.items():
            for value in values:
                count, order = (value, 3) if varied == "tones" else (30, value)
                ours = partial(qj.qltf, DUFFING, multitone(count), order, method)
                theirs = partial(by_convolution, count, order)
                agree(ours()[order].G, theirs()[order])
                ways = {method: ours} | ({"numpy.convolve": theirs} if method != "sum" else {})
                times = best_times(*ways.values(), rounds=1, seconds=0.2)
                for name, seconds in zip(ways, times, strict=True):
                    yield {"varied": varied, "method": name, "value": value, "seconds": seconds}


def plot(points, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    labels = {"tones": "number of tones K (order 3)", "order": "order (K = 30)"}
    for panel, (varied, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for method in ("recursion", "sum", "numpy.convolve"):
            mine = [p for p in points if (p["varied"], p["method"]) == (varied, method)]
            x, y = np.array([(p["value"], p["seconds"]) for p in mine]).T
            panel.plot(x, y, "o-", label=method)
        panel.set(xlabel=label, ylabel="seconds, after compilation", yscale="log")
        panel.set_xscale("log" if varied == "tones" else "linear")
        panel.grid(alpha=0.3)
    panel.legend()
    figure.savefig(path, dpi=120)
