"""The methods without training, on small problems whose data come from a closed form or from the other solver."""

from dataclasses import replace

import numpy as np
import pytest

from hpscnn.data.source import InMemory
from hpscnn.data.synthetic.noise import Noisy
from hpscnn.models import load_method, reconstruct
from hpscnn.models.estimate import Estimate
from hpscnn.models.inversion.plan import search
from hpscnn.models.method import Architecture, Method
from hpscnn.models.methods.classical import BackProjection
from hpscnn.models.methods.hps_cnn import HPSCNN
from hpscnn.models.table import UNTRAINED
from hpscnn.physics import HPS, Acquisition, Antennas, LippmannSchwinger, Measurements
from hpscnn.physics.images import Grid, GridImage
from hpscnn.physics.medium import Medium
from hpscnn.physics.simulation import Simulator
from hpscnn.runtime import InputError
from tests.reference import bump, disc, lumpy, mie, plane, relative

N = 64
RING = Acquisition(np.array([1.0, 2.0, 3.0]), Antennas.ring(48, 48))
MOST_ERROR = {"newton": 0.03, "reclin": 0.1, "reclin_original": 0.1, "fbp": 0.8}  # fbp has the lowest frequency alone


@pytest.fixture(scope="module")
def scenes():
    """A strong medium, a weak one, and a negative one in a corner."""
    q = np.stack([lumpy(N), bump(N, 0.02, 0.1), bump(N, -0.5, 0.27 + 0.27j, 0.09)]).astype(np.float32)
    return Measurements(Simulator(RING, N)(q), RING, q)


def only(measurements, index=0):
    return measurements.samples(np.array([index]))


def of_discs(acquisition, *shape):
    d = np.stack([mie(kbar, acquisition.antennas, *shape) for kbar in acquisition.kbar])
    return Measurements(d[None].astype(np.complex64), acquisition, disc(N, *shape)[None])


@pytest.mark.parametrize("name", UNTRAINED)
def test_every_method_beats_zero_on_a_weak_medium_and_reports_its_true_misfit(scenes, name):
    (result,) = reconstruct(only(scenes, 1), name, n=N)
    assert result.error < MOST_ERROR[name]
    assert result.error == pytest.approx(relative(result.q, scenes.q[1]))
    assert result.misfit[-1] == pytest.approx(relative(HPS(3, N, RING.antennas)(result.q), scenes.d[1, -1]), abs=5e-3)


@pytest.mark.parametrize("name", UNTRAINED)
def test_empty_scene_gives_zero(scenes, name):
    (result,) = reconstruct(Measurements(np.zeros_like(scenes.d[:1]), RING), name)
    assert not result.q.any()
    assert result.trusted
    assert result.misfit.max() < 1e-3


@pytest.mark.slow
def test_newton_recovers_each_medium_whatever_shares_its_batch(scenes):
    together = reconstruct(scenes, "newton", n=N)
    for index, result in enumerate(together):
        assert result.trusted
        assert result.error < 0.08
        twins = scenes.samples(np.full(len(scenes), index))
        assert relative(reconstruct(twins, "newton", n=N)[0].q, result.q) < 1e-5


@pytest.mark.slow
def test_newton_finds_a_start_where_zero_goes_astray():
    dense = of_discs(RING, 2.8, 0.38)
    assert reconstruct(dense, "newton")[0].error < 0.15
    assert reconstruct(dense, "reclin")[0].error > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("kbar", [[2.2], [0.7, 1.9, 2.85]])
def test_newton_takes_uneven_near_antennas_with_gaps_at_any_frequencies(kbar):
    random = np.random.default_rng(0)
    antennas = Antennas(*(x for n in (37, 11) for x in (random.uniform(0, 6.28, n), random.uniform(1.4, 2, n))))
    scene = of_discs(Acquisition(np.array(kbar), antennas), 0.6, 0.15, 0.1 - 0.1j)
    gaps = replace(scene, d=np.where(random.random(scene.d.shape) < 0.2, np.nan, scene.d))
    (result,) = reconstruct(gaps, n=N)
    assert result.trusted
    assert result.q[abs(plane(N) - (0.1 - 0.1j)) < 0.1].mean() == pytest.approx(0.6, abs=0.08)
    assert abs(result.q[abs(plane(N) - (0.1 - 0.1j)) > 0.25]).max() < 0.1


@pytest.mark.parametrize("sigma", [0.1, 0.5])
def test_noisy_data_are_trusted(scenes, sigma):
    (result,) = reconstruct(Noisy(InMemory(scenes), sigma, 0).read([0]), "newton")
    assert result.trusted
    assert result.error < 0.1 + sigma / 2


@pytest.mark.slow
def test_unexplained_data_are_not_trusted_and_the_reason_is_given(scenes, monkeypatch):
    monkeypatch.setattr(search, "MOST_WORK", 9)  # no number of attempts would find these
    good = only(scenes)
    mixed = good.d.copy()
    mixed[:, 1] = of_discs(RING, 1.0, 0.2, -0.2j).d[:, 1]
    noise = np.random.default_rng(0).normal(size=(*good.d.shape, 2)) @ [1, 1j]
    for d, reason in ((mixed, "one scene"), (good.d.conj(), "sign of time"), (noise, "noise alone")):
        assert reason in reconstruct(replace(good, d=d.astype(np.complex64)), "newton")[0].doubt


@pytest.mark.slow
def test_a_disc_that_is_far_too_dense_is_not_trusted(monkeypatch):
    monkeypatch.setattr(search, "MOST_WORK", 9)
    assert "contrast" in reconstruct(of_discs(RING, 14.0, 0.35, 0.05), "newton")[0].doubt


def test_back_projection_uses_the_chosen_frequency(scenes):
    lowest, highest = (reconstruct(only(scenes, 1), BackProjection(kbar))[0].error for kbar in (None, 3.0))
    assert highest < lowest / 2
    with pytest.raises(InputError, match="Choose from 1, 2, 3"):
        reconstruct(only(scenes), BackProjection(7.0))


@pytest.mark.slow
def test_papers_gradient_is_that_of_the_other_solver(scenes):
    q, top = 0.8 * scenes.q[:1], only(scenes).frequencies(np.array([2]))
    reference = LippmannSchwinger(3, N, RING.antennas)
    expected = N**2 * reference.adjoint(q[0], top.d[0, 0] - reference(q[0]))
    inside = abs(plane(N)) < 0.45
    images = HPSCNN(RING, Architecture(grid=N)).inputs(2, top, q)["images"]
    assert relative(images[0, 1][inside], np.asarray(expected)[inside]) < 0.03


def test_wrong_names_and_data_are_refused(scenes):
    with pytest.raises(InputError, match="no method 'newtn'"):
        load_method("newtn")
    with pytest.raises(InputError, match="no shipped weights"):
        load_method("wbenet")
    with pytest.raises(InputError, match="other antennas"):
        reconstruct(scenes, "hps_cnn")
    with pytest.raises(InputError, match="measured entry"):
        reconstruct(replace(scenes, d=scenes.d * np.nan))


class Knowing(Method):
    """It returns the truth, as cells whose edges a network has placed."""

    name = "knowing"

    def estimates(self, measurements):
        return [measurements.q]

    def estimate(self, survey):
        q = survey.measurements.q[0]
        return Estimate(GridImage(Medium(q), Grid.square(len(q))), self.name, subpixel_edges=True)


@pytest.mark.parametrize("n", [N, 192])
def test_the_error_of_sharp_cells_does_not_depend_on_the_grid_that_they_are_returned_on(n):
    rig, q = Acquisition(np.array([2.0]), RING.antennas), np.zeros((1, N, N), np.float32)
    q[0, 20:30, 25:41] = 0.2
    (result,) = reconstruct(Measurements(Simulator(rig, N)(q), rig, q), Knowing(), n)
    assert result.q.shape == (n, n) and result.error < 1e-5 and result.medium_error < 1e-5
