import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from oracles import PAPER

import qltf_jax as qj

DUFFING, TONES = qj.Duffing(**PAPER), qj.Multitone([2.5, 7.5], [0.25, 0.75])
SCATTERED = qj.Multitone(np.random.default_rng(0).uniform(1, 30, 200), 1.0)
DENSE = qj.Multitone(np.arange(1, 1001), 1.0)

CASES = [
    (lambda: qj.Multitone([1, np.nan], 1), "omega must be finite.*index 1"),
    (lambda: qj.Multitone([1, 2], [1, np.inf]), "amplitude must be finite"),
    (lambda: qj.Multitone([1, 2], [1, 2, 3]), "2 tones.*shape is \\(3,\\)"),
    (lambda: qj.Multitone([], 1), "one or more"),
    (lambda: qj.Multitone([1j], 1), "real"),
    (lambda: qj.Multitone("12", 1), "numeric"),
    (lambda: jax.jit(lambda w: qj.Multitone(w, 1))(1.0), "cannot be traced"),
    (lambda: qj.qltf(DUFFING, qj.Multitone([1e-9, 1e6 / 7], 1), 3), "spread too widely"),
    (lambda: qj.Sampled(np.ones((2, 3)), 0.1), "one period"),
    (lambda: qj.Sampled(np.zeros(4), 0.1), "zero throughout"),
    (lambda: qj.Sampled([1, 2], 0), "dt must be one positive"),
    (lambda: qj.qltf(qj.Kernels([[1]], 0.1), qj.Sampled([1, 2], 0.2), 1), "same dt"),
    (lambda: qj.qltf(DUFFING, TONES, 0), "order must be a whole number of at least 1"),
    (lambda: qj.qltf(DUFFING, TONES, 2.5), "order must be"),
    (lambda: qj.qltf(DUFFING, TONES, 10**9), "limit is 200"),
    (lambda: qj.qltf(DUFFING, TONES, 2, "fft"), "unknown method 'fft'"),
    (lambda: qj.qltf(TONES, DUFFING, 2), "system must be"),
    (lambda: qj.qltf(DUFFING, [1, 2], 2), "input must be"),
    (lambda: qj.qltf(DUFFING, TONES, 2)[3], "no order 3"),
    (lambda: qj.Duffing(10, np.nan, 0, 0), "zeta must be finite"),
    (lambda: qj.Duffing(10, [0.1, 0.2], 0, 0), "use sweep"),
    (lambda: qj.Duffing.from_physical(0, 1, 1, 1, 1), "mass must be positive"),
    (lambda: DUFFING.with_params(eps=1), "unknown parameter 'eps'"),
    (lambda: qj.sensitivity(DUFFING, TONES, 2, ["eps4"]), "unknown parameter 'eps4'"),
    (lambda: qj.Equation("y' + k*y = u"), r"(?s)'k'.*\^"),
    (lambda: qj.Equation("y' + y = u", {"k": 1}), "'k' does not occur"),
    (lambda: qj.Equation("y[k] = u[k-1]"), "give dt"),
    (lambda: qj.Equation("y' + y = u", dt=1), "dt is for difference equations"),
    (lambda: qj.Equation("y = " + "(" * 10_000 + "u" + ")" * 10_000), "limit"),
    (lambda: qj.qltf(qj.Equation("y^3 + y*y' = u"), TONES, 2), "no linear part"),
    (lambda: qj.qltf(DUFFING.with_params(zeta=0), TONES, 2), "10 rad/s of order 2 falls on a pole"),
    (lambda: qj.qltf(DUFFING.with_params(zeta=0), TONES, 2, "sum"), "10 rad/s of order 2"),
    (lambda: qj.qltf(qj.GFRFs([lambda w: 1 / (w - 2.5)]), TONES, 1), "2.5 rad/s of order 1"),
    (lambda: qj.GFRFs([lambda w: w, lambda w: w]), "H_2 must take 2"),
    (lambda: qj.qltf(qj.GFRFs([abs]), TONES, 2), "stop at H_1"),
    (lambda: qj.qltf(qj.GFRFs([abs]), TONES, 1, "recursion"), 'method="sum"'),
    (lambda: qj.Kernels([[1], [1]], 0.1), "h2 must have 2 axes"),
    (lambda: qj.qltf(DUFFING, SCATTERED, 9), r"at least .*e\+0.*limit is"),
    (lambda: qj.qltf(DUFFING, DENSE, 7, "sum"), "n-fold sum.*limit is"),
    (lambda: qj.qltf(DUFFING, qj.Multitone(np.arange(1, 10**6), 1), 30), "lines.*limit is"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("call", "message"), CASES, ids=[message for _, message in CASES])
def test_the_error_names_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_unstable_linear_part_warns():
    with pytest.warns(qj.QLTFWarning, match="unstable.*s = 1"):
        qj.qltf(DUFFING.with_params(zeta=-0.1), TONES, 2)
    with pytest.warns(qj.QLTFWarning, match="unstable.*z = 1.5"):
        qj.gfrf(qj.Equation("y[k] = 1.5y[k-1] + u[k]", dt=1), 1.0)


def test_a_pole_that_nothing_forces_is_fine():
    r = qj.qltf(DUFFING.with_params(zeta=0, eps2=0), TONES, 2)
    assert r[2].valid.all() and (r[2].G == 0).all()


def test_systems_are_immutable():
    with pytest.raises(AttributeError, match="immutable"):
        DUFFING.dt = 1
    DUFFING.params["zeta"] = 5
    assert DUFFING.params["zeta"] == 0.1 and len(jax.tree.leaves(DUFFING)) == 5


def test_import_is_light_and_respects_the_users_precision():
    code = (
        "import sys, qltf_jax as qj; qj.simulate, qj.fit, qj.sweep, qj.read;"
        "r = qj.qltf(qj.Duffing(10, 0.1, 1e3, 5e5), qj.Multitone([2.5, 7.5], [0.25, 0.75]), 2);"
        "heavy = {'diffrax', 'equinox', 'matplotlib', 'pandas', 'xarray'} & set(sys.modules);"
        "print(r[2].G.dtype, f'{abs(r[2].G[2]):.4f}', heavy)"
    )
    env = os.environ | {"JAX_ENABLE_X64": "0"}
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert done.stdout == "complex64 1.1515 set()\n", done.stderr
