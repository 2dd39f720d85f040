"""What the release stored still opens, its work goes on, and what we write now serves the same readers."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import data
import hpscnn
import models
import train
from tests.release.second.test_stored import blocks, keys

pytestmark = pytest.mark.usefixtures("lab")

RUN = {"method": "newton_cnn", "rig": "ring.toml", "media": "cylinders", "contrast": 0.5, "train": 24, "validation": 4}
RUN |= {"grid": 16, "data_grid": 16, "channels": 6, "steps": 600, "batch": 8, "noise": 0.01, "compare": 0}


def test_npz_of_version_3_keeps_its_centre_its_known_medium_and_its_truth():
    assert np.load("pipe.npz")["format_version"] == 3
    scan = data.open_input("pipe.npz").read([0])
    (pipe,) = scan.known.bodies
    assert (pipe.radius, pipe.inner_radius, pipe.q) == pytest.approx((0.06 / 0.16, 0.05 / 0.16, 0.5))
    assert scan.q.max() == pytest.approx(0.8) and any(scan.acquisition.centre)
    data.write_npz("again.npz", scan)
    assert set(np.load("again.npz")) >= set(np.load("pipe.npz"))


def test_dataset_of_version_3_opens_and_is_not_written_again():
    assert json.loads(Path("converted/dataset.json").read_text())["version"] == 3
    scan = data.open_split("converted", "test").read([0])
    np.testing.assert_allclose(scan.d, np.load("pipe.npz")["d"], rtol=1e-5)
    assert scan.acquisition.centre == pytest.approx((0.01, 0.02)) and len(scan.known.bodies) == 1
    assert data.convert_input("scan.npz", "converted", rig="pipe.toml") == 0


def test_finished_run_is_left_as_it_is():
    before = blocks("finished")
    assert train.train_model(run="finished", **RUN).name == "newton_cnn" and blocks("finished") == before


@pytest.mark.slow
def test_model_of_passes_keeps_its_accuracy():
    scan = data.Noisy(data.open_split("finished/data", "validation"), 0.01, 1000).read([2])
    (result,) = hpscnn.reconstruct(scan, model="finished", n=16)
    assert (
        result.method == "newton_cnn" and result.trusted and result.error < 0.0465
    )  # the release had 0.0456, and its `newton` 0.0473


def test_medium_h5_serves_as_a_known_medium():
    known = data.open_input("pipe.npz").read([0]).known.medium(32).q
    with h5py.File("image/medium.h5") as file:
        q = file["q"][0]
    np.savez("bare.npz", **{name: array for name, array in np.load("pipe.npz").items() if "known" not in name})
    found = data.open_input("bare.npz", known="image/medium.h5").read([0]).known.medium(32).q
    assert abs(found - q).max() < 1e-4 < abs(found - known).max()


@pytest.mark.parametrize(
    ("input", "folder", "options"),
    [pytest.param("pipe.npz", "image", {"n": 32}, marks=pytest.mark.slow), ("views.npz", "volume", {})],
)
def test_reconstruction_has_all_that_the_release_wrote_and_is_as_good(python_m, input, folder, options):
    python_m("eval.reconstruct", input=input, output="now", **options)
    then, now = (json.loads(Path(each, "report.json").read_text()) for each in (folder, "now"))
    assert keys(then) <= keys(now) and now["samples"][0]["grade"] == then["samples"][0]["grade"]
    assert all(now[name] == then[name] for name in ("version", "method", "wave", "unit"))
    assert now["mean_error"] < 1.1 * then["mean_error"]
    with h5py.File(f"{folder}/medium.h5") as then, h5py.File("now/medium.h5") as now:
        assert dict(then.attrs).items() <= dict(now.attrs).items()
        for name, old in then.items():
            assert (now[name].shape, now[name].dtype) == (old.shape, old.dtype)
            assert now[name].attrs.get("units") == old.attrs.get("units") and set(old.attrs) <= set(now[name].attrs)
        np.testing.assert_allclose([now["x"], now["y"]], [then["x"], then["y"]], atol=1e-15)
        np.testing.assert_array_equal(now["q"], np.load("now/q.npy"))
    for tiff in Path(folder).glob("*.tif"):
        assert tifffile.imread(Path("now", tiff.name)).shape == tifffile.imread(tiff).shape


def test_a_prior_sees_a_volume_as_z_x_y():
    class Towards(models.Prior):
        def about(self, image, data):
            slab = np.zeros(image.shape, np.float32)
            slab[:, 8:16, 8:16, :4] = 0.01
            return models.Quadratic(weight=1e12, centre=slab)

    (result,) = hpscnn.reconstruct("views.npz", models.Newton(prior=Towards()))
    assert result.q[8:16, :4, 8:16].mean() == pytest.approx(0.01, rel=0.05) and result.q[:, 4:].max() < 1e-3
