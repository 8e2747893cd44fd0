"""MAT, NPY, NPZ, WAV and UFF files, written by their own libraries."""

import subprocess
import sys
import wave
import zipfile

import h5py
import numpy as np
import pytest
import pyuff
from scipy.io import savemat

from qltf_jax.files.read import read
from qltf_jax.files.records import contents

U = np.random.default_rng(0).standard_normal(100)
MATRIX = np.random.default_rng(1).standard_normal((3, 100))


def save_v73(path, variables):
    """The layout of MATLAB's -v7.3: HDF5 behind a text block, arrays transposed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            text = isinstance(value, str)
            array = np.array([*map(ord, value)], np.uint16) if text else value
            file[name] = np.atleast_2d(array).T
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if text else "double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_npz(path, variables):
    with path.open("wb") as file:
        np.savez_compressed(file, **variables)


def save_v4(path, variables):
    savemat(path, variables, format="4")


@pytest.fixture(params=[savemat, save_v4, save_v73, save_npz])
def load(request, tmp_path):
    def load(variables, **options):
        request.param(tmp_path / "record.mat", variables)
        return read(tmp_path / "record.mat", **options)

    return load


def test_vectors_matrices_and_a_rate(load):
    record = load({"u": U.astype(np.float32), "a": MATRIX, "b": MATRIX.T, "Fs": 400, "note": "hi"})
    assert set(record.names) == {"u", "a[0]", "a[1]", "a[2]", "b[0]", "b[1]", "b[2]"}
    assert record.dt == 1 / 400 and record["u"].dtype == np.float64
    np.testing.assert_array_equal(record["u"], U.astype(np.float32))
    np.testing.assert_array_equal(record["a[1]"], MATRIX[1])
    np.testing.assert_array_equal(record["b"], MATRIX)


def test_sources_of_the_step(load):
    assert load({"u": U}).dt is None
    assert load({"u": U, "Ts": 0.01}).dt == 0.01
    assert load({"u": U, "dt_ms": 2}).dt == 0.002
    record = load({"t": np.arange(100) / 50, "u": U, "gains": [1.0, 2.0]})
    assert (record.names, record.dt) == (("u",), 0.02)
    with pytest.raises(ValueError, match=r"different sampling steps.*time="):
        load({"u": U, "Fs": 400, "dt": 0.01})
    assert load({"u": U, "Fs": 400, "dt": 0.01}, time="Fs").dt == 1 / 400


def test_faults_are_named(load):
    with pytest.raises(ValueError, match="sample 7: 'u' has no value"):
        load({"u": np.where(np.arange(100) == 7, np.nan, U)})
    with pytest.raises(ValueError, match="sample 50: there is a gap"):
        load({"t": np.delete(np.arange(101), 50) / 50, "u": U})
    with pytest.raises(ValueError, match="'Y': it is complex"):
        load({"Y": 1j * U})


def test_matrix_without_a_clear_time_axis(load):
    matrix = np.random.default_rng(2).standard_normal((100, 80))
    with pytest.raises(ValueError, match="axis=0"):
        load({"a": matrix})
    np.testing.assert_array_equal(load({"a": matrix}, axis=0)["a"], matrix.T)
    np.testing.assert_array_equal(load({"a": matrix, "u": U[:80]})["a"], matrix)


@pytest.mark.parametrize("save", [save_npz, lambda *a: savemat(*a, do_compression=True)])
def test_size_limit_counts_unpacked_arrays(tmp_path, monkeypatch, save):
    save(tmp_path / "a.mat", {"u": np.zeros(100_000)})
    monkeypatch.setattr(contents, "MAX_BYTES", 100_000)
    with pytest.raises(ValueError, match=r"unpack to .* over the limit"):
        read(tmp_path / "a.mat")


def test_struct(tmp_path):
    savemat(tmp_path / "a.mat", {"run": {"time": np.arange(100) / 8, "signals": {"values": U}}})
    record = read(tmp_path / "a.mat")
    assert (record.names, record.dt) == (("run.signals.values",), 0.125)
    np.testing.assert_array_equal(record["run.signals.values"], U)


def test_npy(tmp_path):
    path = tmp_path / "a.npy"
    for array in (U, MATRIX, np.arange(600).reshape(2, 3, 100)):
        np.save(path, array)
        np.testing.assert_array_equal(read(path)["data"], array)
    np.save(path, np.rec.fromarrays([np.arange(100) / 8, U], names="t,u"))
    assert (read(path).names, read(path).dt) == (("u",), 0.125)
    np.save(path, np.array([{}, []], dtype=object))
    with pytest.raises(ValueError, match="cannot be read as NPY"):
        read(path)


def test_archive_and_folder_are_refused_by_name(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", "")
    with pytest.raises(ValueError, match="ZIP archive; unpack"):
        read(tmp_path / "a.zip")
    with pytest.raises(ValueError, match="folder"):
        read(tmp_path)


def save_wav(path, width):
    codes = [int(x * 2 ** (8 * width - 1)) + 128 * (width == 1) for x in (-1, 0.5, 0, -0.25)]
    with wave.open(str(path), "wb") as file:
        file.setparams((2, width, 8000, 0, "NONE", ""))
        file.writeframes(b"".join(c.to_bytes(width, "little", signed=width > 1) for c in codes))


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_integer_wav_is_scaled_to_full_scale(tmp_path, width):
    path = tmp_path / "a.wav"
    save_wav(path, width)
    assert (read(path)["data"].tolist(), read(path).dt) == ([[-1, 0], [0.5, -0.25]], 1 / 8000)
    path.write_bytes(path.read_bytes()[: -2 * width])
    with pytest.raises(ValueError, match="cut short"):
        read(path)


def save_uff(path, *functions):
    common = {
        "type": 58, "binary": 0, "func_type": 1, "rsp_node": 1, "rsp_dir": 1, "ref_node": 1,
        "ref_dir": 1, "data": U, "x": np.arange(100) / 500, "abscissa_spacing": 1,
        "abscissa_spec_data_type": 17, "ordinate_spec_data_type": 12, "orddenom_spec_data_type": 0,
    }  # fmt: skip
    path.write_bytes(b"")
    file = pyuff.UFF(str(path))
    write = getattr(file, "write_datasets", None) or file.write_sets
    write([common | function for function in functions], mode="add")
    return path


def test_uff_keeps_time_records_of_one_rate(tmp_path):
    path = save_uff(
        tmp_path / "a.dat",
        {"id1": "u", "ordinate_axis_units_lab": "N"},
        {"id1": "y", "data": 2 * U, "x": np.arange(100) * 4.0, "abscissa_axis_units_lab": "ms"},
        {"id1": "H", "func_type": 4, "data": 1j * U},
    )
    with pytest.raises(ValueError, match=r"different sampling steps.*columns="):
        read(path)
    assert read(path, columns="y").dt == 0.004
    record = read(path, columns=["u"])
    assert (record.dt, record.units) == (0.002, {"u": "N"})
    np.testing.assert_allclose(record["u"], U, rtol=1e-10)
    with pytest.raises(ValueError, match="frequency response function, not a time record"):
        record["H"]


def test_uff_namesakes_go_by_node_and_direction(tmp_path):
    points = [(12, 3), (12, -1), (7, 0)]
    sets = [
        {"id1": "Time", "rsp_node": node, "rsp_dir": direction, "data": k * U}
        for k, (node, direction) in enumerate(points, start=1)
    ]
    for options in ({}, {"time": False}):
        record = read(save_uff(tmp_path / "a.uff", *sets), **options)
        assert record.names == ("Time 12+Z", "Time 12-X", "Time 7")
    for name, k in {"Time": 1, "Time#2": 2, "12-X": 2, "Time#3": 3}.items():
        np.testing.assert_allclose(record[name], k * U, rtol=1e-10)
    assert read(tmp_path / "a.uff", columns="Time#2").names == ("Time 12-X",)


def test_uff_with_uneven_times(tmp_path):
    t = np.arange(100) ** 2 / 1e4
    path = save_uff(tmp_path / "a.uff", {"id1": "u", "abscissa_spacing": 0, "x": t, "data": 3 * t})
    with pytest.raises(ValueError, match="resample=True"):
        read(path)
    np.testing.assert_allclose(read(path, resample=0.01)["u"], 0.03 * np.arange(99), atol=1e-6)


def test_uff_with_lost_lines(tmp_path):
    path = save_uff(tmp_path / "a.uff", {"id1": "u"})
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(lines[:20] + lines[21:]))
    with pytest.raises(ValueError, match="announces 100 samples but has 96"):
        read(path)
    path.write_bytes(b"".join(lines + lines[:20]))
    with pytest.raises(ValueError, match="cut short"):
        read(path)


def test_what_needs_the_extra(tmp_path):
    np.save(tmp_path / "a.npy", U)
    np.savez(tmp_path / "a.npz", data=U)
    savemat(tmp_path / "a.mat", {"data": U})
    save_wav(tmp_path / "a.wav", 2)
    (tmp_path / "a.csv").write_text("u\n1.5\n")
    script = (
        "import sys; sys.modules.update(pandas=None, h5py=None, pyuff=None)\n"
        "from qltf_jax.files.read import read\n"
        "for path in sys.argv[1:]: print(read(path)['data'].size)"
    )
    paths = [tmp_path / f"a.{suffix}" for suffix in ("npy", "npz", "mat", "wav", "csv")]
    run = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    assert run.stdout.split() == ["100", "100", "100", "4"]
    assert "extra 'files'" in run.stderr
