from dataclasses import replace

import numpy as np
import pytest

from hpscnn.physics import Acquisition, Antennas
from hpscnn.physics.cylinders import METAL, Cylinder, Layer, cell_averages, scattered_field
from hpscnn.runtime.errors import InputError
from tests.reference import mie, plane, relative

LINES = Acquisition(np.array([1.0, 3.0]), Antennas.ring(12, 12, 0.8, 0.8))


def scene(density=1.0):
    pipe = Cylinder(-0.2 - 0.1j, [Layer(0.17, 1.2, density=density), Layer(0.1)])
    return [pipe, Cylinder(0.15 + 0.1j, [Layer(0.12, 3.0)]), Cylinder(0.1 - 0.25j, [Layer(0.06, loss=METAL)])]


@pytest.mark.parametrize("antennas", [Antennas.ring(9, 7), LINES.antennas])
def test_one_rod_in_many_equal_layers_matches_mie_series(antennas):
    layers = [Layer(radius, 2.0, 0.5) for radius in (0.3, 0.2, 0.01, 1e-5)]
    d = scattered_field([Cylinder(0.1 - 0.05j, layers)], Acquisition(np.array([2.0, 20.0]), antennas))
    assert relative(d[0], mie(2, antennas, 2 + 5j, 0.3, 0.1 - 0.05j)) < 1e-8
    assert relative(d[1], mie(20, antennas, 2 + 0.5j, 0.3, 0.1 - 0.05j)) < 1e-8


@pytest.mark.parametrize(("wave", "density"), [("tm", 1.0), ("te", 1.0), ("sound", 1.7)])
def test_lossless_scene_conserves_energy_and_is_reciprocal(wave, density):
    k, far = 2 * np.pi * 3, 1e7
    d = scattered_field(scene(density), Acquisition(np.array([3.0]), Antennas.ring(64, 64, far), wave=wave))[0]
    s = np.eye(64) + 2 * d * np.sqrt(0.5j * np.pi * k * far) * np.exp(-1j * k * far) / 64
    assert relative(s.conj().T @ s, np.eye(64)) < 1e-5
    d = scattered_field(scene(density), replace(LINES, wave=wave, background_loss=0.3))
    assert relative(d, d.swapaxes(1, 2)) < 1e-10


@pytest.mark.parametrize("wave", ["tm", "te"])
def test_good_conductor_tends_to_perfect_one_as_its_skin_thins(wave):
    perfect, *good = (
        scattered_field([Cylinder(0.1, [Layer(0.2, loss=loss), Layer(0.1, 2)])], replace(LINES, wave=wave))
        for loss in (METAL, 1e6, 1e8)
    )
    assert relative(good[0], perfect) / relative(good[1], perfect) == pytest.approx(10, rel=0.01)


def test_cell_averages_keep_area_and_centre():
    medium = cell_averages([Cylinder(0.11 - 0.07j, [Layer(0.3, 2, 1, 1.5), Layer(0.1)])], 48, 0.25)
    area = np.pi * (0.3**2 - 0.1**2)
    assert [medium.q.mean(), medium.loss.mean(), medium.density.mean()] == pytest.approx(
        [2 * area, 0.25 + 0.75 * area, 1 + 0.5 * area]
    )
    assert (medium.q * plane(48)).sum() / medium.q.sum() == pytest.approx(0.11 - 0.07j, abs=1e-4)
    plain = cell_averages([Cylinder(0, [Layer(0.3, 2)])], 48)
    assert plain.loss is None and plain.density is None


def test_overlap_is_refused():
    with pytest.raises(InputError, match="overlaps"):
        scattered_field([Cylinder(0, [Layer(0.2, 1)]), Cylinder(0.3, [Layer(0.2, 1)])], LINES)
