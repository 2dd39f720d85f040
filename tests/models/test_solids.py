"""Images from antennas in 3D. Their data come from the exact series, or from another group's solver."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile

import hpscnn
from hpscnn.data import write_examples
from hpscnn.data.synthetic.solids import ball_field
from hpscnn.eval import reconstruct_input
from hpscnn.eval.experiments.scenes import scores, solids
from hpscnn.physics import LippmannSchwinger
from hpscnn.physics.space.mie import Ball, voxel_means
from tests.reference import relative

pytestmark = pytest.mark.slow


def test_true_spheres_explain_the_data_of_another_solver(shared):
    scan = solids.two_spheres(shared / "volumes/two_spheres.npz", 0).frequencies(np.array([2]))
    q = voxel_means([Ball([(0.025 / 0.11, 2.6)], (x / 0.11, 0.0, 0.0)) for x in (-0.02501, 0.02501)], 32)
    forward = LippmannSchwinger(float(scan.acquisition.kbar[0]), 32, scan.acquisition.antennas, tolerance=1e-2)
    measured = np.isfinite(scan.d[0, 0])
    assert relative(np.asarray(forward(q))[measured] / 0.11, scan.d[0, 0][measured]) < 0.06


def test_example_is_found_and_written_in_physical_units(tmp_path):
    rig, path, _ = write_examples(tmp_path, ["helmet"])
    report = reconstruct_input(path, tmp_path / "run", rig=rig)
    with h5py.File(tmp_path / "run/medium.h5") as file:
        permittivity, axes = file["permittivity"][0], [file[name][:] for name in "zyx"]
    z, y, x = np.ix_(*axes)
    distance = np.sqrt((x / 0.08 - 0.08) ** 2 + (y / 0.08 + 0.05) ** 2 + (z / 0.08 - 0.1) ** 2)
    assert permittivity[distance < 0.13].mean() == pytest.approx(22, rel=0.1)
    assert permittivity[abs(distance - 0.23) < 0.03].mean() == pytest.approx(15, rel=0.1)
    assert np.array_equal(tifffile.imread(tmp_path / "run/medium.ome.tif"), permittivity)
    assert report["samples"][0]["trusted"] and json.loads((tmp_path / "run/report.json").read_text()) == report


def test_sound_finds_a_sphere_and_then_its_core_as_a_change(tmp_path):
    scene = solids.by_sound(1)
    (result,) = hpscnn.reconstruct(scene)
    assert result.trusted and scores.blurred_error(None, result, scene)["blurred error"] < 0.12
    assert "sign of time" in hpscnn.reconstruct(replace(scene, d=scene.d.conj()))[0].doubt

    rig, shell, both = solids.in_water(), Ball([(0.32, 1.1)]), Ball([(0.15, 0.9), (0.32, 1.1)])
    x, places = 0.05 * (np.arange(32) / 32 - 0.5), rig.layout.antennas().positions[0]
    np.savez(tmp_path / "known.npz", x=x, y=x, z=x, sound_speed=1480 / np.sqrt(1 + voxel_means([shell], 32)))
    before, after = (
        rig.incident + rig.recorded(seed, ball_field(each, rig.acquisition)) for seed, each in enumerate((shell, both))
    )
    np.savez(tmp_path / "scan.npz", total=after, incident=before, frequency=rig.hertz, receivers=places, sources=places)
    (result,) = hpscnn.reconstruct(tmp_path / "scan.npz", speed=1480, side=0.05, known=tmp_path / "known.npz", n=32)
    assert result.trusted and result.q_change[14:19, 14:19, 14:19].mean() == pytest.approx(-0.2, rel=0.15)
