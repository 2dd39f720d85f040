"""Heads that finite elements have simulated, and the parts that they need on small exact scenes."""

import h5py
import numpy as np
import pytest
from scipy import ndimage

import hpscnn
from hpscnn.eval import reconstruct_input
from hpscnn.eval.experiments.trust import mishaps, setups
from tests.rings import rod, write_scan

pytestmark = pytest.mark.slow
WATER = {"speed": 1500, "side": 0.05}


def painted(x, y, background, ellipses):
    """Each is a value, a centre and half axes, in mm."""
    image = np.full((len(y), len(x)), float(background))
    for value, left, up, a, b in ellipses:
        image[np.hypot((1e3 * x - left) / a, (1e3 * y[:, None] - up) / b) < 1] = value
    return image


def test_a_healthy_head_has_no_spots_and_its_bleed_is_found_since_that_baseline(shared, tmp_path):
    folder = shared / "tissue"
    files = {"baseline": folder / "healthy.s24p", "incident": folder / "empty.s24p", "rig": folder / "rig.toml"}
    (sample,) = reconstruct_input(folder / "bleed.s24p", tmp_path, **files)["samples"]
    with h5py.File(tmp_path / "medium.h5") as file:
        x, y, top = file["x"][:], file["y"][:], file["permittivity"].attrs["f_top"]
        names = "permittivity", "permittivity_change", "permittivity_sigma", "conductivity_change"
        later, change, sigma, conductivity = (file[name][0] for name in names)
    assert sample["trusted"] and sample["baseline"]["grade"] == "good" and top == pytest.approx(1.5e9)
    assert "dispersion" in sample["baseline"]["unknowns"] and "drift" not in " ".join(sample["baseline"]["notes"])

    layers = [(39.4, 75, 92), (12, 70, 87), (67.6, 63, 80), (50.7, 61, 78), (37.5, 50, 66)]
    truth, healthy = painted(x, y, 40, [(value, 0, 0, a, b) for value, a, b in layers]), later - change
    miss, size = (
        np.linalg.norm(ndimage.gaussian_filter(each, 4e-3 / (x[1] - x[0]))) for each in (healthy - truth, truth - 40)
    )
    assert healthy.max() < 75 and miss < 0.25 * size
    assert (abs(healthy - truth) <= 2 * sigma)[truth != 40].mean() > 0.9
    middle, near = (painted(x, y, 0, [(1, 22, -25, radius, radius)]) > 0 for radius in (6, 20))
    assert change[middle].mean() == pytest.approx(22.4, rel=0.25) and abs(change[~near]).max() < 3
    assert conductivity[middle].mean() == pytest.approx(1.05, rel=0.25)


def test_a_skull_is_found_from_water_at_the_first_attempt(shared):
    (result,) = hpscnn.reconstruct(shared / "tissue/speed_only.npz", speed=1500, side=0.2, frequencies=[6e4])
    y, x = result.grid.axes
    brain = painted(x, y, 0, [(1, 0, 0, 50, 65)]) > 0
    assert "multistart" not in result.stages and result.trusted
    assert np.mean(1500 / np.sqrt(1 + result.q[brain])) == pytest.approx(1538, abs=10)


def test_a_wrong_start_is_corrected_within_its_bounds_while_the_shots_jitter(tmp_path):
    x, delays = np.linspace(-0.024, 0.024, 96), np.random.default_rng(1).normal(0, 1e-7, 24)
    np.savez(tmp_path / "ct.npz", x=x, y=x, sound_speed=painted(x, x, 1500, [(2000, 0, 2.5, 15, 15)]))
    path = write_scan(tmp_path / "scan.npz", rod(-0.5, -0.5), delays)
    (result,) = hpscnn.reconstruct(path, start=tmp_path / "ct.npz", bounds=(1450, 2200), n=64, **WATER)
    speed = 1500 / np.sqrt(1 + result.q)
    assert result.trusted and result.q_change is None and speed.max() < 2200.01
    assert speed[30:40, 27:37].mean() == pytest.approx(1500 * 2**0.5, abs=25)
    assert np.std(result.refined["shot_delays"] - delays) < 1e-8 and "delay" in result.notes[-1]


def test_two_scans_of_an_unchanged_body_show_no_change(tmp_path):
    earlier, later = (write_scan(tmp_path / f"{seed}.npz", rod(), seed=seed) for seed in (0, 1))
    (result,) = hpscnn.reconstruct(later, baseline=earlier, **WATER)
    assert result.grade == "approximate" and "no change" in result.caveats[0] and abs(result.q_change).max() < 2e-3


def test_a_change_is_found_although_the_shots_of_both_scans_jitter(tmp_path):
    delays = np.random.default_rng(2).normal(0, 3e-7, (2, 24))
    earlier, later = (write_scan(tmp_path / f"{i}.npz", rod(core), delays[i], i) for i, core in enumerate((0.1, 0.15)))
    (result,) = hpscnn.reconstruct(later, baseline=earlier, n=64, **WATER)
    assert result.trusted and result.q_change[32:39, 29:36].mean() == pytest.approx(0.05, rel=0.25)
    assert np.std(result.refined["shot_delays"] - delays[1]) < 3e-8


def test_wild_readings_that_few_antennas_cannot_show_are_left_out_after_the_fit():
    scan = mishaps.wild_readings(setups.draw_setup(6143, False, "two octaves"))
    (result,) = hpscnn.reconstruct(scan)
    assert result.stages["leave_out_outliers"] and result.trusted
