"""Microscopes as they are: their own errors, absorption, intensities alone, time series and error bars."""

import json
from dataclasses import replace
from functools import cache

import h5py
import numpy as np
import pytest
import tifffile

from hpscnn import data, eval, models
from hpscnn.data.synthetic import filaments
from hpscnn.eval.benchmarks import leds
from hpscnn.eval.experiments.trust.findings import examine_specimen
from hpscnn.models.inversion.holograms.survey import HologramSurvey
from hpscnn.models.inversion.plan import tiles
from hpscnn.physics import Holograms, Microscope, SplitStep
from hpscnn.physics.holography.drift import without_translation
from tests.models.test_volumes import MEDIUM, changed, only, rod
from tests.reference import relative

PIXEL = 0.25e-6
X = np.arange(96) - 47.5


@cache
def clean():
    return only(rod())


def shifted(holograms, shifts):
    waves = np.exp(-2j * np.pi * np.fft.fftfreq(192) * np.reshape(shifts, (-1, 1)))
    return replace(holograms, field=1 + np.fft.ifft(np.fft.fft(holograms.field - 1, 192) * waves)[:, :96])


def test_ramps_and_brightness_are_found_in_physical_units():
    ramps, brightness = np.random.default_rng(0).normal([[0], [1]], [[0.05], [0.1]], (2, 48))
    result = only(replace(rod(), field=rod().field * brightness[:, None] * np.exp(1j * ramps[:, None] * X)))
    assert result.grade == "good" and relative(result.q, clean().q) < 0.01
    assert result.refined["view_ramps"][:, 0] * PIXEL == pytest.approx(ramps, abs=3e-4)
    assert result.refined["view_brightness"] == pytest.approx(brightness**2, rel=0.02)


@pytest.mark.slow
def test_axis_jitter_and_focus_are_found_together():
    draws = np.random.default_rng(0).normal(size=(48, 3))
    jitter = without_translation(draws, rod().microscope, np.ones(48, bool))[:, 0]
    jitter -= jitter.mean()
    result = only(changed(shifted(rod(distance=8.0), 3 + jitter), distance=0.0))
    assert result.grade == "good" and result.error < 0.06 and "aligned" in result.notes[0]
    assert result.refined["axis"] == pytest.approx(3 * PIXEL, abs=0.05 * PIXEL)
    assert result.refined["focus"] == pytest.approx(8e-6, rel=0.05)
    assert result.refined["view_shifts"][:, 0] == pytest.approx(jitter * PIXEL, abs=0.1 * PIXEL)


def test_where_nothing_is_wrong_nothing_is_changed():
    as_stated = only(replace(rod(), refine="none"))
    assert clean().error < as_stated.error + 0.006 and not as_stated.refined  # each view's phase is off by 0.009
    assert clean().refined["axis"] == 0 and not clean().extinction.any() and clean().unknowns == ("q",)


def test_spoilt_views_are_left_out_and_named():
    field = rod().field.copy()
    field[5], field[17], field[30] = 1, 0, np.exp(2j * np.pi * np.random.default_rng(0).random(96))
    result = only(replace(rod(), field=field))
    assert result.grade == "good" and result.error < clean().error + 0.01
    assert result.refined["spoilt_views"] == [5, 17, 30] and "5, 17, 30" in result.notes[-1]


def test_absorption_is_found_where_there_is_some():
    result = only(rod(0.03 + 0.006j))
    assert result.grade == "good" and result.unknowns == ("q", "loss") and result.error < 0.06
    assert result.extinction.sum() == pytest.approx(rod(0.03 + 0.006j).refractive_index.imag.sum(), rel=0.05)


def test_convolution_is_the_hessian_of_q_and_loss_from_one_side():
    scope = Microscope(1e-6, 0.2e-6, 1.0, directions=np.c_[np.linspace(-0.1, 0.6, 30), np.zeros(30)])
    survey = HologramSurvey.of(Holograms(np.ones((30, 48), complex), scope, refine="none"))
    (channel,) = survey.pose(survey.as_stated, np.arange(30), 2, (-1.0, 1.0), 1.0).channels
    x = np.arange(48) - 23.5
    envelope, wave = 1e-4 * np.exp(-(x**2 + x[:, None] ** 2) / 60), np.exp(1j * (0.8 * x - 0.5 * x[:, None]))
    for sign in (1, -1):  # one of the two waves is seen, and its opposite is not
        change = np.float32(envelope * [wave.real, sign * wave.imag])
        exact, ours = float(channel.views.back_project(change)[1]), float(np.vdot(change, channel.convolution(change)))
        assert ours / np.vdot(change, change) - 0.1 == pytest.approx(exact / np.vdot(change, change), abs=0.15)


def test_error_bars_cover_the_error():
    truth = (rod().refractive_index / MEDIUM) ** 2 - 1
    assert np.mean((abs(clean().q - truth) <= 2 * clean().q_sigma)[truth > 0.003]) > 0.9
    assert 0.4 < clean().expected_error / clean().error < 2.5


@pytest.mark.slow
def test_each_frame_starts_from_the_one_before_and_all_are_written(tmp_path):
    scope = Microscope(0.6e-6, 0.2e-6, 1.34, np.linspace(0, 6.1, 24))
    x = np.arange(24) - 11.5
    ball = np.clip(7 - np.sqrt(x[:, None, None] ** 2 + x[4:-4, None] ** 2 + (x - 2) ** 2), 0, 1)
    frames = [np.asarray(SplitStep(scope, ball.shape)(height * ball)) for height in (0.03, 0.031)]
    np.savez(tmp_path / "in.npz", field=frames, **{key: v for key, v in vars(scope).items() if v is not None})
    first, second = eval.reconstruct_input(tmp_path / "in.npz", tmp_path)["samples"]
    assert "earlier_frame" not in first["stages"] and second["stages"]["earlier_frame"]
    assert second["dry_mass"] / first["dry_mass"] == pytest.approx(0.031 / 0.03, abs=0.01)
    with h5py.File(tmp_path / "medium.h5") as file, tifffile.TiffFile(tmp_path / "medium.ome.tif") as stack:
        assert stack.series[0].axes == "TZYX" and np.array_equal(stack.asarray(), file["refractive_index"])
        assert file["extinction"].shape == file["refractive_index_sigma"].shape == (2, 24, 16, 24)
    assert len(json.loads((tmp_path / "report.json").read_text())["samples"]) == 2


@pytest.mark.slow
def test_a_stated_depth_places_the_slices_behind_the_focus():
    x, scope = (
        np.arange(64) - 31.5,
        Microscope(0.5e-6, 0.08e-6, 1.335, directions=np.c_[np.linspace(-0.7, 0.7, 33), np.zeros(33)]),
    )
    field = np.asarray(SplitStep(scope, (64, 64))(0.03 * np.clip(8 - np.hypot(x + 5, x[:, None] - 14), 0, 1)))
    result = only(Holograms(field, scope, depth=(0.0, 2.5e-6)))
    z, x = (np.average(each, weights=result.q.clip(0) ** 2) for each in np.meshgrid(*result.grid.axes, indexing="ij"))
    assert (
        result.trusted
        and result.grid.axes[0][0] > 0
        and (z, x) == pytest.approx((14 * 0.08e-6, -5 * 0.08e-6), abs=0.08e-6)
    )


@pytest.mark.slow
def test_intensities_have_a_linear_image_and_a_problem():
    counts, scope, excess = filaments.slide(48, 2, 1)
    holograms = Holograms.of_intensities(counts, scope, depth=(10e-6, 80e-6))
    linear, problem = only(holograms, "fbp"), models.Problem(holograms, unknowns="q,loss")
    shadow = leds._middle(linear.extinction.sum(0), counts[0])
    assert np.corrcoef(shadow.ravel(), excess.imag.sum(0).ravel())[0, 1] > 0.6
    assert problem.misfit(np.stack([linear.q, linear.loss])) < 0.8 < problem.misfit(np.zeros(problem.shape))


def test_tiles_shares_add_up_to_one_everywhere(monkeypatch):
    monkeypatch.setattr(tiles, "MOST_VOXELS", 2**17)
    scope = Microscope(0.63e-6, 0.6e-6, 1.33, directions=filaments.led_grid(1), aperture=0.25)
    survey = HologramSurvey.of(Holograms.of_intensities(np.ones((5, 201, 330)), scope, depth=(0.0, 8e-5)))
    for spans, width in zip(tiles._spans(survey), survey.extent.shape[1:], strict=True):
        total = np.zeros(width)
        for span in spans:
            total[span.voxels] += span.shares
        assert len(spans) > 2 and total == pytest.approx(1) and abs(np.diff(spans[1].shares)).max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["offset", "pistons", "axis_half", "jitter", "defocus", "spoilt", "fringes", "in_waves", "half_turn_stated"],
)
def test_a_microscopes_fault_is_mended(shared, name):
    result = only(shared / f"microscope/{name}.npz", phase_unit="waves" if name == "in_waves" else None)
    excess = np.load(shared / "microscope/truth.npz")["refractive_index"] - 1.335
    assert result.grade == "good" and relative(result.refractive_index - 1.335, excess) < 0.06
    assert (result.refractive_index - 1.335).sum() == pytest.approx(excess.sum(), rel=0.03)
    assert name in ("fringes", "in_waves") or result.noise[0] == pytest.approx(0.02, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "most"), [(3, 0.25), (14, 0.12), (16, 0.12)], ids=["leds", "beams", "sines_in_air"])
def test_a_cell_under_a_tilting_beam_is_found_within_its_error_bars(seed, most):
    finding = examine_specimen(seed)
    assert finding.grade == "approximate" and finding.error < most and finding.covered > 0.9
    assert seed != 14 or "align_views" in finding.stages


@pytest.mark.slow
def test_drift_and_jitter_are_fitted_in_tissue_that_has_no_free_border():
    random, x = np.random.default_rng(0), np.arange(192) - 95.5
    bodies = [
        np.clip(7 - np.hypot(x - a, x[:64, None] + 64 - b), 0, 1)
        for a, b in random.uniform([-96, -16], [96, 16], (60, 2))
    ]
    scope = Microscope(0.5e-6, 0.08e-6, 1.335, directions=np.c_[np.linspace(-0.7, 0.7, 41), np.zeros(41)])
    whole = np.asarray(SplitStep(scope, (64, 192))(0.03 * np.max(bodies, 0)))
    jitter = without_translation(np.c_[random.normal(size=41), np.zeros((41, 2))], scope, np.ones(41, bool))[:, 0]
    moved = np.fft.ifft(np.fft.fft(whole) * np.exp(-2j * np.pi * np.fft.fftfreq(192) * jitter[:, None]))
    moved *= np.exp(1j * (random.uniform(-3, 3, (41, 1)) + random.normal(0, 0.02, (41, 1)) * x))
    plain, faulty = (only(Holograms(each[:, 64:128], scope)) for each in (whole, moved))
    assert plain.trusted and faulty.trusted and plain.q.shape == (64, 64) and relative(faulty.q, plain.q) < 0.2
    assert np.std(faulty.refined["view_shifts"][:, 0] / scope.pixel - jitter) < 0.25


@pytest.mark.slow
def test_tiles_of_an_absorbing_sample_join_without_a_seam(monkeypatch):
    counts, scope, excess = filaments.slide(112, 2.3, 1)
    monkeypatch.setattr(tiles, "MOST_VOXELS", 2**17)
    holograms = Holograms.of_intensities(counts[:, :64], scope, depth=(10e-6, 80e-6))
    assert [len(each) for each in tiles._spans(HologramSurvey.of(holograms))] == [1, 2]
    result = only(holograms, fast=True)
    found = leds._middle(result.extinction.sum(0), counts[0, :64]) * result.grid.spacing[0]
    true = excess.imag.sum(0)[:64] * 3e-6
    by_column = np.linalg.norm(found - true, axis=0)
    assert result.trusted and relative(found, true) < 0.35 and by_column[48:64].max() < by_column.max()


@pytest.mark.slow
def test_algae_predict_the_leds_that_were_never_seen(shared):
    whole = data.open_holograms(shared / "outside/algae", rig=shared / "outside/algae.toml")
    images, tilts, unseen = abs(whole.field[:, 128:, 64:192]) ** 2, whole.microscope.tilts, np.arange(69) % 6 == 3
    result = only(Holograms.of_intensities(images[~unseen], replace(whole.microscope, directions=tilts[~unseen])))
    model = leds._model(whole.microscope, result.grid.axes[0], result.q.shape[1:], single=False)
    volume = leds.jnp.asarray(result.refractive_index - 1.33 + 1j * result.extinction, np.complex64)
    assert result.grade == "approximate" and leds._misfit(model, volume, images[unseen], tilts[unseen]) < 0.23


@pytest.mark.slow
def test_a_rod_that_changed_is_not_mended_by_alignment():
    field = np.concatenate([rod(core=0.06).field[:24], rod(core=0.0).field[24:]])
    result = only(replace(rod(), field=field), fast=True)
    assert not result.trusted and "moved" in result.doubt
