import numpy as np
import pytest
from scipy.signal import resample

import qltf_jax as qj


def test_the_band_is_filled_with_equal_tones():
    design = qj.multisine([(2, 15), (20, 21)], 400, 1 / 200, hz=True)
    wanted = np.r_[np.arange(2, 15.1, 0.5), 20, 20.5, 21]
    np.testing.assert_allclose(design.hz, wanted)
    size = np.abs(np.fft.rfft(design.u[0]))
    np.testing.assert_allclose(size / size.max(), np.isin(np.arange(201) / 2, wanted), atol=1e-12)


def test_schroeder_phases_give_a_low_peak_and_random_ones_are_seeded():
    low, first, again, other = (
        qj.multisine((10, 300), 2048, 0.005, peak=0.8, **options)
        for options in ({}, *({"phase": "random", "seed": seed} for seed in (1, 1, 2)))
    )
    assert low.crest_factor < 2 < 2.5 < first.crest_factor
    np.testing.assert_array_equal(first.u, again.u)
    assert np.abs(first.u - other.u).max() > 0.1
    for design in (low, first):
        peak = np.abs(resample(design.u[0], 64 * 2048)).max()
        assert peak == pytest.approx(0.8, rel=5e-3)
        assert design.crest_factor == pytest.approx(peak / design.u.std(), rel=5e-3)


@pytest.mark.parametrize("odd", [False, True])
@pytest.mark.parametrize("order", [2, 3, 6, 7])
def test_the_chosen_levels_separate_the_order_with_one_to_spare(order, odd):
    design = qj.multisine((1, 9), 256, 2 * np.pi / 256, order=order, odd=odd, phase="random")
    assert (design.levels < 0).any() != odd
    e = qj.estimate(design.u, design.u + design.u**order, design.dt, order)
    np.testing.assert_allclose(e[order].G, 1, rtol=1e-6)
    assert e.condition < 300
    assert e.cross_validate()[order] < 1e-10


def test_complex_levels_rotate_the_phases():
    spectra = np.fft.rfft(qj.multisine((1, 5), 64, 2 * np.pi / 64, levels=[2, 1j]).u)
    np.testing.assert_allclose(spectra[1, 1:6] / spectra[0, 1:6], 0.5j)


@pytest.mark.parametrize("name", ["signal.csv", "signal.WAV"])
def test_a_saved_experiment_reads_back(tmp_path, name):
    design = qj.multisine((20, 200), 800, 1 / 8000, hz=True, order=3)
    design.save(tmp_path / name, periods=3)
    record = qj.read(tmp_path / name)
    assert record.dt == pytest.approx(design.dt)
    u = record[record.names[-1]].reshape(len(design.levels), 3, 800)
    np.testing.assert_allclose(u - design.u[:, None], 0, atol=1e-7)
    np.testing.assert_allclose(qj.estimate(u, u**3, record.dt, 3)[1].omega, design.omega)


def test_warns_when_the_order_reaches_beyond_half_the_sample_rate():
    with pytest.warns(qj.QLTFWarning, match="anti-alias"):
        qj.multisine((1, 40), 100, 0.01, hz=True, order=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"band": (1, 400)}, "above half the sample rate"),
        ({"band": (1, 2)}, "holds no multiple"),
        ({"band": (20, 10)}, "0 <= a <= b"),
        ({"levels": [1, 0]}, "none of them 0"),
        ({"phase": "schroder"}, "did you mean 'schroeder'"),
        ({"peak": 0}, "peak must be"),
        ({"samples": 10**10}, "too many samples"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        qj.multisine(**({"band": (5, 50), "samples": 100, "dt": 0.01} | arguments))


def test_an_unknown_file_type_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"\.csv, \.wav"):
        qj.multisine((5, 50), 100, 0.01).save(tmp_path / "signal.mp3")
