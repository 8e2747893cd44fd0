"""Several inputs: the parts r[i, j], their sums, tables and derivatives."""

import math

import numpy as np
import pytest

import qltf_jax as qj
from qltf_jax.volterra.qltf import analyse

SYSTEM = qj.Equation(
    "y'' + 2y' + 100y + 1e3y^2 + 5e4y^3 + 30v*y = u + 2v' + a*u*v", {"a": 0.5}, input=("u", "v")
)
INPUTS = [qj.Multitone([2.5, 7.5], [0.025, 0.075]), qj.Multitone([5.0], [0.02])]
# For each part: how many lines it has, and G on one of them.
REFERENCE = {
    (1, 0): (2, 7.5, 0.02045288531775018 - 0.007012417823228634j),
    (0, 1): (1, 5.0, 0.017467248908296946 + 0.1310043668122271j),
    (2, 0): (4, 0.0, -0.0043209057550965485),
    (1, 1): (3, 2.5, 0.010012281081024988 + 0.03844968810619527j),
    (0, 2): (2, 10.0, -0.4253351385366413 - 0.8166510936099619j),
    (3, 0): (5, 22.5, 0.0010947400761377128 - 0.001184789358130339j),
    (2, 1): (5, 5.0, -0.018512364471777842 - 0.06609660428790808j),
    (1, 2): (4, 12.5, -0.2351092167700083 - 0.4337803100461528j),
    (0, 3): (2, 15.0, 1.563273052089194 - 1.7919395235711744j),
}


@pytest.fixture(scope="module")
def analysed():
    return analyse(SYSTEM, INPUTS, 3, wrt=("a",))


def test_the_parts_match_the_reference(analysed):
    r = analysed[0]
    assert r.degrees == tuple(REFERENCE) == tuple(part.degrees for part in r)
    for degrees, (count, omega, G) in REFERENCE.items():
        assert len(r[degrees].omega) == count
        np.testing.assert_allclose(r[degrees].at(omega), G, rtol=1e-10)


def test_a_derivative(analysed):
    part = analysed[1]["a"][1, 1]
    np.testing.assert_allclose(part.G, 1 / (100 + 2j * part.omega - part.omega**2), rtol=1e-12)


def test_the_parts_add_up_to_the_sum(analysed):
    r = analysed[0]
    summed = r._summed()
    on_line = [x.Y[np.isclose(x.omega, 7.5)].sum() / np.pi for x in r]
    np.testing.assert_allclose(summed.at(7.5), sum(on_line), rtol=1e-13)
    np.testing.assert_allclose(r[2].Y[r[2].omega == 7.5], r[1, 1].Y[1], rtol=1e-13)
    # u^2 v has the line 2.5 + 2.5 + 5 once, and 7.5 - 2.5 + 5 and 7.5 + 7.5 - 5 as well.
    expected = 2 * np.pi * 0.02 * (0.025**2 + 2 * 0.025 * 0.075 + 0.075**2) / 8
    np.testing.assert_allclose(r[2, 1].U[r[2, 1].omega == 10], expected, rtol=1e-13)


def test_tables_and_plots_name_the_degrees(analysed):
    r = analysed[0]
    table = r.to_pandas()
    rows = table[(table.degree_0 == 2) & (table.degree_1 == 1)]
    np.testing.assert_array_equal(rows.G_re, r[2, 1].G.real)
    labels = [panel.get_ylabel().replace(" ", "") for panel in r.plot([2, (2, 1)]).axes[::2]]
    assert labels == [f"$|G_{{{x}}}|$" for x in ("2,0", "1,1", "0,2", "2,1")]


def test_mistakes_say_what_to_ask_for(analysed):
    r = analysed[0]
    with pytest.raises(ValueError, match=r"r\[2, 0\], r\[1, 1\], r\[0, 2\]"):
        _ = r[2].G
    for degrees in [(2, 2), (1, 1, 0), (0, 0)]:
        with pytest.raises(ValueError, match="a degree for each of the 2 inputs"):
            r[degrees]
    with pytest.raises(ValueError, match="2 inputs, but got 1"):
        qj.qltf(SYSTEM, INPUTS[0], 3)
    with pytest.raises(ValueError, match="takes one input"):
        qj.qltf(SYSTEM, INPUTS, 3, method="sum")
    with pytest.raises(ValueError, match="Multitone or a Sampled"):
        qj.qltf(SYSTEM, [INPUTS[0], qj.BandLimited((1, 2))], 3)


def test_three_dense_inputs_of_very_different_levels_that_fold():
    """y[k] = y[k-1] / 2 + exp(u) v + w^2: each G is the filter's response over a factorial."""
    text = "y[k] = 0.5y[k-1] + exp(u[k])*v[k] + w[k]^2"
    system, rng = qj.Equation(text, dt=1e-9, input=("u", "v", "w")), np.random.default_rng(0)
    inputs = [
        qj.Multitone(2e7 * np.pi * lines, level, rng.uniform(0, 7, len(lines)))
        for lines, level in [(np.arange(1, 21), 1e-9), (np.arange(30, 45), 1e6), (np.arange(2), 1)]
    ]
    for part in qj.qltf(system, inputs, 3):
        i, *others = part.degrees
        gain = 1 / math.factorial(i) if others == [1, 0] else part.degrees == (0, 0, 2)
        expected = gain / (1 - 0.5 * np.exp(-1e-9j * part.omega))
        np.testing.assert_allclose(part.G, expected, rtol=1e-9, err_msg=str(part.degrees))
