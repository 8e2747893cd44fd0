"""Study files, as people type and save them."""

import random
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qltf_jax as qj
from qltf_jax.cli.study.study import Study

CLEAN = """\
[system]  # µ² für Größe
kind = "equation"
equation = "y'' + c*y' + y + a*y^3 = u"
params = { c = 0.5, a = -2.0 }

[input]
kind = "multitone"
omega = [2.5, 7.5]
amplitude = 0.25

[analysis]
order = 2
two_sided = true
"""


@pytest.fixture
def study(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "study.toml").write_bytes(text.encode(encoding))
        return Study(tmp_path / "study.toml")

    return write


def check_clean(study):
    assert study.system().params == {"c": 0.5, "a": -2}
    assert study.system()._output_terms == (0, 1, 2)
    assert study.input().omega.tolist() == [2.5, 7.5]
    assert study.settings("analysis") == {"order": 2, "two_sided": True}


def test_version_1_stays_readable():
    study = Study(Path(__file__).parent / "stored" / "study-1.toml")
    assert (study.system().params, study.system().dt) == ({"a": 0.5, "b": -0.1, "u0": 0.2}, 0.01)
    assert_allclose(study.input().omega, [10 * np.pi, 40 * np.pi])
    assert_allclose(study.input().amplitude, [1, 0.5j], atol=1e-16)
    assert_allclose(study.settings("simulation")["t"], np.arange(51) / 100)
    assert_allclose(study.settings("sweep")["base_omega"], np.array([2, 4, 8]) * np.pi)
    assert study.settings("fit")["bounds"] == {"a": (0, 1), "b": (None, 0)}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_as_editors_save_it(study, encoding, end):
    check_clean(study(CLEAN.replace("\n", end), encoding))


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ('"multitone"', "“multitone”"),
        ('"multitone"', '"Ｍultitone "'),
        ("\"y'' + c*y' + y + a*y^3 = u\"", "„y” + c·y’ + y + a·y³ = u“"),
        ("\"y'' + c*y' + y + a*y^3 = u\"", "‘y’’ + c*y’ + y + a*y^3 = u’  # it’s"),
        ("-2.0", "−2."),
        ("-2.0", "–2.e0"),
        (" = 0.5", "\xa0=\u202f.5"),
        ("true", "True"),
        ("order = 2", "order = 2.0"),
        ("[2.5, 7.5]", "[2.5,7.5,]"),
        ("[2.5, 7.5]", "{ start = 2.5, stop = 7.5, step = 5 }"),
        (CLEAN, f"```toml\n{CLEAN}```"),
    ],
)
def test_an_ordinary_spelling_gives_the_clean_result(study, clean, typed):
    assert clean in CLEAN
    check_clean(study(CLEAN.replace(clean, typed)))


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ("amplitude", "amplitdue", r"key 'amplitdue' in \[input\] \(did you mean 'amplitude'"),
        ("[analysis]", "[analisys]", "table 'analisys' .did you mean 'analysis'"),
        ("[input]", "[Input]", "did you mean 'input'"),
        ("[system]", "[[system]]", "must be one table"),
        ("true", "true\n[sweep]\npaird = true", "did you mean 'paired'"),
        ("true", "true\n[sweep]\nzeta = [1]", r"belongs in \[sweep.params\]"),
        ("true", "true\n[sweep]\nbase_frequency = [1]", "base_omega for rad/s, or base_hz for Hz"),
        ("params =", "k = 3\nparams =", r"belongs in \[system.params\]"),
        ("omega", "frequency", "omega for rad/s, or hz for Hz"),
        ("omega", "hz = 1\nomega", "both omega and hz"),
        ("omega", "band_hz", 'belongs to kind = "bandlimited"'),
        ("omega = [2.5, 7.5]", "", r"omega \(in rad/s, or hz in Hz\) is missing"),
        ("[analysis]\n", "", r"'order' in \[input\] \(it belongs in \[analysis\]"),
        ('kind = "multitone"', 'knid = "multitone"', "needs kind .not 'knid'"),
        ("multitone", "multi-tone", "did you mean 'multitone'"),
        ("0.25", "0,25", "line 9.*decimals with a point"),
        ("0.5", "0,5", "line 4.*decimals with a point"),
        ("0.25", "1 000", "between thousands"),
        ("[2.5, 7.5]", "[2,5, 7,5]", "line 8: 2,5 may be one number or two"),
        ("[2.5, 7.5]", "[2,5; 7,5]", "2,5 may be one number or two"),
        ("[2.5, 7.5]", "[2.5 7.5]", "write a list as"),
        ("[2.5, 7.5]", "2.5, 7.5", "write a list as"),
        ("[2.5, 7.5]", "[2.5 Hz]", "leave the unit out"),
        ("[2.5, 7.5]", "[2*pi]", "nothing is calculated"),
        ("[2.5, 7.5]", "[2.5, true]", "input.omega must be one finite number, not true"),
        ("0.25", '"0.25"', "without quotes"),
        ("0.25", "nan", "finite"),
        ('"multitone"', "multitone", "double quotes"),
        ("\"y'' + c*y' + y + a*y^3 = u\"", "'y'' + y = u'", "holds primes"),
        ("order = 2", "order = 2.5", "whole number"),
        ("order = 2", "order: 2", "key = value"),
        ("order = 2", "order = 2\norder = 3", "line 13.*twice"),
        ("true", '"false"', "true or false"),
        ("[system]", "version = 2\n[new]\n[system]", "version 2.*upgrade"),
        ("[2.5, 7.5]", "{ start = 1, stop = 2 }", "needs start, stop and count"),
        ("[2.5, 7.5]", "{ start = 1, stop = 2, step = 0.3 }", "do not end on 2"),
        ("[2.5, 7.5]", "{ start = 1, stop = 2, count = 1e12 }", "1e.12 values"),
        ("[2.5, 7.5]", '{ start = 0, stop = 2, count = 3, spacing = "log" }', "cross zero"),
        ("[2.5, 7.5]", "[" * 5000, "nested too deeply"),
        (CLEAN, "", "empty"),
        (CLEAN, "PK\3\4\0\0 and more of an archive", "binary"),
    ],
    ids=lambda text: repr(text[:24]),
)
def test_a_mistake_is_named(study, clean, typed, message):
    with pytest.raises(ValueError, match=f"study.toml: .*{message}"):
        study(CLEAN.replace(clean, typed)).input()


def test_a_code_page_is_not_guessed_where_it_matters(study):
    check_clean(study(CLEAN.replace("µ² für Größe", "жёсткость").replace("-2", "–2"), "cp1251"))
    with pytest.raises(ValueError, match=r"line 3 .* save the file as UTF-8"):
        study(CLEAN.replace("^3", "³"), "cp1252")


def test_any_damage_gives_a_study_or_a_value_error(study):
    rng, refused = random.Random(0), 0
    for _ in range(300):
        at, piece = rng.randrange(len(CLEAN)), rng.choice([*"\"'“”[]{}=,.#\\\n-0e\0", "", '"""'])
        try:
            damaged = study(CLEAN[:at] + piece + CLEAN[at + rng.randrange(3) :])
            damaged.system(), damaged.input()
        except ValueError as error:
            assert "study.toml: " in str(error)
            refused += 1
    assert 150 < refused < 300


def test_both_forms_of_duffing(study):
    start = '[system]\nkind = "duffing"\n'
    physical = f"{start}mass = 2\ndamping = 4\nk1 = 200\nk2 = 400\nk3 = 600\n"
    in_hz = f"{start}natural_hz = {5 / np.pi}\nzeta = 0.1\neps2 = 2\neps3 = 3\ngain = 0.5"
    expected = {"omega_n": 10, "zeta": 0.1, "eps2": 2, "eps3": 3, "gain": 0.5}
    for text in (physical, in_hz):
        assert study(text).system().params == pytest.approx(expected)
    with pytest.raises(ValueError, match="zeta and mass belong to different forms"):
        study(physical + "zeta = 1").system()


def test_kernels_and_bands(study):
    both = study(
        '[system]\nkind = "kernels"\ndt = 0.1\nh1 = [1,2]\nh3 = [[[4]]]\n'
        '[input]\nkind = "bandlimited"\nband_hz = [1, 2]\nspectrum = 3\nphase_deg = 90'
    )
    assert {k: h.tolist() for k, h in both.system().params.items()} == {"h1": [1, 2], "h3": [[[4]]]}
    assert both.input().band == pytest.approx((2 * np.pi, 4 * np.pi))
    assert both.input().spectrum == pytest.approx(3j)


def test_samples_inline_or_beside_the_study(study, tmp_path):
    (tmp_path / "new").mkdir()
    rows = [f"{2 * k};{k % 4},5;9" for k in range(9)]
    (tmp_path / "new" / "run.csv").write_text("\n".join(["time (ms);force;other", *rows]))
    start, expected = '[input]\nkind = "sampled"\n', qj.Sampled([1.5, 2.5, 3.5, 0.5], 0.002)
    file = f"{start}file = 'new\\run.csv'\nstart = 1\nperiod = 4\n"
    column = file + 'column = "force"\n'
    for text in (f"{start}u = [1.5, 2.5, 3.5, 0.5]\ndt = 0.002", column):
        assert_allclose(study(text).input().omega, expected.omega)
        assert_allclose(study(text).input().amplitude, expected.amplitude)
    for text, message in {
        file: "force, other; give one column",
        column + "dt = 0.001": "sampled every 0.002 s, not 0.001 s",
        column.replace("= 4", "= 40"): "there are only 9",
        column.replace("'", '"'): "lost a backslash",
        f'{start}file = "C:\\data\\a.csv"': "with / in place of",
        f"{start}u = [1, 2]": "dt is missing",
        f"{start}u = [1, 2]\nheader = 1": "header is for a file",
    }.items():
        with pytest.raises(ValueError, match=message):
            study(text).input()
