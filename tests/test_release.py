"""What was written against the release a2fb037, or stored with it, keeps working."""

import argparse
import importlib
import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from released import programs
from released.record import HERE, arguments, flags

import qltf_jax as qj
from qltf_jax.cli.main import main

RELEASED = json.loads((HERE / "surface.json").read_text())
# A sweep of Python functions is known by their lowered code, which JAX's version is part of.
same_jax = pytest.mark.skipif(jax.__version__ != RELEASED["jax"], reason="another version of JAX")


def assert_accepts(function, released):
    """Every call that was valid still binds to the same names, with the same defaults."""
    now = arguments(function)
    by_name = {name: (kind, default) for name, kind, default in now}
    for position, (name, kind, default) in enumerate(released):
        if kind.startswith("POSITIONAL"):
            assert now[position][:2] == [name, kind], function
        if kind == "VAR_KEYWORD" and name not in by_name:
            continue  # its keywords have been given names
        assert default in (None, by_name[name][1]) or by_name[name][1] == "None", (function, name)
    old = {name for name, _, default in released if default is None}
    assert not [n for n, kind, x in now if x is None and n not in old and "VAR" not in kind]


def assert_has(thing, released):
    assert set(released) <= set(dir(thing)), type(thing)
    for name, signature in released.items():
        if signature is not None:
            assert_accepts(getattr(thing, name), signature)


def test_public_names_take_their_arguments():
    assert issubclass(qj.QLTFWarning, UserWarning) and set(RELEASED["names"]) <= set(qj.__all__)
    for name, signature in RELEASED["names"].items():
        if name != "Baseline":  # it is made by from_data and load
            assert_accepts(getattr(qj, name), signature)
    for name, members in RELEASED["classes"].items():
        assert_has(getattr(qj, name), members)


def test_results_keep_their_members_and_their_types_are_public(tmp_path):
    results = programs.results(tmp_path)
    for name, members in RELEASED["results"].items():
        assert_has(results[name], members)
        assert getattr(qj, type(results[name]).__name__) is type(results[name])
    for name, fields in RELEASED["fields"].items():  # they unpack as they did
        assert all(
            a is getattr(results[name], b) for a, b in zip(results[name], fields, strict=True)
        )
    assert len([*results["spectrum"]]) == len([*results["density"]]) == 2


@pytest.mark.parametrize("name", RELEASED["flags"])
def test_commands_keep_their_flags(name):
    command = argparse.ArgumentParser()
    importlib.import_module(f"qltf_jax.cli.{name}").add_arguments(command)
    now = flags(command)
    for flag, (count, default, needed) in RELEASED["flags"][name].items():
        if flag != "--format":  # common to all commands
            assert now[flag][0] == count and now[flag][2] <= needed, flag
            assert now[flag][1] in (default, None), flag
    assert not [flag for flag in now if now[flag][2] and flag not in RELEASED["flags"][name]]


LINES = "order,omega,hz,G_re,G_im,G_abs,G_phase_deg,Y_re,Y_im,U_re,U_im,valid"
SPECTRUM = "omega,hz,amplitude_re,amplitude_im,amplitude_abs,amplitude_phase_deg"
STUDY = """
system = { kind = "duffing", omega_n = 10, zeta = 0.1, eps2 = 1e3, eps3 = 5e5 }
input = { kind = "multitone", omega = [2.5, 7.5], amplitude = [0.0001, 0.0003] }
analysis = { order = 2, sensitivity = ["zeta"] }
sweep = { base_omega = [1, 2, 3, 4] }
"""


@pytest.mark.parametrize(
    ("words", "columns"),
    [
        ("analyze", f"{LINES},dG/dzeta_re,dG/dzeta_im,dG/dzeta_abs,dG/dzeta_phase_deg"),
        ("analyze --spectrum", SPECTRUM),
        ("sweep", f"base_frequency,status,{LINES}"),
    ],
)
def test_columns_keep_their_places(words, columns, tmp_path, capsys):
    (tmp_path / "study.toml").write_text(STUDY)
    assert main([*words.split(), str(tmp_path / "study.toml"), "--format=csv"]) == 0
    header = capsys.readouterr().out.splitlines()[0]
    assert f"{header},".startswith(f"{columns},")


def test_the_subclass_of_the_manual():
    from qltf_jax.systems.scalar import ScalarSystem

    class Pendulum(ScalarSystem):
        _output_terms = (0, 1, 2)
        _input_terms = (0,)

        def __init__(self, damping):
            self._start({"damping": damping})

        def _residual(self, y, u):
            return y[2] + self._params["damping"] * y[1] + jnp.sin(y[0]) - u[0]

    assert jnp.isclose(qj.gfrf(Pendulum(0.3), 0.0, 0.0, 0.0), 1 / 6)


@pytest.mark.parametrize(
    "name", [x if x == "duffing" else pytest.param(x, marks=same_jax) for x in programs.SWEEPS]
)
def test_an_unfinished_sweep_resumes(name, tmp_path):
    parts = shutil.copytree(HERE / f"{name}.nc.parts", tmp_path / "r.nc.parts")
    (first,) = parts.glob("*.npz")
    chunk, key = dict(np.load(first)), "peak" if name == "equation" else "G"
    np.savez(first, **chunk | {key: 2 * chunk[key]})  # shows that it is not computed again

    resumed, fresh = programs.sweep(name, tmp_path / "r.nc"), programs.sweep(name)
    for result in (resumed, qj.load_sweep(tmp_path / "r.nc")):
        found, right = (r.value[key] if key == "peak" else r[2].G for r in (result, fresh))
        np.testing.assert_allclose(found.T, right.T * [2, 2, 1, 1], rtol=1e-10)
        assert not result.failed.any()
    assert not parts.exists()


@same_jax
def test_a_finished_sweep_is_recognised(tmp_path):
    path = shutil.copy(HERE / "finished.nc", tmp_path)
    stored = programs.sweep("statespace", path)
    assert (tmp_path / "finished.nc").read_bytes() == (HERE / "finished.nc").read_bytes()
    np.testing.assert_allclose(stored[2].G, programs.sweep("statespace")[2].G, rtol=1e-10)
