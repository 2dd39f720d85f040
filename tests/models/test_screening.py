import numpy as np
import pytest

from hpscnn.data.source import InMemory
from hpscnn.data.synthetic.noise import Noisy
from hpscnn.models.inversion.antennas.survey import survey_of
from hpscnn.physics import Acquisition, Antennas, Measurements
from tests.reference import mie

KBAR = np.array([1.0, 3.0, 6.0])


def discs(antennas, centre=0.1j, sigma=0.0):
    d = np.stack([mie(kbar, antennas, 1.0, 0.12, centre) for kbar in KBAR])[None].astype(np.complex64)
    clean = Measurements(d, Acquisition(KBAR, antennas))
    return clean, Noisy(InMemory(clean), sigma, 0).read([0])


@pytest.mark.parametrize("sigma", [0.01, 1.0])
@pytest.mark.parametrize("counts", [(96, 96), (8, 120), (32, 32)], ids=["many", "mostly_sources", "fewer_than_modes"])
def test_noise_is_measured(sigma, counts):
    clean, noisy = discs(Antennas.ring(*counts), sigma=sigma)
    found = survey_of(noisy)
    assert found.noise**0.5 == pytest.approx(sigma * abs(clean.d[0]).max((1, 2)), rel=0.25)
    assert found.outliers == 0


@pytest.mark.parametrize("size", [2, 1000])
def test_exactly_the_wild_entries_are_left_out(size):
    _, noisy = discs(Antennas.ring(72, 24, 3, 3), sigma=0.02)
    random = np.random.default_rng(1)
    wild = random.random(noisy.d.shape) < 0.01
    d = noisy.d + wild * size * abs(noisy.d).max((2, 3), keepdims=True) * np.exp(2j * np.pi * random.random(wild.shape))
    found = survey_of(Measurements(d.astype(np.complex64), noisy.acquisition))
    assert np.array_equal(np.isnan(found.d), wild[0])
    assert found.outliers == wild.sum()


@pytest.mark.parametrize("width", [1, 15])
def test_a_gap_that_moves_with_the_source_hides_neither_noise_nor_outliers(width):
    clean, noisy = discs(Antennas.ring(96, 96), sigma=0.02)
    gap = (np.arange(96)[:, None] - np.arange(96)) % 96 < width
    d = np.where(gap, np.nan, noisy.d)
    d[0, :, 50, 3] += 3 * abs(clean.d).max()
    found = survey_of(Measurements(d, noisy.acquisition))
    assert found.outliers == len(KBAR) and np.isnan(found.d[:, 50, 3]).all()
    assert found.noise**0.5 == pytest.approx(0.02 * abs(clean.d[0]).max((1, 2)), rel=0.15)


@pytest.mark.parametrize("sigma", [0.0, 0.3])
@pytest.mark.parametrize(("centre", "compact"), [(0.25j, True), (0.35 + 0.35j, False)])
def test_an_object_in_a_corner_is_noticed(centre, compact, sigma):
    assert survey_of(discs(Antennas.ring(96, 96), centre, sigma)[1]).compact == compact
