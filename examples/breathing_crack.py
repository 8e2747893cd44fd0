"""Find a breathing crack in a cantilever's first mode. All records are simulated.

The crack opens while the beam bends one way, and takes away a share of its stiffness; the other
way it closes. That asymmetry makes even harmonics. A tone at half the natural frequency puts the
second one on the resonance, so order 2 shows a crack that hardly moves the linear response.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import qltf_jax as qj

OMEGA_N, ZETA, HARDENING = 2 * np.pi * 20, 0.04, 0.01
DRIVE, LEVELS, DT = 2 * np.pi * 10.1, np.array([0.6, 0.8, 1.0]), 1 / 512
CRACKS = (0.0, 0.002, 0.005, 0.01, 0.02)  # the share of stiffness lost while open
rng = np.random.default_rng(0)


def measure(crack):
    """One second of force and deflection at each level, after the transient; 50 dB above noise."""

    def slope(t, state):
        y, v = state.reshape(2, -1)
        spring = y * (1 - crack * (y > 0)) + HARDENING * y**3
        return np.r_[v, OMEGA_N**2 * (LEVELS * np.sin(DRIVE * t) - spring) - 2 * ZETA * OMEGA_N * v]

    t = 2 + DT * np.arange(512)
    y = solve_ivp(slope, (0, t[-1]), np.zeros(6), t_eval=t, rtol=1e-6, atol=1e-7).y[:3]
    return np.outer(LEVELS, np.sin(DRIVE * t)), y + 3e-3 * rng.standard_normal(y.shape)


baseline = qj.Baseline.from_data(*measure(0.0), DT, order=2)  # it finds the period itself
print("All records are simulated.\n\nstiffness lost  changed   p-value  orders  |G_1|  Fe(2)")
indicator = []
for crack in CRACKS:
    u, y = measure(crack)
    d, e = baseline.check(u, y), qj.estimate(u, y, DT, order=2, period="auto")
    indicator.append(e.energy_indicator()[2])
    verdict = f"{d.changed!s:>8} {d.p_value:9.1e} {d.orders!s:>7}"
    print(f"{crack:14.1%} {verdict} {abs(e[1].G[0]):6.3f} {indicator[-1]:.1e}")

figure, panel = plt.subplots(figsize=(5.5, 3.5), layout="constrained")
panel.plot(100 * np.array(CRACKS), indicator, "o-")
panel.set(xlabel="stiffness lost while the crack is open (%)", ylabel="energy indicator Fe(2)")
panel.set_title("A simulated breathing crack")
panel.grid(alpha=0.3)
figure.savefig("breathing_crack.png", dpi=120)
