"""Reading a start, a baseline, bounds and the delays of shots, and the law of dispersion."""

import numpy as np
import pytest
from scipy import integrate

import hpscnn
from hpscnn.data import convert_input, inspect_input, open_input
from hpscnn.data.synthetic import heads
from hpscnn.eval.experiments.scenes import rigs
from hpscnn.eval.experiments.scenes.heads import by_sound
from hpscnn.eval.imaging.bounds import bounds_on_q
from hpscnn.eval.imaging.window import soft_window
from hpscnn.physics.known import Body, Known
from hpscnn.physics.medium import Medium, Tone, contrast, dispersion_law
from hpscnn.runtime import InputError
from tests.rings import PLACES, RIG, rod, write_scan

X = np.linspace(-0.02, 0.02, 40)
DISC = np.hypot(X, X[:, None]) < 0.01
WATER = {"speed": 1500, "side": 0.05}


def test_dispersion_obeys_the_kramers_kronig_relation():
    def rise(f, low):  # of the real part from the top frequency to `low`, under a constant imaginary part
        return 2 / np.pi * f * (1 / (f + low) / (f - low) - 1 / (f + 1) / (f - 1))

    parts = [(1e-9, 0.4 - 1e-4), (0.4 + 1e-4, 1 - 1e-4), (1 + 1e-4, 1e3)]
    total = sum(integrate.quad(rise, *ends, args=(0.4,), limit=400)[0] for ends in parts)
    assert dispersion_law("tm", 0.4).real == pytest.approx(total, rel=2e-3)
    constant = Medium(np.zeros((1, 1)), np.full((1, 1), 0.3), None, np.full((1, 1), 0.3))
    assert contrast(constant, Tone(1.0, "tm", 1 / 0.4, share=0.4)).mass.imag.item() == pytest.approx(0.3)


def test_a_cell_of_bone_and_water_has_woods_speed():
    mixed = Known((Body(0.0, 0.0, 0.1, q=-0.7, density=1.8),)).medium(2)
    share = np.pi * 0.1**2 * 4
    assert mixed.density[1, 1] == pytest.approx(1 + 0.8 * share)
    assert (1 + mixed.q[1, 1]) / mixed.density[1, 1] == pytest.approx(1 - share + share * 0.3 / 1.8)


@pytest.mark.parametrize("jitter", [0.0, 4e-7, 3e-6])
def test_reader_finds_the_delay_of_each_shot_and_none_where_there_is_none(tmp_path, jitter):
    delays = np.random.default_rng(0).uniform(-jitter, jitter, 24)
    found = open_input(write_scan(tmp_path / "scan.npz", rod(), delays=delays), **WATER).read([0]).gains
    assert ("shot_delays" in found) == bool(jitter)
    assert np.std(found.get("shot_delays", 0) - delays) < 2e-8


def test_a_baseline_is_read_beside_each_sample(tmp_path):
    earlier, later = (write_scan(tmp_path / name, scene) for name, scene in (("a.npz", rod()), ("b.npz", rod(0.2))))
    both = open_input(later, baseline=earlier, **WATER).read([0])
    for found, path in ((both.d, later), (both.baseline, earlier)):
        assert np.allclose(found, open_input(path, **WATER).read([0]).d, equal_nan=True)
    assert inspect_input(later, baseline=earlier, **WATER)["change"] > 0.05
    with pytest.raises(InputError, match="holds no --baseline"):
        convert_input(later, tmp_path / "stored", baseline=earlier, **WATER)
    with pytest.raises(InputError, match="neither --start nor --baseline"):
        hpscnn.reconstruct(later, "fbp", baseline=earlier, **WATER)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"frequency": 1.01 * RIG.hertz}, "baseline has other frequencies"),
        ({"sources": 1.1 * PLACES}, "other antennas"),
    ],
)
def test_a_baseline_of_another_rig_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        open_input(
            write_scan(tmp_path / "b.npz", rod()), baseline=write_scan(tmp_path / "a.npz", rod(), **changes), **WATER
        )


@pytest.mark.parametrize(
    "changes",
    [{"x": 1e3 * X, "y": 1e3 * X}, {"sound_speed": np.where(DISC, 2.8, 1.5)}, {"density": np.where(DISC, 1800, 1000)}],
)
def test_a_start_in_other_units_is_refused(tmp_path, changes):
    np.savez(tmp_path / "ct.npz", **{"x": X, "y": X, "sound_speed": np.where(DISC, 2800, 1500)} | changes)
    with pytest.raises(InputError, match="other units"):
        open_input(write_scan(tmp_path / "scan.npz", rod()), start=tmp_path / "ct.npz", **WATER)


def test_a_start_under_a_known_cylinder_is_refused(tmp_path):
    np.savez(tmp_path / "ct.npz", x=X, y=X, sound_speed=np.where(DISC, 2800, 1500))
    (tmp_path / "rig.toml").write_text("[[cylinders]]\nradius = 0.015\nspeed = 1520\n")
    with pytest.raises(InputError, match="covers a part of this start"):
        open_input(write_scan(tmp_path / "a.npz", rod()), start=tmp_path / "ct.npz", rig=tmp_path / "rig.toml", **WATER)


def test_bounds_are_in_the_unit_of_the_image(tmp_path):
    path = write_scan(tmp_path / "scan.npz", rod())
    sound, waves = open_input(path, **WATER).read([0]), rigs.bath_rig().clean(0, rod())
    assert bounds_on_q("1000,3000", sound) == pytest.approx((-0.75, 1.25))
    assert bounds_on_q((23, 46), waves) == pytest.approx((0, 1))
    faults = {"1600,3000": "excludes the background", "3000,1400": "wrong way round", "1400": "not a range"}
    for bounds, message in faults.items():
        with pytest.raises(InputError, match=message):
            hpscnn.reconstruct(path, bounds=bounds, **WATER)
    with pytest.raises(InputError, match="does not go with"):
        hpscnn.reconstruct(path, bounds="1400,3000", q_max=1, **WATER)


def test_the_figure_gets_a_window_for_tissue_beside_bone_and_none_for_a_plain_rod():
    parts = [*heads.head(np.random.default_rng(0)), heads.Part("blood", 0.02j, 0.01 + 0.01j)]
    speed, no_metal = 1500 / np.sqrt(1 + heads.medium(parts, by_sound().acquisition).q), np.zeros((128, 128), bool)
    low, high = soft_window(speed, 1500.0, no_metal)
    assert 1450 < low <= 1500 and 1595 <= high < 1650
    assert soft_window(1.0 + DISC, 1.0, np.zeros_like(DISC)) is None
