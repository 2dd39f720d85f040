import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from hpscnn.physics import Acquisition, Antennas, Measurements, grid, waves
from hpscnn.physics.resolution import resolution
from hpscnn.runtime import InputError
from tests.reference import plane, relative


@settings(derandomize=True, deadline=None, max_examples=20, database=None)
@given(kbar=st.floats(0.1, 12), angle=st.floats(0, 6.3), radius=st.floats(0.9, 50), line_source=st.booleans())
def test_modes_sum_to_the_incident_field(kbar, angle, radius, line_source):
    angles, radii, z = np.array([angle]), np.array([radius]), plane(6).ravel()
    modes = waves.mode_count(kbar, waves.CORNER, radius)
    _, send = waves.antenna_matrices(kbar, modes, Antennas(angles, radii, angles, radii if line_source else None))
    k, direction = 2 * np.pi * kbar, np.exp(1j * angle)
    exact = (
        0.25j * special.hankel1(0, k * abs(z - radius * direction))
        if line_source
        else np.exp(1j * k * (z / direction).real)
    )
    assert relative(waves.regular_waves(kbar, modes, z) @ send[0], exact) < 2e-3


@settings(derandomize=True, deadline=None, max_examples=20, database=None)
@given(old=st.integers(8, 40), new=st.integers(8, 40))
def test_resampling_is_exact_for_what_both_grids_hold(old, new):
    def image(n):
        return np.cos(2 * np.pi * (3 * plane(n).real - 2 * plane(n).imag) + 1)

    assert relative(grid.resample(image(old), new), image(new)) < 1e-5


def test_full_ring_resolves_a_quarter_wavelength_and_an_arc_does_not():
    acquisition = Acquisition(np.arange(1.0, 6), Antennas.ring(72, 72, 2, 2))
    full = resolution(acquisition, np.ones((5, 72, 72), bool))
    assert [full["finest_detail"], full["finest_detail_worst_direction"]] == pytest.approx([1 / 20] * 2)
    assert full["spectrum_covered"] > 0.99
    arc = np.zeros((5, 72, 72), bool)
    arc[:, :18, :18] = True
    partial = resolution(acquisition, arc)
    assert partial["finest_detail_worst_direction"] is None
    assert partial["spectrum_covered"] < 0.6


def test_inconsistent_measurements_are_rejected():
    with pytest.raises(InputError, match="distance from the centre"):
        Antennas.ring(receiver_radius=-0.55)
    with pytest.raises(InputError, match="rising order"):
        Acquisition(np.array([2.0, 1.0]))
    with pytest.raises(InputError, match="the acquisition has"):
        Measurements(np.zeros((1, 1, 8, 8), complex), Acquisition(np.array([1.0])))
