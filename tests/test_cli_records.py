"""Records as they come, from the command line."""

import numpy as np
import pytest
from test_cli import qltf  # noqa: F401
from test_real_records import blows, running, struck

from qltf_jax.files.write import write_csv

# ruff: noqa: F811


def record(name, seed, gain=1.0):
    """Four files of unequal length with two outputs, 40.37 samples a period."""
    u, y = running([1, 3], 40.37, 300, [1, -0.8, 0.6, -0.3], np.random.default_rng(0))
    noise = 1e-4 * np.random.default_rng(seed).standard_normal((2, *y.shape))
    for i in range(4):
        table = {"time (s)": 1e-3 * np.arange(300), "u": u[i]}
        table |= {"a": y[i] + noise[0, i], "b": gain * u[i] + noise[1, i]}
        write_csv(f"{name}{i}.csv", {key: x[: 300 - 9 * i] for key, x in table.items()})
    return [*(f"{name}{i}.csv" for i in range(4)), "-y=a", "-y=b"]


@pytest.mark.parametrize("period", ["auto", "40.37", "0.04037s", "40.37 ms"])
def test_several_channels_with_the_period_in_any_form(qltf, period):
    found = qltf.json("estimate", *record("a", 0), "--order=2", "--period", period)
    assert found["period"] == pytest.approx(0.04037) and found["periods"] == 6
    for output, gain in enumerate((2, 1)):
        rows = (found["order"] == 1) & (found["output"] == output)
        assert found["G_abs"][rows] == pytest.approx([gain, gain], rel=1e-3)
    assert found["energy_indicator"]["1"][1] == 1 > found["energy_indicator"]["1"][0]


def test_a_baseline_finds_its_period_and_names_the_channel(qltf):
    qltf("estimate", *record("a", 0), "--order=2", "--period=auto", "--save=b.npz")
    assert qltf("diagnose", "b.npz", *record("b", 1), "--periods=2").startswith("No change")
    found = qltf.json("diagnose", "b.npz", *record("c", 2, 1.01), status=1)
    assert found["channels"] == [1] and set(found["output"][found["moved"]]) == {1}
    wrong = ["estimate", *record("a", 0), "--order=2", "--periods=6"]
    assert "true period is 40.37 samples" in qltf.error(*wrong, "--period=40")
    assert "no period such as" in qltf.error(*wrong, "--period=1Hz")


def test_hits(qltf):
    u = blows(6, np.random.default_rng(0))
    np.savez("hits.npz", u=u, y=struck(u))
    words = "hits.npz", "--dt=1e-3"
    assert "hits differ in shape" in qltf("estimate", *words, "--order=2", "--save=b.npz")
    assert qltf("diagnose", "b.npz", *words).startswith("No change")


def test_the_battery_at_50_percent_charge_differs_from_its_baseline_at_30(qltf, data):
    """A changed state, not damage."""

    def at(charge):
        files = sorted(data.glob(f"battery/soc{charge}_*.txt"))
        return [*files, "-u", "Current (AC)", "-y", "Potential (AC)"]

    for order in (2, 3):
        qltf("estimate", *at(30), f"--order={order}", "--period=1s", "--periods=5", "--save=b.npz")
        assert not qltf.json("diagnose", "b.npz", *at(30), "--skip-periods=5")["changed"]
        assert {1, 2} <= set(qltf.json("diagnose", "b.npz", *at(50), status=1)["orders"])
    qltf("estimate", *at(30), "--order=2", "--save=b.npz")
    assert qltf.json("diagnose", "b.npz", *at(50), status=1)["p_value"] < 1e-12
