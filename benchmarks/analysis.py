"""Workloads of `qltf` and `gfrf`. Each yields rows, and checks its results before timing."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import qltf_jax as qj
from benchmarks import baselines, chain
from benchmarks.baselines import PAPER
from benchmarks.timing import FULL, agree, best_times, first_call, row, timed

DUFFING = qj.Duffing(**PAPER)


def multitone(count):
    step, amplitude = baselines.tones(count)
    return qj.Multitone(step * np.arange(1, count + 1), amplitude)


def by_convolution(count, order, **changes):
    step, amplitude = baselines.tones(count)
    return baselines.convolution(step, baselines.input_powers(amplitude, order), **PAPER | changes)


def nfold_sum():
    functions = baselines.gfrfs(**PAPER)
    ours = partial(qj.qltf, qj.GFRFs(functions), multitone(100), 3)
    theirs = partial(baselines.nfold_sum, functions, *baselines.tones(100))
    result, first = first_call(ours)
    agree(result[3].G, theirs()[3])
    work = "n-fold sum of (73) as `GFRFs`, K = 100, order 3"
    yield row(work, "vectorised (32)", *best_times(ours, theirs), faster=50, **first)


def recursion():
    ours, theirs = partial(qj.qltf, DUFFING, multitone(1000), 7), partial(by_convolution, 1000, 7)
    result, first = first_call(ours)
    agree(result[7].G, theirs()[7])
    work = "recursion, K = 1000, order 7"
    yield row(work, "`numpy.convolve`", *best_times(ours, theirs), faster=10, **first)


def plain_peer():
    for count, order, limit in ((30, 3, 8), (1000, 7, 4), (100, 25, 10)):
        ours = partial(qj.qltf, DUFFING, multitone(count), order)
        theirs = partial(baselines.jitted_fft, *baselines.tones(count), order, **PAPER)
        result, first = first_call(ours)
        exact, plain = by_convolution(count, order)[order], np.asarray(theirs()[order])
        agree(result[order].G, exact)
        agree(plain[:count], exact[:count], 1e-6)
        wrong = np.mean(~(abs(plain - exact) <= 0.01 * abs(exact)))
        note = f"the plain FFT is off by more than 1% on {wrong:.0%} of the lines of order {order}"
        work, times = f"K = {count}, order {order}", best_times(ours, theirs, rounds=3)
        yield row(work, "plain jitted FFT", *times, at_most=limit, note=note, **first)


def new_frequencies():
    compiled = []

    def listen(event, *_, **__):
        compiled.append(event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    seconds = np.r_[np.arange(2, 102) / 8 + 1, np.sqrt(2) + np.arange(100) / 97]
    pairs = [qj.Multitone([1.0, w], [1.0, 0.5j]) for w in seconds]
    grids = [multitone(count) for count in range(40, 80, 2)]
    cases = (("200 pairs of tones", pairs, 1 + 2), ("K = 40, 42, ... 78", grids, 4))
    for work, inputs, most in cases:
        compiled.clear()
        calls = [timed(partial(qj.qltf, DUFFING, tones, 4)) for tones in inputs]
        count, times = sum(compiled), [seconds for _, seconds in calls]
        agree(calls[-1][0][4].G[-1], qj.gfrf(DUFFING, *[inputs[-1].omega[-1]] * 4))
        work, first = f"{work}, one call each, order 4: the median call", times[0]
        found = row(work, "the first call", np.median(times), first, first_call_s=first)
        note = f"{count} compilations in all"
        yield found | {"target": f"at most {most} compilations", "met": count <= most, "note": note}


def _check_large(G, count, order):
    """The plain FFT is right in the lower part; the top lines depend on the top tones alone."""
    step, amplitude = baselines.tones(count)
    plain = baselines.plain_fft(step, amplitude, order, **PAPER)[order]
    agree(G[: 2 * count], plain[: 2 * count], 1e-6)
    agree(G[-2000:], baselines.top_lines(step, amplitude, order, 2000, **PAPER))
    assert np.isfinite(G).mean() >= 0.999
    return float(np.mean(~(abs(plain - G) <= 0.01 * abs(G))))


def large():
    ours = partial(qj.qltf, DUFFING, multitone(100_000), 10)
    result, first = first_call(ours)
    G = np.array(result[10].G)
    del result
    wrong = _check_large(G, 100_000, 10)
    tenth = partial(qj.qltf, DUFFING, multitone(10_000), 10)
    _check_large(np.array(tenth()[10].G), 10_000, 10)
    plain = partial(baselines.plain_fft, *baselines.tones(100_000), 10, **PAPER)
    full_s, plain_s, tenth_s = best_times(ours, plain, tenth, rounds=2, calls=2)
    work = "recursion, K = 100,000, order 10"
    note = f"the plain FFT is off by more than 1% on {wrong:.0%} of the lines of order 10"
    yield row(work, "plain FFT", full_s, plain_s, at_most=10, under_gb=4, note=note, **first)
    yield row(work, "ours at K = 10,000", full_s, tenth_s, at_most=15)
    yield row(f"{work}: the first call", "a later call", first["first_call_s"], full_s, at_most=2.5)
    if FULL:
        ffts_s, pairs_s = _parts(multitone(100_000), 10)
        note = f"the sums over pairs of tiles alone take {pairs_s:.2f} s"
        yield row(work, "its own FFTs alone", full_s, ffts_s, note=note)


def _parts(input, order):
    """The time of the recursion's FFTs, and of its sums over pairs, each on their own."""
    from qltf_jax.core.compiling import settings
    from qltf_jax.planning.layout import lay_out
    from qltf_jax.planning.plan import plan_lines
    from qltf_jax.volterra.engine.bilinear import pair_sum

    sets = lay_out(input.omega, order).sets
    plan = plan_lines(sets, False, order)
    ffts = pairs = 0.0
    for stage, indices in zip(plan.stages, plan.indices(sets), strict=True):
        level, index = stage.levels[0], indices.levels[0]
        # Forward: y, y^2 and u^n, except at the last order. Back: y^2, y^3 and u^n.
        tiles = index.split.shape[1] * (stage.orders[0] < order) + level.every.rows[0] - 1
        data = jnp.ones((3 * tiles, level.width), complex)
        ffts += best_times(partial(jnp.fft.fft, data), rounds=1, calls=2, seconds=0)[0]
        for table, products in ((level.every, 2), (level.powers, 1)) if stage.orders[0] > 1 else ():
            left, right = (jnp.ones((n, products, 1, level.width), complex) for n in table.rows[1:])
            compiled = jax.jit(partial(pair_sum, table), compiler_options=settings("full"))
            run = partial(compiled, np.int32(0), left, right)
            pairs += best_times(run, rounds=1, calls=2, seconds=0)[0]
    return ffts, pairs


def incommensurate():
    omega = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])
    tones = qj.Multitone(30 * omega / omega[-1], baselines.tones(8)[1])
    ours, theirs = (partial(qj.qltf, DUFFING, tones, 7, method) for method in ("auto", "sum"))
    result, first = first_call(ours)
    agree(result[7].G, theirs()[7].G)
    work = "8 incommensurate tones, order 7"
    yield row(work, "our n-fold sum", *best_times(ours, theirs, rounds=2), faster=10, **first)


def gradient():
    tones = multitone(1000)

    def loss(system):
        return sum(jnp.log(abs(lines.G)).sum() for lines in qj.qltf(system, tones, 7))

    def reference(zeta):
        G = by_convolution(1000, 7, zeta=zeta)
        return sum(np.log(abs(G[n][n == 1 :])).sum() for n in G)

    forward, backward = (partial(jax.jit(f), DUFFING) for f in (loss, jax.grad(loss)))
    result, first = first_call(backward)
    agree(forward(), reference(0.1))
    agree(result.params["zeta"], (reference(0.1 + 1e-7) - reference(0.1 - 1e-7)) / 2e-7, 1e-5)
    work = "gradient of a loss in all parameters, K = 1000, order 7"
    yield row(work, "our forward pass", *best_times(backward, forward), at_most=4, **first)


def _process(*arguments):
    return subprocess.run([sys.executable, *arguments], check=True, capture_output=True).stdout


def start_up():
    import_jax = partial(_process, "-c", "import jax")
    script = (
        "import numpy as np, qltf_jax as qj;"
        "phase = 2 * np.pi * np.random.default_rng(100).random(100);"
        "u = qj.Multitone(0.3 * np.arange(1, 101), 1, phase);"
        "print(abs(np.asarray(qj.qltf(qj.Duffing(10, 0.1, 1e3, 5e5), u, 25)[25].G)).sum())"
    )
    high_order = partial(_process, "-c", script)
    study = Path(__file__).parents[1] / "examples" / "paper.toml"
    command = partial(_process, "-m", "qltf_jax", "analyze", study)
    agree(float(high_order()), abs(by_convolution(100, 25)[25]).sum())
    assert b"1.1515" in command()
    first_s, command_s, import_s = best_times(high_order, command, import_jax, rounds=3)
    work = "first call, order 25, K = 100, whole process"
    yield row(work, "`import jax`", first_s, import_s, at_most=8)
    work = "`qltf analyze examples/paper.toml`, whole process"
    yield row(work, "`import jax`", command_s, import_s, at_most=3)


def state_space():
    omega, amplitude = chain.tones()
    ours = partial(qj.qltf, chain.chain(50), qj.Multitone(omega, amplitude), 5)
    theirs = partial(chain.numpy_recursion, 50, omega, amplitude, 5)
    result, first = first_call(ours)
    agree(result[5].G[:250], theirs()[5][:250], 1e-6)  # above, the baseline's plain FFT is not
    work, baseline = "chain of 50 masses, K = 100, order 5", "a dense solve per line and order"
    yield row(work, baseline, *best_times(ours, theirs), faster=5, under_gb=2, **first)


def gfrf_grid():
    system = qj.Equation("y'' + 2y' + 100y + a*y^2 + b*y^3 = u", {"a": 1e5, "b": 5e7})
    axes = np.ix_(*[np.linspace(-30, 30, 100)] * 3)
    ours, theirs = partial(qj.gfrf, system, *axes), partial(baselines.gfrfs(**PAPER)[2], *axes)
    result, first = first_call(ours)
    agree(result, theirs())
    work = "H_3 on a 100^3 grid from an `Equation`"
    yield row(work, "closed form (73), broadcast", *best_times(ours, theirs), faster=3, **first)
