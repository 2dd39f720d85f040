"""Antennas in 3D, in every form that a file may give them."""

import numpy as np
import pytest

import hpscnn
from hpscnn.data import (
    convert_input,
    generate_dataset,
    inspect_input,
    open_input,
    write_examples,
    write_npz,
    write_table,
)
from hpscnn.data.synthetic.solids import ball_field, on_a_sphere
from hpscnn.physics.space.mie import Ball
from hpscnn.runtime import InputError
from tests.reference import relative

PLACES, DIPOLES = on_a_sphere(10, 0.1)
D = np.random.default_rng(0).normal(size=(2, 10, 10, 2)) @ [1, 1j]
ARRAYS = {"d": D, "frequency": [1e9, 2e9], "receivers": PLACES, "sources": PLACES}
ARRAYS |= {"receiver_polarizations": DIPOLES, "source_polarizations": 3 * DIPOLES}


@pytest.fixture
def saved(tmp_path):
    def save(**changes):
        np.savez(tmp_path / "scan.npz", **{name: each for name, each in (ARRAYS | changes).items() if each is not None})
        return tmp_path / "scan.npz"

    return save


def read(path, **options):
    return open_input(path, **options).read([0])


def test_arrays_give_dipoles_in_a_cube_around_any_centre(saved):
    scan = read(saved(receivers=PLACES.T), side=0.05, centre="0.01,0,-0.02")
    antennas = scan.acquisition.antennas
    assert scan.acquisition.wave == "em" and antennas.are_ports
    assert np.allclose(0.05 * antennas.positions[0] + [0.01, 0, -0.02], PLACES)
    assert np.allclose(antennas.polarizations[1], DIPOLES)
    away = read(saved(receivers=PLACES + 0.3, sources=PLACES + 0.3)).acquisition
    assert np.allclose(away.centre, 0.3) and away.side == 0.1


def test_without_polarizations_waves_are_sound_or_scalar_with_a_note(saved):
    path = saved(receiver_polarizations=None, source_polarizations=None)
    assert read(path).acquisition.wave == "scalar" and "no polarizations" in read(path).notes[0]
    assert read(path, speed=9e4, side=1e-4 * 5, frequencies=[1e9]).acquisition.wave == "sound"


def test_npz_and_table_are_read_back(saved, tmp_path):
    scan = read(saved(), side=0.05)
    write_npz(tmp_path / "again.npz", scan)
    unitless = read(tmp_path / "again.npz")
    assert unitless.acquisition.matches(scan.acquisition) and np.allclose(unitless.d, 0.05 * scan.d)
    write_table(tmp_path / "scan.csv", scan)
    table = read(tmp_path / "scan.csv", side=0.05)
    order = np.linalg.norm(0.05 * table.acquisition.antennas.positions[0][:, None] - PLACES, axis=2).argmin(1)
    assert np.allclose(table.d, scan.d[..., order, :][..., order])
    assert np.allclose(table.acquisition.antennas.polarizations[0], DIPOLES[order])


def test_table_with_one_height_stays_in_2d(tmp_path):
    rows = [f"1e9,{x},0.2,0,{x},-0.2,0,1,1" for x in (0.1, -0.1)]
    header = "frequency_hz,source_x,source_y,source_z,receiver_x,receiver_y,receiver_z,scattered_re,scattered_im"
    (tmp_path / "flat.csv").write_text("\n".join([header, *rows]))
    assert read(tmp_path / "flat.csv").acquisition.wave == "tm"
    assert read(tmp_path / "flat.csv", wave="scalar").acquisition.dimensions == 3


def test_touchstone_through_cables_gives_the_series_of_its_sphere(tmp_path):
    rig, path, _ = write_examples(tmp_path, ["helmet"])
    scan = read(path, rig=rig)
    exact = ball_field(Ball([(0.14, 2.2), (0.3, 1.5)], (0.08, -0.05, 0.1)), scan.acquisition)
    measured = np.isfinite(scan.d[0])
    assert scan.acquisition.calibration == "antenna" and relative(scan.d[0][measured], exact[measured]) < 0.025
    facts = inspect_input(path, tmp_path / "seen", rig=rig)
    assert facts["receivers"]["dipoles"] and (tmp_path / "seen/inspection.png").is_file()
    with pytest.raises(InputError, match="sign of time"):
        read(path, rig=rig, time_sign="minus")
    with pytest.raises(InputError, match="2D only"):
        generate_dataset(tmp_path / "data", train=1, validation=1, test=1, rig=rig, frequencies=[1e9])


def test_antennas_in_one_plane_get_a_note(saved):
    flat = PLACES * [1, 1, 0]
    assert "one plane" in inspect_input(saved(receivers=flat, sources=flat))["notes"][-1]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"sources": PLACES[:, :2], "source_polarizations": None}, {}, "2D and 3D positions are mixed"),
        ({"source_polarizations": None}, {}, "only the receivers have polarizations"),
        ({"source_polarizations": 0 * DIPOLES}, {}, "length zero"),
        ({}, {"centre": "0,0"}, "--centre has 2 coordinates"),
        ({}, {"wave": "te"}, "wave must be one of em"),
        ({}, {"refine": "positions"}, "--refine works in 2D only"),
        ({}, {"unknowns": "q,density"}, "not modelled in 3D"),
        ({}, {"solver": "hps"}, "no solver for antennas in 3D"),
        ({}, {"method": "newton_cnn"}, "cannot model antennas in 3D"),
        ({}, {"method": "fbp"}, "antennas in 3D"),
        ({}, {"n": 500}, "limit in 3D"),
        ({"frequency": [1e11, 2e11]}, {"side": 0.1}, "limit in 3D"),
    ],
)
def test_bad_input_is_refused_for_its_cause(saved, changes, options, message):
    with pytest.raises(InputError, match=message):
        hpscnn.reconstruct(saved(**changes), **options)


def test_datasets_and_an_antenna_inside_a_known_body_are_refused(saved, tmp_path):
    with pytest.raises(InputError, match="2D only"):
        convert_input(saved(), tmp_path / "data")
    x = np.linspace(-0.12, 0.12, 8)
    np.savez(tmp_path / "known.npz", x=x, y=x, z=x, permittivity=np.full((8, 8, 8), 2.0))
    with pytest.raises(InputError, match=r"receiver 1 .* inside this known body"):
        read(saved(), known=tmp_path / "known.npz")
