"""The first- and second-harmonic impedance of an electrode: a Randles circuit with diffusion.

The current u charges the double layer or passes through the reaction, which follows the
Butler-Volmer law, and a Warburg element. The second harmonic shows the reaction's asymmetry,
which the ordinary impedance cannot: it vanishes for a transfer coefficient of 1/2.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import qltf_jax as qj

THERMAL = 0.0257  # RT / F, in volts


def circuit(omega, p):
    """From the current and the reaction's nonlinear current, to the voltage and overpotential."""
    transfer, layer = THERMAL / p["i0"], 1j * omega * p["C"]
    warburg = p["sigma"] * jnp.sqrt(2 / (1j * omega))
    reaction = jnp.array([1, layer * transfer]) / (1 + layer * (transfer + warburg))
    overpotential = transfer * (reaction - jnp.array([0, 1]))
    return overpotential + warburg * reaction + jnp.array([p["R0"], 0]), overpotential


def butler_volmer(overpotential, p):
    """The reaction's current, less its linear part."""
    x = overpotential / THERMAL
    return p["i0"] * (jnp.exp(p["alpha"] * x) - jnp.exp((p["alpha"] - 1) * x) - x)


params = {"R0": 0.02, "i0": 0.8, "C": 0.5, "sigma": 0.006, "alpha": 0.6}
electrode = qj.Feedback(circuit, butler_volmer, params, stable=True)

# A current I cos(w t) gives the voltage Z1 I at w, and Z2 I^2 at 2w.
omega = 2 * np.pi * np.geomspace(0.01, 1000, 100)
first, second = qj.gfrf(electrode, omega), qj.gfrf(electrode, omega, omega) / 2
print(f"At 10 mHz: Z1 = {1e3 * first[0]:.1f} mOhm, Z2 = {1e3 * second[0]:.3f} mOhm/A")

figure, panels = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for panel, z, n, unit in zip(panels, (first, second), "12", ("mΩ", "mΩ/A"), strict=True):
    panel.plot(1e3 * z.real, -1e3 * z.imag, ".-")
    panel.set(xlabel=f"Re $Z_{n}$ ({unit})", ylabel=f"-Im $Z_{n}$ ({unit})")
    panel.set_aspect("equal", "datalim")
    panel.grid(alpha=0.3)
figure.savefig("battery.png")
