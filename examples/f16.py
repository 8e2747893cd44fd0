"""Estimate QLTFs from a ground vibration test of an F-16, and predict a level that was not used.

Data: J.P. Noël and M. Schoukens, Workshop on Nonlinear System Identification Benchmarks, 2017,
published at nonlinearbenchmark.org. Put its FullMSine MAT files in $QLTF_DATA/f16.

The aircraft's nonlinearity is clearance and friction, which no Volterra series describes exactly:
these QLTFs are the best polynomial in the level, over the levels measured. It predicts well, but
on most lines the neglected orders could outweigh G_2 and G_3, which are then not valid.
"""

import os
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import qltf_jax as qj

DT, PERIODS, SAMPLES = 1 / 400, 9, 8192


def load(level):
    """The generator's voltage and the second acceleration, without the first, transient period."""
    files = sorted(
        Path(os.environ.get("QLTF_DATA", ""), "f16").glob(f"*FullMSine_Level{level}*.mat")
    )
    if not files:
        sys.exit(f"Set QLTF_DATA to a folder with f16/F16Data_FullMSine_Level{level}*.mat")
    record = qj.read(files[0])
    acceleration = [name for name in record.names if name.startswith("Acceleration")][1]
    return [record[name].reshape(PERIODS, SAMPLES)[1:] for name in ("Voltage", acceleration)]


u, y = np.swapaxes([load(level) for level in (1, 3, 5, 7)], 0, 1)
new_u, new_y = (periods.mean(0) for periods in load(4))

estimates = {order: qj.estimate(u, y, DT, order) for order in (1, 2, 3, 4)}
errors = {order: e.predict(new_u) - new_y for order, e in estimates.items()}
print(estimates[3])
print("shifts in samples:", np.round(estimates[3].shifts / DT, 3))
print("\norder   error at level 4   error with a level left out")
for order, left_out in estimates[4].cross_validate().items():
    print(f"{order:5} {errors[order].std() / new_y.std():18.4f} {left_out:29.3f}")
print("With one of four levels left out, order 3 has none to spare and order 4 too few.")

figure, panels = plt.subplot_mosaic("123;ppp", figsize=(11, 7), layout="constrained")
for lines in estimates[3]:
    n, panel = lines.order, panels[str(lines.order)]
    shown = (lines.hz >= 2) & (lines.hz <= 15)
    hz, valid = lines.hz[shown], lines.valid[shown]
    size = abs(lines.Y[shown] / lines.U[shown])  # G itself is NaN where it is not valid
    panel.semilogy(hz[valid], size[valid], "o", ms=3, zorder=3, label="valid")
    panel.semilogy(hz[~valid], size[~valid], "x", ms=3, c="0.7", label="not valid")
    panel.set_title(f"Order {n}: {valid.sum()} of {valid.size} lines valid")
    panel.set(xlabel="frequency (Hz)", ylabel=f"$|G_{n}|$")
panels["1"].legend(loc="lower right", fontsize="small", handletextpad=0)

hz, panel = np.fft.rfftfreq(SAMPLES, DT), panels["p"]
shown = (hz >= 2) & (hz <= 15)
curves = {"measured": new_y} | {
    f"error of order {n}: {errors[n].std() / new_y.std():.3f}": errors[n] for n in (1, 3)
}
for (label, signal), colour in zip(curves.items(), ("k", "C1", "C0"), strict=True):
    panel.semilogy(hz[shown], 2 * abs(np.fft.rfft(signal))[shown] / SAMPLES, colour, label=label)
panel.set(title="Level 4, predicted", xlabel="frequency (Hz)", ylabel="acceleration amplitude")
panel.legend()
figure.suptitle("F-16 from levels 1, 3, 5 and 7 (data: Noël and Schoukens, 2017)")
figure.savefig("f16.png", dpi=120)
print("saved f16.png")
