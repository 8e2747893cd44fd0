"""Atomic replacement, and CSV and WAV files that read back."""

import csv
import io

import numpy as np
import pytest
from scipy.io import wavfile

from qltf_jax.files.read import read
from qltf_jax.files.write import atomic, write_csv, write_wav


def test_atomic_replaces_only_on_success(tmp_path):
    path = tmp_path / "a.npz"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
    with atomic(path) as temporary:
        np.savez(temporary, u=[1.0, 2.0])
        assert path.read_text() == "old"
    assert read(path)["u"].tolist() == [1, 2] and list(tmp_path.iterdir()) == [path]


def test_atomic_keeps_permissions_and_links(tmp_path):
    usual, path, link = tmp_path / "usual", tmp_path / "a", tmp_path / "link"
    usual.write_text("")
    write_csv(path, {"u": [1]})
    assert path.stat().st_mode == usual.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    write_csv(link, {"u": [2]})
    assert path.read_text() == "u\n2\n" and path.stat().st_mode & 0o777 == 0o640


def test_bad_target_is_named(tmp_path):
    with pytest.raises(ValueError, match="there is no folder"):
        write_csv(tmp_path / "missing" / "a.csv", {"u": [1]})
    with pytest.raises(ValueError, match="it is a folder"):
        write_csv(tmp_path, {"u": [1]})


def test_csv_keeps_every_digit(tmp_path):
    rng = np.random.default_rng(0)
    u = rng.standard_normal(60_000) * 10.0 ** rng.integers(-30, 30, 60_000)
    write_csv(tmp_path / "a.csv", {"time (s)": np.arange(60_000) / 48000, "u (V)": u, "ok": u > 0})
    record = read(tmp_path / "a.csv")
    assert (record.dt, record.units) == (1 / 48000, {"u": "V"})
    np.testing.assert_array_equal(record["u"], u)
    np.testing.assert_array_equal(record["ok"], u > 0)


@pytest.mark.parametrize("name", ["=1+1", "-x", "@a", "1", "a,b", "a;=b", 'a"b', "# x", "nan", "µ"])
def test_any_name_reads_back(tmp_path, name):
    write_csv(tmp_path / "a.csv", {name: [1.5, 2.5], "2": [3, 4]})
    record = read(tmp_path / "a.csv")
    assert record.names == (name, "2") and record[name].tolist() == [1.5, 2.5]


def test_text_is_never_a_formula():
    stream = io.StringIO()
    write_csv(stream, {"=A1": ["+x", "\t=B1", "a\n@b", "c;=d"], "u": [-1.5, 2, 3, 4]})
    rows = list(csv.reader(io.StringIO(stream.getvalue())))
    assert [row[0] for row in rows] == ["'=A1", "'+x", "'=B1", "a @b", "c;=d"]
    assert rows[1][1] == "-1.5" and '"c;=d"' in stream.getvalue()


@pytest.mark.parametrize(
    ("columns", "message"),
    [({"u": [1], "y": [1, 2]}, "one length"), ({"u": [[1]]}, "one-dim"), ({"G": [1j]}, "complex")],
)
def test_csv_refuses(columns, message):
    with pytest.raises(ValueError, match=message):
        write_csv(io.StringIO(), columns)


@pytest.mark.parametrize("shape", [(50,), (2, 50)])
def test_wav_reads_back(tmp_path, shape):
    samples = np.random.default_rng(0).uniform(-1, 1, shape)
    write_wav(tmp_path / "a.wav", samples, 1 / 44100)
    record = read(tmp_path / "a.wav")
    assert record.dt == 1 / 44100 and wavfile.read(tmp_path / "a.wav")[1].dtype == np.float32
    np.testing.assert_array_equal(record["data"], samples.astype(np.float32))


@pytest.mark.parametrize(
    ("samples", "dt", "message"),
    [
        ([0, 1.01], 1e-3, "peak 1.01 would clip"),
        ([0, 1], 2**14 / 1e7, "whole sample rate.*610.35"),
        ([0, 1], 0, "no sample rate"),
        ([0, np.nan], 1e-3, "finite"),
        (np.zeros((50, 2)), 1e-3, r"\(channels, samples\)"),
    ],
)
def test_wav_refuses(tmp_path, samples, dt, message):
    with pytest.raises(ValueError, match=message):
        write_wav(tmp_path / "a.wav", samples, dt)
    assert not list(tmp_path.iterdir())
