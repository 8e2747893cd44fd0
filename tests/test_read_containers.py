"""Files that hold more than arrays: MATLAB workspaces, HDF5, TDMS and workbooks."""

import datetime
import struct

import h5py
import matio
import numpy as np
import openpyxl
import pandas as pd
import pytest
from matio.utils import MatlabOpaque
from nptdms import ChannelObject, GroupObject, TdmsWriter
from scipy.io import savemat
from scipy.sparse import csc_array
from test_read_binary import save_npz

from qltf_jax.core.errors import QLTFWarning
from qltf_jax.files.read import read
from qltf_jax.files.records import contents

U, Y = np.random.default_rng(0).standard_normal((2, 20))
T = np.arange(20) / 100


def structs(*elements):
    array = np.empty((1, len(elements)), [(field, object) for field in elements[0]])
    for k, element in enumerate(elements):
        array[0, k] = tuple(element.values())
    return array


def cell(*items):
    array = np.empty((1, len(items)), object)
    array[0] = items
    return array


def assert_holds(record, dt, **channels):
    assert record.dt == (dt and pytest.approx(dt, rel=1e-9))
    assert len(record.names) == len(channels)
    for name, values in channels.items():
        np.testing.assert_allclose(record[name], values, rtol=1e-15)


@pytest.fixture(params=["v7", "v7.3"])
def workspace(request, tmp_path):
    def load(variables, **options):
        matio.save_to_mat(tmp_path / "a.mat", variables, version=request.param)
        return read(tmp_path / "a.mat", **options)

    return load


def test_struct_arrays_and_cells(workspace):
    run = structs({"X": structs({"Data": T}), "Y": structs({"Data": U}, {"Data": Y})})
    record = workspace({"run": run, "c": cell(U, "note", Y)})
    channels = {"run.X.Data": T, "run.Y.Data[0]": U, "run.Y[1].Data": Y, "c[0]": U, "c[2]": Y}
    assert_holds(record, None, **channels)


def test_structs_that_label_their_samples(workspace):
    x = structs({"Data": 1e3 * T, "Unit": "ms"})
    y = structs(*({"Name": n, "Data": v, "Unit": "V"} for n, v in (("in", U), ("out", Y))))
    record = workspace({"run": structs({"X": x, "Y": y})})
    assert_holds(record, 0.01, **{"in": U, "out": Y})
    assert set(record.units.values()) == {"V"}


def test_each_struct_has_its_own_time(workspace):
    runs = {"a": structs({"time": T, "u": U}), "b": structs({"u": Y, "time": 2 * T})}
    with pytest.raises(ValueError, match="different sampling steps"):
        workspace(runs)
    assert_holds(workspace(runs, columns="a.u"), 0.01, **{"a.u": U})
    assert_holds(workspace(runs, columns="b.u"), 0.02, **{"b.u": Y})


def test_tables_and_timetables(workspace):
    table = pd.DataFrame({"t": T, "u": U, "state": ["ok"] * 20})
    assert_holds(workspace({"tab": table}), 0.01, **{"tab.u": U})
    timed = pd.DataFrame({"u": U, "y": Y}, index=pd.to_timedelta(10 * np.arange(20), "ms"))
    assert_holds(workspace({"tt": timed}), 0.01, **{"tt.u": U, "tt.y": Y})


def test_objects_give_their_properties(workspace):
    info = MatlabOpaque({"Units": "milliseconds", "Increment_": np.array([[10.0]])}, "timemetadata")
    series = MatlabOpaque({"Data_": U[:, None], "TimeInfo": info}, "timeseries")
    note = np.array([["text"]], np.dtypes.StringDType())
    assert_holds(workspace({"ts": series, "y": Y, "note": note}), 0.01, **{"ts.Data": U, "y": Y})


@pytest.mark.parametrize(
    "odd", [1j * Y, np.r_[np.nan, Y[1:]], np.ones((70, 70)), csc_array(np.eye(30))], ids=range(4)
)
def test_an_odd_variable_is_left_out_with_a_word(workspace, odd):
    variables = {"u": U, "odd": odd, "Fs": np.array(100.0), "limits": np.array([np.nan, np.nan])}
    with pytest.warns(QLTFWarning, match="not all numbers.*'odd"):
        record = workspace(variables)
    assert_holds(record, 0.01, u=U)
    assert "limits" in record.left_out
    assert_holds(workspace(variables, columns="u"), 0.01, u=U)


def test_a_vector_without_a_time_is_left_out_with_a_word(workspace):
    with pytest.warns(QLTFWarning, match="'y': its length"):
        assert_holds(workspace({"t": T, "u": U, "y": Y[:15]}), 0.01, u=U)
    with pytest.warns(QLTFWarning, match="'t': it is a time vector"):
        assert_holds(workspace({"t": T[:15], "u": U}), None, u=U)


def test_v7_object_without_its_contents(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + b"\0" * (-len(data) % 8)

    def flags(kind):
        return element(6, struct.pack("<II", kind, 0))

    savemat(tmp_path / "a.mat", {"u": U, "Fs": 100})
    reference = flags(13) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    reference += element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    texts = b"".join(element(1, text) for text in (b"note", b"MCOS", b"string"))
    with (tmp_path / "a.mat").open("ab") as file:
        file.write(element(14, flags(17) + texts + element(14, reference)))
    record = read(tmp_path / "a.mat")
    assert_holds(record, 0.01, u=U)
    assert "object of class string" in record.left_out["note"]


def test_v73_field_that_cannot_be_decoded(tmp_path):
    matio.save_to_mat(tmp_path / "a.mat", {"s": structs({"u": U}), "c": cell(Y, "note")})
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        file["s/odd"] = np.arange(6, dtype=np.uint32)
        file["s/odd"].attrs["MATLAB_class"] = np.bytes_("sensor")
    with pytest.warns(QLTFWarning, match="'s.odd': it is a MATLAB sensor"):
        assert_holds(read(tmp_path / "a.mat"), None, **{"s.u": U, "c[0]": Y})


def test_size_limit_counts_what_is_nested(workspace, monkeypatch):
    monkeypatch.setattr(contents, "MAX_BYTES", 100_000)
    for value in (np.zeros(20_000), pd.DataFrame({"u": np.zeros(20_000)})):
        with pytest.raises(ValueError, match=r"unpack to .* over the limit"):
            workspace({"s": structs({"field": value})})


def test_npz_with_a_pickled_object(tmp_path):
    save_npz(tmp_path / "a.npz", {"u": U, "info": {"gain": 2}})
    with pytest.warns(QLTFWarning, match="'info': it is a pickled object"):
        assert_holds(read(tmp_path / "a.npz"), None, u=U)


def test_hdf5_attributes(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["run/u"] = U
        file["run/u"].attrs.update(units="N", sample_rate=100)
    record = read(tmp_path / "a.h5")
    assert_holds(record, 0.01, **{"run.u": U})
    assert record.units == {"run.u": "N"}


WAVE = {"wf_increment": 0.01, "wf_start_offset": 0.0}


@pytest.fixture
def tdms(tmp_path):
    def save(*objects):
        with TdmsWriter(str(tmp_path / "a.tdms")) as writer:
            writer.write_segment(objects)
        return tmp_path / "a.tdms"

    return save


def test_tdms_waveforms(tdms):
    scale = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Linear"}
    scale |= {"NI_Scale[0]_Linear_Slope": 0.5, "NI_Scale[0]_Linear_Y_Intercept": 1.0}
    path = tdms(
        ChannelObject("a", "u", U, WAVE | {"unit_string": "N"}),
        ChannelObject("a", "y", np.arange(20, dtype=np.int16), WAVE | scale),
        ChannelObject("b", "y", Y, WAVE),
        ChannelObject("b", "note", ["x", "y"]),
    )
    record = read(path)
    assert (record.names, record.units) == (("u", "a.y", "b.y"), {"u": "N"})
    assert_holds(record, 0.01, **{"a/u": U, "a.y": 1 + np.arange(20) / 2, "b.y": Y})


def test_tdms_sources_of_the_step(tdms):
    stamps = np.datetime64("2024-03-01T12:00") + np.arange(20) * np.timedelta64(10_000, "us")
    default = {"wf_increment": 1.0}
    for objects in (
        [ChannelObject("a", "Time", T, default), ChannelObject("a", "u", U, default)],
        [ChannelObject("a", "When", stamps), ChannelObject("a", "u", U)],
        [GroupObject("a", {"Sample Rate": 100}), ChannelObject("a", "u", U)],
        [ChannelObject("a", "u", U, {"wf_increment": 10.0, "wf_xunit_string": "ms"})],
    ):
        assert_holds(read(tdms(*objects)), 0.01, u=U)
    with pytest.raises(ValueError, match="function of Hz"):
        read(tdms(ChannelObject("a", "u", U, WAVE | {"wf_xunit_string": "Hz"})))


def test_tdms_channels_that_start_apart(tdms):
    late = WAVE | {"wf_start_offset": 0.05}
    path = tdms(ChannelObject("a", "u", T, WAVE), ChannelObject("a", "y", T + 0.05, late))
    with pytest.warns(QLTFWarning, match="start 5 samples apart"):
        read(path)
    record = read(path, resample=True)
    np.testing.assert_allclose([record["u"], record["y"]], [T[5:]] * 2, rtol=1e-12)


def test_tdms_cut_short_or_too_large(tdms, monkeypatch):
    path = tdms(ChannelObject("a", "u", np.ones(1000, np.int8), WAVE))
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.warns(QLTFWarning, match="cut short"):
        assert len(read(path)["u"]) == 990
    monkeypatch.setattr(contents, "MAX_BYTES", 5000)
    with pytest.raises(ValueError, match=r"unpack to .* over the limit"):
        read(path)


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row if isinstance(row, dict) else list(row))
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return save


TABLE = [("t (s)", "u", "y"), *zip(T.tolist(), U.tolist(), Y.tolist(), strict=True)]
NOON = datetime.datetime(2024, 3, 1, 12)
STAMPS = [NOON + datetime.timedelta(seconds=t) for t in T]
SHEETS = {
    "plain": TABLE,
    "title and margin": [["Rig 3"], [], *([None, *row] for row in TABLE)],
    "units row": [("t", "u", "y"), ("ms", "V", "V"), *((1e3 * t, u, y) for t, u, y in TABLE[1:])],
    "rate above": [("Sample rate", 100, "Hz"), *(row[1:] for row in TABLE)],
    "numbers as text": [[str(cell).replace(".", ",") for cell in row] for row in TABLE],
    "CSV in one column": [[",".join(map(str, row))] for row in TABLE],
    "timestamps": [("time", "u", "y"), *zip(STAMPS, U.tolist(), Y.tolist(), strict=True)],
}


@pytest.mark.parametrize("sheet", SHEETS)
def test_sheet_reads_as_the_plain_table(workbook, sheet):
    assert_holds(read(workbook(Info=[("Gain", 2)], Data=SHEETS[sheet])), 0.01, u=U, y=Y)


def test_several_sheets(workbook):
    path = workbook(first=TABLE[:-2], second=TABLE)
    with pytest.warns(QLTFWarning, match="'second' is read.* 'first'; choose with sheet="):
        assert_holds(read(path, columns="u"), 0.01, u=U)
    assert_holds(read(path, sheet="first"), 0.01, u=U[:-2], y=Y[:-2])
    with pytest.raises(ValueError, match="did you mean 'first'"):
        read(path, sheet="frist")


def test_faults_of_a_sheet(workbook):
    with pytest.raises(ValueError, match="line 4: 'u' has no value"):
        read(workbook(Data=[*TABLE[:3], (0.02, "#DIV/0!", 1.5), *TABLE[4:]]))
    with pytest.warns(QLTFWarning, match="'y': .* formulas have no stored values"):
        read(workbook(Data=[TABLE[0], *((t, u, "=1+1") for t, u, _ in TABLE[1:])]))
    with pytest.raises(ValueError, match=r"3022 by 16384 cells .* over the limit"):
        read(workbook(Data=[*TABLE, *[()] * 3000, {"XFD": 1}]))
