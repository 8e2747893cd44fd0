"""Continuous QLTFs for a flat spectrum on 30 to 55 Hz, and the H_2 behind them.

The oscillator is Lang and Billings' example of 2005. It resonates at 16 Hz, below the band,
where only the orders from 2 up can reach.
"""

import numpy as np

import qltf_jax as qj

system = qj.Equation("y'' + 20*y' + 1e4*y + 1e7*y^2 + 5e9*y^3 = u")
response = qj.qltf(system, qj.BandLimited.from_hz((30, 55)), order=4)

for n in (2, 3, 4):
    G, error = response[n].at(2 * np.pi * 16), response[n].error.max()
    print(f"G_{n} at 16 Hz = {G:.6e}; largest estimated error of this order: {error:.0e}")

response.plot(hz=True).savefig("band.png")
qj.plot_gfrf(system, 2 * np.pi * np.linspace(-55, 55, 221), hz=True).savefig("band_h2.png")
print("saved band.png and band_h2.png")
