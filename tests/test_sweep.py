import re
from functools import partial

import jax
import numpy as np
import pytest
from oracles import PAPER, duffing_exact, duffing_gfrfs

import qltf_jax as qj

DUFFING = qj.Duffing(**PAPER)
TONES = qj.Multitone([2.5, 7.5], [0.25, 0.75], [0.3, -1.0])
ZETAS, OMEGAS = np.linspace(0.02, 0.3, 5), np.array([8.0, 9.5, 12.0])


def exact(order, step=2.5, amplitude=TONES.amplitude, **changes):
    """G on the lines that TONES reach, which are every other harmonic."""
    G = duffing_exact([1, 3], amplitude, step, order, **PAPER | changes)[order]
    return G[order % 2 :: 2]


@pytest.fixture(scope="module")
def grid():
    return qj.sweep(DUFFING, TONES, 3, {"zeta": ZETAS, "omega_n": OMEGAS}, chunk=4)


def test_a_grid_equals_direct_convolution_at_every_point(grid):
    assert grid[3].G.shape == (5, 3, 5) and list(grid.axes) == ["zeta", "omega_n"]
    for i, j in np.ndindex(5, 3):
        for n in (1, 2, 3):
            want = exact(n, zeta=ZETAS[i], omega_n=OMEGAS[j])
            np.testing.assert_allclose(grid[n].G[i, j], want, rtol=1e-12)
    np.testing.assert_allclose(grid[3].Y, grid[3].G * grid[3].U, rtol=1e-12)
    np.testing.assert_allclose(grid[1].U, np.pi * TONES.amplitude, rtol=1e-14)
    assert grid[3].valid.all() and not grid.failed.any()


def test_paired_samples_are_the_grids_diagonal(grid):
    params = {"zeta": ZETAS[:3], "omega_n": OMEGAS}
    paired = qj.sweep(DUFFING, TONES, 3, params, paired=True, chunk=4)
    np.testing.assert_allclose(paired[3].G, grid[3].G[range(3), range(3)], rtol=1e-13)
    assert paired.to_xarray().G_3.dims == ("sample", "omega_3")


@pytest.mark.parametrize(
    ("harmonics", "order", "lines"),
    [
        (np.arange(1, 11), 5, {5: [0, 3]}),
        (np.arange(1, 11), 5, {5: [49], 2: [1]}),
        pytest.param(np.arange(1, 201), 6, {6: [0, 17]}, marks=pytest.mark.slow),
        pytest.param(np.arange(1, 201), 6, {6: [1100, 1200], 5: [990]}, marks=pytest.mark.slow),
        pytest.param(np.arange(300, 420), 5, {5: [280, 1500]}, marks=pytest.mark.slow),
    ],
)
def test_a_few_lines_come_from_a_part_of_each_order(harmonics, order, lines):
    rng = np.random.default_rng(len(harmonics))
    tones = qj.Multitone(0.25 * harmonics, 1.0, rng.uniform(0, 6, len(harmonics)))
    named = {n: 0.25 * np.array(keys) for n, keys in lines.items()}
    r = qj.sweep(DUFFING, tones, order, {"zeta": ZETAS[:2]}, lines=named)
    want = duffing_exact(harmonics, tones.amplitude, 0.25, order, **PAPER | {"zeta": ZETAS[1]})
    for n, keys in lines.items():
        np.testing.assert_allclose(r[n].G[1], want[n][keys], rtol=1e-9)


def test_a_pole_on_a_line_that_no_kept_line_needs_does_no_harm():
    """The pole lies on the top line of order 3."""
    undamped, tones = qj.Duffing(12.0, 0.0, 1.0, 1.0), qj.Multitone([1, 2, 3, 4], 1.0)
    r = qj.sweep(undamped, tones, 3, {"omega_n": [12.0, 13.0]}, orders=3, lines=1.0)
    want = duffing_exact([1, 2, 3, 4], tones.amplitude, 1.0, 3, 12 + 1e-9, 0.0, 1.0, 1.0)[3][1]
    np.testing.assert_allclose(r[3].G[0, 0], want, rtol=1e-8)


def test_other_values_compile_nothing(grid, compilations):
    qj.sweep(DUFFING, TONES, 3, {"zeta": 2 * ZETAS, "omega_n": OMEGAS + 1}, chunk=4)
    assert not compilations


def test_base_frequency_amplitudes_and_phases():
    bases, sizes = [1.0, 3.3, 9.0], [[1, 2], [0.1, 0.01]]
    phases = [[0, 0.5], [1, 2], [3, -2]]
    r = qj.sweep(DUFFING, TONES, 3, base_frequency=bases, amplitude=sizes, phase=phases)
    for i, j, k in np.ndindex(3, 2, 3):
        amplitude = sizes[j] * np.exp(1j * np.array(phases[k]))
        np.testing.assert_allclose(r[3].G[i, j, k], exact(3, bases[i], amplitude), rtol=1e-12)
        np.testing.assert_allclose(r[1].U[i, j, k], np.pi * amplitude, rtol=1e-13)
    np.testing.assert_allclose(r.frequencies(3), np.outer(bases, [1, 3, 5, 7, 9]))
    table = r.to_pandas().query("order == 1 and base_frequency == 9")
    np.testing.assert_allclose(sorted(set(table.omega)), [9, 27])


def test_chosen_lines_and_a_reduction(grid):
    def summary(r):
        return {"size": abs(r[2].at(10.0)), "pair": r[3].G}

    r = qj.sweep(DUFFING, TONES, 3, grid.axes, orders=(2, 3), lines=[10, 2.5, 22.5], reduce=summary)
    np.testing.assert_allclose(r.value["size"], abs(grid[2].G[..., 2]), rtol=1e-13)
    np.testing.assert_allclose(r.value["pair"], grid[3].G[..., [0, 4]], rtol=1e-13)
    with pytest.raises(ValueError, match="reduced"):
        r[2]


def test_failed_points_are_marked_and_the_others_go_on():
    system = qj.Equation("y'' + c*y' + 25*y + y^2 + a = u", {"c": 1.0, "a": 0.0})
    params = {"c": [1, 0, -1, 1, 1], "a": [0, 0, 0, 1000, 24]}
    with pytest.warns(qj.QLTFWarning, match="unstable.*no equilibrium.*pole"):
        r = qj.sweep(system, TONES, 2, params, paired=True)
    assert r.failed.tolist() == [False, True, True, True, False]
    assert "pole" in r.reasons[r.status[1]] and "unstable" in r.reasons[r.status[2]]
    assert np.isnan(r[2].G[[1, 3]]).all() and not r[2].valid[[1, 3]].any()
    np.testing.assert_allclose(r[1].G[2], r[1].G[0].conj(), rtol=1e-13)  # unstable, so formal
    w = r[1].omega  # at a = 24 the equilibrium is y = -1
    np.testing.assert_allclose(r[1].G[4], 1 / (23 - w**2 + 1j * w), rtol=1e-12)


def test_base_frequencies_where_aliases_meet_are_marked():
    system = qj.Equation("y[k] = 0.5*y[k-1] + u[k] + u[k]^3", dt=1.0)
    with pytest.warns(qj.QLTFWarning, match="1 where lines of one order meet by aliasing"):
        r = qj.sweep(system, qj.Multitone(1.0, 1.0), 3, base_frequency=[np.pi / 2, 2.0], orders=3)
    assert r.failed.tolist() == [True, False]
    np.testing.assert_allclose(r[3].G[1], 1 / (1 - 0.5 * np.exp(-1j * np.array([2, 6]))))


@pytest.mark.slow
def test_a_state_space_with_two_outputs_and_an_array_parameter():
    def f(x, u, p):
        return x[1], u - 2 * x[1] - 100 * (x[0] + p["e"][0] * x[0] ** 2 + p["e"][1] * x[0] ** 3)

    system = qj.StateSpace(f, lambda x, u, p: x, [0, 0], {"e": [1.0, 1.0]})
    r = qj.sweep(system, TONES, 3, {"e": [[1e3, 5e5], [10, -3e4], [0, 1]]})
    want = exact(3, eps2=10, eps3=-3e4)
    np.testing.assert_allclose(r[3].G[1], [want, 1j * r[3].omega * want], rtol=1e-11)
    assert r.to_xarray().G_3.dims == ("e", "output", "omega_3")


@pytest.mark.slow
def test_a_structure_with_ten_outputs_by_both_paths():
    K, unit = 2 * np.eye(10) - np.eye(10, k=1) - np.eye(10, k=-1), np.eye(10)
    chain = qj.Structure(
        unit, K / 20, K, unit[0], unit[4], lambda q, v, p: p["k"] * q**2, unit, {"k": 1.0}
    )
    h1, h2 = (np.linalg.inv(K * (1 + 1j * w / 20) - w**2 * unit) for w in (0.3, 0.6))
    for k in (np.arange(1.0, 4), np.arange(1.0, 65)):
        r = qj.sweep(chain, qj.Multitone(0.3, 1.0), 2, {"k": k})
        np.testing.assert_allclose(r[2].at(0.6), -np.outer(k, h2[4] * h1[4, 0] ** 2), rtol=1e-10)
    curves = r.plot(2, 0.6, output=None).axes[0].lines
    np.testing.assert_allclose([x.get_ydata() for x in curves], abs(r[2].at(0.6)).T)


def test_gfrfs_sweep_by_the_sum():
    def h(n):
        return lambda *args: duffing_gfrfs(**PAPER | args[-1])[n](*args[:-1])

    system = qj.GFRFs([h(0), h(1)], {"zeta": 0.1})
    r = qj.sweep(system, TONES, 2, {"zeta": ZETAS})
    np.testing.assert_allclose(r[2].G, [exact(2, zeta=z) for z in ZETAS], rtol=1e-12)


@pytest.mark.slow
def test_a_steep_input_falls_back_to_finer_tiles():
    harmonics = np.arange(1, 81)
    amplitude = np.where(harmonics < 40, 1, 1e-9) * np.exp(1j * harmonics**2.0)
    r = qj.sweep(DUFFING, qj.Multitone(0.3 * harmonics, amplitude), 4, {"zeta": ZETAS}, orders=4)
    want = duffing_exact(harmonics, amplitude, 0.3, 4, **PAPER | {"zeta": ZETAS[1]})[4]
    np.testing.assert_allclose(r[4].G[1], want, rtol=1e-8)


def test_the_matrix_product_equals_direct_convolution(monkeypatch):
    eps2, eps3 = np.r_[0, np.geomspace(1e-3, 1e4, 9)], np.r_[0, -np.geomspace(1e-2, 1e7, 9)]
    monkeypatch.setattr("qltf_jax.sweeps.lines.directly", lambda *a, **k: pytest.fail("direct"))
    r = qj.sweep(DUFFING, TONES, 6, {"eps2": eps2, "eps3": eps3})
    for i, j in np.ndindex(10, 10):
        for n in (1, 5, 6):
            np.testing.assert_allclose(
                r[n].G[i, j], exact(n, eps2=eps2[i], eps3=eps3[j]), rtol=1e-10
            )
    np.testing.assert_allclose(r[5].Y, r[5].G * r[5].U, rtol=1e-12)


def test_the_matrix_product_marks_a_cancelled_line():
    # G_3 at the third harmonic vanishes where eps3 = -2 eps2 H_2 / H_1^2; undamped, that is real.
    parameters = PAPER | {"zeta": 0.0, "eps2": 1.0}
    h1, h2, _ = duffing_gfrfs(**parameters)
    root = (-2 * h2(1.0, 1.0) / h1(1.0) ** 2).real
    eps3 = root * (1 + np.r_[1e-12, np.geomspace(1e-3, 1, 79)])
    run = partial(qj.sweep, qj.Duffing(**parameters), qj.Multitone(1.0, 1.0), 3, {"eps3": eps3})
    with pytest.warns(qj.QLTFWarning, match="at 1 of the 80 points.*order 3 cannot.*tolerance="):
        r = run()
    assert r[3].valid[:, 1].tolist() == [False] + [True] * 79
    assert run(tolerance=0.9)[3].valid.all()


def test_lost_lines_warn_as_in_qltf_and_the_tolerance_keeps_them(grid):
    run = partial(qj.sweep, DUFFING, TONES, 3, grid.axes, chunk=4)
    with pytest.warns(qj.QLTFWarning) as alone:
        qj.qltf(DUFFING, TONES, 3, tolerance=1e-17)
    with pytest.warns(qj.QLTFWarning, match="at 15 of the 15 points") as swept:
        r = run(tolerance=1e-17)
    assert str(alone[0].message)[:70] in str(swept[0].message) and not r.failed.any()
    assert not r[3].valid.any() and np.isnan(r[3].G).all()
    kept = run(tolerance=float(re.search(r"tolerance=(\S+)", str(swept[0].message))[1]))[3]
    off = abs(kept.G[0, 0] / exact(3, zeta=ZETAS[0], omega_n=OMEGAS[0]) - 1)
    assert kept.valid.all() and (off <= kept.error[0, 0]).all() and kept.error.max() < 1e-11


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "nothing to sweep"),
        ({"params": {"zetta": [1]}}, "did you mean 'zeta'"),
        ({"params": {"zeta": 0.1}}, "list of numbers"),
        ({"params": {"zeta": [0.1, np.nan]}}, "finite"),
        ({"params": {"zeta": [1, 2], "eps2": [1]}, "paired": True}, "one length"),
        ({"base_frequency": [0, 1]}, "positive"),
        ({"amplitude": [[1, 2, 3]]}, "rows of 2"),
        ({"params": {"zeta": [1]}, "orders": 4}, "1 to 3"),
        ({"params": {"zeta": [1]}, "lines": [3.0]}, "not a line"),
        ({"params": {"zeta": [1]}, "lines": {2: [2.5]}}, "not a line of order 2"),
        ({"params": {"zeta": [1]}, "tolerance": 2}, "below 1"),
        ({"params": {"zeta": [1]}, "harmonics": 7}, "harmonic_balance"),
        ({"params": {"zeta": [1]}, "reduce": lambda r: r}, "must return an array"),
        ({"omega": [[1, 2]]}, "each of the 2 tones"),
        ({"omega": [[1, 2], [0, 1]]}, "tone_2 must be positive"),
        ({"omega": [[1], [2]], "base_frequency": [1]}, "not both"),
        ({"omega": [[1], [2]]}, "several lines of order 2.*no simple ratio"),
        ({"params": {"zeta": [1]}, "memory": 100}, "one point.*limit is 100"),
        ({"params": dict.fromkeys(PAPER, np.ones(1000))}, "bytes in the result"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        qj.sweep(DUFFING, TONES, 3, **arguments)


def test_traced_values_are_refused():
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        jax.jit(lambda z: qj.sweep(DUFFING, TONES, 3, {"zeta": z}))(ZETAS)


def test_the_progress_bar_counts_points(grid, capsys):
    qj.sweep(DUFFING, TONES, 3, grid.axes, chunk=4, progress=True)
    assert "15/15" in capsys.readouterr().err
    qj.sweep(DUFFING, TONES, 3, grid.axes, chunk=4)
    assert capsys.readouterr().err == ""


def test_plots_show_the_values(grid):
    mesh = grid.plot(2, 10.0, kind="map").axes[0].collections[0]
    np.testing.assert_allclose(mesh.get_array(), abs(grid[2].G[..., 2]).T)
    panel = grid.plot(3).axes[0]  # so few values make no map
    np.testing.assert_allclose(panel.lines[1].get_ydata(), abs(grid[3].G[:, 1]).max(-1))
    assert panel.get_xlabel() == "zeta"
    assert len(grid.plot(at={"omega_n": 0}).axes[0].lines) == 5
    with pytest.raises(ValueError, match="one or two axes"):
        grid.plot(at={"omega_n": 0, "zeta": 0})
