"""What is particular to `newton_cnn`'s training and passes."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

from hpscnn.data.synthetic import wideband
from hpscnn.data.synthetic.media import cylinders
from hpscnn.models import load_method, reconstruct
from hpscnn.models.inversion.shape import has_jumps
from hpscnn.models.method import Architecture
from hpscnn.models.methods import newton_cnn
from hpscnn.physics import Measurements, grid
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.measurements import Acquisition
from hpscnn.physics.simulation import Simulator
from hpscnn.train import soap, train_model

RIG = """side = 2.0
frequencies = [400e6]
receivers.ring = { count = 32, radius = 3.0 }
sources.ring = { count = 16, radius = 3.0 }
"""


def test_soap_learns_from_inputs_that_are_nearly_alike():
    random = np.random.default_rng(0)
    mixing = np.linalg.qr(random.normal(size=(6, 6)))[0] * np.geomspace(1, 0.01, 6)
    inputs, true = jnp.float32(random.normal(size=(200, 6)) @ mixing.T), jnp.float32(random.normal(size=(1, 1, 6, 2)))

    def loss(kernel, rows=inputs):
        return ((rows @ (kernel.reshape(6, 2) - true[0, 0])) ** 2).mean()

    def trained(start):
        def step(count, state):
            gradient = jax.grad(loss)(state[0], inputs.reshape(100, 2, 6)[count % 100])
            (direction,), moments = soap.directions([gradient], state[1], count)
            return state[0] - jnp.float32(0.1 * (1 - count / 600)) * direction, moments

        return loss(jax.lax.fori_loop(1, 600, step, (start, [soap.Moments.of(start)]))[0])

    assert trained(0 * true) < 0.5 * trained(0 * true.ravel()) < 0.01 * loss(0 * true)  # a vector gets plain Adam


@pytest.mark.parametrize(("old", "new"), [(16, 40), (15, 32), (16, 17)])
def test_finer_grid_gives_the_whole_image_back(old, new):
    image = np.random.default_rng(0).normal(size=(old, old))
    assert grid.relative_error(grid.resample(image, new, whole=True), image) < 1e-5


def test_edges_are_cut_within_their_cells_and_slopes_stay():
    fine = cylinders(np.random.default_rng(3), 192, 1.0)
    means = grid.cell_averages(fine, 64)
    cut, sloped = (np.linalg.norm(move(means, 192) - fine) for move in (grid.resample_edges, grid.resample_cells))
    assert cut < 0.8 * sloped
    assert np.linalg.norm(grid.cell_averages(grid.resample_edges(means, 192), 64) - means) < 0.01 * np.linalg.norm(
        means
    )
    smooth = ndimage.gaussian_filter(means, 3)
    assert np.linalg.norm(grid.resample_edges(smooth, 192) - grid.resample_cells(smooth, 192)) < 0.03 * np.linalg.norm(
        smooth
    )


def test_wide_band_media_are_as_described_and_have_jumps_until_they_are_blurred():
    random = np.random.default_rng(0)
    squares, triangles = wideband.squares(random), wideband.triangles(random)
    assert squares.sum() == pytest.approx(20 * 100 * 0.2) and 0 < triangles.sum() <= 10 * 55 * 0.2
    for sharp in (squares[None], triangles[None]):
        assert has_jumps(sharp) and not has_jumps(wideband.blurred(sharp))
    assert has_jumps(cylinders(random, 64, 1.0)[None])


@pytest.mark.slow
def test_the_data_choose_between_rims_with_and_without_jumps(tmp_path, monkeypatch):
    rig = tmp_path / "rig.toml"
    rig.write_text(RIG)
    discs = {"rig": rig, "media": "cylinders", "contrast": 0.5}
    few = {"train": 12, "solved": 2, "validation": 1, "steps": 30, "passes": 2, "compare": 0}
    model = train_model("newton_cnn", run=tmp_path / "run", **discs, **few)
    assert [stage.jumps for stage in load_method(model=tmp_path / "run").stages] == [None, False, True, None]

    rims = [cylinders(np.random.default_rng(1000), 64, 0.5, whole_pixels=bool(jumps)) for jumps in (0, 1)]
    model, truths = replace(model, blocks=model.blocks[:3]), np.array(rims, np.float32)  # it then makes every pass
    monkeypatch.setattr(newton_cnn, "_improve", lambda block, *_: truths[int(block is model.blocks[2]), None])
    scans = Measurements(Simulator(model.acquisition, 64)(truths), model.acquisition, truths)
    apart = np.linalg.norm(rims[0] - rims[1]) / np.linalg.norm(rims[0])
    assert all(result.error < apart / 4 for result in reconstruct(scans, model, 64))


@pytest.mark.slow
def test_passes_that_explain_all_data_spare_the_rest_of_newton(monkeypatch):
    angles = 2 * np.pi * np.arange(32) / 32
    acquisition = Acquisition(np.array([2.0, 5.0]), Antennas(angles, np.full(32, 3.0), angles))
    truth = np.float32(0.3 * np.exp(-((grid.radius(64) / 0.15) ** 4)))[None]
    scan = Measurements(Simulator(acquisition, 64)(truth), acquisition, truth)
    model = newton_cnn.NewtonCNN(acquisition, Architecture(grid=64, channels=8, unknowns=("q",), passes=2))
    model = model.with_block(model.new_block(0, jax.random.key(0)).calibrated({"estimate": truth[None]}, truth[None]))
    model = model.with_block(model.new_block(1, jax.random.key(0)))

    def result_of_drawing(image):
        monkeypatch.setattr(newton_cnn, "_improve", lambda *_: image)
        return reconstruct(scan, model, 64)[0]

    right, wrong = result_of_drawing(truth), result_of_drawing(np.roll(truth, 8, axis=-1))
    assert right.method == "newton_cnn" and right.error < 0.01 and "final_descent" not in right.stages
    assert wrong.method == "newton" and wrong.error < 0.1 and "final_descent" in wrong.stages
