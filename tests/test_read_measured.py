"""Real files, against their documented steps and a second way of parsing them."""

import numpy as np
import pytest
from scipy.io import loadmat

from qltf_jax.files.read import read


@pytest.mark.parametrize(
    ("file", "above", "units", "rows", "dt"),
    [
        ("keysight.csv", 2, {"1": "Volt", "2": "Volt"}, 2000, 1e-9),
        ("rigol-increment.csv", 2, {"CH1": "Volt", "CH2": "Volt"}, 1400, 5e-6),
        ("rigol-time-column.csv", 2, {"CH1": "Volt", "CH2": "Volt"}, 600, 2e-6),
        ("labview.lvm", 22, {"F": "g", "m_1": "m/s^2", "m_2": "m/s^2"}, 2 * 8192, 0.000977),
    ],
)
def test_instrument_text(data, file, above, units, rows, dt):
    path = data / "instruments" / file
    record = read(path)
    assert (record.names, record.units, record.dt) == (tuple(units), units, dt)
    lines = path.read_text().replace("\t", ",").splitlines()[above:]
    assert len(lines) == rows
    for k, name in enumerate(units, start=1):
        assert record[name].tolist() == [float(line.split(",")[k]) for line in lines]


def test_silverbox_csv_is_the_mat_file_rounded(data):
    text, exact = (read(data / "silverbox" / f"SNLS80mV.{suffix}") for suffix in ("csv", "mat"))
    assert text.dt is None and exact.dt is None
    assert set(text.names) == set(exact.names) == {"V1", "V2"}
    for name in text.names:
        assert text[name].shape == (131072,)
        np.testing.assert_allclose(text[name], exact[name], rtol=5.1e-5)


@pytest.mark.parametrize("level", ["1", "3", "4_Validation", "5", "7"])
def test_f16(data, level):
    path = data / "f16" / f"F16Data_FullMSine_Level{level}.mat"
    record, raw = read(path), loadmat(path)
    assert record.names == ("Force", "Voltage", *(f"Acceleration[{k}]" for k in range(3)))
    assert record.dt == 1 / 400 and record["Force"].shape == (9 * 8192,)
    for name in ("Force", "Voltage", "Acceleration"):
        np.testing.assert_array_equal(record[name], raw[name].squeeze())
    np.testing.assert_array_equal(record["Acceleration[1]"], raw["Acceleration"][1])


def test_uff_text(data):
    path = data / "instruments" / "time-history.uff"
    record = read(path)
    numbers = b" ".join(path.read_bytes().splitlines()[13:16]).split()
    assert (record.dt, record.units) == (5e-5, {"1x : m/s²": "m/s²"})
    assert record[record.names[0]].tolist() == [*map(float, numbers)]


def test_uff_binary(data):
    path = data / "instruments" / "binary.uff"
    record = read(path)
    samples = np.frombuffer(path.read_bytes().split(b"\r\n", 13)[13], "<f4", count=79292)
    assert (record.dt, record.units) == (1.52588e-5, {"Mic 01.0Scalar": "Pa"})
    np.testing.assert_array_equal(record[record.names[0]], samples)


def test_uff_spectrum_is_refused_by_name(data):
    with pytest.raises(ValueError, match=r"spectrum \(power spectral density\), not a time record"):
        read(data / "instruments" / "spectrum.uff")


def test_battery_with_its_settings_in_the_first_row(data):
    path = data / "battery" / "soc30_1Hz_0.5A.txt"
    record = read(path)
    assert (record.names, record.dt) == (("Current (AC)", "Potential (AC)"), 10 / 4096)
    assert record.left_out["Column 5"] == "it is the single number 0.5"
    expected = np.loadtxt(path, delimiter=",", skiprows=1, usecols=2)
    np.testing.assert_array_equal(record["Potential (AC)"], expected)
