import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import qltf_jax as qj
from qltf_jax.volterra.totals.recursion import sum_orders

PAPER = qj.Duffing(10, 0.1, 1e3, 5e5)
TONES = qj.Multitone([2.5, 7.5], [0.0025, 0.0075])  # 0.01 of the paper's input
EPS, COUNT = ("eps2", "eps3"), 256
DT = 2 * np.pi / 2.5 / COUNT
T = DT * np.arange(COUNT)
U = TONES.waveform(T)
NARX = qj.Equation(
    "y[k] = a*y[k-1] + b*u[k-1]*y[k-1] + c*u[k-2]", {"a": 0.4, "b": -0.5, "c": 0.1}, dt=0.01
)


@pytest.fixture(scope="module")
def y():
    return qj.steady_state(PAPER, TONES).waveform(T)


def off(fit, truth=PAPER):
    """The largest relative error of a fitted parameter."""
    return max(np.abs(value / truth.params[name] - 1).max() for name, value in fit.params.items())


def narx_output(u, repeats=1):
    u, y = np.r_[0, 0, np.tile(u, repeats)], np.zeros(2 + repeats * len(u))
    for k in range(2, len(u)):
        y[k] = 0.4 * y[k - 1] - 0.5 * u[k - 1] * y[k - 1] + 0.1 * u[k - 2]
    return y[-(len(u) - 2) // repeats :]


@pytest.mark.slow
@pytest.mark.parametrize("factors", [(10, 10), (0.1, 0.1), (10, 0.1), (0.1, 10), (0, 0)])
def test_the_papers_model_comes_back_from_a_start_ten_times_off(y, factors):
    start = PAPER.with_params(eps2=1e3 * factors[0], eps3=5e5 * factors[1])
    fit = qj.fit(start, U, y, DT, wrt=EPS)
    assert fit.converged
    assert off(fit) < 1e-6
    assert fit.system.params == PAPER.params | fit.params
    assert np.allclose(fit.predicted + fit.residuals, y, rtol=0, atol=1e-18)
    assert fit.rms < 1e-8 * y.std()


def test_all_parameters_from_rough_starts(y):
    rng = np.random.default_rng(0)
    for _ in range(10):
        factors = np.array([1.5, 5, 10, 10, 100]) ** rng.uniform(-1, 1, 5)
        start = qj.Duffing(*(factors * list(PAPER.params.values())))
        assert off(qj.fit(start, U, y, DT)) < 1e-5, start


@pytest.mark.slow
@pytest.mark.parametrize(("colour", "power"), [(0, 0), (0.9, 0), (0, 1)])
def test_95_percent_intervals_cover_the_truth(y, colour, power):
    rng, covered = np.random.default_rng(1), []
    for _ in range(200):
        noise = signal.lfilter([1 - colour], [1, -colour], rng.standard_normal(2 * COUNT))[COUNT:]
        fit = qj.fit(PAPER, U, y + 1e-3 * y.std() * (y / y.std()) ** power * noise, DT, wrt=EPS)
        covered.append([abs(fit.params[n] - PAPER.params[n]) <= 1.96 * fit.stderr[n] for n in EPS])
    share = np.mean(covered, 0)
    assert ((share >= 0.90) & (share <= 0.99)).all(), share


def test_periods_experiments_and_an_offset(y):
    u, ys = (
        np.array([U, 0.5 * U]),
        [y, qj.steady_state(PAPER, qj.Multitone(TONES.omega, TONES.amplitude / 2)).waveform(T)],
    )
    records = (np.repeat(np.array(x)[:, None], 3, 1) for x in (u, np.array(ys) + 0.02))
    fit = qj.fit(PAPER.with_params(eps2=1), *records, DT, wrt=EPS, offset=True)
    assert off(fit) < 1e-5
    assert fit.offset == pytest.approx(0.02, abs=1e-11)
    assert fit.residuals.shape == (2, COUNT)
    assert "output offset 0.02" in repr(fit)
    assert len(fit.plot().axes) == 2


def test_an_offset_that_is_not_fitted_is_warned_of(y):
    noisy = y + 1e-3 * y.std() * np.random.default_rng(0).standard_normal(COUNT)
    with pytest.warns(qj.QLTFWarning, match="offset=True"):
        biased = qj.fit(PAPER, U, noisy + 0.02 * y.std(), DT, wrt=EPS)
    assert abs(biased.params["eps2"] - 1e3) > 10
    assert not qj.fit(PAPER, U, noisy, DT, wrt=EPS).warnings


def test_a_continuous_record_with_its_period(y):
    dt = 2 * np.pi / 2.5 / 256.4
    t, steady = dt * np.arange(700), qj.steady_state(PAPER, TONES)
    start = PAPER.with_params(eps2=1)
    assert off(qj.fit(start, TONES.waveform(t), steady.waveform(t), dt, EPS, period="auto")) < 1e-5


def test_bounds(y):
    start = PAPER.with_params(eps2=100)
    fit = qj.fit(start, U, y, DT, wrt=EPS, bounds={"eps2": (0, 900), "eps3": (0, None)})
    assert fit.converged
    assert fit.params["eps2"] == 900
    assert "on its bound" in repr(fit)
    nearby = [fit.system.with_params(eps3=fit.params["eps3"] * k) for k in (0.99, 1, 1.01)]
    costs = [np.square(qj.steady_state(s, TONES).waveform(T) - y).sum() for s in nearby]
    assert np.argmin(costs) == 1
    assert off(qj.fit(start, U, y, DT, wrt=EPS, bounds={"eps2": (100, 1001)})) < 1e-6


@pytest.mark.slow
def test_coarse_samples_do_not_alias_the_model(y):
    fit = qj.fit(PAPER.with_params(eps3=1e5), U[::16], y[::16], 16 * DT, wrt=EPS)
    assert off(fit) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "text", ["y'' + y' + 4*y + y'^2 = u + u'", "y'' + y' + sin(y) + y*exp(u*y') = u + 0.5"]
)
def test_the_plain_recursion_is_the_exact_one(text):
    system, tone = qj.Equation(text), qj.Multitone(1.0, 0.3)
    u, weights = 0.15 * (np.arange(17) == 1) + 0j, jnp.eye(6)
    sums = jax.jit(lambda s: sum_orders(s._expand()[0], jnp.arange(17.0), u, 32, 5, weights))
    got = np.asarray(sums(system).lines)[:, 0]
    assert not got[5].any()
    for lines in qj.qltf(system, tone, 5):
        want = np.asarray(lines.Y) / (2 * np.pi)
        error = np.abs(got[lines.order - 1, np.rint(lines.omega).astype(int)] - want).max()
        assert error < 1e-12 * np.abs(want).max()


def test_warnings_about_the_series_and_the_search(y):
    with pytest.warns(qj.QLTFWarning, match="series has not converged.*Raise the order"):
        qj.fit(PAPER, U, y, DT, wrt=EPS, order=3)
    with pytest.warns(qj.QLTFWarning) as caught:
        fit = qj.fit(
            PAPER.with_params(eps2=1e4, eps3=0), U, y, DT, wrt=EPS, max_steps=1, method="series"
        )
    assert not fit.converged
    assert "did not converge in 1 steps" in str(caught[-1].message)
    assert "NOT converged" in repr(fit)


@pytest.mark.parametrize("factor", [2.3, 3, 4, 5, 10])
def test_data_near_or_beyond_the_radius_never_pass_in_silence(factor):
    y = qj.steady_state(PAPER, qj.Multitone(TONES.omega, factor * TONES.amplitude)).waveform(T)
    with pytest.warns(qj.QLTFWarning, match="series has not converged"):
        qj.fit(PAPER, factor * U, y, DT, wrt=EPS, method="series")


@pytest.mark.slow
def test_a_kink_that_the_response_reaches():
    u, clipped = np.sin(2 * np.pi * np.arange(16) / 16), "y[k] = a*min(u[k], 0.9)"
    system = qj.Equation(clipped, {"a": 2}, dt=1)
    with pytest.warns(qj.QLTFWarning, match="reaches a kink"):
        qj.fit(system, u, np.minimum(u, 0.9), 1, method="series")
    assert qj.fit(system, u, np.minimum(u, 0.9), 1).params == pytest.approx({"a": 1})


def test_a_parameter_that_cannot_be_identified(y):
    u = np.random.default_rng(2).standard_normal(64)
    twins = qj.Equation("y[k] = a*y[k-1] + b*c*u[k]", {"a": 0.1, "b": 1, "c": 1}, dt=1)
    with pytest.warns(qj.QLTFWarning, match="^b, c cannot be identified from"):
        fit = qj.fit(twins, u, signal.lfilter([3], [1, -0.5], u), 1, periodic=False)
    assert fit.params["a"] == pytest.approx(0.5)
    assert fit.stderr["a"] < 1e-10
    assert fit.stderr["b"] == np.inf
    noise = 0.01 * y.std() * np.random.default_rng(3).standard_normal(COUNT)
    faint = qj.steady_state(PAPER, qj.Multitone(TONES.omega, TONES.amplitude / 20)).waveform(T)
    with pytest.warns(qj.QLTFWarning, match="^eps3 cannot be identified above the noise"):
        qj.fit(PAPER, U / 20, faint + noise / 20, DT, wrt=EPS)


@pytest.mark.slow
def test_a_record_that_is_not_periodic_beyond_the_series():
    tones, t = qj.Multitone([2.5, 7.1], [0.25, 0.75]), 0.02 * np.arange(500)
    u, run = tones.waveform(t), qj.simulate(PAPER, tones, t)
    start = qj.Duffing(8, 0.2, 300, 2e5)
    fit = qj.fit(start, u, run.y, 0.02, wrt=("omega_n", "zeta", *EPS), periodic=False, skip=1)
    assert fit.converged
    assert off(fit) < 1e-4


@pytest.mark.slow
def test_a_discrete_model_periodic_or_not():
    u, start = 0.3 * np.random.default_rng(4).standard_normal(400), NARX.with_params(a=0, b=0, c=1)
    assert off(qj.fit(start, u, narx_output(u, 2), 0.01), NARX) < 1e-8
    assert off(qj.fit(start, u, narx_output(u), 0.01, periodic=False), NARX) < 1e-10
    u = np.r_[np.zeros(97), 1, 1, -1, u]
    late = u[100:], narx_output(u)[100:], 0.01
    assert off(qj.fit(start, *late, periodic=False, skip=40), NARX) < 1e-10
    with pytest.warns(qj.QLTFWarning, match="start of the records.*skip="):
        qj.fit(start, *late, periodic=False)
    with pytest.warns(qj.QLTFWarning, match="start of the records.*periodic=False"):
        qj.fit(start, *late)


@pytest.mark.slow
def test_several_outputs_an_array_parameter_and_the_bias():
    def rates(x, u, p):
        return x[1], u - p["k"][0] * x[0] - p["k"][1] * x[0] ** 2 - x[1]

    truth = qj.StateSpace(rates, lambda x, u, p: x * np.r_[1, 1e6], [0, 0], {"k": [4, 1]}, u0=0.5)
    tones, t = qj.Multitone([1, 2], 0.1), 2 * np.pi * np.arange(64) / 64
    y = qj.steady_state(truth, tones).waveform(t)
    start = truth.with_params(k=[3, 0.1], u0=0.1)
    fit = qj.fit(start, tones.waveform(t), y, t[1], order=12)
    assert off(fit, truth) < 1e-6
    assert fit.residuals.shape == (2, 64)
    assert "k[1]" in repr(fit)
    with pytest.raises(ValueError, match="2 outputs"):
        qj.fit(start, tones.waveform(t), y[0], t[1])


def test_kernels_and_gfrfs():
    u = np.random.default_rng(5).standard_normal(32)
    y = 2 * u - np.roll(u, 1) + 0.3 * u**2
    kernels = qj.fit(qj.Kernels([np.zeros(12), [[0.0]]], 1), u, y, 1).params
    assert np.allclose(kernels["h1"], np.r_[2, -1, np.zeros(10)], rtol=0, atol=1e-10)
    assert kernels["h2"][0, 0] == pytest.approx(0.3)
    functions = [lambda w, p: p["a"] - jnp.exp(-1j * w), lambda v, w, p: p["b"]]
    fit = qj.fit(qj.GFRFs(functions, {"a": 1, "b": 0}, dt=1), u, y, 1)
    assert fit.params == pytest.approx({"a": 2, "b": 0.3})


def test_measured_qltfs():
    start = qj.Duffing(8, 0.3, 100, 5e6, 3)
    fit = qj.fit(start, qj.qltf(PAPER, TONES, 3))
    assert off(fit) < 1e-9
    assert [panel.get_ylabel() for panel in fit.plot().axes] == [
        f"$|G_{{{n}}}|$" for n in (1, 2, 3)
    ]


def test_estimated_qltfs_with_their_errors():
    levels, rng, scores = np.array([1, -1, 0.5, -0.5])[:, None], np.random.default_rng(6), []
    inputs = [qj.Multitone(TONES.omega, a * TONES.amplitude / 20) for a in levels]
    y = np.array([qj.qltf(PAPER, input, 3).waveform(T) for input in inputs])
    for _ in range(30):
        noisy = y[:, None] + 1e-6 * y.std() * rng.standard_normal((4, 8, COUNT))
        measured = qj.estimate((levels * U / 20)[:, None], noisy, DT, 3)
        fit = qj.fit(PAPER.with_params(eps2=100), measured, wrt=EPS)
        scores.append([(fit.params[n] - PAPER.params[n]) / fit.stderr[n] for n in EPS])
    spread = np.sqrt(np.mean(np.square(scores), 0))
    assert ((spread > 0.4) & (spread < 1.3)).all(), spread


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wrt": "eps"}, "did you mean"),
        ({"wrt": ()}, "no parameters"),
        ({"bounds": {"zeta": (0, 1)}}, "unknown fitted parameter"),
        ({"bounds": {"eps2": (0, 1)}}, "outside its bounds"),
        ({"bounds": {"eps2": 5}}, "must be a pair"),
        ({"bounds": {"eps2": (np.nan, 1e4)}}, "low < high"),
        ({"dt": None}, "give records as"),
        ({"y": U[1:]}, "same experiments and samples"),
        ({"skip": 5}, "add periodic=False"),
        ({"periodic": False, "order": 3}, "uses no series"),
        ({"periodic": False, "skip": COUNT}, "leaves nothing"),
        ({"system": NARX, "wrt": None}, "same dt"),
        ({"system": PAPER.with_params(omega_n=7.5, zeta=0)}, "falls on a pole"),
    ],
)
def test_refusals(y, options, message):
    with pytest.raises(ValueError, match=message):
        qj.fit(**{"system": PAPER, "u": U, "y": y, "dt": DT, "wrt": EPS} | options)


@pytest.mark.slow
def test_signs_that_make_no_difference_are_those_of_the_start(data):
    from benchmarks import silverbox

    u, y = (silverbox.training_periods(x)[:2] for x in silverbox.load(data))
    fit = qj.fit(qj.Duffing(1, 1, 1, 1), u, y, silverbox.DT)
    assert fit.params["omega_n"] == pytest.approx(429, abs=3)
    assert fit.params["zeta"] == pytest.approx(0.049, abs=0.003)


@pytest.mark.slow
def test_the_silverbox_example(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("QLTF_DATA", str(data))
    found = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "silverbox.py"))
    assert found["fit"].converged
    assert found["errors"]["multisine"] <= 0.36
    assert found["errors"]["arrow"] <= 0.45
    assert (tmp_path / "silverbox.png").exists()
