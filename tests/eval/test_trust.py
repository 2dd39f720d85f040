"""The experiment that sets grades against errors, and the mishaps of outside files."""

import csv
from dataclasses import replace

import numpy as np
import pytest

import hpscnn
from hpscnn.eval import run_experiment
from hpscnn.eval.experiments.trust.findings import BEYOND, KINDS, SOUND, Finding, examine
from hpscnn.eval.experiments.trust.running import markdown
from hpscnn.physics.cylinders import Cylinder, Layer, cell_averages
from hpscnn.runtime import InputError
from tests.reference import relative

SOUND_WAVES = {"side": 0.05, "speed": 1480}


def test_a_third_of_the_scenes_lie_beyond_the_search():
    assert KINDS.count(BEYOND) * 3 == len(KINDS)


def test_table_counts_each_grade_by_the_true_error():
    right = Finding(1, SOUND, "", "analyser", 360, "discs", 1.0, 0.02, "good", None, 0.1, 0.2, 0.3, 0.8, 1.5, 1.0)
    wrong = replace(right, grade="approximate", blurred_error=0.6)
    text = " ".join(markdown([right, replace(right, grade="unreliable", covered=1.0), wrong]).split())
    for line in ("`good` | 0 |", "wrong images trusted | 1 of 1", "right images trusted | 1 of 2", "90.0%", "1.50"):
        assert line in text


def test_an_unknown_setting_is_refused(tmp_path):
    with pytest.raises(InputError, match="count, seed"):
        run_experiment("trust", output=tmp_path, draws=3)


@pytest.mark.slow
def test_experiment_writes_its_table_and_does_nothing_twice(tmp_path):
    (finding,) = run_experiment("trust", output=tmp_path).records
    with open(tmp_path / "trust.csv", encoding="utf-8") as file:
        assert [row["grade"] for row in csv.DictReader(file)] == [finding.grade]
    assert finding.truly != "wrong" or finding.grade == "unreliable"
    assert (tmp_path / "trust.png").is_file() and run_experiment("trust", output=tmp_path).records == [finding]


def imaged(shared, name, **options):
    folder = shared / "mishaps"
    if name.endswith("p"):
        options = {"incident": folder / name.replace("object", "empty"), "rig": folder / "rig.toml"} | options
    return hpscnn.reconstruct(folder / name, n=64, **options)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("ring4_scattered.csv", {"side": 0.16}, "too few readings"),
        ("one_sender.csv", {"side": 0.16}, "one source"),
        ("monostatic.csv", {"side": 0.16}, "reflections alone"),
        ("control_object.s16p", {"side": 0.1}, "Enlarge the square"),
    ],
)
def test_a_mishap_is_unreliable_for_its_true_cause(shared, name, options, cause):
    result = imaged(shared, name, **options)
    assert result.grade == "unreliable" and cause in result.doubt


def test_ports_out_of_order_are_refused_before_any_solve(shared):
    with pytest.raises(InputError, match="another order"):
        imaged(shared, "mask_object.s16p")


@pytest.mark.slow
def test_a_dispersive_rod_keeps_its_loss_and_is_approximate(shared):
    result = imaged(shared, "debye.csv", side=0.16)
    assert result.grade == "approximate" and "dispersive" in result.caveats[0]
    assert result.unknowns == ("q", "loss", "dispersion") and result.misfit[-1] < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", ["difference.npz", "corner.npz"])
def test_a_phantom_is_found_in_a_whole_spectrum_and_from_a_corner(shared, name):
    result = imaged(shared, name, time_sign="plus", **SOUND_WAVES)
    layers = [Layer(radius / 0.05, (1480 / speed) ** 2 - 1) for radius, speed in ((0.014, 1430), (0.005, 1580))]
    phantom = [Cylinder(-0.08 + 0.06j, layers), Cylinder(0.26 - 0.22j, [Layer(0.1, (1480 / 1560) ** 2 - 1)])]
    assert result.trusted and relative(result.q, cell_averages(phantom, 64).q) < 0.2
    assert np.isfinite(result.q_sigma).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "cause"), [(9091, "periods"), (9079, "periods"), (6133, "no wave gets into"), (9139, None)]
)
def test_a_dense_body_at_one_frequency_is_found_or_doubted(seed, cause):
    finding = examine(seed, ablate=False)
    if finding.truly == "right" or cause is None:
        assert finding.truly == "right" and (finding.grade == "good" or finding.caveats == "may_not_be_unique")
    else:
        assert finding.grade == "unreliable" and cause in finding.reason


def test_table_credits_each_stage_and_check():
    right = Finding(1, SOUND, "", "analyser", 360, "discs", 1.0, 0.02, "good", None, 0.1, 0.2, 0.3, 0.8, 1.5, 1.0)
    saved = replace(right, stages="multistart weaker_prior", saved_by="multistart", helped_by="multistart")
    alarms = [(0.1, "opaque"), (0.7, "opaque"), (0.7, "opaque poor_fit"), (0.4, "opaque")]
    doubted = [replace(right, grade="unreliable", blurred_error=error, doubts=names) for error, names in alarms]
    text = " ".join(markdown([saved, *doubted]).split())
    for line in ("`multistart` | 1 | 1 | 1 | 0 |", "`weaker_prior` | 1 | 0 | 0 | 0 |", "`opaque` | 3 | 2 | 1 | 1 |"):
        assert line in text
    assert "`poor_fit` | 1 | 0 | 0 | 0 |" in text


@pytest.mark.slow
def test_a_stage_is_credited_with_the_scene_that_it_saved():
    finding = examine(53)  # data in an unknown unit
    assert (finding.mishap, finding.truly) == ("unknown_unit", "right") and "free_unit" in finding.saved_by.split()
