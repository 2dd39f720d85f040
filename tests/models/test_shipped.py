"""The shipped weights at the paper's full size, on data that training never saw."""

from pathlib import Path

import numpy as np
import pytest

from hpscnn.data import Noisy, open_input, potential
from hpscnn.models import load_method, reconstruct
from hpscnn.models.choice import PRETRAINED
from hpscnn.physics import Acquisition, Antennas, Measurements
from hpscnn.physics.simulation import Simulator
from tests.reference import disc, mie, unfamiliar_media

PAPER = Acquisition(np.arange(1.0, 11))


@pytest.fixture(scope="module")
def demo():
    return open_input(Path(__file__).parents[2] / "examples/demo.npz")


def simulated(q, acquisition=PAPER):
    q = np.asarray(q, np.float32)
    return Measurements(Simulator(acquisition, 192)(q), acquisition, q)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "target"), [("auto", 0.0025), ("hps_cnn", 0.012), ("reclin", 0.013)])
def test_published_samples_are_recovered(shared, method, target):
    results = reconstruct(open_input(shared / "samples/published_layout").read([0, 1, 2]), method)
    assert np.mean([result.error for result in results]) < target
    assert all(result.trusted for result in results)


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "target"), [(0, 0.002), (0.1, 0.013), (0.5, 0.038), (1, 0.07)])
def test_default_meets_its_targets_on_the_demo_at_any_noise(demo, sigma, target):
    (result,) = reconstruct(Noisy(demo, sigma, 1000).read([0, 0]))[:1]
    assert result.error < target
    assert result.trusted and 1 < result.expected_error / result.error < 8


@pytest.mark.slow
def test_default_fits_few_frequencies_of_exact_data_and_is_judged_on_all(demo):
    scan, stored = demo.read([0]), load_method(model=PRETRAINED / "newton_cnn")
    (spared,), (whole,) = reconstruct(scan), reconstruct(scan, stored)
    assert len(spared.estimates) < len(whole.estimates) and whole.error < spared.error < 0.001
    scan.d[0, 7] *= 1.02  # a frequency that it passes over
    (spoilt,) = reconstruct(scan)
    np.testing.assert_allclose(spoilt.q, spared.q, atol=1e-4)
    assert spoilt.misfit[7] == pytest.approx(0.02, rel=0.1) and np.delete(spoilt.misfit, 7).max() < 0.005
    noisy = Noisy(demo, 0.1, 1000).read([0])
    np.testing.assert_array_equal(reconstruct(noisy)[0].q, reconstruct(noisy, stored)[0].q)


def test_auto_takes_the_shipped_model_only_for_its_acquisition(demo):
    whole = demo.read([0])
    assert load_method(like=whole).name == "newton_cnn"
    assert load_method(like=demo.read([0], range(9))).name == "newton"
    whole.d[0, 0, 0, 0] = np.nan
    assert load_method(like=whole).name == "newton"


def test_empty_scene_gives_zero():
    for result in reconstruct(Measurements(np.zeros((2, 10, 192, 192), np.complex64), PAPER)):
        assert not result.q.any()
        assert result.trusted


@pytest.mark.slow
def test_default_recovers_the_lowest_and_the_highest_contrast():
    scenes = simulated([potential(np.random.default_rng(1004), contrast=contrast) for contrast in (0.5, 3.0)])
    for result in reconstruct(scenes):
        assert result.error < 0.01
        assert result.trusted


@pytest.mark.slow
def test_default_leaves_unfamiliar_media_to_newton():
    shape = 1.0, 0.2, 0.15 - 0.1j
    exact = np.stack([mie(kbar, PAPER.antennas, *shape) for kbar in PAPER.kbar]).astype(np.complex64)
    others = simulated([unfamiliar_media()[name] for name in ("negative", "corner")])
    scenes = Measurements(
        np.concatenate([exact[None], others.d]), PAPER, np.concatenate([disc(192, *shape)[None], others.q])
    )
    for result in reconstruct(scenes):
        assert result.method == "newton" and result.error < 0.11 and result.trusted


@pytest.mark.slow
def test_line_sources_with_a_blind_sector():
    antennas = Antennas.ring(72, 36, receiver_radius=2.2, source_radius=2)
    scenes = simulated([potential(np.random.default_rng([1005, 0]))], Acquisition(PAPER.kbar, antennas))
    blind = np.cos(antennas.receiver_angles[:, None] - antennas.source_angles) > 0.5
    scenes.d[..., blind] = np.nan
    for result in reconstruct(scenes):
        assert result.error < 0.025
        assert result.trusted


@pytest.mark.slow
def test_default_says_when_it_steps_aside_and_is_then_as_fast_as_asked():
    scene = simulated([unfamiliar_media()["rings"]])
    (aside,), (newton,) = (reconstruct(scene, load_method(name).hurried()) for name in ("newton_cnn", "newton"))
    assert aside.method == "newton" and "stepped aside" in aside.notes[0]
    assert np.allclose(aside.q, newton.q, atol=1e-3)
    assert not np.allclose(aside.q, reconstruct(scene)[0].q, atol=1e-3)
