"""Training on a lab's rig and media, and the comparison with `newton` that ends it."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

from hpscnn.data import Noisy, open_split
from hpscnn.models import load_method, reconstruct
from hpscnn.physics import Measurements
from hpscnn.physics.cylinders import Cylinder, Layer, scattered_field
from hpscnn.runtime.errors import InputError
from hpscnn.train import comparison, settings_for, train_model
from hpscnn.train.simulation import plan_simulation

RIG = """
side = 0.3
speed = 1500
frequencies = [5000, 7500]
gap = 30

[antennas]
ring = { count = 16, radius = 0.6 }
"""
SMALL = {"method": "newton_cnn", "grid": 16, "channels": 3, "steps": 2, "batch": 3, "noise": 0.01, "compare": 2}


def bumps(count):
    x = np.arange(16) / 16 - 0.5
    return np.linspace(0.3, 0.8, count)[:, None, None] * np.exp(-(x**2 + x[:, None] ** 2) / 0.03)


def files(folder, rig=RIG, media=None):
    (folder / "rig.toml").write_text(rig)
    np.save(folder / "media.npy", bumps(10) if media is None else media)
    return {"rig": folder / "rig.toml", "media": folder / "media.npy"}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    train_model(run=folder / "run", **files(folder), **SMALL)
    return folder / "run"


@pytest.fixture
def run(trained, tmp_path):
    return shutil.copytree(trained, tmp_path / "run")


@pytest.mark.slow
def test_run_takes_its_acquisition_from_the_rig_and_all_media_of_the_file(trained):
    acquisition = load_method(model=trained).acquisition
    assert acquisition.kbar == pytest.approx([1, 1.5]) and acquisition.antennas.source_radii == pytest.approx(2)
    splits = [open_split(trained / "data", name) for name in ("train", "validation")]
    assert [len(split) for split in splits] == [8, 2]
    samples = [split.read(range(len(split))) for split in splits]
    peaks = np.concatenate([each.q.max((1, 2)) for each in samples])
    np.testing.assert_allclose(np.sort(peaks), np.linspace(0.3, 0.8, 10), rtol=1e-5)
    assert np.isnan(samples[0].d[0, 0].diagonal()).all()


@pytest.mark.slow
def test_model_beats_newton_on_its_own_media_and_steps_aside_for_others(trained):
    model = load_method(model=trained)
    own = Noisy(open_split(trained / "data", "validation"), 0.01, 1000).read([0])
    (learned,), (plain,) = (reconstruct(own, method, 16) for method in (model, "newton"))
    assert learned.method == "newton_cnn" and learned.trusted and learned.error < 0.6 * plain.error

    rod = [Cylinder(0.1j, [Layer(0.25, 0.5, loss=0.5)])]
    d = np.where(np.isnan(own.d), np.nan, scattered_field(rod, own.acquisition)).astype(np.complex64)
    (other,) = reconstruct(Measurements(d, own.acquisition), model, 16)
    assert other.method == "newton" and "loss" in other.unknowns and "stepped aside" in other.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize(("wave", "loss"), [("tm", 0.5), ("te", 0.0)])
def test_extra_frequencies_are_judged_with_the_inputs_own_physics(trained, wave, loss):
    model = load_method(model=trained)
    kbar = model.acquisition.kbar
    rig = replace(model.acquisition, kbar=np.r_[0.7 * kbar[0], kbar], wave=wave)
    d = scattered_field([Cylinder(0.1j, [Layer(0.25, 0.5, loss=loss)])], rig)
    (result,) = reconstruct(Measurements(d[None].astype(np.complex64), rig), model, 16)
    assert len(result.misfit) == len(rig.kbar) and result.misfit.max() < 0.05 and result.trusted


@pytest.mark.slow
def test_comparison_is_that_of_reconstruct_and_is_made_once(run, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(comparison, "reconstruct", None)
    model = train_model(run=run, **files(tmp_path), **SMALL)
    printed = dict(re.findall(r"^  (\w+) .*\berror ([\d.]+)%", capsys.readouterr().out, re.MULTILINE))
    validation = Noisy(open_split(run / "data", "validation"), 0.01, 2 * 2**32).read([0, 1])
    for name, method in (("newton_cnn", model), ("newton", "newton")):
        error = np.mean([result.error for result in reconstruct(validation, method)])
        assert float(printed[name]) == pytest.approx(100 * error, abs=0.01)


@pytest.mark.slow
def test_comparison_follows_a_retrained_model_and_never_simulates_deleted_data(run, tmp_path, capsys):
    before = json.loads((run / "comparison.json").read_text())
    train_model(run=run, retrain=3, **files(tmp_path), **SMALL | {"steps": 6})
    after = json.loads((run / "comparison.json").read_text())
    assert after["of"] != before["of"] and after["methods"]["newton"] == before["methods"]["newton"]
    shutil.rmtree(run / "data")
    train_model(run=run, **files(tmp_path), **SMALL | {"steps": 6, "compare": 1})
    assert "could not be compared" in capsys.readouterr().err and not (run / "data").exists()


@pytest.mark.slow
def test_rig_and_media_are_known_by_their_content(run, tmp_path):
    assert len(train_model(run=run, **files(tmp_path, "# moved and annotated\n" + RIG), **SMALL).blocks) == 3
    for changed, cause in [
        ({"rig": RIG.replace("0.6", "0.61")}, "rig was"),
        ({"rig": RIG.replace("gap = 30", "gap = 50")}, "rig was"),
        ({"media": 1.01 * bumps(10)}, "media was"),
    ]:
        with pytest.raises(InputError, match=cause):
            train_model(run=run, **files(tmp_path, **changed), **SMALL)


@pytest.mark.parametrize(
    ("media", "change", "cause"),
    [
        (np.nan * bumps(4), {}, "media.npy"),
        (-2 * bumps(4), {}, "media.npy"),
        (bumps(4)[:, :, :9], {}, "media.npy"),
        (bumps(1), {}, "too few"),
        (bumps(4), {"train": 4}, "too few"),
        (bumps(4), {"first_guess": 9}, "--first_guess"),
        (bumps(4), {"receivers": 9}, "antennas of its own"),
        (bumps(4), {"data": "elsewhere"}, "--rig describes data to simulate"),
        (bumps(4), {"method": "hps_cnn"}, "has a gap"),
    ],
)
def test_bad_media_and_contradictions_are_refused_before_anything_is_written(media, change, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        train_model(run=tmp_path / "run", **files(tmp_path, media=media), **SMALL | change)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("count", "asked", "expected"),
    [
        (100, {}, (48, 8)),
        (21, {}, (18, 3)),
        (2, {}, (1, 1)),
        (21, {"train": 20}, (20, 1)),
        (21, {"validation": 9}, (12, 9)),
    ],
)
def test_preset_takes_what_a_file_holds(count, asked, expected, tmp_path):
    media = str(files(tmp_path, media=bumps(count))["media"])
    _, settings = plan_simulation(settings_for("fynet", "smoke", **asked), set(asked), media, {})
    assert (settings.train, settings.validation, settings.first_guess) == (*expected, 0)


def test_first_guess_meets_the_same_rig_and_family_at_its_own_frequency(tmp_path):
    rig = files(tmp_path, RIG.replace("side = 0.3\n", ""))["rig"]
    settings = replace(settings_for("fynet", "smoke", contrast=0.5, data_grid=16), train=1, validation=0)
    simulation, settings = plan_simulation(settings, {"data_grid"}, "cylinders", {"rig": str(rig)})
    whole = simulation.acquisition
    simulation.run(str(tmp_path / "data"), settings, whole.kbar[:1])
    sample = open_split(tmp_path / "data", "train").read([0])
    assert sample.acquisition.matches(replace(whole, kbar=whole.kbar[:1], top_kbar=0.0))
    assert 0 < sample.q.max() <= 0.5 and np.median(sample.q) == 0


@pytest.mark.slow
def test_model_finds_the_change_behind_a_known_wall_that_is_wider_than_the_square(tmp_path):
    rig = RIG + "[[cylinders]]\nradius = 0.19\ninner_radius = 0.17\nspeed = 1400\n"
    model = train_model(run=tmp_path / "run", **files(tmp_path, rig, bumps(5)), **SMALL | {"compare": 0})
    own = Noisy(open_split(tmp_path / "run/data", "validation"), 0.01, 1000).read([0])
    (learned,), (plain,) = (reconstruct(own, method, 16) for method in (model, "newton"))
    assert learned.method == "newton_cnn" and learned.trusted and learned.error < plain.error
    wider = replace(own.acquisition, kbar=np.r_[0.7 * own.acquisition.kbar[0], own.acquisition.kbar])
    more = replace(own, acquisition=wider, d=np.concatenate([np.nan * own.d[:, :1], own.d], 1), incident=None)
    (extra,) = reconstruct(more, model, 16)  # a frequency that the model does not know must not cost the wall's extent
    assert extra.method == "newton_cnn" and extra.trusted and extra.error == pytest.approx(learned.error, rel=0.05)
