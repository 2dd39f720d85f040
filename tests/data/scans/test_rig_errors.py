"""A rig without an empty scan, or with antennas and a speed that are not as stated."""

import numpy as np
import pytest

from hpscnn.data.inspection.facts import inspect_input
from hpscnn.data.inspection.text import describe
from hpscnn.data.readers.npz import write_npz
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.cylinders import Cylinder, Layer, scattered_field
from hpscnn.physics.measurements import Acquisition


@pytest.fixture(scope="module")
def misplaced(tissue, tmp_path_factory):
    """The true ring, and its total field under the stated positions."""
    true = tissue.jittered(2e-4)
    total = true.gains() * true.noisy(true.incident + true.scattered)
    return true, tissue.save(tmp_path_factory.mktemp("ring") / "total.npz", total=total)


def test_total_field_alone_gives_gains_positions_and_a_square(misplaced, read, tmp_path):
    true, path = misplaced
    found = read(path, speed=1500)
    assert (found.acquisition.calibration, found.acquisition.speed, found.acquisition.may_grow) == ("self", 1500, True)
    assert true.error(found) < 0.13 and true.misplacement(found) < 4e-5 and 0.056 < found.acquisition.side < 0.07
    assert found.gains["moved"]["rms"] == pytest.approx(2.8e-4, rel=0.25)
    np.testing.assert_allclose(abs(found.incident[0]), abs(true.incident), rtol=0.02)
    assert true.error(read(path, speed=1500, refine="none")) > 0.25
    write_npz(tmp_path / "stored.npz", found)
    stored = read(tmp_path / "stored.npz")
    assert stored.acquisition.calibration == "self" and stored.acquisition.may_grow
    np.testing.assert_allclose(stored.incident, found.incident, rtol=1e-4)


def test_inspection_shows_the_clear_paths_and_the_moves(misplaced, tmp_path):
    text = describe(inspect_input(misplaced[1], tmp_path, speed=1500))
    assert "clear paths" in text and "moved        the antennas by 0.0002" in text


@pytest.mark.parametrize(("stated", "used", "radius"), [(1545, 1500, 0.05), (1504.5, 1504.5, 0.05015)])
def test_mismatch_goes_to_the_speed_if_large_and_else_to_the_ring(stated, used, radius, tissue, read, tmp_path, capsys):
    scans = {"total": tissue.incident + tissue.scattered, "incident": tissue.noisy(tissue.incident, 0.003)}
    found = read(tissue.save(tmp_path / "a.npz", **{k: tissue.gains() * v for k, v in scans.items()}), speed=stated)
    acquisition = found.acquisition
    assert acquisition.speed == pytest.approx(used, abs=0.2) and tissue.error(found) < 0.02
    assert acquisition.side * acquisition.antennas.receiver_radii.mean() == pytest.approx(radius, rel=2e-4)
    np.testing.assert_allclose(acquisition.hertz, tissue.hertz)
    assert ("speed" in capsys.readouterr().err) == (used != stated)


def test_right_rig_is_left_as_it_is_and_a_wrong_sign_is_named(tissue, read, refused, tmp_path):
    path = tissue.save(tmp_path / "a.npz", total=tissue.gains() * tissue.noisy(tissue.incident + tissue.scattered))
    found = read(path, speed=1500)
    assert "moved" not in found.gains and "speed" not in found.gains and tissue.error(found) < 0.08
    refused(path, "Pass --time_sign=minus", speed=1500, time_sign="plus")


@pytest.mark.parametrize(("radius", "shortest"), [(0.0492, 0), (0.042, 0.07), (0.02, 0.095)])
def test_ring_without_a_clear_path_is_refused(radius, shortest, tissue, refused, tmp_path):
    full = tissue.but(scene=[(0, [(radius, -0.08), (0.015, 0.05)])])
    total = np.where(abs(full.places[:, None] - full.places) < shortest, np.nan, full.incident + full.scattered)
    refused(full.save(tmp_path / "a.npz", total=full.gains() * full.noisy(total)), "no path is clear", speed=1500)


def test_empty_scan_through_other_cables_is_not_subtracted(tissue, read, tmp_path):
    total, incident = tissue.gains(0) * (tissue.incident + tissue.scattered), tissue.gains(1) * tissue.incident
    found = read(tissue.save(tmp_path / "a.npz", total=total, incident=incident), speed=1500)
    assert tissue.error(found) < 0.08 and any("other gains" in note for note in found.notes)


def test_square_follows_the_antennas_or_the_flag(bench, read, tmp_path):
    path = bench.but(places=bench.places + 0.3 + 0.25j).save(tmp_path / "a.npz", d=bench.scattered)
    middle, aside = read(path, side=0.16), read(path, side=0.16, centre="0.32,0.25")
    assert (middle.acquisition.centre, aside.acquisition.centre) == ((0.3, 0.25), (0.32, 0.25))
    np.testing.assert_allclose(0.16 * aside.acquisition.antennas.places[0], bench.places - 0.02, atol=1e-9)
    arc = bench.but(places=bench.places[:7])
    assert read(arc.save(tmp_path / "b.npz", d=arc.scattered)).acquisition.centre == (0, 0)


def test_square_holds_an_object_that_the_antennas_hug(bench, read, tmp_path):
    ellipse = bench.but(places=0.37 * bench.places.real + 0.33j * bench.places.imag)
    path = ellipse.save(tmp_path / "a.npz", total=ellipse.incident + ellipse.scattered, incident=ellipse.incident)
    found = read(path)
    assert 0.12 < found.acquisition.side < 0.16 and found.acquisition.antennas.close and ellipse.error(found) < 1e-5
    assert read(bench.save(tmp_path / "b.npz", d=bench.scattered)).acquisition.side == 0.2


def test_plane_waves_have_their_phase_at_the_origin(read, tmp_path):
    stated = Acquisition(np.array([2.0]), Antennas.ring(12, 8, 3))
    d = scattered_field([Cylinder(0.3 + 0.2j, [Layer(0.1, 1.0)])], stated)
    np.savez(tmp_path / "a.npz", d=d, kbar=[2.0], receiver_radius=3)
    found = read(tmp_path / "a.npz", centre=(0.3, 0.2))
    np.testing.assert_allclose(found.d[0], scattered_field([Cylinder(0, [Layer(0.1, 1.0)])], found.acquisition), 1e-5)
    write_npz(tmp_path / "b.npz", found)
    stored = read(tmp_path / "b.npz")
    assert stored.acquisition.centre == (0.3, 0.2) and np.array_equal(stored.d, found.d)
    assert np.load(tmp_path / "b.npz")["format_version"] == 3


def test_outside_ring_is_read_without_a_water_scan(shared, read):
    found = read(shared / "outside/breast_ring.mat", rig=shared / "outside/breast_ring.toml")
    assert found.gains["clear_paths"]["error"] < 0.03 and 3.5e-4 < found.gains["moved"]["largest"] < 4.5e-4
