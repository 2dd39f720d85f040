"""Nuisance parameters and the estimate of the noise."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import fft

from hpscnn.eval.experiments.scenes.rigs import noisy
from hpscnn.models import reconstruct
from hpscnn.models.inversion.holograms.survey import HologramSurvey
from hpscnn.models.inversion.instrument import ANTENNA_GAINS, UNIT, VIEW_PHASE
from hpscnn.models.inversion.noise import Leftover, noise_variance
from hpscnn.physics import Acquisition, Antennas, Measurements
from tests.models.test_verdict import N, Oracle
from tests.models.test_volumes import TURN, only, rod, sphere
from tests.reference import disc, mie, relative


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


@pytest.mark.parametrize(
    ("gains", "factors"),
    [
        (UNIT, 1e-5 - 3e-5j),
        (VIEW_PHASE, np.exp(2.5j)),
        (ANTENNA_GAINS, (2 + normal(12, 1)) * (2 + normal(1, 9, seed=1))),
    ],
    ids=["unit", "phase", "antennas"],
)
def test_gains_are_found_and_take_up_their_own_changes(gains, factors):
    field = np.exp(1j * normal(12, 9, seed=2).real)
    assert relative(gains.fit(field, factors * field) * field, factors * field) < 1e-6
    assert abs(gains.remove(field, 1j * field)).max() < 1e-9
    assert (abs(gains.remove(field, field)).max() > 0.99) == gains.phase_only
    assert np.all(gains.fit(0 * field, field) == pytest.approx(1))


def test_noise_is_the_lowest_bound_that_chance_does_not_explain():
    large = Leftover(1000.0, 1000.0)
    assert noise_variance([large, Leftover(50.0, 100.0)]) == 0.5
    assert noise_variance([large, Leftover(22.0, 25.0), Leftover(0.0, 5.0)]) == 1
    assert noise_variance([Leftover(1.0, 5.0)]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(64, 1), (1, 48), None], ids=["receivers", "sources", "both"])
def test_unknown_errors_of_the_antennas_are_not_taken_for_noise(shape):
    rig = Acquisition(np.array([1.0, 2.0]), Antennas.ring(64, 48, 2, 2.5))
    d = noisy(1, np.stack([mie(kbar, rig.antennas, 0.5, 0.2) for kbar in rig.kbar]), 0.02)
    errors = 0.15 * (normal(64, 1) + normal(1, 48, seed=1) if shape is None else normal(*shape))
    (result,) = reconstruct(Measurements((d * (1 + errors))[None], rig, disc(N, 0.5, 0.2)[None]), Oracle(), N)
    assert result.noise.max() < 0.03 and not result.trusted


@pytest.mark.parametrize("filtered", [False, True])
def test_noise_of_holograms_is_measured_and_no_shift_raises_it(filtered):
    exact = sphere(angles=TURN[::4])
    survey, noise = HologramSurvey.of(exact), normal(*exact.field.shape)
    if filtered:
        cycles = np.hypot(*np.meshgrid(*[fft.fftfreq(48)] * 2))
        noise = fft.ifft2(fft.fft2(noise) * (2 * np.pi * cycles < 0.9 * exact.microscope.k))
    noise *= 0.1 / noise.std()
    shifted = np.roll(exact.field, 2, 2) - exact.field
    assert shifted.std() > noise.std()
    assert survey.noise_in(noise) ** 0.5 == pytest.approx(0.1, rel=0.1)
    assert survey.noise_in(noise + shifted) ** 0.5 == pytest.approx(0.1, rel=0.2)


def test_each_views_phase_is_found_and_leaves_no_trace_in_the_image():
    phases = np.random.default_rng(0).uniform(-3, 3, 48)
    clean, result = only(rod()), only(replace(rod(), field=rod().field * np.exp(1j * phases)[:, None]))
    assert result.grade == "good" and relative(result.q, clean.q) < 0.01
    assert result.refined["view_phases"] == pytest.approx(phases, abs=0.02)


def test_a_phase_that_the_sides_do_not_show_is_fitted_with_the_image(monkeypatch):
    wrong = iter(np.tile(np.random.default_rng(0).normal(0, 0.2, 48), 2))

    def levelled(holograms):
        field = holograms.field * np.exp(1j * np.array([next(wrong) for _ in holograms.field]))[:, None]
        return replace(usual(holograms), holograms=replace(holograms, field=field))

    usual = HologramSurvey.of
    monkeypatch.setattr(HologramSurvey, "of", levelled)
    result = only(rod())
    assert result.grade == "good" and result.error < 0.06
