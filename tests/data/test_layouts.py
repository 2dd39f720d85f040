import numpy as np
import pytest

from hpscnn.data.synthetic.layouts import arrange_antennas, within_gap
from hpscnn.physics.antennas import Antennas
from hpscnn.runtime.errors import InputError


def test_default_is_the_papers_ring():
    assert arrange_antennas().matches(Antennas.ring())


def test_aperture_holds_the_antennas_and_plane_waves_come_from_it():
    lines, planes = (arrange_antennas(3, 2, source_radius=radius, aperture=90) for radius in (2, None))
    np.testing.assert_allclose(np.degrees(lines.receiver_angles), [-30, 0, 30], atol=1e-12)
    np.testing.assert_allclose(np.degrees(lines.source_angles), [-22.5, 22.5])
    np.testing.assert_allclose(np.degrees(planes.source_angles), [157.5, 202.5])


def test_gap_of_60_degrees_leaves_the_49_receivers_of_the_fresnel_rig():
    unmeasured = within_gap(arrange_antennas(72, 36, source_radius=2), 60)
    assert ((~unmeasured).sum(0) == 49).all()
    assert np.flatnonzero(~unmeasured[:, 0]).tolist() == list(range(12, 61))


def test_gap_of_a_plane_wave_lies_where_it_comes_from():
    assert within_gap(arrange_antennas([0, 90, 175], [0]), 10)[:, 0].tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"aperture": 0}, "aperture"),
        ({"receivers": 0}, "at least one"),
        ({"receivers": 10**9}, "receivers"),
        ({"receivers": 3, "receiver_radius": [2, 3]}, "2 receiver radii for 3"),
        ({"source_radius": -0.5}, "radius -0.5"),
        ({"receivers": [0], "sources": [0], "aperture": 90}, "no effect"),
    ],
)
def test_impossible_layouts_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        arrange_antennas(**options)
