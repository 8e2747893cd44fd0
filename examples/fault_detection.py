"""Tell the paper's three parameter sets apart by their measured QLTFs.

This evidence is simulated: the records are solutions of the oscillator (70), with white noise
60 dB below each. The input is (74), scaled down to where the Volterra series converges.
"""

import numpy as np
from scipy.integrate import solve_ivp

import qltf_jax as qj

HEALTHY = qj.Duffing(omega_n=10, zeta=0.1, eps2=1e3, eps3=5e5)
CASES = {
    "unchanged": HEALTHY,
    "eps2 = 100": HEALTHY.with_params(eps2=1e2),
    "eps3 = 250000": HEALTHY.with_params(eps3=2.5e5),
}
LEVELS = np.array([0.002, 0.004, 0.006])
PERIOD, SAMPLES, SETTLING, PERIODS = 2 * np.pi / 2.5, 64, 8, 8
DT = PERIOD / SAMPLES
rng = np.random.default_rng(0)


def force(t):
    return np.multiply.outer(LEVELS, 0.25 * np.cos(2.5 * t) + 0.75 * np.cos(7.5 * t))


def measure(system):
    """Input and noisy output in steady state, each of shape (levels, periods, samples)."""
    p = system.params

    def slope(t, state):
        y, v = state.reshape(2, -1)
        spring = p["omega_n"] ** 2 * (y + p["eps2"] * y**2 + p["eps3"] * y**3)
        return np.r_[v, force(t) - 2 * p["zeta"] * p["omega_n"] * v - spring]

    t = DT * np.arange(SETTLING * SAMPLES, (SETTLING + PERIODS) * SAMPLES)
    start = np.zeros(2 * len(LEVELS))
    y = solve_ivp(slope, (0, t[-1]), start, "DOP853", t, rtol=1e-9, atol=1e-14).y[: len(LEVELS)]
    y += 1e-3 * y.std(1, keepdims=True) * rng.standard_normal(y.shape)
    return (signal.reshape(len(LEVELS), PERIODS, SAMPLES) for signal in (force(t), y))


print("All records are simulated, at 60 dB signal-to-noise ratio.\n")
qj.Baseline.from_data(*measure(HEALTHY), DT, order=4).save("healthy.npz")
baseline = qj.Baseline.load("healthy.npz")
print(baseline)

for name, system in CASES.items():
    diagnosis = baseline.check(*measure(system), system=HEALTHY)
    print(f"\n--- {name} ---\n{diagnosis}")

diagnosis.plot().savefig("fault_detection.png", dpi=120)
print("\nsaved healthy.npz, and the last case as fault_detection.png")
