from itertools import product

import numpy as np
import pytest

import qltf_jax as qj


@pytest.mark.parametrize(
    ("omega", "order", "lines"),
    [
        ([2, 3, 7], 1, [2, 3, 7]),
        ([2, 3, 7], 2, [0, 1, 4, 5, 6, 9, 10, 14]),
        ([2, 3, 7], 3, [1, 2, 3, 4, 6, 7, 8, 9, 11, 12, 13, 16, 17, 21]),
        ([2.5, 7.5], 2, [0, 5, 10, 15]),
        ([2.5, 7.5], 3, [2.5, 7.5, 12.5, 17.5, 22.5]),
    ],
)
def test_the_papers_sets(omega, order, lines):
    assert qj.output_frequencies(omega, order).tolist() == lines


@pytest.mark.parametrize(
    ("order", "both", "positive"),
    [
        (1, [[-50, -20], [20, 50]], [[20, 50]]),
        (2, [[-100, -40], [-30, 30], [40, 100]], [[0, 30], [40, 100]]),
        (3, [[-150, 150]], [[0, 150]]),
    ],
)
def test_the_papers_bands(order, both, positive):
    assert qj.output_bands((20, 50), order, two_sided=True).tolist() == both
    assert qj.output_bands((20, 50), order).tolist() == positive


def test_tables_1_and_2_and_several_bands():
    a, b = 10, 11
    table_2 = [[-3 * b, -3 * a], [a - 2 * b, b - 2 * a], [2 * a - b, 2 * b - a], [3 * a, 3 * b]]
    assert qj.output_bands((a, b), 3, True).tolist() == table_2
    assert qj.output_bands([(10, 11), (1, 2)], 2).tolist() == [
        [0, 1],
        [2, 4],
        [8, 10],
        [11, 13],
        [20, 22],
    ]
    assert len(qj.output_bands((0.1, 0.2), 3)) == 1  # 2 * 0.2 - 0.1 meets 3 * 0.1


@pytest.mark.parametrize("seed", range(30))
def test_random_tones_against_enumeration(seed):
    rng = np.random.default_rng(seed)
    unit = rng.choice([0.1, 2 * np.pi, 1e6 / 3])
    numbers = np.r_[rng.integers(0, 30, 3), rng.uniform(1, 30, seed % 3)]
    order, dt = int(rng.integers(1, 5)), 2 * np.pi / (unit * 37) if seed % 2 else None
    sums = np.abs([sum(term) for term in product(np.r_[numbers, -numbers], repeat=order)])
    sums = sums if dt is None else np.abs(sums - 37 * np.rint(sums / 37))
    found = qj.output_frequencies(unit * numbers, order, dt=dt) / unit
    np.testing.assert_allclose(found, np.unique(sums.round(8)), atol=1e-7)


def test_frequencies_meet_when_they_should_and_only_then():
    assert len(qj.output_frequencies([0.1, 0.2, 0.3], 2)) == 7
    assert len(qj.output_frequencies(np.float32([0.1, 0.2, 0.3]), 2)) == 7
    close = qj.output_frequencies([1000, 1000.001], 2)
    np.testing.assert_allclose(close, [0, 0.001, 2000, 2000.001, 2000.002], rtol=1e-9)
    assert pytest.approx(qj.output_frequencies([1e-3, 1e6 / 7], 3)[0], rel=1e-9) == 1e-3
    with pytest.warns(qj.QLTFWarning, match="miss being harmonics"):
        assert len(qj.output_frequencies([0.3333333, 0.6666667, 1], 2)) > 7


def test_large_sets_need_no_exponential_vector():
    assert len(qj.output_frequencies(0.3 * np.arange(1, 100_001), 10)) == 1_000_001
    assert len(qj.output_frequencies(np.arange(1, 4000, 2), 5)) == 9998
    # Each of the clusters k = 3, 4, 5 of Proposition 6.1 has 5 * 999 + 1 lines.
    assert len(qj.output_frequencies(1e4 * np.sqrt(2) + np.arange(1000), 5)) == 3 * 4996


@pytest.mark.parametrize("band", [(5, 2), (-1, 2), (1, np.inf), (1, 2, 3), []])
def test_bad_bands(band):
    with pytest.raises(ValueError, match="band"):
        qj.output_bands(band, 2)
