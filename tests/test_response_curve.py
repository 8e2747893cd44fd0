"""Response curves against shooting and closed forms, and their two commands."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import qltf_jax as qj
from qltf_jax.cli.main import main

TEXT = "y'' + 0.05y' + y + 0.1y^3 = u"
BENT, TONE = qj.Equation(TEXT), qj.Multitone(1.0, 0.18)
FOLDS = [(1.2696019555, 2.82501671), (1.1157002518, 1.08187032)]
SOLUTIONS = [
    (1.369431319845 - 2.102553295708j, 0.877305769),
    (-1.483856992874 - 1.705359114994j, 1.314907272),
    (-0.413457140925 - 0.058107846115j, 0.877305769),
]


@pytest.fixture(scope="module")
def bent():
    return qj.response_curve(BENT, TONE, "base_frequency", (0.5, 1.6))


def test_a_bent_resonance(bent):
    assert [event.kind for event in bent.events] == ["fold", "fold"] and bent.complete
    found = [(event.value, abs(bent.harmonic(1)[event.point])) for event in bent.events]
    assert_allclose(found, FOLDS, rtol=1e-7)
    assert_allclose([(s.at(1.2), abs(s.multipliers[0])) for s in bent.at(1.2)], SOLUTIONS, 1e-6)
    first, last = (event.point for event in bent.events)
    assert bent.stable[:first].all() and bent.stable[last + 1 :].all()
    assert not bent.stable[first + 1 : last].any()
    assert bent.values[[0, -1]].tolist() == [0.5, 1.6] and bent.error.max() < 1e-8
    assert [len(bent.at(x)) for x in (0.5, 1.11570026, 1.2696019, 1.2696021, 1.6)] == [
        1,
        3,
        3,
        1,
        1,
    ]


@pytest.mark.parametrize("span", [(1.2, 1.6), (0.5, 1.2), (1.21, 1.19)])
def test_a_branch_that_leaves_the_span_is_found_again(span):
    curve = qj.response_curve(BENT, TONE, "base_frequency", span)
    assert curve.breaks and min(span) <= curve.values.min() and curve.values.max() <= max(span)
    found = sorted((s.at(1.2) for s in curve.at(1.2)), key=abs, reverse=True)
    assert_allclose(found, [y for y, _ in SOLUTIONS], rtol=1e-9)


def test_a_softening_resonance_has_both_flanks():
    system = qj.Duffing(1.0, 0.05, 0.0, -0.1)
    curve = qj.response_curve(
        system, qj.Multitone(1.0, 0.25), "base_frequency", (0.6, 1.5), tolerance=1e-4
    )
    for w, count in ((0.7, 3), (1.2, 1)):
        a = 1 - w**2  # one harmonic's cubic in |y|^2
        roots = np.roots([0.075**2, -0.15 * a, a**2 + (0.1 * w) ** 2, -(0.25**2)])
        expected = np.sort(roots[roots.imag == 0].real) ** 0.5
        assert len(expected) == count
        assert_allclose(sorted(abs(s.at(w)) for s in curve.at(w)), expected, rtol=0.03)


def test_a_branch_point_has_a_multiplier_of_one():
    curve = qj.response_curve(
        BENT, qj.Multitone(1, 30.0), "base_frequency", (1.4, 1.8), tolerance=1e-3
    )
    (event,) = (event for event in curve.events if event.kind == "branch")
    s, w = next(s for s in curve.at(event.value) if abs(s.multipliers[0] - 1) < 1e-4), event.value

    def rates(t, x):
        stiffness = 1 + 0.3 * s.waveform(t) ** 2
        return [x[2], x[3], -0.05 * x[2] - stiffness * x[0], -0.05 * x[3] - stiffness * x[1]]

    end = solve_ivp(rates, (0, 2 * np.pi / w), [1, 0, 0, 1], "DOP853", rtol=1e-10, atol=1e-12).y[
        :, -1
    ]
    assert_allclose(np.linalg.eigvals(end.reshape(2, 2)).real.max(), 1, rtol=1e-3)


def test_a_parameter_leads_a_map_to_a_flip_and_a_torus():
    """Over 5 samples the multipliers are the fifth powers of the roots of z^2 = a z + b."""
    system = qj.Equation("y[k] = a*y[k-1] + b*y[k-2] + u[k] + 1", {"a": -0.4, "b": 0.0}, dt=1.0)
    curve = qj.response_curve(system, qj.Multitone(0.4 * np.pi, 1.0), "b", (-1.2, 0.9))
    assert [event.kind for event in curve.events] == ["torus", "flip"]
    assert_allclose([event.value for event in curve.events], [-1.0, 0.6], rtol=1e-8)
    z, b = np.exp(-0.4j * np.pi), curve.values
    assert_allclose(curve.harmonic(1), 1 / (1 + 0.4 * z - b * z**2), rtol=1e-10)
    assert_allclose(curve.harmonic(0), 1 / (1.4 - b), rtol=1e-10)


def test_distortion_and_compression_against_level():
    curve = qj.response_curve(
        qj.Equation("y = 10u - 2u^3"), qj.Multitone(1e9, 1.0), "level", (0, 1)
    )
    a = curve.values[1:]
    assert len(a) < 200
    assert_allclose(curve.harmonic_distortion().thd[1:], 0.5 * a**2 / (10 - 1.5 * a**2), rtol=1e-9)
    assert_allclose(curve.compression_point(), np.sqrt((1 - 10**-0.05) * 10 / 1.5), rtol=1e-9)
    with pytest.raises(ValueError, match="raise its end"):
        curve.compression_point(3.0)


def test_the_plot_is_solid_where_stable(bent):
    lines = bent.plot().axes[0].lines
    styles = [(line.get_label(), line.get_linestyle()) for line in lines[:3]]
    assert styles == [("stable", "-"), ("unstable", "--"), ("stable", "-")]
    assert_allclose(lines[1].get_xydata()[[0, -1]], FOLDS, rtol=1e-7)
    assert_allclose([line.get_xydata()[0] for line in lines[3:]], FOLDS, rtol=1e-7)
    w, linear = bent.plot(orders=1).axes[0].lines[-1].get_data()
    assert_allclose(linear, 0.18 / abs(1 - w**2 + 0.05j * w), rtol=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: qj.response_curve(BENT, TONE, "frequency", (1, 2)), "mean 'base_frequency'"),
        (lambda c: qj.response_curve(BENT, TONE, "base_frequency", (0, 2)), "above zero"),
        (lambda c: qj.response_curve(BENT, TONE, "level", (1, 1)), "two different numbers"),
        (lambda c: qj.response_curve(BENT, TONE, "level", (0, 1), start=2), "within the span"),
        (lambda c: jax.jit(lambda: qj.response_curve(BENT, TONE, "level", (0, 1)))(), "traced"),
        (lambda c: c.at(2.0), "from 0.5 to 1.6"),
        (lambda c: c.harmonic(0.5), "no harmonic 0.5"),
        (lambda c: c.compression_point(), 'over "level"'),
    ],
)
def test_bad_arguments(bent, call, message):
    with pytest.raises(ValueError, match=message):
        call(bent)


def test_the_commands(tmp_path, capsys):
    study, hz = tmp_path / "bent.toml", 1 / (2 * np.pi)
    study.write_text(
        f'[system]\nkind = "equation"\nequation = "{TEXT}"\n'
        '[input]\nkind = "multitone"\nomega = 1.2\namplitude = 0.18\n'
        "[balance]\nguess = 2.3\nguess_phase_deg = -130\n"
        f'[curve]\nover = "base_hz"\nspan = [{0.5 * hz}, {1.6 * hz}]\n'
    )

    def run(command):
        picture = tmp_path / f"{command}.png"
        assert main([command, str(study), "--plot", str(picture)]) == 0 and picture.exists()
        text = capsys.readouterr().out
        assert main([command, str(study), "--format", "json"]) == 0
        return text, json.loads(capsys.readouterr().out)

    text, found = run("balance")
    assert text.startswith("Unstable solution") and found["stable"] is False
    assert_allclose(found["columns"]["amplitude_abs"][1], abs(SOLUTIONS[1][0]), rtol=1e-9)
    text, found = run("curve")
    assert "fold at base_hz = 0.2020634" in text and found["columns"]["event"].count("fold") == 2
    assert_allclose(found["events"]["value"], [hz * w for w, _ in FOLDS], rtol=1e-7)
