"""What the release stored still opens, its work goes on, and what we write now serves the same readers."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import data
import hpscnn
import models
import train

pytestmark = pytest.mark.usefixtures("lab")

TINY = {"method": "newton_cnn", "rig": "ring.toml", "media": "media.npy", "grid": 16, "channels": 3, "steps": 8}
TINY |= {"batch": 3, "noise": 0.01, "compare": 0}
ERROR = 0.03  # the release had 0.026, and its `newton` 0.24


def blocks(run):
    return {path.name: path.read_bytes() for path in Path(run).glob("block_*")}


def keys(report):
    """Every key of nested JSON, by its path."""
    if isinstance(report, list):
        return set().union(*map(keys, report))
    if isinstance(report, dict):
        return {*report, *(f"{name}.{inner}" for name, value in report.items() for inner in keys(value))}
    return set()


def test_npz_of_version_2_keeps_its_bath_and_its_truth():
    assert np.load("bath.npz")["format_version"] == 2
    scan = data.open_input("bath.npz").read([0])
    acquisition, truth = scan.acquisition, scan.truth(0)
    assert acquisition.background_loss == pytest.approx(0.11234, rel=1e-3) and acquisition.wave == "tm"
    assert acquisition.top_kbar == pytest.approx(1.4321, rel=1e-3)
    assert (truth.q.max(), truth.loss.max(), truth.loss.min()) == pytest.approx((0.5, 0.3, 0.11234), rel=1e-3)
    data.write_npz("again.npz", scan)
    assert set(np.load("again.npz")) >= set(np.load("bath.npz"))


def test_converted_dataset_of_version_2_opens_and_is_not_written_again():
    assert json.loads(Path("converted/dataset.json").read_text())["version"] == 2
    scan = data.open_split("converted", "test").read([0])
    np.testing.assert_allclose(scan.d, np.load("bath.npz")["d"], rtol=1e-5)
    assert scan.incident.shape == scan.d.shape and np.shape(scan.gains["receivers"]) == (2, 16, 2)
    assert (scan.acquisition.side, scan.acquisition.calibration) == (0.12, "antenna")
    assert data.convert_input("object.npz", "converted", rig="bath.toml") == 0


def test_simulated_dataset_of_version_2_holds_each_of_the_labs_media_once():
    splits = [data.open_split("finished/data", name) for name in ("train", "validation")]
    peaks = np.concatenate([split.read(range(len(split))).q.max((1, 2)) for split in splits])
    np.testing.assert_allclose(np.sort(peaks), np.load("media.npy").max((1, 2)), rtol=1e-5)
    recipe = {"rig": "ring.toml", "media": "media.npy", "solver": "hps"}
    assert data.generate_dataset("finished/data", train=8, validation=2, test=0, **recipe) == 0


def test_finished_run_is_left_as_it_is():
    before = blocks("finished")
    assert train.train_model(run="finished", **TINY).name == "newton_cnn" and blocks("finished") == before


def test_model_of_cells_keeps_its_accuracy():
    scan = data.Noisy(data.open_split("finished/data", "validation"), 0.01, 1000).read([0])
    (result,) = hpscnn.reconstruct(scan, model="finished", n=16)
    assert result.method == "newton_cnn" and result.trusted and result.error < ERROR


@pytest.mark.slow
def test_killed_run_goes_on():
    before = blocks("killed")
    model = train.train_model(run="killed", **TINY)
    assert len(blocks("killed")) == 3 and before.items() < blocks("killed").items()
    scan = data.Noisy(data.open_split("killed/data", "validation"), 0.01, 1000).read([0])
    (result,) = models.reconstruct(scan, model, 16)
    assert result.method == "newton_cnn" and result.error < ERROR


def test_reconstruction_has_all_that_the_release_wrote_and_is_as_good(python_m):
    python_m("eval.reconstruct", input="object.npz", rig="bath.toml", output="now", n=32)
    then, now = (json.loads(Path(folder, "report.json").read_text()) for folder in ("image", "now"))
    assert keys(then) <= keys(now) and now["samples"][0]["trusted"] and now["samples"][0]["unknowns"] == ["q", "loss"]
    assert all(now[name] == then[name] for name in ("version", "method", "wave", "unit", "calibration", "f_top_units"))
    with h5py.File("image/medium.h5") as then, h5py.File("now/medium.h5") as now:
        assert dict(then.attrs).items() <= dict(now.attrs).items()
        for name, old in then.items():
            assert (now[name].shape, now[name].dtype) == (old.shape, old.dtype)
            assert now[name].attrs.get("units") == old.attrs.get("units") and set(old.attrs) <= set(now[name].attrs)
        np.testing.assert_allclose([now["x"], now["y"]], [then["x"], then["y"]])
        np.testing.assert_array_equal(now["q"], np.load("now/q.npy"))
        truth = np.load("bath.npz")
        for name, true in (("permittivity", 20 * (1 + truth["q"])), ("conductivity", 0.1 * truth["loss"] / 0.11234)):
            errors = [np.linalg.norm(file[name][:] - true) / np.linalg.norm(true) for file in (now, then)]
            assert errors[0] < 1.5 * errors[1], name  # the third release has 1.42 times the second's


def test_unknowns_and_bounds_are_obeyed():
    (result,) = hpscnn.reconstruct("bath.npz", "newton", n=32, fast=True, unknowns="q,loss", q_min=0, q_max=0.5)
    assert (result.method, result.unknowns, result.density) == ("newton", ("q", "loss"), None)
    assert result.q.min() >= 0 and 0.45 < result.q.max() < 0.5001
    assert result.loss.shape == (32, 32) and result.medium_error < 0.1 and isinstance(result.notes, tuple)
