import json

import numpy as np
import pytest

from hpscnn.physics.antennas import CORNER, Antennas
from hpscnn.physics.cylinders import Cylinder, Layer, cell_averages, scattered_field
from hpscnn.physics.known import Body, Known, Picture
from hpscnn.physics.measurements import Acquisition, Debye, Measurements


def test_bodies_are_painted_as_the_series_has_them():
    known = Known((Body(0.1, 0.0, 0.3, 0.2, q=1.6, fixed=True), Body(0.1, 0.0, 0.2, q=9.0, loss=2.0)))
    expected = cell_averages([Cylinder(0.1, [Layer(0.3, 1.6, 0.0), Layer(0.2, 9.0, 2.0)])], 40, 0.5)
    found = known.medium(40, 0.5)
    np.testing.assert_allclose([found.q, found.loss], [expected.q, expected.loss], atol=1e-9)
    assert found.density is None and known.extent == 1
    assert known.fixed(200).mean() == pytest.approx(np.pi * (0.3**2 - 0.2**2), rel=0.01)


def test_hollow_of_a_wall_shows_what_it_holds_in_any_order():
    rod, wall = Body(0.1, 0.1, 0.1, q=2.0), Body(0.05, 0.0, 0.8, 0.75, q=1.0)
    for known in (Known((rod, wall)), Known((wall, rod))):
        assert known.extent == pytest.approx(1.7)
        whole = known.on_square(2.0).medium(64).q
        assert 4 * whole.mean() == pytest.approx(np.pi * (2 * 0.1**2 + 0.8**2 - 0.75**2))
        assert known.excess_at(np.array([[0.1, 0.1], [0.5, 0], [0.82, 0], [2, 0]]), 0.0).tolist() == [2, 0, 1, 0]


def test_picture_keeps_its_place_on_any_grid():
    excess = np.zeros((3, 4, 8))
    excess[0, 1, 6] = 3
    known = Known(picture=Picture(0.1 * np.arange(8), 0.2 * np.arange(4) - 0.4, excess, excess[0] > 0))
    q = Known.from_arrays(known.to_arrays()).on_square(2.0).medium(100).q
    x = 2 * (np.arange(100) / 100 - 0.5)
    assert known.extent == pytest.approx(1.2) and 4 * q.mean() == pytest.approx(3 * 0.1 * 0.2)
    assert (np.average(x, weights=q.sum(0)), np.average(x, weights=q.sum(1))) == pytest.approx((0.6, -0.2))


def test_wider_square_describes_the_same_scene():
    debye = Debye(1.1, 0.1, 0.3, 0.05)
    acquisition = Acquisition(np.array([1.0, 2]), Antennas.ring(6, 4, 0.9, 0.8), 0.1, centre=(1.0, 2.0), debye=debye)
    rods = [[Cylinder(0.1 / factor, [Layer(0.2 / factor, 0.5)])] for factor in (1, 2)]
    q = cell_averages(rods[0], 32).q[None]
    narrow = Measurements(scattered_field(rods[0], acquisition)[None], acquisition, q)
    wide = narrow.on_square(2.0)
    np.testing.assert_allclose(scattered_field(rods[1], wide.acquisition), wide.d[0], rtol=1e-6)
    np.testing.assert_allclose(wide.q[0], cell_averages(rods[1], 64).q, atol=1e-6)
    assert (wide.acquisition.side, wide.acquisition.centre) == (0.2, (1, 2))
    assert wide.acquisition.antennas.close and wide.acquisition.antennas.reach == CORNER
    stored = Acquisition.from_plain(json.loads(json.dumps(acquisition.to_plain())))
    assert stored.tones == acquisition.tones and stored.centre == (1, 2)


def test_dispersive_bath_is_a_lossy_one_at_each_frequency():
    antennas, debye = Antennas.ring(6, 4, 0.9, 0.8), Debye(1.1, 0.1, 0.3, 0.05)
    found = scattered_field([Cylinder(0.1, [Layer(0.2, 0.5)])], Acquisition(np.array([1.0, 2]), antennas, debye=debye))
    bath = 0.1 + 1 / (1 - 0.15j) + 0.1j
    loss = bath.imag / bath.real
    lossy = Acquisition(np.array([bath.real**0.5]), antennas, background_loss=loss)
    np.testing.assert_allclose(
        found[0], scattered_field([Cylinder(0.1, [Layer(0.2, 0.5, 1.5 * loss)])], lossy)[0], 1e-6
    )
