"""Find the nonlinear spring in a chain of ten masses, from the ratios of neighbours' G_n.

The chain is tied to a wall at one end and driven at the other. Between the wall and the nonlinear
spring no force acts on the masses but their neighbours', so there the ratio of two neighbours'
responses is the same for every order. The first pair for which it is not holds the spring.
"""

import matplotlib.pyplot as plt
import numpy as np

import qltf_jax as qj

masses = np.eye(10)
stretch = masses - np.eye(10, k=-1)  # spring i joins mass i to the one before it, or to the wall
K = 3.6e4 * stretch.T @ stretch
chain = qj.Structure(
    masses,
    0.002 * K,
    K,
    load=masses[-1],
    taps=stretch[5],
    force=lambda x, v, p: p["k2"] * x**2 + p["k3"] * x**3,
    read=masses,
    params={"k2": 1e7, "k3": 4e9},
)

# With tones at w and 2w, all of the orders 1 to 3 reach w.
w = 2 * np.pi * 10
r = qj.qltf(chain, qj.Multitone([w, 2 * w], 1.0), order=3)
ratios = {n: np.asarray(r[n].at(w)[:-1] / r[n].at(w)[1:]) for n in r.orders}
differs = ~np.isclose(ratios[3], ratios[1], rtol=1e-6)
first = differs.argmax() + 1
print(f"The nonlinear spring joins masses {first} and {first + 1}.")

figure, panel = plt.subplots(layout="constrained")
pairs = [f"{i}/{i + 1}" for i in range(1, 10)]
for (n, ratio), marker in zip(ratios.items(), "os^", strict=True):
    panel.semilogy(pairs, np.abs(ratio), marker=marker, fillstyle="none", label=f"order {n}")
panel.axvline(first - 1, color="gray", linestyle=":")
panel.set(xlabel="masses, counted from the wall", ylabel="ratio of $|G_n|$ at 10 Hz")
panel.legend()
figure.savefig("locate_spring.png")
r.plot([1, 3], hz=True).savefig("locate_spring_orders.png")
