"""A resonance bent by a cubic spring, beside the sums of its series. The README shows it."""

import qltf_jax as qj

system = qj.Equation("y'' + 0.05y' + y + 0.1y^3 = u")
curve = qj.response_curve(system, qj.Multitone(1.0, 0.18), "base_frequency", (0.5, 1.6))
print(curve)
for solution in curve.at(1.2):
    print(f"at 1.2 rad/s: amplitude {abs(solution.at(1.2)):.4f}, stable: {solution.stable}")
curve.plot(orders=(1, 3)).savefig("response_curve.png", dpi=130)
