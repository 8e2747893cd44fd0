"""New inputs compile nothing, caches stay bounded, and work that cannot fit is refused at once."""

import gc
import subprocess
import sys

import jax
import numpy as np
import pytest
from oracles import PAPER, brute_force, duffing_exact, duffing_gfrfs

import qltf_jax as qj
from qltf_jax.core import caches, compiling, memory

DUFFING = qj.Duffing(**PAPER)
GB = 10**9


def test_one_executable_serves_any_two_tones(compilations):
    qj.qltf(DUFFING, qj.Multitone([2.5, 7.5], 1.0), 3)
    compilations.clear()
    amplitude = [0.3 + 1j, 0.7]
    for omega in ([1, 2], [3, 1], [1, 2**0.5], [2, 3], [4, 4.001], [0, 5]):
        lines = qj.qltf(DUFFING, qj.Multitone(omega, amplitude), 3)[3]
        given = [amplitude[0] if omega[0] else amplitude[0].real, amplitude[1]]
        where, Y, U = brute_force(duffing_gfrfs(**PAPER)[2], 3, omega, given)
        np.testing.assert_allclose(lines.omega, where, atol=1e-8)
        np.testing.assert_allclose(lines.G, Y / U, rtol=1e-10)
    for count in range(2, 20):
        qj.output_frequencies(np.sqrt(np.arange(1, count + 1)), 2)
    qj.qltf(DUFFING, qj.Multitone([2.5, 7.5], 1.0), 3)
    assert not compilations


@pytest.mark.parametrize(
    "harmonics", [np.arange(1, 82), np.arange(3, 96), np.arange(1, 102, 2), np.arange(1, 103)]
)
def test_one_executable_serves_grids_of_similar_size(harmonics, compilations):
    qj.qltf(DUFFING, qj.Multitone(0.3 * np.arange(1, 101), np.exp(1j * np.arange(100) ** 2)), 9)
    compilations.clear()
    amplitude = np.exp(2j * np.pi * np.random.default_rng(0).random(len(harmonics)))
    r = qj.qltf(DUFFING, qj.Multitone(0.3 * harmonics, amplitude), 9, precision="standard")
    exact = duffing_exact(harmonics, amplitude, 0.3, 9, **PAPER)
    for lines in r:
        np.testing.assert_allclose(lines.omega, qj.output_frequencies(0.3 * harmonics, lines.order))
        want = exact[lines.order][np.rint(lines.omega / 0.3).astype(int)]
        np.testing.assert_allclose(lines.G, want, rtol=1e-8, equal_nan=False)
    assert not compilations


@pytest.mark.slow
def test_executables_are_dropped_when_there_are_too_many(monkeypatch):
    def live():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    monkeypatch.setattr(compiling, "_MOST_EXECUTABLES", 3)
    double, before = compiling.Compiled(lambda x: 2 * x), live()
    for size in range(1, 14):
        assert np.asarray(double("quick", np.ones(size))).sum() == 2 * size
    assert live() - before <= 4


def test_a_cache_is_bounded_by_its_memory(monkeypatch):
    monkeypatch.setattr(caches, "_MOST_BYTES", 4000)
    zeros = caches.bounded(np.zeros)
    small, large = zeros(1), zeros(1000)
    assert zeros(1) is small and zeros(1000) is large
    zeros(2)
    assert zeros(1000) is large and zeros(1) is not small


@pytest.mark.parametrize(
    ("kind", "member", "files"),
    [
        ("cgroup2 cgroup2 rw", "0:", ("memory.max", "memory.current", "inactive_file")),
        (
            "cgroup cgroup rw,memory",
            "4:memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_the_limit_of_an_enclosing_cgroup_counts(kind, member, files, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(f"{member}:/job/step\n")
    (tmp_path / "mountinfo").write_text(f"36 32 0:33 / {tmp_path} rw shared:1 - {kind}\n")
    for folder, limit in (("job", 3000), ("job/step", "max")):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / files[0]).write_text(f"{limit}\n")
        (tmp_path / folder / files[1]).write_text("2000\n")
        (tmp_path / folder / "memory.stat").write_text(f"anon 1500\n{files[2]} 500\n")
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    assert memory.available() == 1500


def test_a_device_has_its_own_memory():
    class Device:
        def memory_stats(self):
            return {"bytes_limit": 3 * GB, "bytes_in_use": 2 * GB}

    with pytest.raises(qj.TooLarge, match="at least 2, and the limit is 1"):
        memory.require(2 * GB, "work", "Do less.", Device())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v")
def test_work_beyond_ulimit_is_refused_before_it_starts():
    script = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9,) * 2);"
        "import numpy as np, qltf_jax as qj;"
        "qj.qltf(qj.Duffing(10, 0.1, 1e3, 5e5), qj.Multitone(6e-5 * np.arange(1, 500_001), 1), 10)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "TooLarge: too many GB of memory" in result.stderr


@pytest.mark.parametrize(("count", "order"), [(1000, 7), (1000, 20), (10_000, 7)])
def test_a_lower_order_or_fewer_tones_fit(count, order, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda device=None: 0.08 * GB)
    phase = 2 * np.pi * np.random.default_rng(0).random(count)
    tones = qj.Multitone(30 / count * np.arange(1, count + 1), 1.0, phase)
    if (count, order) == (1000, 7):
        assert qj.qltf(DUFFING, tones, order)[order].valid.mean() > 0.999
    else:
        with pytest.raises(qj.TooLarge, match="Lower the order, or use fewer tones"):
            qj.qltf(DUFFING, tones, order)


def test_a_common_grid_makes_too_many_tones_fit():
    omega = np.sqrt(np.arange(2, 3002))
    with pytest.raises(qj.TooLarge, match="put the tones on a common grid"):
        qj.output_frequencies(omega, 4)
    assert qj.output_frequencies(omega.round(2), 4)[-1] == pytest.approx(4 * omega[-1].round(2))
