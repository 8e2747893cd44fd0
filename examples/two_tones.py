"""The paper's example: G_2 and G_3 of a Duffing oscillator for two tones. The README shows it."""

import qltf_jax as qj

system = qj.Equation("y'' + 2y' + 100y + a*y^2 + b*y^3 = u", {"a": 1e5, "b": 5e7})
tones = qj.Multitone([2.5, 7.5], [0.25, 0.75])  # rad/s, amplitudes

r = qj.qltf(system, tones, order=3)
print(r[2].two_sided())  # the paper's Table 3
r.plot([2, 3]).savefig("two_tones.png")

s = qj.sensitivity(system, tones, order=3, wrt=("a", "b"))
print(s["b"][3].G)  # dG_3 / db
