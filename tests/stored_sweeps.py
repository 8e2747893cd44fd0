"""Studies of every kind that format version 1 could store."""

import jax.numpy as jnp
import numpy as np
from scipy import signal

import qltf_jax as qj

TONES = qj.Multitone([2.5, 7.5], [0.25, 0.75])


def _rates(x, u, p):
    return x[1], u - p["a"] * x[1] - 100 * jnp.sin(x[0]) - p["e"][1] * x[0] ** 2


def _h(*arguments):
    *w, p = arguments
    return p["a"] / (1 + 1j * w[0]) / (2 + 1j * sum(w))


def _in_numpy(*arguments):
    return np.exp(-1j * arguments[0]) * arguments[-1]["a"]


def _everything(r):
    both = r[2].two_sided()
    found = {"at": r[1].at([-2.5, 7.5]), "both": both.G, "one": both.at(-5.0), "hz": r[1].hz}
    return found | {f"ratio{x.order}": jnp.where(x.valid, x.Y / x.U, len(r)) for x in r}


def _peak(r):
    return jnp.nanmax(abs(r[r.order].G))


def studies():
    """The arguments of `sweep` by name."""
    a = {"a": 2.0}
    state = qj.StateSpace(_rates, lambda x, u, p: [x, u], [0, 0], a | {"e": [1.0, 2.0]})
    low_pass = signal.lti(*signal.butter(3, 9.0, analog=True, output="zpk"))
    equation = qj.Equation("y' + a*y + y^2 = u", a)
    systems = {
        "equation": equation,
        "zero bias": equation.with_params(u0=0.0),
        "lags": qj.Equation("y[k] = y[k-1]/a + u[k]^2", a, 0.3, u0=0.1, y0=0.2),
        "state space": state,
        "biased state space": state.with_params(u0=0.5),
        "one state": qj.StateSpace(
            lambda x, u, p: x / p["a"] + u**2, lambda x, u, p: x, 0, a, dt=1
        ),
        "blocks": qj.StateSpace.from_blocks(
            low_pass, lambda v, p: jnp.tanh(p["a"] * v), signal.lti([1], [1, 2]), a, u0=0.3
        ),
        "gfrfs": qj.GFRFs([_h, _h, None, _h], a),
        "symmetric gfrfs": qj.GFRFs([_h] * 4, a, symmetric=True),
        "numpy gfrfs": qj.GFRFs([_in_numpy] * 4, a),
    }
    found = {name: {"system": one, "params": {"a": [2.0, 3.0]}} for name, one in systems.items()}
    found["kernels"] = {"system": qj.Kernels([[1, 2], np.eye(2)], 0.1), "amplitude": [1, 2j]}
    found["duffing"] = {"system": qj.Duffing(10, 0.1, 1e3, 5e5), "base_frequency": [1, 2]}
    for name, reduce in {"state space": _everything, "duffing": _peak, "gfrfs": _peak}.items():
        found[f"{name}, reduced"] = found[name] | {"reduce": reduce}
    found["some lines"] = found["equation"] | {"orders": (2, 4), "lines": [5, 20], "reduce": _peak}
    return {name: {"input": TONES, "order": 4} | study for name, study in found.items()}
