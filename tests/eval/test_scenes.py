"""The scenes experiment: its catalogue, its scores and goals, and its jobs."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread
from scipy import ndimage

from hpscnn.data import open_input
from hpscnn.eval import run_experiment
from hpscnn.eval.experiments.scenes import bodies, catalogue, scores, shapes, trials
from hpscnn.eval.experiments.scenes.goals import AsGoodAs, AtMost, FewMissed, Finding, Reliable
from hpscnn.eval.experiments.scenes.table import scenes
from hpscnn.physics import LippmannSchwinger
from hpscnn.physics.cylinders import Cylinder, Layer, scattered_field
from hpscnn.physics.grid import cell_averages
from hpscnn.runtime import InputError
from tests.reference import plane, relative


@pytest.mark.parametrize(
    ("name", "file", "options", "noise"),
    [
        ("austria_lossy", "austria_lossy.npz", {}, 0.05),
        ("band_te", "austria_te_band.npz", {}, 0.05),
        ("metal", "metal_band.npz", {}, 0.05),
        ("cables", "cables.csv", {"side": 0.16}, 0.02),
        ("near", "near.csv", {"side": 0.16}, 0.02),
        ("bath", "bath.csv", {"side": 0.12, "permittivity": 23, "conductivity": 0.3}, 0.02),
        ("density", "density.csv", {"side": 0.16, "speed": 1480}, 0.02),
    ],
)
def test_upright_scenes_differ_from_another_simulators_by_their_noise(shared, name, file, options, noise):
    ours, theirs = scenes()[name].measure(1000), open_input(shared / "scenes" / file, **options).read([0])
    assert relative(np.nan_to_num(ours.d), np.nan_to_num(theirs.d)) == pytest.approx(2**0.5 * noise, rel=0.1)


def test_a_moved_scenes_truth_explains_its_data_to_the_noise():
    upright, moved = catalogue.austria(1000, 1.5), catalogue.austria(7, 1.5)
    assert relative(moved.q, upright.q) > 0.3
    assert moved.q.mean() == pytest.approx(0.5 * np.pi * (2 * 0.1**2 + 0.3**2 - 0.15**2), rel=1e-4)
    solver = LippmannSchwinger(float(moved.acquisition.kbar[0]), 64, moved.acquisition.antennas)
    assert relative(np.asarray(solver(moved.q[0])), moved.d[0, 0]) == pytest.approx(0.05, abs=0.005)


def test_random_rods_stay_in_their_range_and_some_are_lossy():
    drawn = [catalogue.rods(seed) for seed in range(12)]
    assert all(0.3 <= scene.q.max() <= 3 and not scene.q[0][abs(plane(64)) > 0.47].any() for scene in drawn)
    assert 0 < sum(scene.loss is not None for scene in drawn) < 9
    assert np.array_equal(catalogue.rods(3).d, drawn[3].d)


@pytest.mark.parametrize("name", ["polygons", "letter", "texture", "trunk", "box", "slats", "gear", "slab", "tissue"])
def test_shape_has_its_contrast_and_its_place_on_any_grid(name):
    def draw(seed, contrast, n):
        return getattr(shapes, name)(np.random.default_rng(seed), contrast, n)

    for seed in range(2):
        q = draw(seed, 2.0, 128)
        assert abs(q).max() == pytest.approx(2, rel=0.01) and (q.min() >= 0 or name == "tissue")
        assert q[abs(plane(128)) > 0.46].any() == (name == "slab") and not (q[0].any() or q[:, 0].any())
    assert relative(draw(1, -0.5, 32), cell_averages(q, 32) / -4) < 0.1 < relative(draw(0, 2.0, 128), q)


def test_box_is_closed_and_its_walls_are_thin():
    q = shapes.box(np.random.default_rng(0), 1.0, 256)
    assert ndimage.label(q < 0.9)[1] == 2 and 0.02 <= 2 * ndimage.distance_transform_edt(q > 0.6).max() / 256 < 0.05


def test_a_lossy_shapes_truth_explains_its_data_to_the_noise():
    scene = scenes()["trunks"].measure(1002)
    assert (scene.q.max(), scene.loss.max()) == pytest.approx((1, 0.15), rel=1e-3)
    solver = LippmannSchwinger(float(scene.acquisition.kbar[0]), 64, scene.acquisition.antennas)
    assert relative(np.asarray(solver(scene.q[0] + 1j * scene.loss[0])), scene.d[0, 0]) == pytest.approx(
        0.05, abs=0.005
    )


@pytest.mark.slow
def test_wet_rod_matches_the_exact_series_and_is_scored_in_its_middle(result):
    scene = bodies.wet_rod(1000)
    exact = scattered_field([Cylinder(0.06 + 0.03j, [Layer(35 / 160, 19, 6)])], scene.acquisition)
    measured = np.isfinite(scene.d[0])
    assert scene.acquisition.hertz[[0, -1]] == pytest.approx([2e8, 1e9])
    assert relative(scene.d[0][measured], exact[measured]) == pytest.approx(0.02, abs=0.002)
    middle = abs(plane(64) - 0.06 - 0.03j) < 0.13
    found = scores.middle_permittivity(result(17.0 * middle, loss=5.4 * middle), scene)
    assert found["ε in its middle"] == pytest.approx(0.1, rel=1e-3)


def test_staircase_has_terraces_and_a_blurred_texture_has_none(result):
    q = shapes.texture(np.random.default_rng(0), 2.0, 64)
    scene = replace(catalogue.rods(0), q=q[None], loss=None)
    stairs, blurred = (
        scores.terraces(result(each), scene) for each in (np.round(2 * q) / 2, ndimage.gaussian_filter(q, 1))
    )
    assert stairs["terraces"] > 0.5 and blurred["terraces"] < 0.02
    assert stairs["error of q"] == pytest.approx(blurred["error of q"], rel=0.1), "the error cannot tell them apart"


def test_empty_bath_is_all_wrong(result):
    scene = catalogue.bath(1000)
    empty = result(0 * scene.q[0], loss=np.full((64, 64), scene.acquisition.background_loss))
    assert scores.contrast_error(empty, scene) == pytest.approx({"error of q": 1})


def test_calibration_undoes_the_cables_and_leaves_the_same_noise():
    assert relative(np.nan_to_num(catalogue.cables(5).d), np.nan_to_num(catalogue.bench(5).d)) < 1e-4


def test_rods_are_scored_in_their_middles(result):
    scene = catalogue.density(4)
    found = scores.rod_middles(result(1.02 * (1 + scene.q[0]) - 1, density=0.97 * scene.density[0]), scene)
    assert list(found.values()) == pytest.approx([0.02, 0.03], rel=1e-3)


def test_metal_is_the_largest_region_whose_loss_is_high_at_4_ghz(result):
    scene, z = catalogue.chamber(0), 150 * plane(150)  # up to 8 GHz, with pixels of 1 mm
    bar = (abs(z.real - 10) < 5.5) & (abs(z.imag + 20) < 12.5)
    loss = 3.0 * bar + 50.0 * (abs(z - 40j) < 3) + 2.0 * (abs(z + 40) < 20)
    found = scores.metal_outline(13 - 16j, 11 + 23j, result(0 * loss, loss=loss), scene)
    assert found == pytest.approx({"place in mm": 5, "size in mm": 2})
    assert scores.metal_outline(None, 1j, result(0 * loss), scene) == {"size in mm": None}


def findings(*errors, trusted=True):
    return [Finding({"error": error}, trusted, [], 1.0, "") for error in errors]


@pytest.mark.parametrize(
    ("goal", "own", "expected"),
    [
        (AtMost({"error": 0.1}), findings(0.02, 0.12), ("error 12.0%", False)),
        (AtMost({"error": 0.1}, on_average=True), findings(0.02, 0.12), ("error 7.0%", True)),
        (AtMost({"error": 0.1}), findings(0.02, None), ("error not found", False)),
        (AtMost({"error": 0.1}, trusted=True), findings(0.02, trusted=False), ("error 2.0%", False)),
        (AtMost({"error": 0.1}, note="drift"), findings(0.02), ("error 2.0%, 0 with the note", False)),
        (AtMost(), findings(0.5), ("error 50.0%", None)),
        (AsGoodAs("clean", 0.08), findings(0.055, 0.03), ("error 5.5%, +0.5 points", True)),
        (AsGoodAs("clean", 0.08), findings(0.05, 0.05), ("error 5.0%, +2.0 points", False)),
        (Reliable(), findings(0.6, trusted=False), ("error 60.0%; 0 trusted above 30%", True)),
        (Reliable(0.5, 1.0), findings(0.1, 0.4), ("1 within 15%, 1 of those trusted; 1 trusted above 30%", False)),
    ],
)
def test_goals_judge_their_draws(goal, own, expected):
    assert goal.assess(own, {"clean": findings(0.05, 0.03)}) == expected


@pytest.mark.parametrize(
    ("misses", "terraces", "met"),
    [
        ({"a": 1, "b": 0}, 0.1, True),
        ({"a": 1, "b": 1}, 0.1, False),
        ({"a": 0, "b": 0}, 0.3, False),
        ({"a": 1}, 0.1, None),
        ({"a": 2}, 0.1, False),
    ],
)
def test_families_share_one_miss_in_48(misses, terraces, met):
    def draw(missed):
        return Finding({"error of q": 0.34 if missed else 0.1, "terraces": terraces}, True, [], 1.0, "")

    every = {name: [draw(index < count) for index in range(24)] for name, count in misses.items()}
    measured, found = FewMissed(("a", "b"), means={"terraces": 0.25}).assess(every["a"], every)
    assert found is met and measured.endswith(f"{misses['a']} above 30%, {misses['a']} of those trusted")


def test_dry_run_lists_every_draw_and_measured_scans_only_where_they_exist(tmp_path, monkeypatch):
    monkeypatch.setenv("HPSCNN_SAMPLES", str(tmp_path))
    jobs = run_experiment("scenes", "study", output=tmp_path / "out", dry_run=True).jobs
    assert [sum(word in job for job in jobs) for word in ("/rods/", "/discs/", "/bath/", "fresnel")] == [24, 16, 2, 0]
    assert not any(tmp_path.iterdir())
    (tmp_path / "fresnel").mkdir()
    (tmp_path / "fresnel/rectTM_cent.txt").touch()
    assert [name for name in scenes() if "fresnel" in name] == ["fresnel_bar"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenes": ["moon"]}, "no scene 'moon'"),
        ({"methods": ["fbp"]}, "default method"),
        ({"rods": 0}, "whole number"),
        ({"steps": 3}, "no setting 'steps'"),
        ({"preset": "huge"}, "no preset"),
    ],
)
def test_bad_requests_are_refused_before_anything_is_written(arguments, message, tmp_path):
    with pytest.raises(InputError, match=message):
        run_experiment("scenes", output=tmp_path / "out", **arguments)
    assert not any(tmp_path.iterdir())


def test_a_stopped_run_goes_on_where_it_was(result, tmp_path, monkeypatch):
    calls = []

    def stream(samples, method, n):
        calls.append(samples[0])
        if len(calls) == 3:
            raise KeyboardInterrupt
        yield replace(result(samples[0].q[0]), medium_error=len(calls) / 40)

    monkeypatch.setattr(trials, "reconstruct_stream", stream)
    request = {"output": tmp_path, "scenes": "austria_2,bath", "placements": 2}
    with pytest.raises(KeyboardInterrupt):
        run_experiment("scenes", **request)
    outcome = run_experiment("scenes", **request)
    assert (list(outcome.jobs.values()), len(calls)) == ([True, True, False, False], 5)
    assert "| Austria at 400 MHz, ε = 2 | error 9% | error 5.0% | yes | 2 of 2 | 1.0 |" in outcome.text
    with (tmp_path / "scenes.csv").open(encoding="utf-8") as file:
        assert [(row["name"], row["met"]) for row in csv.DictReader(file)] == [("austria_2", "True"), ("bath", "False")]
    assert imread(tmp_path / "scenes.png").std() > 0.1


@pytest.mark.slow
def test_smoke_scenes_meet_their_limits(tmp_path):
    outcome = run_experiment("scenes", output=tmp_path)
    assert [(line.met, line.trusted) for line in outcome.records] == [(True, 1)] * 3, outcome.text
