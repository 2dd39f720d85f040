"""The parts of `newton_cnn`'s training that the solver has no share in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

from hpscnn.data.synthetic import wideband
from hpscnn.data.synthetic.media import cylinders
from hpscnn.models.inversion.shape import has_jumps
from hpscnn.physics import grid
from hpscnn.train import soap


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


def test_wide_band_media_are_as_described_and_have_no_jumps():
    random = np.random.default_rng(0)
    squares, triangles = wideband.squares(random), wideband.triangles(random)
    assert squares.sum() == pytest.approx(20 * 100 * 0.2) and 0 < triangles.sum() <= 10 * 55 * 0.2
    assert (
        not has_jumps(squares[None]) and not has_jumps(triangles[None]) and has_jumps(cylinders(random, 64, 1.0)[None])
    )
