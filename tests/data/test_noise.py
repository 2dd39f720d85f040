import numpy as np
import pytest

from hpscnn.data.source import InMemory
from hpscnn.data.synthetic.noise import Noisy
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.measurements import Acquisition, Measurements
from hpscnn.runtime.errors import InputError


@pytest.fixture
def clean():
    d = np.ones((4, 2, 100, 100), np.complex64)
    d[:, :, 1, 1] = 3j * np.arange(1, 9).reshape(4, 2)  # each sample and frequency has its own peak
    d[:, :, 0, 0] = d[3, 1] = np.nan
    return InMemory(Measurements(d, Acquisition(np.array([1.0, 2.5]), Antennas.ring(100, 100))))


def test_each_part_has_the_tables_deviation_and_levels_take_turns(clean):
    noise = Noisy(clean, [0.1, 0.5], 0).read([0, 1, 2]).d - clean.read([0, 1, 2]).d
    expected = np.array([[0.1], [0.5], [0.1]]) * 3 * np.arange(1, 7).reshape(3, 2) / np.sqrt(2)
    for part in (noise.real, noise.imag):
        np.testing.assert_allclose(np.nanstd(part[:, :, 1:], (2, 3)), expected, rtol=0.03)


def test_noise_does_not_depend_on_how_it_is_read(clean):
    noisy = Noisy(clean, 0.3, 5)
    np.testing.assert_array_equal(noisy.read([2, 0, 2], [1]).d, noisy.read(range(4)).d[[2, 0, 2], 1:])


def test_seeds_samples_frequencies_and_parts_are_independent(clean):
    noise = np.stack([Noisy(clean, 1, seed).read([0, 1]).d[:, :, 2:] for seed in (0, 1)]).reshape(8, -1)
    assert abs(np.corrcoef(np.concatenate([noise.real, noise.imag])) - np.eye(16)).max() < 0.05


def test_missing_entries_stay_missing_and_zero_adds_nothing(clean):
    d = clean.measurements.d.copy()
    np.testing.assert_array_equal(np.isnan(Noisy(clean, 1, 0).read(range(4)).d), np.isnan(d))
    np.testing.assert_array_equal(Noisy(clean, 0, 0).read(range(4)).d, d)


@pytest.mark.parametrize("sigma", [-0.1, float("nan"), []])
def test_bad_level_is_refused(clean, sigma):
    with pytest.raises(InputError, match="noise level"):
        Noisy(clean, sigma, 0)
