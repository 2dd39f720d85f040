"""`newton` on dense, lossy and metal scenes and on instruments' faults. The data come from the exact series."""

from dataclasses import replace

import numpy as np
import pytest

from hpscnn.eval.experiments.scenes import catalogue
from hpscnn.eval.experiments.scenes.goals import Finding
from hpscnn.eval.experiments.scenes.scores import beside_metal
from hpscnn.eval.experiments.scenes.table import scenes
from hpscnn.models import load_method, reconstruct
from hpscnn.models.inversion.plan import search
from hpscnn.runtime import InputError

SEED = 1007  # the scenes are turned and moved


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "unknowns"),
    [
        ("austria_2", ("q",)),
        ("austria_lossy", ("q", "loss")),
        slow("austria_4", ("q",)),
        slow("band_6", ("q",)),
        slow("band_te", ("q",)),
        slow("bath", ("q", "loss")),
        slow("density", ("q", "density")),
        slow("magnitudes", ("q",)),
        slow("boreholes", ("q",)),
        slow("drift", ("q",)),
    ],
)
def test_scene_meets_its_goal_with_the_right_unknowns_and_is_trusted(name, unknowns):
    scene = scenes()[name]
    measurements = scene.measure(SEED)
    (result,) = reconstruct(measurements)
    finding = Finding(scene.score(result, measurements), result.trusted, list(result.notes), result.seconds, "")
    measured, met = scene.goal.assess([finding], {})
    assert met, measured
    assert (result.method, result.unknowns, result.doubt) == ("newton", unknowns, None)


@pytest.mark.slow
def test_a_start_from_the_search_leaves_no_trace_of_its_cells_in_a_smooth_medium():
    (result,) = reconstruct(catalogue.paper_medium(2, lowest=4))  # no disc is a start for this one
    assert result.trusted and result.error < 0.009


@pytest.mark.slow
def test_an_unknown_gain_is_found_with_the_image():
    scaled, clean = catalogue.unknown_gain(SEED), catalogue.bench(SEED)
    (result,) = reconstruct(scaled)
    assert result.medium_error < 0.08 and result.calibration == "fit"
    assert result.gains == pytest.approx(np.nansum(scaled.d * clean.d.conj()) / np.nansum(abs(clean.d) ** 2), rel=0.05)


@pytest.mark.slow
def test_metal_has_its_place_and_size():
    scene = catalogue.metal(SEED)
    found = beside_metal(reconstruct(scene)[0], scene)
    assert found["its place"] < 0.03 and found["its size"] < 0.06 and found["error beside it"] < 0.1


@pytest.mark.slow
def test_a_scene_beyond_the_search_is_wrong_and_not_trusted(monkeypatch):
    monkeypatch.setattr(search, "MOST_WORK", 12)  # the `scenes` experiment runs the whole search
    (result,) = reconstruct(catalogue.austria(SEED, 10))
    assert np.isfinite(result.q).all()
    assert result.medium_error > 0.5 and result.grade == "unreliable" and "lower frequency" in result.doubt
    (right,) = reconstruct(catalogue.austria(SEED, 2))  # the same rig, so the doubt is not given to every image
    assert right.medium_error < 0.07 and right.grade == "good"


@pytest.mark.slow
def test_bounds_and_unknowns_are_obeyed(monkeypatch):
    monkeypatch.setattr(search, "MOST_WORK", 3)  # no attempt can fit within them
    scene = catalogue.austria(SEED, 1.5 + 0.3j)
    (bounded,) = reconstruct(scene, unknowns="q,loss", q_max=0.45, n=64)
    assert bounded.q.max() == pytest.approx(0.45, abs=1e-6) and bounded.loss.max() > 0.2
    (lossless,) = reconstruct(scene, unknowns="q", q_min=0, n=64)
    assert lossless.unknowns == ("q",) and not lossless.loss.any() and lossless.q.min() == 0
    assert not lossless.trusted


def test_assumed_model_error_never_stops_the_fit():
    scene = catalogue.austria(SEED, 1.5)
    lax = replace(scene, acquisition=replace(scene.acquisition, model_error=0.4))
    assert np.array_equal(reconstruct(lax, n=64)[0].q, reconstruct(scene, n=64)[0].q)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"q_min": 1, "q_max": 0.5}, "bounds cross"),
        ({"q_min": 0.5}, "rules out the background"),
        ({"q_max": float("nan")}, "must be a number"),
        ({"unknowns": "q,density"}, "TM waves do not feel"),
        ({"unknowns": "loss"}, "is not known"),
        ({"unknowns": "q,loss", "method": "reclin"}, "takes neither"),
    ],
)
def test_wishes_that_cannot_hold_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        reconstruct(catalogue.austria(SEED, 1.5), **options)


def test_a_method_refuses_what_it_cannot_model():
    te = catalogue.austria(SEED, 1.5, wave="te")
    assert load_method(like=te).name == "newton"
    with pytest.raises(InputError, match="cannot model TE"):
        reconstruct(te, "reclin")
