"""Delimited text: layouts that read, faults that are named, and time columns."""

import numpy as np
import pytest

from qltf_jax.core.errors import QLTFWarning
from qltf_jax.files.read import read
from qltf_jax.files.records import contents

U, Y = [0.5, -1.25, 2.0], [10.0, 20.5, -30.0]
ROWS = "0,0.5,10\n0.002,-1.25,20.5\n0.004,2,-30\n"
BARE = "0.5,10\n-1.25,20.5\n2,-30\n"
MILLIS = "0,0.5,10\n2,-1.25,20.5\n4,2,-30\n"
PLAIN = "t,u,y\n" + ROWS
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
LABVIEW = (
    "LabVIEW Measurement\t\nDecimal_Separator\t,\n***End_of_Header***\t\n\t\nChannels\t2\t\t\n"
    "Y_Unit_Label\tV\t\tg\t\nX_Dimension\tTime\t\tTime\t\nDelta_X\t0,002\t\t0,002\t\n"
    "***End_of_Header***\t\t\nX_Value\tu\tX_Value\ty\tComment\n"
    "0\t0,5\t0\t10\trun 1\n0,002\t-1,25\t0,002\t20,5\n0,004\t2\t0,004\t-30\n"
)


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        path = tmp_path / "record.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read(path, **options)

    return load


def stamped(*times):
    return "time,u,y\n" + "".join(f"{t},{u},{y}\n" for t, u, y in zip(times, U, Y, strict=True))


def timed(times, form):
    return "time (s),u\n" + "".join(f"{t:{form}},0.5\n" for t in times)


LAYOUTS = {
    "plain": PLAIN,
    "decimal comma": EUROPEAN,
    "tabs and decimal comma": EUROPEAN.replace(";", "\t"),
    "quoted decimal comma": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "bars": PLAIN.replace(",", " | "),
    "spaces": "  time (s)   u (V) y\n" + ROWS.replace(",", "   "),
    "spaces and tabs": PLAIN.replace(",", " ").replace("0 0.5 ", "0 0.5\t").replace("5 2", "5\t2"),
    "savetxt": "# made today\n# t u y\n" + ROWS.replace(",", " "),
    "CR": PLAIN.replace("\n", "\r"),
    "CR CR LF": PLAIN.replace("\n", "\r\r\n"),
    "trailing separators": PLAIN.replace("\n", ",,\n"),
    "blank rows": "\n" + PLAIN.replace("\n", "\n\n,,\n  \n"),
    "preamble": 'Rig "3, left\nGain,10\n\nDate,2024-01-01,noon\n' + PLAIN,
    "open quote above": 'Note,"12 inch\n' + PLAIN,
    "long preamble": "Setting,1\n" * 500 + PLAIN,
    "footer": PLAIN + "# done\nEnd of data\n",
    "units row": "Time,u,y\n[ms],[V],[-]\n" + MILLIS,
    "units row and text": "t,u,y,note\ns,V,V,ok\n" + ROWS.replace("\n", ",ok\n"),
    "unit in name": "time_ms,u,y\n" + MILLIS,
    "unit after slash": "Zeit / ms,u,y\n" + MILLIS,
    "full-width brackets": "time（ms）,u,y\n" + MILLIS,
    "unit above": "Horizontal Units,ms\nTIME,u,y\n" + MILLIS,
    "microseconds": "t [µs],u,y\n0,0.5,10\n2000,-1.25,20.5\n4000,2,-30\n",
    "time last": "u,y,X\nVolt,Volt,Second\n0.5,10,0\n-1.25,20.5,0.002\n2,-30,0.004\n",
    "rate above": "Sample rate: 0.5 kHz\nu,y\n" + BARE,
    "step above": "# dt = 2 ms\nu,y\n" + BARE,
    "step in a cell": "Sample Interval,2e-3,\nu,y\n" + BARE,
    "typographic minus": PLAIN.replace("-", "−"),
    "Fortran exponent": PLAIN.replace("20.5", "2.05D+01"),
    "text column": "t,state,u,y\n0,ok,0.5,10\n0.002,a b,-1.25,20.5\n0.004,ok,2,-30\n",
    "ISO timestamps": stamped(*(f"2024-03-01T12:00:00.00{k}Z" for k in (0, 2, 4))),
    "local date": stamped(*(f"01/03/2024 12:00:00.00{k}" for k in (0, 2, 4))),
    "midnight": stamped("23:59:59.998", "00:00:00.000", "00:00:00.002"),
    "epoch": stamped(*(f"1700000000.00{k}" for k in (0, 2, 4))),
    "epoch in ns": stamped(*(1700000000_123456789 + k * 2000000 for k in range(3))).replace(
        "time", "time (ns)"
    ),
    "LabVIEW": LABVIEW,
    "Rigol": "X,u,y,Start,Increment,\nSequence,Volt,Volt,-1,2e-3,\n"
    "0,0.5,10,\n1,-1.25,20.5,\n2,2,-30,\n",
} | {
    encoding: PLAIN.replace("t,", "t (s),").replace("y", "y (µm)").encode(encoding)
    for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_reads_as_the_plain_file(load, layout):
    record = load(LAYOUTS[layout])
    assert record.names == ("u", "y")
    assert (record["u"].tolist(), record["y"].tolist()) == (U, Y)
    assert record.dt == pytest.approx(0.002, rel=1e-12)


def test_record_describes_itself(load):
    record = load("t,u (V),y(t),state\n0,0.5,10,ok\n0.002,1,2,ok\n")
    assert repr(record) == "<Record of u (V), y(t): 2 samples, dt = 0.002 s, 500 Hz>"
    assert record.units == {"u": "V"}
    assert list(record) == ["u", "y(t)"]
    assert "u" in record and "v" not in record
    assert record["u (V)"] is record["u"]
    assert record["y(t)"].dtype == np.float64 and record["u"].flags.writeable
    with pytest.raises(ValueError, match=r"no channel 'v'; the channels are 'u', 'y\(t\)'"):
        record["v"]
    with pytest.raises(KeyError, match="holds text such as 'ok'"):
        record["state"]


def test_names_that_are_missing_or_repeated(load):
    assert load("Run 4,,\n" + BARE).names == ("data[0]", "data[1]")
    assert load(ROWS, time="data[0]").dt == 0.002
    assert load("x,x\n" + BARE)["x#2"].tolist() == Y
    assert load("x (m),x (mm)\n" + BARE)["x (mm)"].tolist() == Y
    assert load("T,u\n" + BARE)["T"].tolist() == U


def test_tektronix_settings_beside_the_samples(load):
    record = load("Record Length,3,,0,0.5,\nSource,CH2,,0.002,-1.25,\n,,,0.004,2,\n")
    assert (record["CH2"].tolist(), record.dt) == (U, 0.002)


def test_numbers_as_people_spell_them(load):
    assert load("u;y\n1.234,5;1 234,5\n2,5;3\n")["u"].tolist() == [1234.5, 2.5]
    assert load("u\n1,5\n-0,25\n")["u"].tolist() == [1.5, -0.25]
    assert load("u\n１．５\n2\n")["u"].tolist() == [1.5, 2]
    assert load("u,y\n1,5\n2,25\n")["y"].tolist() == [5, 25]
    assert load("u;y\n" + "0;0\n" * 3000 + "1,5;2\n")["u"][-1] == 1.5
    assert load("u\n0.00000000000000000000012345678901234567\n")["u"][0] == 1.2345678901234567e-22


FAULTS = [
    (PLAIN.replace("-1.25", ""), "line 3: 'u' has no value"),
    (PLAIN.replace("0.5", "NaN"), "line 2: 'u' has no value"),
    (PLAIN.replace("0.002", "#N/A"), "line 3: 't' has no value"),
    (PLAIN.replace("\n", "\n\n").replace("20.5", "inf"), "line 5: 'y' is inf"),
    (PLAIN.replace("20.5", "9.9E+37"), "line 3: 'y' is 9.9e\\+37, an overload"),
    (PLAIN.replace("0.5,", "O.5,", 1), "line 2: 'u' holds 'O.5'"),
    (PLAIN.replace("20.5", "20,5"), "line 3 has 4 cells where 3"),
    (PLAIN + ROWS * 200 + "1,2,3,4,5\n", "line 605 has 5 cells where 3"),
    (PLAIN[:-5], "line 4: 'y' has no value"),
    (PLAIN.replace(",", " ").replace("-1.25", ""), "line 3 has 2 cells where 3"),
    (PLAIN.replace("20.5", '"20.5'), "line 3: a quote is not closed"),
    (PLAIN.replace("20.5", "2\0\0\0"), "line 3 holds binary data"),
    (PLAIN + PLAIN, "line 5: 't' holds 't'"),
    (EUROPEAN.replace("20,5", "20.5"), "line 3: 'y' holds '20.5'.* decimal mark"),
    ("u\nabout 1.5\n2.5\n3.5\n", "line 2: 'u' holds 'about 1.5'"),
    ("state,u\nok,\nok,2.5\nok,3.5\n", "line 2: 'u' has no value"),
    ("name,u\na,1.5\nb,2.5\nTotal,4\n", "line 4 is a summary"),
    (stamped("1/3/24 23:59:58", "1/3/24 23:59:59", "2/3/24 0:00:00"), "line 4: .* not a time"),
    (LABVIEW.replace("Time", "Frequency"), "line 7: it holds a function of Frequency"),
    (LAYOUTS["Rigol"] + "4,1,1,\n", "line 6: there is a gap"),
    ("t,u,y\n", "no rows of numbers"),
    ("", "it is empty"),
    (b"\x1f\x8b\x08", "compressed"),
]


@pytest.mark.parametrize(("text", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_fault_is_named_with_its_line(load, text, message):
    with pytest.raises(ValueError, match=r"record\.csv: .*" + message):
        load(text)


@pytest.mark.parametrize(
    ("text", "options", "name", "values", "dt"),
    [
        ("time,u,y\n" + MILLIS, {"time_unit": "ms"}, "u", U, 0.002),
        ("time (ticks),u,y\n" + MILLIS, {"time_unit": "ms"}, "u", U, 0.002),
        ("time (s),u,y\nms,V,V\n" + MILLIS, {"time_unit": "ms"}, "u", U, 0.002),
        ("Fs = 500000\n" + PLAIN, {"time_unit": "ms"}, "u", U, 2e-6),
        (stamped(45352.0, 45352.25, 45352.5), {"time_unit": "day"}, "u", U, 21600),
        ("t,u,time\n0,1,0\n0.1,2,0.2\n", {"time": "t"}, "u", [1, 2], 0.1),
        (PLAIN.replace("0.004", "0.009"), {"time": False}, "t", [0, 0.002, 0.009], None),
        (PLAIN.replace("20.5", "nan"), {"columns": "u"}, "u", U, 0.002),
        ("1,5\n2,25\n", {"decimal": ","}, "data[0]", [1.5, 2.25], None),
        ("1,5\n2,25\n", {"decimal": "."}, "data[1]", [5, 25], None),
        ("u\ty\n1,234\t5\n2,500\t6\n", {"decimal": "."}, "u", [1234, 2500], None),
        ("u;y\n1.234;5\n2.500;6\n", {"decimal": "."}, "u", [1.234, 2.5], None),
        ("0,1\n0.5,1.5\n2.5,3.5\n", {"header": 1}, "1", [1.5, 3.5], None),
        ("0,1\n0.5,1.5\n2.5,3.5\n", {"header": 0}, "data[1]", [1, 1.5, 3.5], None),
        ("1000,2\nu,y\n" + BARE, {"header": 2}, "u", U, None),
        ("u,y\n" + ROWS, {"header": 0}, "data[1]", U, None),
    ],
)
def test_error_names_the_option_that_resolves_it(load, text, options, name, values, dt):
    with pytest.raises(ValueError, match=f"{next(iter(options))}="):
        load(text)
    record = load(text, **options)
    assert (record[name].tolist(), record.dt) == (values, dt)


@pytest.mark.parametrize(
    "options",
    [{"time": True}, {"time_unit": "Hz"}, {"header": -1}, {"header": 99}, {"decimal": ";"},
     {"encoding": "klingon"}, {"columns": []}, {"time_unit": "ms"}],
)  # fmt: skip
def test_bad_option_is_named(load, options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}="):
        load("t (s),u,y\n" + ROWS, **options)


def test_code_page_is_not_guessed_silently(load):
    text = PLAIN.replace("u", "сила").encode("cp1251")
    with pytest.warns(QLTFWarning, match="encoding="):
        load(text)
    assert load(text, encoding="cp1251")["сила"].tolist() == U


@pytest.mark.parametrize("text", ["u\n1.5\n\n2.5\n3.5\n", "u,y\n1.5,1\n,\n2.5,1\n3.5,1\n"])
def test_empty_cells_without_a_time_column_warn(load, text):
    with pytest.warns(QLTFWarning, match="line 3 has only empty cells"):
        assert load(text)["u"].tolist() == [1.5, 2.5, 3.5]


def test_empty_first_cell_of_a_single_column_warns(load):
    with pytest.warns(QLTFWarning, match="line 2 has only empty cells"):
        assert load('u\n""\n1.5\n2.5\n')["u"].tolist() == [1.5, 2.5]


def test_size_limit(load, monkeypatch):
    monkeypatch.setattr(contents, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="over the limit"):
        load(PLAIN)


@pytest.mark.parametrize(
    ("rate", "form"), [(400, ".3f"), (1024, ".4f"), (51200, ".6f"), (44100, ".5g"), (3, ".2f")]
)
def test_rounded_time_gives_the_exact_rate(load, rate, form):
    assert load(timed(np.arange(5000) / rate, form)).dt == 1 / rate


def test_time_stored_in_single_precision(load):
    times = (200 + np.arange(5000) / 10000).astype(np.float32).tolist()
    assert load(timed(times, ".9g")).dt == 1e-4


def test_time_rounded_as_coarsely_as_its_step_warns(load):
    with pytest.warns(QLTFWarning, match="printed so coarsely"):
        assert load(timed(np.arange(8192) / 1024, ".3f")).dt == 1 / 1024


GRID = np.arange(1000) / 1000


@pytest.mark.parametrize("form", [".3f", ".6f", "g"])
@pytest.mark.parametrize(
    ("times", "message"),
    [
        (np.delete(GRID, 500), "line 502: there is a gap in time, from 0.499 to 0.501"),
        (np.delete(GRID, 998), "line 1000: there is a gap"),
        (np.insert(GRID, 500, 0.5), "line 503: time repeats"),
        (np.tile(GRID, 2), "line 1002: time runs backwards"),
        (GRID[::-1], "line 3: time runs backwards"),
        (0 * GRID, "line 3: time repeats"),
        (np.r_[10 * GRID, 10 + 13 * GRID[:99]], "line 1003: the step in time is uneven"),
        (100 * GRID + 0.3 * GRID**2, r"line \d+: the steps in time are uneven"),
    ],
)
def test_uneven_time_is_refused_at_its_line(load, times, message, form):
    with pytest.raises(ValueError, match=message):
        load(timed(times, form))
