"""Table 3 and Figures 1 to 9 of Wei and Billings, "Quasi-Linear Transfer Function"."""

import matplotlib.pyplot as plt
import numpy as np

import qltf_jax as qj

STEP = 0.005
DELAY = 40  # steps; about a quarter of the stronger tone's period

first = qj.Duffing(omega_n=10, zeta=0.1, eps2=1e3, eps3=5e5)  # (70)
second = first.with_params(eps2=1e2)
third = first.with_params(eps3=2.5e5)
tones = qj.Multitone([2.5, 7.5], [0.25, 0.75])  # (74)


def parameters(system):
    eps2, eps3 = system.params["eps2"], system.params["eps3"]
    return rf"$\varepsilon_2$ = {eps2:g}, $\varepsilon_3$ = {eps3:g}"


def save(figure, number, title):
    figure.suptitle(f"Figure {number}: {title}")
    figure.savefig(f"figure_{number}.png")
    plt.close(figure)
    print(f"saved figure_{number}.png")


def draw_qltf(number, system, order):
    figure = qj.qltf(system, tones, 3).plot(order, two_sided=True)
    save(figure, number, parameters(system))


def draw_runs(number, title, xlabel, ylabel, curve, side_by_side=False):
    """Panels (a) and (b); `curve` takes a run's displacement and velocity."""
    shape = (1, 2) if side_by_side else (2, 1)
    figure, panels = plt.subplots(*shape, figsize=(9, 5), sharey=True, layout="constrained")
    for panel, letter, system, run in zip(panels, "ab", (first, second), runs, strict=True):
        panel.plot(*curve(*np.asarray(run.x)), linewidth=0.8)
        panel.set(title=f"({letter}) {parameters(system)}", xlabel=xlabel, ylabel=ylabel)
        panel.locator_params(nbins=6)
        panel.grid(alpha=0.3)
    save(figure, number, title)


print("Table 3:", qj.qltf(first, tones, 3)[2].two_sided())
draw_qltf(1, first, 2)
draw_qltf(2, first, 3)

t = np.linspace(0, 10, round(10 / STEP) + 1)
runs = [qj.simulate(system, tones, t, solver="rk4", step=STEP) for system in (first, second)]
print("peak displacements:", ", ".join(f"{np.abs(run.y).max():.4f}" for run in runs))
draw_runs(3, "displacement", "$t$ (s)", "$y$", lambda y, v: (t, y))
draw_runs(4, "velocity", "$t$ (s)", r"$\dot y$", lambda y, v: (t, v))
draw_runs(5, "phase portraits", "$y$", r"$\dot y$", lambda y, v: (y, v), side_by_side=True)
# The paper's text does not say which projection it shows; this one is in delay coordinates.
draw_runs(
    6,
    "projections of the attractors",
    "$y(t)$",
    f"$y(t + {DELAY * STEP:g}$ s$)$",
    lambda y, v: (y[:-DELAY], y[DELAY:]),
    side_by_side=True,
)

draw_qltf(7, second, 2)
draw_qltf(8, second, 3)
draw_qltf(9, third, 3)
