"""With a known medium, d is the change since its scan."""

import numpy as np
import pytest

from hpscnn.data import convert_input, generate_dataset, inspect_input, write_npz
from hpscnn.data.inspection.text import describe
from hpscnn.data.readers.known_file import read_known
from hpscnn.data.scans.known_medium import StatedMedium
from hpscnn.eval.imaging.antennas import write_one_medium
from hpscnn.eval.imaging.quantities import physical
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.cylinders import Cylinder, Layer, known_field, scattered_field
from hpscnn.physics.known import METAL_LOSS, Body, Known
from hpscnn.physics.measurements import Acquisition
from hpscnn.physics.waves import incident_field
from hpscnn.runtime.errors import InputError

WALL = """side = 0.16
[[cylinders]]
radius = 0.13
inner_radius = 0.12
centre = [0.005, 0]
permittivity = 2.6
fixed = true
"""
X = 0.16 * (np.arange(32) / 32 - 0.5)


@pytest.fixture
def two_scans(bench, tmp_path):
    """Save the scans of two scenes through unknown cables, and give the change."""

    def two_scans(before, after, ring=bench):
        fields = [ring.but(scene=scene).scattered for scene in (before, after)]
        incident, total = (ring.gains() * (ring.incident + field) for field in fields)
        return ring.save(tmp_path / "scans.npz", total=total, incident=incident), fields[1] - fields[
            0
        ] + 0 * ring.incident

    return two_scans


def test_change_behind_a_wall_is_calibrated_and_stored(two_scans, read, rig_file, tmp_path):
    wall = [(0.13, 1.6), (0.12, 0.0)]
    path, change = two_scans([(0.005, wall)], [(0.005, [*wall, (0.03, 1.0)])])
    found = read(path, rig=rig_file(WALL))
    np.testing.assert_allclose(found.d[0], change, rtol=1e-4)
    assert found.known.extent == pytest.approx(0.27 / 0.16)
    assert "1 cylinder, with q from 0 to 1.6" in describe(inspect_input(path, tmp_path, rig=rig_file(WALL)))
    write_npz(tmp_path / "stored.npz", found)
    convert_input(path, tmp_path / "dataset", rig=rig_file(WALL))
    for stored in (read(tmp_path / "stored.npz"), read(tmp_path / "dataset")):
        assert stored.known.bodies == found.known.bodies and np.array_equal(stored.d, found.d, equal_nan=True)
    assert '"version": 3' in (tmp_path / "dataset/dataset.json").read_text()


def test_scattered_field_alone_may_hold_the_known_one_or_not(bench, read, rig_file, tmp_path):
    wall = [(0.13, 1.6), (0.12, 0.0)]
    before, after = (bench.but(scene=[(0.005, layers)]).scattered for layers in (wall, [*wall, (0.03, 1.0)]))
    for d in (after, after - before):
        found = read(bench.save(tmp_path / "a.npz", d=d), rig=rig_file(WALL))
        np.testing.assert_allclose(found.d[0] + 0 * bench.incident, after - before + 0 * bench.incident, rtol=1e-4)


def test_earlier_image_is_a_known_medium_on_another_square(bench, two_scans, read, tmp_path):
    ring, rod = bench.but(hertz=np.array([2e9])), [(0.04, 0.5)]
    path, change = two_scans([(0.01 + 0.02j, rod)], [(0.01 + 0.02j, [*rod, (0.01, 1.5)])], ring)
    earlier = Acquisition(np.array([1.0]), side=0.12, speed=bench.speed, centre=(0.01, 0.02))
    image = Known((Body(0.0, 0.0, 0.04 / 0.12, q=0.5),)).medium(96)
    write_one_medium(tmp_path / "medium.h5", image, earlier)
    found = read(path, side=0.16, known=tmp_path / "medium.h5")
    assert np.nanmax(abs(found.d[0] - change)) < 0.01 * np.nanmax(abs(change))
    assert abs(found.known.medium(32).q - Known((Body(1 / 16, 1 / 8, 0.25, q=0.5),)).medium(32).q).max() < 0.03


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"x": X**3}, "x is not evenly spaced"),
        ({"x": X[:-1]}, r"permittivity has shape \(32, 32\), and the grid .* \(32, 31\)"),
        ({"x": None}, "the grid is not known"),
        ({"x": 1e3 * X, "y": 1e3 * X}, "other units"),
        ({"permittivity": np.where(np.eye(32), np.nan, 1)}, "permittivity is NaN at x = -0.08, y = -0.08"),
        (
            {"permittivity": np.full((32, 32), 2.0), "x": 3 * X, "y": 3 * X},
            r"receiver 1 .* at \(0.2, 0\), stands inside",
        ),
        ({"permittivity": None, "sound_speed": np.full((32, 32), 1500.0)}, "another kind of wave"),
        ({"q": np.zeros((32, 32)), "permittivity": np.full((32, 32), 20.0)}, "another background"),
        ({"fixed": np.full((32, 32), 0.5)}, "fixed has values other than"),
    ],
)
def test_bad_known_file_is_refused(change, cause, bench, read, tmp_path):
    arrays = {"permittivity": np.ones((32, 32)), "x": X, "y": X} | change
    np.savez(tmp_path / "known.npz", **{name: array for name, array in arrays.items() if array is not None})
    with pytest.raises(InputError, match=f"known.npz: .*{cause}"):
        read(bench.save(tmp_path / "a.npz", d=bench.incident), side=0.16, known=tmp_path / "known.npz")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.13\n", "0.21\n", "receiver 1 .* stands inside this known body"),
        ("0.13\ninner_radius = 0.12", "130\ninner_radius = 120", "other units"),
        ("0.12", "0.14", "inner_radius = 0.14 is not below"),
        ("permittivity = 2.6", "speed = 2700", "not described for these waves"),
        ("permittivity = 2.6", "permittivity = 2.6\nmetal = true", "needs one material"),
        ("true", '"yes"', "true or false"),
    ],
)
def test_bad_cylinder_is_refused(old, new, cause, bench, read, rig_file, tmp_path):
    with pytest.raises(InputError, match=rf"rig.toml: \[\[cylinders\]\] number 1.*{cause}"):
        read(bench.save(tmp_path / "a.npz", d=bench.incident), rig=rig_file(WALL.replace(old, new)))


def test_field_vanishes_on_a_metal_tank_around_antennas_and_a_rod():
    tank, rod = Body(0.05, 0.0, 1.1, 1.0, loss=METAL_LOSS), Body(-0.1, 0.2, 0.2, q=1.0, loss=0.1)
    probes = 0.05 + np.array([0.5, 0.99999]) * np.exp([1j, 2j])
    antennas = Antennas(np.angle(probes), abs(probes), np.array([0.0, 4.0]), np.array([0.6, 0.5]))
    acquisition = Acquisition(np.array([1.3]), antennas, background_loss=0.05)
    total = known_field(Known((tank, rod)), acquisition)[0] + incident_field(
        acquisition.tones[0].complex_kbar, antennas
    )
    assert abs(total[1]).max() < 1e-3 * abs(total[0]).min()


def test_wall_seen_from_inside_scatters_as_born_says_if_it_is_faint():
    wall, antennas = Body(0.1, 0.0, 1.0, 0.9, q=1e-4), Antennas.ring(3, 2, 0.5, 0.4)
    radii, angles = 0.9 + 0.1 * (np.arange(20) + 0.5) / 20, 2 * np.pi * np.arange(100) / 100
    cells = (0.1 + np.outer(radii, np.exp(1j * angles))).ravel()
    receive, send = (
        incident_field(1.0, Antennas(np.angle(cells), abs(cells), np.angle(z), abs(z))) for z in antennas.places
    )
    born = (2 * np.pi) ** 2 * 1e-4 * (receive.T * np.repeat(radii, 100) * 0.005 * 2 * np.pi / 100) @ send
    np.testing.assert_allclose(known_field(Known((wall,)), Acquisition(np.array([1.0]), antennas))[0], born, rtol=2e-3)


def test_water_has_its_own_wavenumber_at_each_frequency(bench, read, rig_file, tmp_path):
    rig = rig_file("side = 0.05\nconductivity = 0.1\n[debye]\nstatic = 78\ninfinite = 5\ntime = 8.3e-12")
    acquisition = read(bench.save(tmp_path / "a.npz", d=bench.incident), rig=rig).acquisition
    angular = 2 * np.pi * bench.hertz
    water = 5 + 73 / (1 - 8.3e-12j * angular) + 0.1j / (angular * 8.8541878e-12)
    found = [tone.complex_kbar for tone in acquisition.tones]
    np.testing.assert_allclose(found, bench.hertz * 0.05 / bench.speed * water**0.5, rtol=1e-7)
    assert acquisition.background_loss == 0


def test_simulated_rig_has_its_centre_bath_and_known_wall(read, rig_file, tmp_path):
    text = WALL.replace("2.6", "6").replace("side = 0.16", "side = 0.16\nfrequencies = [4e8]\ncentre = [0.005, 0]")
    rig = rig_file(
        f"{text}[antennas]\nring = {{ count = 6, radius = 0.3 }}\n[debye]\nstatic = 4\ninfinite = 3\ntime = 1e-10"
    )
    np.save(tmp_path / "media.npy", Known((Body(0.0, 0.0, 0.25, q=0.5),)).medium(48).q[None])
    generate_dataset(tmp_path / "data", train=0, validation=0, test=1, rig=rig, media=tmp_path / "media.npy")
    found = read(tmp_path / "data")
    (wall,) = found.known.bodies
    layers = [Layer(wall.radius, wall.q, wall.loss), Layer(wall.inner_radius)]
    before, after = (
        scattered_field([Cylinder(0, each)], found.acquisition) for each in (layers, [*layers, Layer(0.25, 0.5)])
    )
    assert found.acquisition.centre == (0.005, 0) and found.acquisition.debye is not None
    assert np.linalg.norm(found.d[0] - (after - before)) < 0.02 * np.linalg.norm(after - before)


def test_outside_tank_keeps_its_speed_and_one_gain(shared, read):
    found = read(shared / "outside/osmi.mat", rig=shared / "outside/osmi.toml")
    assert found.acquisition.calibration == "frequency" and "speed" not in found.gains
    # A current of 1 mA makes a field ωμ₀I times that of a unit source.
    assert np.hypot(*found.gains["frequency"][0]) == pytest.approx(2 * np.pi * 1e9 * 4e-7 * np.pi * 1e-3, rel=0.1)


def test_attenuation_of_a_known_bone_is_taken_at_the_bones_own_speed(tmp_path):
    x, bone = np.linspace(-0.01, 0.01, 8), np.ones((8, 8))
    np.savez(tmp_path / "bone.npz", x=x, y=x, sound_speed=2900 * bone, attenuation=3.5 * bone)
    acquisition = Acquisition(np.array([2.0]), side=0.05, speed=1500.0, wave="sound")
    known = StatedMedium((), read_known(tmp_path / "bone.npz")).on(acquisition).medium(32)
    wavenumber = 2 * np.pi * 1e6 / 1500 * np.sqrt(1 + known.q[16, 16] + 1j * known.loss[16, 16])  # at 1 MHz
    assert -20 * np.log10(abs(np.exp(0.01j * wavenumber))) == pytest.approx(3.5, rel=1e-3)
    assert physical(known, acquisition)["loss"].image[16, 16] == pytest.approx(3.5, rel=1e-3)
