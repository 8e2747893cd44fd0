"""What the plots show, read back from their artists."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from test_table import Held, Uncertain

import qltf_jax as qj
from qltf_jax.cli.study.study import Study
from qltf_jax.spectra.lines import Lines

DUFFING = qj.Duffing(10.0, 0.1, 1e3, 5e5)
TONES = qj.Multitone([2.5, 7.5], [0.25, 0.75])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def cancelled():
    return qj.qltf(DUFFING, qj.Multitone([1, 3], [1, -0.5]), 2)  # U_2 vanishes at 2 rad/s


def test_stems_show_magnitude_phase_and_invalid_lines(cancelled):
    magnitude, phase = cancelled.plot(2, hz=True, two_sided=True).axes
    lines = cancelled[2].two_sided()
    dots, crosses = magnitude.lines
    np.testing.assert_allclose(dots.get_data(), [lines.hz, np.abs(lines.G)])
    np.testing.assert_allclose(phase.lines[0].get_ydata(), np.angle(lines.G + 0j, deg=True))
    np.testing.assert_allclose(crosses.get_xdata(), np.array([-2, 2]) / (2 * np.pi))
    assert magnitude.collections and "G_{2}" in magnitude.get_ylabel()
    assert "Hz" in phase.get_xlabel() and "deg" in phase.get_ylabel()


def test_choice_of_orders(cancelled):
    assert [panel.get_title() for panel in cancelled.plot().axes[::2]] == ["Order 1", "Order 2"]
    for orders in (3, []):
        with pytest.raises(ValueError, match=r"has orders \(1, 2\)"):
            cancelled.plot(orders)


def test_many_lines_of_several_outputs_are_dots():
    omega = np.arange(1.0, 101)
    G = np.stack([omega**-2, 1j * omega])
    magnitude, _ = Held(Lines(1, omega, G, G, omega + 0j, G != 0)).plot().axes
    assert [line.get_label() for line in magnitude.lines] == ["output 0", "output 1"]
    np.testing.assert_allclose([line.get_ydata() for line in magnitude.lines], np.abs(G))
    assert not magnitude.collections and magnitude.get_yscale() == "log"


def test_error_bars():
    G = np.array([2j, 1.0])
    lines = Uncertain(1, np.array([1.0, 2.0]), G, G, G, G != 0)._replace(stderr=np.array([1, 0.1]))
    bars = [panel.containers[0][2][0].get_segments()[0] for panel in Held(lines).plot().axes]
    np.testing.assert_allclose(bars, [[[1, 1], [1, 3]], [[1, 60], [1, 120]]])


def test_a_band_is_a_curve_with_its_gaps():
    r = qj.qltf(DUFFING, qj.BandLimited((11, 13)), 3)
    x, y = r.plot(2).axes[0].lines[0].get_data()
    (gap,) = np.flatnonzero(np.isnan(x))
    assert (x[gap - 1], x[gap + 1]) == pytest.approx((2, 22))
    np.testing.assert_allclose(np.delete(y, gap), np.abs(r[2].G))
    np.testing.assert_array_equal(r.to_pandas().query("order == 2")["error"], r[2].error)


def test_the_surface_of_h2():
    first, second = np.linspace(-12, 12, 7), np.linspace(1, 9, 5)
    surface, phase, _ = qj.plot_gfrf(DUFFING, first, second).axes
    H1 = [1 / (100 - w**2 + 2j * w) for w in (first, second[:, None], first + second[:, None])]
    H2 = -1e5 * H1[0] * H1[1] * H1[2]
    shown = np.exp(1j * np.radians(phase.collections[0].get_array()))
    np.testing.assert_allclose(shown, H2 / np.abs(H2), atol=1e-12)
    assert surface.zz_dataLim.x1 == pytest.approx(20 * np.log10(np.abs(H2).max()))
    assert "dB" in surface.get_zlabel() and "rad/s" in surface.get_xlabel()
    with pytest.raises(ValueError, match="ascending"):
        qj.plot_gfrf(DUFFING, first[::-1])
    with pytest.raises(ValueError, match="H_2 is zero"):
        qj.plot_gfrf(DUFFING.with_params(eps2=0.0), first, second)
    with pytest.raises(ValueError, match="output=0 to 0"):
        qj.plot_gfrf(DUFFING, first, second, output=1)


def held(omega, G):
    return Held(Lines(1, omega, G, G, omega + 0j, np.isfinite(G)))


def legend(owner):
    return [text.get_text() for text in owner.get_texts()]


def test_one_line_stands_on_an_axis_from_zero():
    assert held(np.array([3.0]), np.array([1j])).plot().axes[0].get_xlim() == (0, 6)


def test_an_order_that_is_zero_says_so_and_has_no_scale():
    magnitude, _ = held(np.arange(3.0), np.zeros(3, complex)).plot().axes
    assert [text.get_text() for text in magnitude.texts] == ["zero"]
    assert list(magnitude.get_yticks()) == [0]


def test_more_outputs_than_a_legend_holds_have_a_colour_each():
    figure = held(np.arange(3.0), 1j + np.arange(36).reshape(12, 3)).plot()
    magnitude, _, bar = figure.axes
    assert len({tuple(line.get_color()) for line in magnitude.lines}) == 12
    assert bar.get_ylabel() == "output" and bar.get_ylim() == (0, 11)


def test_the_papers_steady_state_shows_no_lines_of_the_solver():
    study = Study(Path(__file__).parents[1] / "examples" / "paper.toml")
    solver = study.settings("simulation")["solver"]
    panel = qj.steady_state(study.system(), study.input(), solver=solver).plot().axes[0]
    assert 200 < panel.get_xlim()[1] < 400


def test_a_sweep_over_three_values_is_a_curve_for_each_line():
    r = qj.sweep(DUFFING, TONES, 2, {"zeta": [0.05, 0.1, 0.2]})
    (panel,) = r.plot().axes
    assert not panel.collections
    np.testing.assert_allclose([line.get_ydata() for line in panel.lines], abs(r[2].G).T)


def test_a_sweep_names_no_curve_that_it_left_out():
    with pytest.warns(qj.QLTFWarning, match="unstable"):
        r = qj.sweep(DUFFING, TONES, 1, {"zeta": [-0.1, 0.1, 0.2], "omega_n": np.arange(8, 16)})
    assert legend(r.plot().axes[0].get_legend()) == ["0.1", "0.2"]


def test_paired_samples_are_joined_only_along_a_path():
    zeta = np.linspace(0.1, 0.2, 8)
    (path,) = qj.sweep(DUFFING, TONES, 1, {"zeta": zeta}, paired=True).plot(1, 2.5).axes[0].lines
    mixed = qj.sweep(DUFFING, TONES, 1, {"zeta": np.roll(zeta, 3)}, paired=True)
    (dots,) = mixed.plot(1, 2.5).axes[0].lines
    assert (path.get_linestyle(), dots.get_linestyle(), dots.get_marker()) == ("-", "None", ".")


def test_a_point_between_failed_ones_is_seen():
    with pytest.warns(qj.QLTFWarning, match="unstable"):
        r = qj.sweep(DUFFING, TONES, 1, {"zeta": np.linspace(-0.65, 0.05, 8)})
    (line,) = r.plot(1, 2.5).axes[0].lines
    assert line.get_marker() == "." and np.flatnonzero(line.get_markevery()).tolist() == [7]


def test_the_amplitudes_of_input_and_output_are_told_apart():
    r = qj.sweep(DUFFING, qj.Multitone(4.0, 1.0), 2, amplitude=[1e-5, 2e-5])
    panel = r.plot("spectrum").axes[0]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("input amplitude", "output amplitude")


def test_a_steady_thd_is_drawn_flat():
    sweep = qj.swept_sine((20, 400), duration=2, dt=1 / 4000, hz=True, peak=0.5)
    panel = qj.harmonics(sweep.u, sweep.u + 0.1 * sweep.u**2, sweep.dt, 2).plot().axes[1]
    assert panel.get_ylim() == pytest.approx((0, 3), rel=0.05)


def test_a_tones_axis_names_its_frequency():
    u = np.sin(2 * np.pi * np.arange(400) / 40)
    h = qj.harmonics(u, u + 0.1 * u**2, 1 / 2000)
    assert h.plot(hz=True).axes[0].get_xlabel() == "harmonic of 50 Hz"


def test_a_diagnosis_explains_each_of_its_marks():
    t, rng = 2 * np.pi * np.arange(64) / 64, np.random.default_rng(0)
    u = np.outer([1, -0.7, 0.4], np.cos(t) - 0.5 * np.cos(3 * t))  # U_2 vanishes at the line 2
    before, after = (u + 0.1 * u**2)[:, None] + 1e-4 * rng.standard_normal((2, 3, 4, 64))
    figure = qj.Baseline.from_data(u, before, 1 / 64, 2).check(u, after).plot()
    marks = {"baseline", "now", "G not valid", "moved", "no change found", "one standard error"}
    assert {*legend(*figure.legends)} == marks


def test_a_sweep_can_be_drawn_in_hertz():
    hz = np.array([0.5, 1, 2])
    swept = qj.sweep(DUFFING, qj.Multitone(1.0, 1.0), 1, base_frequency=2 * np.pi * hz)
    (panel,) = swept.plot(omega=1.0, hz=True).axes
    np.testing.assert_allclose(panel.lines[0].get_xdata(), hz)
    assert panel.get_xlabel() == "base frequency (Hz)"
