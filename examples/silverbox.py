"""Fit a Duffing oscillator to the Silverbox, and run it freely on the benchmark's test data.

The Silverbox is an electronic Duffing oscillator. The data are those of T. Wigren and
J. Schoukens, "Three free data sets for development and benchmarking in nonlinear system
identification", ECC 2013, published at nonlinearbenchmark.org. Set QLTF_DATA to the folder that
holds silverbox/SNLS80mV.mat.

The input is interpolated band-limited between its samples, in the fit and in the free runs.
"""

import os
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import qltf_jax as qj

DT = 2**14 / 1e7
TRAINING = slice(40650, 105712)
PERIODS = 40986 + 8692 * np.arange(7)[:, None] + np.arange(8192)  # seven different multisines
TESTS = {"multisine": np.arange(105712, 127400), "arrow": np.arange(100, 40575)}
UNSCORED = 50  # the first samples of a free run

path = Path(os.environ.get("QLTF_DATA", ".")) / "silverbox" / "SNLS80mV.mat"
if not path.exists():
    sys.exit("Set QLTF_DATA to the folder that holds silverbox/SNLS80mV.mat.")
record = qj.read(path)
u, y = (record[name] - record[name][TRAINING].mean() for name in ("V1", "V2"))  # sensor offsets

start = qj.Duffing(omega_n=400, zeta=0.1, eps2=0, eps3=1, gain=400**2)
fit = qj.fit(start, u[PERIODS], y[PERIODS], DT, order=31)
print(fit)
fit.plot().savefig("silverbox_fit.png", dpi=130)

input, errors = qj.Sampled(u, DT), {}
figure, panels = plt.subplots(
    2, 2, sharex="col", sharey="row", figsize=(11, 6), layout="constrained"
)
for (name, samples), (top, bottom) in zip(TESTS.items(), panels.T, strict=True):
    run = qj.simulate(fit.system, input, DT * samples, x0=[y[samples[0]], 0], rtol=1e-7)
    t, measured, simulated = (x[UNSCORED:] for x in (run.t, y[samples], run.y))
    errors[name] = 1e3 * np.sqrt(np.mean((measured - simulated) ** 2))
    print(f"free run on the {name} test: {errors[name]:.3f} mV RMS")
    top.plot(t, 1e3 * measured, color="0.65", linewidth=0.4, label="measured")
    top.plot(t, 1e3 * (measured - simulated), color="C3", linewidth=0.4, label="error")
    top.set_title(f"{name} test: {errors[name]:.2f} mV RMS error")
    bottom.plot(t, 1e3 * (measured - simulated), color="C3", linewidth=0.4)
    bottom.set_xlabel("$t$ (s)")
panels[0, 0].set_ylabel("output (mV)")
panels[1, 0].set_ylabel("error, enlarged (mV)")
panels[0, 1].legend(loc="upper left")
figure.suptitle(
    "Silverbox (data: Wigren and Schoukens, 2013): free runs of the fitted Duffing model"
)
figure.savefig("silverbox.png", dpi=130)
