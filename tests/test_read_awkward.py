"""Text in the layouts of real exports: long headers, odd columns, uneven times."""

import numpy as np
import pytest
from test_read_text import BARE, MILLIS, PLAIN, ROWS, U, Y, load, stamped, timed  # noqa: F401

from qltf_jax.core.errors import QLTFWarning

# ruff: noqa: F811
TABS = ROWS.replace(",", "\t")
NOTES = "dt =2 ms\tdt =2 ms\tdt =2 ms\nFilter = none\tFilter = none\tFilter = none\n"
NOTES += "Sensor: none\tSensor: U9C\tSensor: WA\n\n"
UNITS, NONE = {"u": "kN", "y": "mm"}, {}

EXPORTS = {
    "notes below units": (
        "RIG_40\n\nCHANNELS: 3\n\nTime CH=1\tu\ty\ns\tkN\tmm\n" + NOTES + TABS,
        UNITS,
    ),
    "notes without units": ("t\tu\ty\n" + NOTES + TABS, NONE),
    "notes without time": ("u,y\nkN,mm\ndt = 2 ms,dt = 2 ms\ncell,gauge\n" + BARE, UNITS),
    "dates below units": (
        "t,u,y\ns,kN,mm\n01.02.20,01.02.20,01.02.20\nx,cell,gauge\n" + ROWS,
        UNITS,
    ),
    "plain words below names": ("time,u,y\nclock,bridge,LVDT\nnone,Bessel,FIR\n" + ROWS, NONE),
    "words between names and units": ("time,u,y\nclock,bridge,LVDT\ns,kN,mm\n" + ROWS, UNITS),
    "a number among the notes": ("t\tu\ty\n3\t3\t3\n" + NOTES + TABS, NONE),
    "time of day above": (
        "Time,Rig,User\n10:00,a,b\nFs=500\nu,y,note\n" + BARE.replace("\n", ",x\n"),
        NONE,
    ),
    "names aligned above tabs": ("time      u      y\n------\n" + TABS, NONE),
    "a unit alone": ("(ms),u,y\n" + MILLIS, NONE),
    "time by its unit": ("u,y,elapsed (ms)\n0.5,10,0\n-1.25,20.5,2\n2,-30,4\n", NONE),
    "timestamps by any name": (
        stamped(*(f"2024-03-01 12:00:00.00{k}" for k in (0, 2, 4))).replace("time", "Date"),
        NONE,
    ),
    "processing below names": ("time,u,y\n,Smp,Smp\n" + ROWS, NONE),
    "keys in the first column": (
        "Model,DL\nTraceName,u,y\nVUnit,kN,mm\nHResolution,2e-3,2e-3\nHOffset,0,0\n"
        + "".join(f",{row}\n" for row in BARE.split()),
        UNITS,
    ),
    "key before the line": ("MIN=0\t-5\t0\nDEC=1\t2\t2\nDEF=t / s\tu / kN\ty / mm\n" + TABS, UNITS),
    "columns listed": ("# Columns: t, u, y\n" + ROWS, NONE),
    "in": ("in ms,u in kN,y in mm\n" + MILLIS, UNITS),
    "slash": ("time/ms,u/kN,y/mm\n" + MILLIS, UNITS),
    "comma": ("t, s;u, kN;y, mm\n" + ROWS.replace(",", ";"), UNITS),
    "time by its mention": ("u,y,Test_Time (s)\n0.5,10,0\n-1.25,20.5,0.002\n2,-30,0.004\n", NONE),
    "a time for each": (
        "Time - 0,u,Time - 1,y\n0,0.5,0,10\n0.002,-1.25,0.002,20.5\n0.004,2,0.004,-30\n",
        NONE,
    ),
    "setting in the first row": ("u,y,Ts (ms),gain,\n" + BARE.replace("\n", ",2,7,\n", 1), NONE),
    "setting among spaces": ("u y Fs\n" + BARE.replace("\n", ",500\n", 1).replace(",", " "), NONE),
    "settings on one line": ("Gain=2,Sample rate=500 Hz,Mode=AC\nu,y\n" + BARE, NONE),
    "note of two lines": ("t,u,y,note\n" + ROWS.replace("10\n", '10,"a ""b"",\nc"\n', 1), NONE),
    "names of two lines": ('t,"u\n(kN)","y\r\n(mm)"\n' + ROWS, UNITS),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_export_reads_as_the_plain_file(load, export):
    text, units = EXPORTS[export]
    record = load(text)
    assert (record.names, record.units) == (("u", "y"), units)
    assert (record["u"].tolist(), record["y"].tolist()) == (U, Y)
    assert record.dt == pytest.approx(0.002, rel=1e-12)


@pytest.mark.parametrize(
    ("heading", "name", "unit"),
    [(probe, probe, None) for probe in ("V(out)", "I(R1)", "v(g)", "V(a)", "Id(M1)", "V(1)", "m/s")]
    + [("V(mV)", "V", "mV"), ("Vin(V)", "Vin", "V"), ("F(kgf)", "F", "kgf"), ("I/mA", "I", "mA")],
)
def test_a_node_is_no_unit(load, heading, name, unit):
    record = load(f"time\t{heading}\ty\n" + TABS)
    assert (record.names[0], record.units.get(name)) == (name, unit)
    assert record[heading].tolist() == U


def test_a_cell_of_two_lines_keeps_the_line_numbers(load):
    text = 't,u,note\n0,1,"a\nb"\n' + "".join(f"{k / 10},1,c\n" for k in range(1, 50_000))
    assert len(load(text)["u"]) == 50_000
    assert len(load(text.replace('"a\nb"', "c") + '5000,1,"a\nb"\n')["u"]) == 50_001
    with pytest.raises(ValueError, match="line 5: 'u' has no value"):
        load(text.replace("\n0.2,1,", "\n0.2,,"))
    with pytest.raises(ValueError, match="line 2: a quote is not closed"):
        load('t,u,note\n0,1,"a\n0.1,2,b\n0.2,3,c"\n0.3,4,d\n')


@pytest.mark.parametrize(
    "cells",
    [("", "5", "", ""), ("1", "2", "", ""), ("ok", "7", "ok", "ok"), ("9.9e37",) * 4,
     ("1+2j",) * 4, ("3 mV",) * 4],
)  # fmt: skip
def test_an_odd_column_is_left_out_with_a_word(load, cells):
    text = "t,odd,u\n" + "".join(f"{k / 10},{cell},{k}.5\n" for k, cell in enumerate(cells))
    with pytest.warns(QLTFWarning, match="not all numbers.*'odd'"):
        record = load(text)
    assert (record.names, record.dt) == (("u",), 0.1)
    assert "left out: odd" in repr(record)
    assert load(text, columns="u")["u"].tolist() == [0.5, 1.5, 2.5, 3.5]
    with pytest.raises(ValueError, match="'odd'"):
        load(text, columns="odd")


@pytest.mark.parametrize("missing", [(0, 1), (7, 8)])
def test_a_column_that_starts_late_or_ends_early(load, missing):
    text = "t,u,y\n" + "".join(f"{k / 10},1.5,{'' if k in missing else 2}\n" for k in range(9))
    with pytest.warns(QLTFWarning, match="not all numbers.*'y'"):
        assert load(text).names == ("u",)


def test_a_measured_duration_is_no_clock(load):
    assert load("u,rise time (s)\n" + BARE).names == ("u", "rise time")


def test_channels_of_two_rates_side_by_side(load):
    text = "t1,u,t2,y\n" + "".join(f"{k / 10},{k},{k / 5},{2 * k}\n" for k in range(5))
    with pytest.raises(ValueError, match="different sampling steps"):
        load(text)
    assert load(text, columns="y").dt == 0.2
    record = load(text, resample=True)
    np.testing.assert_allclose([record["u"], record["y"]], [np.arange(5)] * 2, atol=1e-12)


@pytest.mark.parametrize("count", [4, 500])
@pytest.mark.parametrize("resample", [False, True])
def test_minima_and_maxima_are_refused_by_name(load, count, resample):
    with pytest.raises(ValueError, match=r"line 3: time repeats.*peak detect"):
        load(timed(np.repeat(np.arange(count) / 1000, 2), ".5E"), resample=resample)


def test_ignoring_time_gives_no_step(load):
    text = "X_Dimension\tTime\nDelta_X\t1.0\nX_Value\tu\n0\t1.5\n0.312345\t-0.5\n1.254321\t2\n"
    with pytest.raises(ValueError, match="time=False"):
        load(text)
    assert load(text, time=False).dt is None


def spice(t, v):
    return "time\tV(out)\n" + "".join(f"{a:.15e}\t{b:.15e}\n" for a, b in zip(t, v, strict=True))


def test_uneven_steps_are_resampled_on_request(load):
    steps = np.random.default_rng(0).uniform(0.1, 1, 400)
    t = 2e-3 * np.cumsum(np.r_[0, steps]) / steps.sum()
    text = spice(t, np.sin(2e4 * t))
    with pytest.raises(ValueError, match=r"uneven.*resample=True"):
        load(text)
    for resample, count in ((True, 401), (1e-6, 2001)):
        record = load(text, resample=resample)
        assert record.dt == pytest.approx(2e-3 / (count - 1), rel=1e-12)
        # Straight lines between the samples would be 4e-3 off.
        exact = np.sin(2e4 * record.dt * np.arange(count))
        np.testing.assert_allclose(record["V(out)"], exact, atol=1e-4)
    with pytest.warns(QLTFWarning, match="aliased"):
        load(text, resample=1e-4)


def test_resampling_an_edge_does_not_ring(load):
    t = np.array([0, 1, 2, 2, 2 + 1e-6, 3, 4, 5]) * 1e-3
    values = load(spice(t, t > 2e-3), resample=1e-4)["V(out)"]
    np.testing.assert_allclose(values, np.arange(51) > 20, atol=1e-9)


def test_resampling_keeps_even_samples(load):
    record = load("t (ms),u,y\n" + MILLIS, resample=True)
    assert record.dt == 0.002
    np.testing.assert_allclose(record["u"], U, rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (PLAIN + ROWS, {"resample": True}, "line 5: time runs backwards"),
        ("u,y\n" + BARE, {"resample": True}, "no times"),
        (PLAIN, {"resample": 1.0}, "longer than the record"),
        (PLAIN, {"resample": 0}, "resample= takes"),
        (PLAIN, {"resample": "yes"}, "resample= takes"),
        (PLAIN, {"resample": 1e-13}, "over the limit"),
        (PLAIN, {"resample": True, "time": False}, "time=False"),
        (PLAIN, {"sheet": "Data"}, "no workbook"),
    ],
)
def test_what_cannot_be_resampled(load, text, options, message):
    with pytest.raises(ValueError, match=message):
        load(text, **options)
