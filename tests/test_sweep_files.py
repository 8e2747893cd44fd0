import json
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest
import xarray
from oracles import PAPER, duffing_gfrfs
from stored_sweeps import studies

import qltf_jax as qj
from qltf_jax.sweeps.checkpoint import Checkpoint

DUFFING, TONE = qj.Duffing(**PAPER), qj.Multitone(4.0, 0.5)
ZETAS = np.linspace(0.05, 0.5, 23)

KILLED = """
import os, signal, sys
import numpy as np
import qltf_jax as qj
from qltf_jax.sweeps.checkpoint import Checkpoint

add = Checkpoint.add
def add_or_die(self, first, chunk):
    if first >= 16:
        os.kill(os.getpid(), signal.SIGKILL)
    add(self, first, chunk)
Checkpoint.add = add_or_die
zetas = np.linspace(0.05, 0.5, 23)
system, tone = qj.Duffing(10, 0.1, 1e3, 5e5), qj.Multitone(4, 0.5)
qj.sweep(system, tone, 2, {"zeta": zetas}, chunk=4, path=sys.argv[1])
"""


def run(path, system=DUFFING, input=TONE, zetas=ZETAS, **options):
    return qj.sweep(system, input, 2, {"zeta": zetas}, path=path, **{"chunk": 4} | options)


def second_harmonic(zetas):
    return duffing_gfrfs(**PAPER | {"zeta": zetas})[1](4.0, 4.0)


@pytest.fixture
def saved_points(monkeypatch):
    points, add = [], Checkpoint.add

    def record(self, first, chunk):
        points.extend(chunk["#numbers"].tolist())
        add(self, first, chunk)

    monkeypatch.setattr(Checkpoint, "add", record)
    return points


@pytest.mark.slow
def test_a_killed_sweep_resumes_and_refuses_another_study(tmp_path, saved_points):
    path = tmp_path / "sweep.nc"
    assert subprocess.run([sys.executable, "-c", KILLED, path]).returncode == -signal.SIGKILL
    parts = sorted((tmp_path / "sweep.nc.parts").glob("[0-9]*.npz"))
    assert len(parts) >= 2 and not path.exists()
    for change in ({"zetas": ZETAS + 1e-9}, {"system": DUFFING.with_params(eps2=1)}):
        with pytest.raises(ValueError, match="different study"):
            run(path, **change)

    parts[0].write_bytes(parts[0].read_bytes()[:100])
    kept = {int(part.stem) + i for part in parts[1:] for i in range(4)}
    with pytest.warns(qj.QLTFWarning, match="damaged"):
        r = run(path)
    assert sorted(saved_points) == sorted(set(range(23)) - kept)
    np.testing.assert_allclose(r[2].G[:, 1], second_harmonic(ZETAS), rtol=1e-12)
    assert list(tmp_path.iterdir()) == [path]

    saved_points.clear()
    np.testing.assert_array_equal(run(path)[2].G, r[2].G)
    assert not saved_points
    with pytest.raises(ValueError, match="different study"):
        run(path, input=qj.Multitone(4.0, 0.6))


def test_a_reduction_is_known_by_what_it_computes(tmp_path):
    def scaled(factor):
        return lambda r: {"top": factor * r[2].G[1], "both": abs(r[2].G)}

    first = run(tmp_path / "s.nc", reduce=scaled(2.0))
    again = run(tmp_path / "s.nc", reduce=scaled(2.0))
    np.testing.assert_allclose(again.value["top"], 2 * second_harmonic(ZETAS), rtol=1e-12)
    np.testing.assert_array_equal(again.value["both"], first.value["both"])
    assert list(again.to_pandas()) == ["zeta", "status", "both[0]", "both[1]", "top_re", "top_im"]
    with pytest.raises(ValueError, match="different study"):
        run(tmp_path / "s.nc", reduce=scaled(3.0))


@pytest.mark.slow
def test_a_model_is_known_by_what_it_computes(tmp_path):
    def model(k):
        return qj.StateSpace(
            lambda x, u, p: u - p["zeta"] * x - k * x**2, lambda x, u, p: x, 0.0, {"zeta": 1}
        )

    run(tmp_path / "s.nc", model(1.0))
    run(tmp_path / "s.nc", model(1.0))
    with pytest.raises(ValueError, match="different study"):
        run(tmp_path / "s.nc", model(2.0))


@pytest.mark.slow
def test_the_file_describes_itself(tmp_path):
    r = qj.sweep(DUFFING, TONE, 2, {"zeta": ZETAS}, amplitude=[[1j], [2.0]])
    r.save(tmp_path / "s.nc")
    plain = xarray.load_dataset(tmp_path / "s.nc")
    assert plain.attrs["format_version"] == 2 and '"eps2": 1000.0' in plain.attrs["study"]
    assert plain.G_2_re.dims == ("zeta", "amplitude", "omega_2")
    xarray.testing.assert_identical(qj.load_sweep(tmp_path / "s.nc").to_xarray(), r.to_xarray())
    np.testing.assert_allclose(r.to_xarray().G_2.sel(omega_2=8.0)[:, 1], second_harmonic(ZETAS))


def test_a_version_1_file_opens_whole():
    r = qj.load_sweep(Path(__file__).parent / "stored" / "sweep-v1.nc")
    np.testing.assert_allclose(r[2].G[:, 1], second_harmonic(r.axes["zeta"]), rtol=1e-12)
    np.testing.assert_allclose(r[2].Y, r[2].G * r[2].U, rtol=1e-12)
    assert r[2].valid.all() and r.study["model"]["params"]["eps3"] == 5e5
    assert (r[2].error == 1e-8).all()
    with pytest.raises(ValueError, match="without its spectrum"):
        r.spectrum()


FORMER = json.loads((Path(__file__).parent / "stored" / "sweep-v1-fingerprints.json").read_text())


def begin_version_1(path, name):
    (parts := path.with_name(path.name + ".parts")).mkdir()
    label = {"format_version": 1, "fingerprint": FORMER["fingerprints"][name]}
    (parts / "study.json").write_text(json.dumps(label))
    return parts


@pytest.mark.slow
@pytest.mark.skipif(jax.__version__ != FORMER["jax"], reason="another version of JAX")
@pytest.mark.parametrize("name", FORMER["fingerprints"])
def test_version_1_studies_of_every_kind_are_recognised(name, tmp_path, monkeypatch):
    class Recognised(Exception):
        pass

    def stop(*_):
        raise Recognised

    monkeypatch.setattr("qltf_jax.sweeps.collect.Collector.fill", stop)
    begin_version_1(tmp_path / "s.nc", name)
    with pytest.raises(Recognised):
        qj.sweep(**studies()[name], path=tmp_path / "s.nc")
    with pytest.raises(ValueError, match="different study"):
        qj.sweep(**studies()[name], paired=True, path=tmp_path / "s.nc")


def test_failed_points_of_version_1_are_judged_again(tmp_path, saved_points):
    study = studies()["duffing"]
    fresh = qj.sweep(**study)
    chunk = {
        x: np.concatenate([getattr(n, x) for n in fresh], -1) for x in ("G", "Y", "U", "valid")
    }
    chunk |= {"G": 2 * chunk["G"], "#numbers": [0, 1], "#status": [3, 0]}
    np.savez(begin_version_1(tmp_path / "s.nc", "duffing") / f"{0:012d}.npz", **chunk)
    r = qj.sweep(**study, path=tmp_path / "s.nc")
    assert saved_points == [0] and not r.failed.any()
    np.testing.assert_allclose(r[4].G, fresh[4].G * [[1], [2]], rtol=1e-13)


@pytest.mark.slow
def test_the_fingerprint_outlives_changes_to_the_package(tmp_path, monkeypatch):
    def figures(r):
        return {"thd": r.harmonic_distortion().thd, "second": r[2].at(8.0)}

    small = qj.Multitone(4.0, 1e-4)
    first = run(tmp_path / "s.nc", input=small, reduce=figures)
    pick = qj.Lines._pick
    monkeypatch.setattr("qltf_jax.spectra.lines.OnLines._pick", lambda *a: 2 * pick(*a) / 2)
    again = run(tmp_path / "s.nc", input=small, reduce=lambda r: figures(r))
    np.testing.assert_array_equal(again.value["thd"], first.value["thd"])
    for other in ({"reduce": lambda r: figures(r) | {"second": r[2].at(0.0)}}, {"tolerance": 1e-6}):
        with pytest.raises(ValueError, match="different study"):
            run(tmp_path / "s.nc", input=small, **{"reduce": figures} | other)


def test_the_spectrum_is_stored_too(tmp_path):
    r = run(tmp_path / "s.nc", input=qj.Multitone(4.0, 1e-4))
    for copy in (qj.load_sweep(tmp_path / "s.nc"), pickle.loads(pickle.dumps(r))):
        np.testing.assert_array_equal(copy.spectrum().error, r.spectrum().error)
        thd = 1e-4 / 2 * abs(second_harmonic(ZETAS) / r[1].G[:, 0])
        np.testing.assert_allclose(copy.harmonic_distortion().thd, thd, rtol=1e-10)


def test_other_files_are_refused_and_left_alone(tmp_path):
    path = tmp_path / "s.nc"
    path.write_text("notes")
    with pytest.raises(ValueError, match="not a netCDF file"):
        run(path)
    assert path.read_text() == "notes"
    xarray.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not a sweep"):
        qj.load_sweep(path)
    run(None).save(path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(ValueError, match=r"version 3.*upgrade"):
        qj.load_sweep(path)
    with pytest.raises(ValueError, match="no folder"):
        run(tmp_path / "missing" / "s.nc")
