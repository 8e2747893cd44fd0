"""What the plots show, read back from their artists."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from test_table import Held, Uncertain

import qltf_jax as qj
from qltf_jax.spectra.lines import Lines

DUFFING = qj.Duffing(10.0, 0.1, 1e3, 5e5)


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
