"""Bodies without circles, at one frequency. The data come from Lippmann-Schwinger."""

import pytest

from hpscnn.eval.experiments.scenes import bodies, scores, shapes
from hpscnn.models import reconstruct

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("seed", "contrast"), [(1, 3.0), (12, 1.0)])
def test_a_lossy_texture_keeps_its_edge_and_its_smooth_inside(seed, contrast):
    scan = bodies.at_one_frequency(seed, shapes.texture, (contrast,), tangent=0.15)
    (result,) = reconstruct(scan)
    assert result.trusted and result.error < 0.09
    assert ["another medium" in each for each in result.caveats] == ([True] if contrast > 1 else [])
    assert scores.terraces(result, scan)["terraces"] < 0.05
