"""Several devices, several processes, and lowering for a GPU that is not there."""

import os
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import mlir
from oracles import PAPER, duffing_exact

import qltf_jax as qj
from qltf_jax.sweeps import runner
from qltf_jax.sweeps.program import Values
from qltf_jax.volterra.engine import bilinear

STUDY = """
import numpy as np
import qltf_jax as qj

def study(path=None):
    system, tones = qj.Duffing(10, 0.1, 1e3, 5e5), qj.Multitone([2.5, 7.5], [0.25, 0.75])
    axes = {"zeta": np.linspace(0.02, 0.3, 13), "eps2": np.linspace(-500, 900, 7)}
    direct = qj.sweep(system, tones, 3, axes, chunk=20, path=path)
    product = qj.sweep(system, tones, 3, {"eps3": np.arange(101.0)}, reduce=lambda r: r[3].G[0])
    return np.r_[direct[3].G.ravel(), direct[3].U, product.value]
"""
SCRIPT = f"""
import sys
import jax
folder, rank, address = sys.argv[1:]
if address:
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
{STUDY}
np.savez(f"{{folder}}/{{rank}}", values=study(f"{{folder}}/sweep.nc"), devices=jax.device_count())
"""


@pytest.fixture(scope="module")
def on_one_device():
    names = {}
    exec(STUDY, names)
    return names["study"]()


def launch(folder, devices, rank=0, address=""):
    plain = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    options = {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(devices),
        "GLOO_SOCKET_IFNAME": "lo",
    }
    return subprocess.Popen(
        [sys.executable, "-c", SCRIPT, folder, str(rank), address], env=plain | options
    )


def check(processes, folder, devices, expected):
    try:
        assert [process.wait(timeout=300) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()
    for rank in range(len(processes)):
        result = np.load(folder / f"{rank}.npz")
        assert result["devices"] == devices
        np.testing.assert_allclose(result["values"], expected, rtol=1e-13)
    stored = qj.load_sweep(folder / "sweep.nc")[3].G.ravel()
    np.testing.assert_allclose(stored, expected[: len(stored)], rtol=1e-13)


@pytest.mark.slow
def test_three_devices_equal_one(tmp_path, on_one_device):
    check([launch(tmp_path, 3)], tmp_path, 3, on_one_device)


@pytest.mark.slow
def test_two_processes_equal_one_device(tmp_path, on_one_device):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    check([launch(tmp_path, 2, rank, address) for rank in range(2)], tmp_path, 4, on_one_device)


def for_cuda(function, *arguments):
    exported = jax.export.export(
        jax.jit(lambda *a: jax.tree.leaves(function(*a))), platforms=["cuda"]
    )
    return exported(*arguments).mlir_module()


def lowers_for_cuda(function, *arguments):
    module = for_cuda(function, *arguments)
    # A scatter that only sets returns its second argument; for complex128 that is a serial loop.
    assert not re.search(r"\^bb0\(.*complex<f64>.*\n\s*stablehlo.return", module)
    return "stablehlo." in module and "lapack" not in module and "callback" not in module


MANY = qj.Multitone(0.3 * np.arange(1, 101), np.exp(1j * np.arange(100) ** 2))
FEW = qj.Multitone([1.0, 2**0.5], 1.0)


@pytest.mark.parametrize(
    "compute",
    [
        lambda system: qj.qltf(system, MANY, 7),
        lambda system: qj.qltf(system, FEW, 4, "sum"),
        lambda system: qj.gfrf(system, *np.ones((5, 3))),
        jax.grad(lambda system: abs(qj.qltf(system, MANY, 5)[5].G[3])),
        lambda s: qj.qltf(qj.Equation("y' + sin(y) + a = u", {"a": s.params["zeta"]}), FEW, 3),
    ],
)
def test_the_kernels_lower_for_cuda(compute):
    assert lowers_for_cuda(lambda *v: compute(qj.Duffing(*v)), *PAPER.values())


def test_no_loop_on_an_accelerator_waits_for_the_host():
    def loss(*values):
        return abs(qj.qltf(qj.Duffing(*values), MANY, 9)[9].G).sum()

    def bounds(function, *arguments):
        """Whether each loop compares its counter with a constant."""
        conditions = re.findall(r"cond \{(.*?)\} do", for_cuda(function, *arguments), re.DOTALL)
        return {bool(re.search(r"compare LT, %iterArg\w*, %c", text)) for text in conditions}

    assert bounds(lambda n: jax.lax.fori_loop(0, n, lambda i, x: x + i, 0), 3) == {False}
    assert bounds(jax.value_and_grad(loss), *PAPER.values()) == {True}


def test_the_accelerators_schedule_on_the_cpu(monkeypatch):
    def use(schedule):
        rule = mlir.lower_fun(schedule, multiple_results=False)
        mlir.register_lowering(bilinear._pair_sum, rule, platform="cpu")

    def G(eps2):
        return qj.qltf(qj.Duffing(**PAPER | {"eps2": eps2}), MANY, 6)[6].G

    monkeypatch.setattr("qltf_jax.planning.costs.sums_at_once", lambda *_, **__: False)
    use(bilinear.on_accelerator)
    try:
        found = jax.jit(G)(PAPER["eps2"])
    finally:
        use(bilinear.on_cpu)
    exact = duffing_exact(np.arange(1, 101), MANY.amplitude, 0.3, 6, **PAPER)[6]
    np.testing.assert_allclose(found, exact, rtol=1e-8)


@pytest.mark.parametrize("name", ["zeta", "eps2"])
def test_the_sweep_kernels_lower_for_cuda(name, monkeypatch):
    class Checked(Exception):
        pass

    def export(self, points):
        leaves, tree = jax.tree.flatten((self.shared, Values({name: np.ones(self.size)})))
        chunk = self.function.__wrapped__  # without the CPU's compiler settings
        assert lowers_for_cuda(lambda *x: chunk(*tree.unflatten(x)), *leaves)
        raise Checked

    monkeypatch.setattr(runner.Runner, "__call__", export)
    with pytest.raises(Checked):
        qj.sweep(qj.Duffing(**PAPER), FEW, 3, {name: np.linspace(0.1, 1, 100)})


def _lags(x, u, p):
    return p["a"] * (jnp.append(u, x[:-1]) - x) - x**3


@pytest.mark.parametrize(
    ("system", "options", "waits"),
    [
        (qj.Duffing(1.0, 0.1, 0.0, 0.1), {"method": "harmonic_balance"}, False),
        (qj.StateSpace(_lags, lambda x, u, p: x[-1], np.zeros(6), {"a": 1.0}), {"order": 3}, True),
    ],
)
def test_threads_stay_idle_only_for_lapack_on_a_batch(system, options, waits, monkeypatch):
    """With every thread waiting for another, it would never end."""

    def stop(cost, *_):
        raise StopIteration(cost.waits)

    monkeypatch.setattr("qltf_jax.sweeps.runner.schedule", stop)
    with pytest.raises(StopIteration, match=str(waits)):
        qj.sweep(system, qj.Multitone(1.0, 0.1), base_frequency=[1.0, 2.0], **options)
