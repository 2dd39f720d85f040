import numpy as np
import pytest

from hpscnn.physics.images import Grid, GridImage
from hpscnn.physics.medium import Medium


def test_grids_give_the_coordinates_of_the_manual():
    y, x = Grid.square(4, 0.2, (1.0, 2.0)).axes
    assert x == pytest.approx([0.9, 0.95, 1.0, 1.05]) and y == pytest.approx(x + 1)
    z, _, x = Grid.centred((2, 5, 3), 0.5).axes
    assert (z.tolist(), x.tolist()) == ([-0.25, 0.25], [-0.5, 0, 0.5])


@pytest.mark.parametrize(("own", "other"), [(1.6, 1.0), (1.0, 1.6), (1.0, 1.0)])
def test_an_object_keeps_its_place_and_its_integral_on_another_square(own, other):
    def blob(grid):
        y, x = grid.axes
        return np.exp(-((x - 0.2) ** 2 + (y[:, None] + 0.1) ** 2) / 0.01)

    moved = Grid.square(64, own).resample(blob(Grid.square(64, own)), 48, other)
    assert abs(moved - blob(Grid.square(48, other))).max() < 0.03
    assert moved.mean() * other**2 == pytest.approx(np.pi * 0.01, rel=1e-3)


def test_a_medium_must_lie_on_its_grid():
    with pytest.raises(ValueError, match="does not lie on"):
        GridImage(Medium(np.zeros((4, 4))), Grid.square(5))
