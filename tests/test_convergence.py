import jax
import numpy as np
import pytest
from oracles import PAPER

import qltf_jax as qj

DUFFING = qj.Duffing(**PAPER)


def paper_input(factor=1.0):
    return qj.Multitone([2.5, 7.5], [0.25 * factor, 0.75 * factor])


@pytest.mark.slow
def test_the_papers_example():
    assert qj.convergence_radius(DUFFING, paper_input()) == pytest.approx(0.025, rel=0.05)
    assert qj.convergence_radius(DUFFING, paper_input(1e-20)) == pytest.approx(2.5e18, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "radius"),
    [
        ("y + y^2 = u", 1 / 4),
        ("y + y^3 = u", 2 / 27**0.5),
        ("y = u/(1 - 2u)", 1 / 2),
        ("y = u + 9u^3", np.inf),
    ],
)
def test_static_functions_converge_up_to_their_nearest_singularity(text, radius):
    assert qj.convergence_radius(qj.Equation(text), qj.Multitone(1.0, 1.0)) == pytest.approx(
        radius, rel=0.02
    )


@pytest.mark.parametrize("order", [1, 3])
def test_summing_blames_the_order_inside_the_radius_and_the_series_outside(order):
    qj.qltf(DUFFING, paper_input(1e-4), order).spectrum()
    with pytest.warns(qj.QLTFWarning, match=r"order \d+ would do"):
        qj.qltf(DUFFING, paper_input(0.02), order).spectrum()
    with pytest.warns(qj.QLTFWarning, match="diverges") as caught:
        qj.qltf(DUFFING, paper_input(0.03), order).waveform([0.0, 1.0])
    assert caught[0].filename == __file__


def test_a_response_that_went_through_jit_still_warns():
    r = jax.jit(lambda r: r)(qj.qltf(DUFFING, paper_input(), 3))
    with pytest.warns(qj.QLTFWarning, match="diverges"):
        r.spectrum()


@pytest.mark.slow
def test_a_distant_kink_bounds_the_radius():
    system = qj.Equation("y' + y + max(y - 1, 0) = u")
    assert qj.convergence_radius(system, qj.Multitone(1.0, 1.0)) == pytest.approx(2**0.5, rel=1e-3)
    with pytest.warns(qj.QLTFWarning, match="reaches a kink"):
        qj.qltf(system, qj.Multitone(1.0, 2.0), 1).spectrum()
