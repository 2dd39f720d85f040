import numpy as np
import pytest
from scipy import ndimage, signal

from hpscnn.data.synthetic import potentials
from hpscnn.data.synthetic.potentials import potential
from hpscnn.physics.grid import radius


def test_statistics_are_the_published_datas():
    q = np.stack([potential(np.random.default_rng(seed)) for seed in range(30)])
    assert q.dtype == np.float32 and q.min() > -1e-6
    assert q.mean() == pytest.approx(0.55, abs=0.03) and np.sqrt(np.mean(q**2)) == pytest.approx(0.83, abs=0.04)
    np.testing.assert_allclose(q.max((1, 2)), 2, atol=1e-3)
    assert abs(q[:, radius(192) > 0.46]).max() < 1e-5


def test_low_pass_is_the_gaussian_of_half_width_16():
    image = np.random.default_rng(0).uniform(size=(192, 192))
    pixels = 192 * np.sqrt(2 * np.log(2)) / (2 * np.pi * 16)
    expected = ndimage.gaussian_filter(image, pixels, mode="constant", truncate=8)
    np.testing.assert_allclose(potentials._low_pass() @ image @ potentials._low_pass().T, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("kind", "area"),
    [
        (potentials.SQUARE, 0.14**2),
        (potentials.TRIANGLE, 0.75 * 3**0.5 * 0.14**2),
        (potentials.ELLIPSE, np.pi * 0.0098),
    ],
)
def test_shapes_have_their_areas_and_centres(kind, area):
    covered = potentials._pixels(potentials._Shape(kind, 0.14, 0.07, 0.1 - 0.05j, np.exp(0.4j)))
    assert covered.mean() == pytest.approx(area, rel=0.02)
    np.testing.assert_allclose(np.array(ndimage.center_of_mass(covered)) / 192 - 0.5, [-0.05, 0.1], atol=1e-3)


def test_a_seed_means_the_same_medium_on_any_grid_and_at_any_contrast():
    fine = potential(np.random.default_rng(3))
    coarse = potential(np.random.default_rng(3), 128, 0.5)
    np.testing.assert_allclose(4 * signal.resample(signal.resample(coarse, 192), 192, axis=1), fine, atol=1e-4)
