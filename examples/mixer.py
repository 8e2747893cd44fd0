"""The conversion gain of a diode mixer, against the level of its local oscillator.

The intermediate frequency of a weak signal is the sum of the parts r[1, j] with j odd. Each is
proportional to the oscillator's amplitude to the power j, so one analysis gives every level.
"""

import matplotlib.pyplot as plt
import numpy as np

import qltf_jax as qj

mixer = qj.Equation(
    "C*y' + y/R = Is*(exp((rf + lo - y)/Vt) - 1)",
    {"C": 20e-12, "R": 500.0, "Is": 1e-8, "Vt": 0.026},
    input=("rf", "lo"),
    u0=[0.0, 0.25],
)
signal, oscillator = qj.Multitone.from_hz(910e6, 1e-4), qj.Multitone.from_hz(900e6, 0.04)
r = qj.qltf(mixer, [signal, oscillator], order=6)
intermediate = 2 * np.pi * 10e6
print(f"G_1,1 at 10 MHz: {r[1, 1].at(intermediate):.4g} per volt")

level = np.linspace(0.02, 1, 50)  # of the oscillator's 40 mV
figure, panel = plt.subplots(layout="constrained")
gain = 0
for j in (1, 3, 5):
    line = np.abs(r[1, j].omega - intermediate).argmin()
    gain = gain + np.asarray(r[1, j].Y[line] / r[1, 0].U[0]) * level**j
    decibels = 20 * np.log10(np.abs(gain))
    panel.plot(40 * level, decibels, label=f"up to $G_{{1,{j}}}$")
    print(f"conversion gain at 40 mV, up to degree {j}: {decibels[-1]:.2f} dB")
panel.set(xlabel="oscillator amplitude (mV)", ylabel="conversion gain (dB)")
panel.legend()
panel.grid(alpha=0.3)
figure.savefig("mixer.png")
