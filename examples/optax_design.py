"""Design by gradient descent: an Optax loop that runs through `qltf` unchanged.

A spring's quadratic term distorts in two ways: directly at order 2, and by acting twice at order
3. A cubic term can cancel much of the second. Which one gives the least third-order
intermodulation of two tones?
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax

import qltf_jax as qj

spring = qj.Duffing(omega_n=10, zeta=0.1, eps2=1e3, eps3=0.0)
tones = qj.Multitone([2.0, 2.3], 1e-3)
UNIT = 1e6  # of eps3, so that the optimiser sees a number near 1


def im3(x):
    """Both products' mean level in dBc."""
    response = qj.qltf(spring.with_params(eps3=x * UNIT), tones, order=3)
    return response.intermodulation().im3_dbc.mean()


optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 200))


@jax.jit
def step(x, state):
    level, slope = jax.value_and_grad(im3)(x)
    update, state = optimiser.update(slope, state)
    return optax.apply_updates(x, update), state, level


x = np.zeros(())
state, levels = optimiser.init(x), []
for _ in range(200):
    x, state, level = step(x, state)
    levels.append(level)

print(f"eps3 = 0: IM3 = {levels[0]:.1f} dBc")
print(f"eps3 = {x * UNIT:.4g}: IM3 = {levels[-1]:.1f} dBc")

figure, panel = plt.subplots(figsize=(6, 3.5), layout="constrained")
panel.plot(levels)
panel.set(xlabel="step of Adam", ylabel="IM3 (dBc)")
panel.grid(alpha=0.3)
figure.savefig("optax_design.png")
print("saved optax_design.png")
