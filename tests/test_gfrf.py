from itertools import permutations

import jax
import numpy as np
import pytest
from oracles import PAPER, duffing_gfrfs, polynomial_gfrf

import qltf_jax as qj

DUFFING, H = qj.Duffing(**PAPER), duffing_gfrfs(**PAPER)
W = np.linspace(-21, 19, 5)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_equations_71_to_73_on_a_grid(order):
    axes = np.ix_(*[W + i for i in range(order)])
    np.testing.assert_allclose(qj.gfrf(DUFFING, *axes), H[order - 1](*axes), rtol=1e-12)


def test_order_5_is_the_symmetrised_harmonic_probe(monkeypatch):
    monkeypatch.setattr("qltf_jax.planning.costs.GRID_WORKSPACE", 400)  # several uneven chunks
    terms = [(1e5, [("y", 0)] * 2), (5e7, [("y", 0)] * 3)]
    h = polynomial_gfrf(lambda w: 100 - w**2 + 2j * w, lambda w: 1, terms, lambda k, w: 1)
    want = np.mean([h(*w) for w in permutations([W, 3.0, -4.5, 8.0, 0.0])], axis=0)
    np.testing.assert_allclose(qj.gfrf(DUFFING, W, 3.0, -4.5, 8.0, 0.0), want, rtol=1e-11)


def test_the_narx_model():
    system = qj.Equation("y[k] = 0.1*y[k-1] - 0.5*u[k-1]*y[k-1] + 0.1*u[k-2]", dt=0.01)
    value = qj.gfrf(system, 2 * np.pi * 20, 2 * np.pi * 5)
    assert value.shape == () and value == pytest.approx(0.02963866203 - 0.00333782834j, abs=1e-11)


def test_user_gfrfs_are_symmetrised():
    system = qj.GFRFs([None, lambda a, b: a, None, lambda a, b, c, d: a * b**2])
    assert qj.gfrf(system, 1.0, 4.0) == 2.5
    want = np.mean([a * b**2 for a, b in permutations([1, 2, 3, 5], 2)])
    assert qj.gfrf(system, 1, 2, 3, 5) == pytest.approx(want)


@pytest.mark.slow
def test_transformations_in_parameters_and_frequencies():
    def size(eps2, w):
        return qj.gfrf(DUFFING.with_params(eps2=eps2), w, 3.0, -1.0).real

    def closed(eps2, w):
        return duffing_gfrfs(**PAPER | {"eps2": eps2})[2](w, 3.0, -1.0).real

    def curvature(f):
        return jax.jit(jax.vmap(jax.hessian(f, (0, 1))))(np.array([0.0, 1e3]), np.array([2.0, 9.0]))

    np.testing.assert_allclose(curvature(size), curvature(closed), rtol=1e-10)


def test_a_pole_is_an_error_only_where_it_is_forced():
    with pytest.raises(ValueError, match=r"H_2 is infinite at \(4, 6\)"):
        qj.gfrf(DUFFING.with_params(zeta=0.0), [1.0, 4.0], 6.0)
    assert (qj.gfrf(DUFFING.with_params(zeta=0.0, eps2=0.0), [1.0, 4.0], 6.0) == 0).all()


@pytest.mark.parametrize(
    ("omegas", "message"),
    [
        ((), "at least one"),
        (([1, 2], [1, 2, 3]), "broadcast"),
        ((np.nan,), "finite"),
        ((1.0,) * 20, "limit"),
    ],
)
def test_bad_frequencies(omegas, message):
    with pytest.raises(ValueError, match=message):
        qj.gfrf(DUFFING, *omegas)


@pytest.mark.parametrize("count", [1, 5000])
def test_a_value_that_rounding_has_spoilt_warns(count):
    omega = np.linspace(1, 2, count)
    with pytest.warns(qj.QLTFWarning, match="H_1 cannot be computed to 1e-08 at 100%"):
        qj.gfrf(qj.Equation("y = exp(u)/(1+exp(u))", u0=40), omega)


def test_a_zero_among_larger_values_does_not_warn():
    assert abs(qj.gfrf(qj.Equation("y' + y + y*y' = u"), 0.7, -0.7)) < 1e-16
