"""The ``qltf`` command."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from measured import PAPER, noisy, paper_input, respond
from numpy.testing import assert_allclose

import qltf_jax as qj
from qltf_jax.cli.main import main
from qltf_jax.files.write import write_csv

EXAMPLES = Path(__file__).parents[1] / "examples"
PAPER_STUDY = (EXAMPLES / "paper.toml").read_text()
LEVELS = [0.001, -0.001, 0.002, -0.002, 0.003, -0.003]
TABLE_3 = """
    -15 0.3637 24.35 | -10 1.1515 -68.02 | -5 0.2820 -157.27 | 0 0.4321 180.00
    | 5 0.2820 157.27 | 10 1.1515 68.02 | 15 0.3637 -24.35"""


class Command:
    """Runs the command in this process, and keeps what it printed."""

    def __init__(self, capsys):
        self.capsys = capsys

    def __call__(self, *words, status=0):
        found = main([str(word) for word in words])
        self.out, self.err = self.capsys.readouterr()
        assert found == status, self.err
        return self.out

    def json(self, *words, status=0):
        found = json.loads(self(*words, "--format=json", status=status), parse_constant=pytest.fail)
        assert (found["format"], found["format_version"]) == (f"qltf {words[0]}", 1)
        return found | {name: np.array(x) for name, x in found["columns"].items()}

    def error(self, *words):
        assert self(*words, status=2) == ""
        assert self.err.startswith("qltf: error: ") and self.err.count("\n") == 1
        return self.err


@pytest.fixture
def qltf(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command(capsys)


def study(text):
    Path("study.toml").write_text(text)
    return "study.toml"


def is_png(path):
    return Path(path).read_bytes().startswith(b"\x89PNG")


def measure(name, seed, time=True, **changed):
    """One file for each level: three stray samples, a spoilt period, and four good ones."""
    u, dt = paper_input(LEVELS)
    y = noisy(respond(u, dt, **changed), 5, 90, np.random.default_rng(seed))
    y[:, 0] = 0
    for i in range(len(LEVELS)):
        table = {"time (s)": dt * np.arange(323)} if time else {}
        table |= {"u": np.r_[1, 1, 1, np.tile(u[i], 5)], "x": np.r_[1, 1, 1, y[i].ravel()]}
        write_csv(f"{name}{i}.csv", table)
    return [*(f"{name}{i}.csv" for i in range(len(LEVELS))), "-y=x", "--start=3"]


def test_the_demo_prints_table_3_from_one_compilation(qltf, compilations):
    rows = qltf("analyze", EXAMPLES / "paper.toml").split("Order 2\n")[1].splitlines()[1:8]
    printed = [[row.split()[i] for i in (0, 2, 3)] for row in rows]
    assert printed == [row.split() for row in TABLE_3.split("|")]
    assert len(compilations) <= 1 and not qltf.err


def test_csv_and_json_hold_every_digit_and_the_sensitivities(qltf):
    found = qltf.json("analyze", EXAMPLES / "paper.toml", "--plot", "g.png")
    G, by_eps2, by_eps3 = (
        found[f"{x}_re"] + 1j * found[f"{x}_im"] for x in ("G", "dG/deps2", "dG/deps3")
    )
    # G_n holds only the terms eps2^a eps3^b with a + 2 b = n - 1.
    assert_allclose(1e3 * by_eps2 + 2 * 5e5 * by_eps3, (found["order"] - 1) * G, rtol=1e-12)
    names, *rows = qltf("analyze", EXAMPLES / "paper.toml", "--format", "csv").splitlines()
    for name, column in zip(names.split(","), np.loadtxt(rows, delimiter=",").T, strict=True):
        assert np.array_equal(column, found[name])
    assert is_png("g.png")


def test_an_invalid_line_is_null_in_json(qltf):
    path = study(PAPER_STUDY.replace("[0.25, 0.75]", "[1, -0.5]"))
    found = qltf.json("analyze", path)
    assert found["omega"][np.equal(found["G_re"], None)].tolist() == [-5, 5]
    assert "G is not valid in 2 of 7 rows" in qltf("analyze", path)


def test_the_band_example(qltf):
    found = qltf.json("analyze", EXAMPLES / "band.toml", "--order", 2)
    second = found["order"] == 2
    imaginary = np.interp(16, found["hz"][second], found["G_im"][second].astype(float))
    assert imaginary == pytest.approx(1.5515377e-6, rel=0.03)


def test_an_array_parameter_has_a_sensitivity_for_each_entry(qltf):
    text = '[system]\nkind = "kernels"\ndt = 0.5\nh1 = [1, 2]\n[analysis]\nsensitivity = "h1"\n'
    text += '[input]\nkind = "multitone"\nomega = 1\namplitude = 1'
    found = qltf.json("analyze", study(text), "--order", 1)
    assert_allclose(found["dG/dh1[1]_phase_deg"], np.degrees(-0.5))


@pytest.mark.filterwarnings("default")
def test_a_warning_is_one_line(qltf):
    qltf("analyze", EXAMPLES / "paper.toml", "--spectrum")
    assert qltf.err.startswith("qltf: warning: the series diverges") and qltf.err.count("\n") == 1


def test_frequencies(qltf):
    found = qltf.json("frequencies", "--hz", 1, 3, "--order", 2, "--two-sided")
    assert_allclose(found["hz"], [-3, -1, 1, 3, -6, -4, -2, 0, 2, 4, 6])
    assert_allclose(qltf.json("frequencies", "--hz", 4, "--order=2", "--dt=0.1")["hz"], [4, 0, 2])
    found = qltf.json("frequencies", "--band-omega", 30, 55, "--order", 2)
    assert found["omega_low"].tolist() == [30, 0, 60]
    assert found["omega_high"].tolist() == [55, 25, 110]


def test_simulate_and_its_steady_state(qltf):
    text = """
        system = { kind = "equation", equation = "y[k] = 0.5*y[k-1] + u[k]", dt = 0.1 }
        input = { kind = "sampled", u = [1, -1] }
        simulation.t = { start = 0, stop = 0.3, step = 0.1 }"""
    Path("y.csv").write_text(qltf("simulate", study(text), "--format=csv", "--plot=y.png"))
    record = qj.read("y.csv")
    assert_allclose(record["y"], [1, -0.5, 0.75, -0.625])
    assert record.dt == pytest.approx(0.1) and is_png("y.png")
    found = qltf.json("simulate", study(text), "--spectrum")
    assert found["settled"] and found["amplitude_re"][-1] == pytest.approx(2 / 3)


def test_the_sweep_example_is_saved_and_not_mixed_with_another(qltf):
    text = (EXAMPLES / "sweep.toml").read_text()
    found = qltf.json("sweep", study(text), "--save", "s.nc", "--plot", "s.png")
    last = qj.Duffing(10, 0.1, 2e3, 1e7), qj.Multitone([2.5, 7.5], [0.25, 0.75])
    assert found["peak_G3"][-1] == pytest.approx(np.abs(qj.qltf(*last, 3)[3].G).max())
    assert np.array_equal(qj.load_sweep("s.nc").value["peak_G3"].ravel(), found["peak_G3"])
    assert "41 of 10100 rows" in qltf("sweep", study(text), "--save", "s.nc") and is_png("s.png")
    other = study(text.replace('"peak"', '"rms"'))
    assert "different study" in qltf.error("sweep", other, "--save", "s.nc")


def test_a_sweep_of_the_input_in_hz(qltf):
    text = "[sweep]\nbase_hz = [1, 2]\namplitude = [1, 2]\nlines_omega = 2.5\nparams.zeta = [1, 2]"
    found = qltf.json("sweep", study(PAPER_STUDY + text), "--order", 1, "--plot", "s.png")
    omega = 2 * np.pi * np.tile([1, 1, 2, 2], 2)
    assert_allclose(found["omega"], omega)
    assert_allclose(found["G_abs"], 1 / np.abs(100 - omega**2 + 20j * found["zeta"] * omega))


def test_estimate_then_diagnose(qltf):
    skip = "--skip-periods=1"
    options = ["--period=64", skip, "--order=3", "--save=b.npz", "--plot=e.png"]
    found = qltf.json("estimate", *measure("healthy", 0), *options)
    at_10 = (found["order"] == 2) & np.isclose(found["omega"], 10)
    assert found["G_abs"][at_10] == pytest.approx([1.1515], rel=0.01) and found["periods"] == 4
    assert qltf("diagnose", "b.npz", *measure("same", 1), skip).startswith("No change")
    worn = [
        *measure("worn", 2, eps2=1100),
        skip,
        "--study",
        study(PAPER_STUDY + '[fit]\nwrt="eps2"'),
    ]
    found = qltf.json("diagnose", "b.npz", *worn, "--plot=d.png", status=1)
    assert found["changed"] and found["causes"]["eps2"]["value"] == pytest.approx(1100, rel=0.01)
    assert is_png("e.png") and is_png("d.png")
    slower = [*measure("bare", 1, time=False), skip, "--dt=0.1"]
    assert "sampled every 0.1 s, but the baseline" in qltf.error("diagnose", "b.npz", *slower)
    assert "qltf estimate --save" in qltf.error("diagnose", "same0.csv", *slower)


@pytest.mark.slow
def test_fit(qltf):
    start = study(PAPER_STUDY.replace("1e3", "500") + '[fit]\nwrt = "eps2"\norder = 9')
    records = [*measure("run", 0), "--period=64", "--skip-periods=1"]
    found = qltf.json("fit", start, *records, "--plot=f.png")
    assert found["converged"] and found["parameter"].tolist() == ["eps2"] and is_png("f.png")
    assert found["value"] == pytest.approx([PAPER["eps2"]], rel=1e-3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run0.csv", "no channel 'y'; the channels are 'u', 'x'; choose with -u and -y"),
        ("run0.csv -y u", "both name"),
        ("run0.csv -y x --dt 1", "not 1 s; correct --dt"),
        ("run0.csv -y x --no-time", "give it in seconds as --dt"),
        ("run0.csv -y x --skip-periods 1", "--period"),
        ("run0.csv -y x --period 0", "--period must be"),
        ("run0.csv -y x --period 64 --periods 6", "too few for 6 period(s)"),
        ("run0.csv -y x --start 400", "too few"),
        ("run0.csv -y x --start 1 --start 2", "--periods"),
        ("run0.csv short.csv -y x", "short.csv gives 1 period(s) of 5 samples"),
        ("run0.csv short.csv -y x --period 5 --periods 1", "short.csv every 1 s"),
        ("square.npz -y x --dt 1", "pass --axis=0"),
        ("--save run0.csv run1.csv -y x", "not replaced"),
        ("missing.csv", "missing.csv: No such file"),
    ],
)
def test_records_that_do_not_fit_are_refused(qltf, words, message):
    measure("run", 0)
    write_csv("short.csv", {"time (s)": np.arange(5), "u": np.ones(5), "x": np.ones(5)})
    np.savez("square.npz", u=np.eye(8), x=np.eye(8))
    assert message in qltf.error("estimate", "--order=1", *words.split())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "COMMAND"),
        ("analyse study.toml", "invalid choice"),
        ("analyze study.toml --ord 2", "unrecognized"),
        ("analyze study.toml --order 0", "at least 1"),
        ("analyze study.toml --plot g.pgn", "did you mean"),
        ("analyze study.toml --plot nowhere/g.png", "no folder"),
        ("analyze .", "no study file"),
        ("sweep study.toml", "nothing to sweep"),
        ("frequencies --hz 1,5 --order 2", "without a comma"),
    ],
)
def test_a_wrong_command_is_one_line(qltf, words, message):
    study(PAPER_STUDY)
    assert message in qltf.error(*words.split())


def test_no_failure_passes_for_a_change(qltf, monkeypatch):
    def fail_with(error):
        def load(path):
            raise error

        monkeypatch.setattr(qj.Baseline, "load", load)

    fail_with(RuntimeError("one\ntwo"))
    assert "unexpected RuntimeError: one two" in qltf.error("diagnose", "b.npz", "a.csv")
    fail_with(KeyboardInterrupt())
    assert qltf("diagnose", "b.npz", "a.csv", status=130) == qltf.err == ""


def test_version(qltf):
    assert qltf("--version").startswith("qltf 0.")


def test_as_a_process_with_a_closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "qltf_jax", "frequencies", "--omega", "1", "--order", "2"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.slow
def test_two_inputs_two_outputs_and_their_distortion(qltf):
    """A static mixer: y = u v and z = u + a u^2."""
    text = """
        [system]
        kind = "equation"
        equation = ["y = u*v", "z = u + a*u^2"]
        params = { a = 0.5 }
        output = ["y", "z"]
        input = ["u", "v"]
        [[input]]
        kind = "multitone"
        omega = 3
        amplitude = 0.2
        [[input]]
        kind = "multitone"
        omega = 10
        amplitude = 1
        [analysis]
        order = 2
        tolerance = 1e-10
        sensitivity = "a"
        """
    found = qltf.json("analyze", study(text))
    mixed, square = (found["degree_0"] == 1) & (found["degree_1"] == 1), found["degree_0"] == 2
    assert_allclose(found["G_re"][mixed], found["output"][mixed] == 0)
    assert_allclose(found["dG/da_re"][square], found["output"][square] == 1)
    assert "Degrees (1, 1)" in qltf("analyze", "study.toml")
    found = qltf.json("analyze", "study.toml", "--spectrum")
    assert_allclose(found["amplitude_re"][found["omega"] == 7], [0.1, 0], atol=1e-15)


def test_distortion(qltf):
    text = """
        system = { kind = "equation", equation = "y = u + 0.5u^2" }
        input = { kind = "multitone", omega = 3, amplitude = 0.2 }
        analysis = { order = 3 }
        """
    found = qltf.json("analyze", study(text), "--distortion")
    assert list(found["figure"]) == ["HD2", "HD3", "THD"] and found["error"] < 1e-12
    assert_allclose(found["ratio"], [0.05, 0, 0.05])
    assert "-26.02" in qltf("analyze", "study.toml", "--distortion")
