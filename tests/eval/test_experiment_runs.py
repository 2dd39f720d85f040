"""Every experiment from start to end, at a tiny size and in one directory."""

import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from hpscnn.data.storage.dataset import open_split
from hpscnn.data.synthetic import wideband
from hpscnn.data.synthetic.media import sample_potential
from hpscnn.data.synthetic.noise import Noisy
from hpscnn.eval import run_experiment
from hpscnn.eval.experiments import evaluation
from hpscnn.models.inversion.plan import search
from hpscnn.models.reconstruction import reconstruct
from hpscnn.models.weights.checkpoint import load_model, read_manifest
from hpscnn.runtime.errors import InputError
from hpscnn.train import fit
from tests.processes import free_port
from tests.reference import bump, plane

pytestmark = pytest.mark.slow

DATA = {"kbar": (1, 2), "receivers": 16, "sources": 16, "data_grid": 32, "test_grid": 32, "train": 6, "validation": 2}
NETWORKS = {"grid": 16, "channels": 3, "angles": 16, "fourier_modes": 4, "polar_channels": 3, "steps": 4, "batch": 2}
SIZES = {"test": 3, "seen": 2, "contrast_test": 2, "aperture_test": 2}
SWEEPS = {"train_sizes": (4, 6), "noise_levels": (0, 0.5), "contrasts": (1, 2), "apertures": (360, 90)}
TINY = DATA | NETWORKS | SIZES | SWEEPS


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    return tmp_path_factory.mktemp("experiments")


@pytest.fixture(scope="module")
def comparison(directory):
    return run(directory, "comparison", "hps_cnn", "fynet", "fbp")


@pytest.fixture
def copy(directory, comparison, tmp_path):
    return shutil.copytree(directory, tmp_path / "copy")


def run(directory, name, *methods, **options):
    return run_experiment(name, "smoke", methods, directory, **TINY | options)


def errors(outcome):
    return {(record.label, record.x): record.error for record in outcome.records if record.source == "measured"}


def to_do(outcome):
    return [job.partition(":")[0] for job, done in outcome.jobs.items() if not done]


def test_comparison_reports_the_errors_that_reconstruct_finds(directory, comparison):
    test = open_split(str(directory / "data/contrast2"), "test").read([0, 1, 2])
    found = [result.error for result in reconstruct(test, load_model(directory / "models/hps_cnn_train6"), 32)]
    with (directory / "comparison.csv").open() as file:
        rows = {(row["source"], row["label"]): row for row in csv.DictReader(file)}
    ours = rows["measured", "hps_cnn"]
    assert (float(ours["error"]), float(ours["deviation"])) == pytest.approx((np.mean(found), np.std(found)), rel=1e-3)
    assert (ours["samples"], ours["grid"], rows["published", "hps_cnn"]["error"]) == ("3", "16", "0.01783")
    assert (directory / "comparison.md").read_text() == comparison.text
    assert (directory / "comparison.png").read_bytes().startswith(b"\x89PNG")
    assert (directory / "comparison.pdf").read_bytes().startswith(b"%PDF")


def test_the_floor_is_the_mean_training_potential_on_potentials_of_seed_1000(comparison):
    mean = np.mean([sample_potential(0, "train", index, 32) for index in range(6)], axis=0)
    truths = [sample_potential(1000, "test", index, 32) for index in range(3)]
    expected = np.mean([np.linalg.norm(mean - truth) / np.linalg.norm(truth) for truth in truths])
    assert errors(comparison)["mean training potential", None] == pytest.approx(expected, rel=1e-4)


def test_a_second_run_does_no_job_again(directory, comparison):
    def stamps():
        return {path: path.stat().st_mtime_ns for path in directory.glob("*/**/*")}

    before, again = stamps(), run(directory, "comparison", "hps_cnn", "fynet", "fbp")
    assert not to_do(again) and stamps() == before and again.records == comparison.records


def test_sample_efficiency_trains_only_the_size_that_is_missing(directory, comparison):
    outcome = run(directory, "sample_efficiency", "fynet", "fbp")
    assert to_do(outcome) == ["train models/fynet_train4", "evaluate results/fynet_train4/contrast2"]
    assert errors(outcome)["fynet", 6] == errors(comparison)["fynet", None] != errors(outcome)["fynet", 4]


def test_noise_trains_and_tests_at_each_level(directory, comparison):
    outcome, model = run(directory, "noise", "fynet"), directory / "models/fynet_train6_noise0.5"
    assert json.loads((model / "settings.json").read_text())["noise"] == [0.5]
    noisy = Noisy(open_split(str(directory / "data/contrast2"), "test"), 0.5, 1000).read([0, 1, 2])
    expected = np.mean([result.error for result in reconstruct(noisy, load_model(model), 32)])
    assert errors(outcome)["fynet", 0.5] == pytest.approx(expected, rel=1e-5)
    assert errors(outcome)["fynet", 0] == errors(comparison)["fynet", None]


def test_contrast_scales_the_same_potentials(directory, comparison):
    outcome = run(directory, "contrast", "fynet")
    weak, usual = (open_split(str(directory / f"data/contrast{peak}"), "test").read([0, 1]).q for peak in (1, 2))
    assert np.allclose(2 * weak, usual, atol=1e-6)
    assert [(r.x, r.samples) for r in outcome.records if r.source == "measured"] == [(1, 2), (2, 2)]


def test_ablation_gives_every_block_the_highest_frequency(directory, comparison):
    found = errors(run(directory, "ablation", "hps_cnn"))
    stages = [block["stage"] for block in read_manifest(directory / "models/hps_cnn_train6_highest")["blocks"]]
    assert len(stages) == 2 and all(stage.endswith("kbar 2") for stage in stages)
    assert (
        found["hps_cnn", None] == errors(comparison)["hps_cnn", None] != found["hps_cnn, highest frequency only", None]
    )


def test_stages_end_at_the_comparison_s_error(directory, comparison):
    outcome = run(directory, "stages", "hps_cnn", "fbp")
    assert not to_do(outcome) and list(errors(outcome)) == [("hps_cnn", 1), ("hps_cnn", 2), ("fbp", 1)]
    assert errors(outcome)["hps_cnn", 2] == errors(comparison)["hps_cnn", None]


def test_a_narrow_aperture_does_worse_than_the_full_ring(directory):
    found = errors(run(directory, "aperture", "newton"))
    assert found["newton", 360] < found["newton", 90]


def test_an_interrupted_run_ends_with_the_same_errors(copy, comparison, monkeypatch):
    def interrupted(*arguments):
        if (copy / "models/hps_cnn_train6/model.json").exists():  # the first stage has been stored
            raise KeyboardInterrupt
        return fit.fit(*arguments)

    shutil.rmtree(copy / "models/hps_cnn_train6")
    shutil.rmtree(copy / "results/hps_cnn_train6")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("hpscnn.train.training.fit", interrupted)
        run(copy, "comparison", "hps_cnn", "fynet", "fbp")
    resumed = run(copy, "comparison", "hps_cnn", "fynet", "fbp")
    assert to_do(resumed)[0] == "train models/hps_cnn_train6" and errors(resumed) == errors(comparison)


def test_new_weights_are_scored_again(copy, comparison):
    shutil.rmtree(copy / "models/fynet_train6")
    outcome = run(copy, "comparison", "fynet", "fbp", rate=0.02)
    assert errors(outcome)["fynet", None] != errors(comparison)["fynet", None]
    assert all("fynet" in job for job in to_do(outcome))


def test_new_test_data_are_scored_again(copy, comparison):
    shutil.rmtree(copy / "data/contrast2")
    assert errors(run(copy, "comparison", "fynet", test_grid=24))["fynet", None] != errors(comparison)["fynet", None]


def test_a_model_of_other_settings_is_refused(copy):
    with pytest.raises(InputError, match="steps was 4, now 5"):
        run(copy, "comparison", "fynet", steps=5)


def test_a_method_of_one_s_own_joins_the_table_before_and_after_its_end_to_end_stage(copy, comparison):
    mine = f"{Path(__file__).parents[2] / 'examples/mine.py'}:Mine"
    outcome = run(copy, "comparison", mine, "fynet", end_to_end=2)
    found = {record.label: record for record in outcome.records if record.source == "measured"}
    before, after = found["mine"], found["mine, end to end"]
    assert found["fynet"].error == errors(comparison)["fynet", None]
    assert before.weights == after.weights > found["fynet"].weights and f"| {after.weights:,} |" in outcome.text
    assert before.training_seconds < after.training_seconds and 0 < after.error < 1.05 * before.error


def test_two_processes_share_the_jobs_and_find_the_same_errors(comparison, tmp_path):
    program = (
        "import sys, eval, runtime.devices as devices;"
        f"devices.start(1, '127.0.0.1:{free_port()}', 2, int(sys.argv[1]));"
        f"eval.run_experiment('comparison', 'smoke', ['fynet', 'fbp'], {str(tmp_path)!r}, **{TINY})"
    )
    pair = [subprocess.Popen([sys.executable, "-c", program, index], cwd=Path(__file__).parents[2]) for index in "01"]
    assert [process.wait(timeout=300) for process in pair] == [0, 0]
    again = run(tmp_path, "comparison", "fynet", "fbp")
    assert to_do(again) == []
    assert errors(again) == pytest.approx({key: errors(comparison)[key] for key in errors(again)}, rel=1e-2)


def test_samples_that_take_other_routes_are_scored_together(tmp_path, monkeypatch):
    lengths = iter([1, 3, 2])

    def estimates(method, batch):
        shares = [0.25, 0.5, 0.9][-next(lengths) :]
        return np.stack([share * batch.q for share in shares], axis=1)

    monkeypatch.setattr(evaluation, "stacked_estimates", estimates)
    monkeypatch.setattr(evaluation, "device_batches", lambda count: [(np.array([row]), 1) for row in range(count)])
    found = errors(run(tmp_path, "stages", "fbp"))
    assert [found["fbp", stage] for stage in (1, 2, 3)] == pytest.approx([1.35 / 3, 1.1 / 3, 0.1], rel=1e-4)
    assert len(np.load(tmp_path / "results/fbp/contrast2.npy")) == 3


def bumps(random):
    places = 0.25 * np.sqrt(random.random(8)) * np.exp(2j * np.pi * random.random(8))
    return sum(bump(wideband.N, 0.1, place) for place in places) * (abs(plane(wideband.N)) < 0.44)


def test_wideband_trains_scores_and_sets_its_errors_beside_the_published(tmp_path, monkeypatch):
    # Longer waves, and media that they resolve, stand in for the benchmark's, which take minutes.
    monkeypatch.setattr(wideband, "RIG", wideband.RIG.replace(str(list(wideband.FREQUENCIES)), "[1.0, 2.0]"))
    monkeypatch.setattr(wideband, "FREQUENCIES", (1.0, 2.0))
    monkeypatch.setitem(wideband.FAMILIES, "squares", bumps)
    monkeypatch.setattr(search, "MOST_WORK", 3)  # such weak media need no other start than zero
    sizes = {"media": 4, "test": 1, "solved": 2, "validation": 1, "steps": 20, "passes": 1}
    outcome = run_experiment("wideband", "smoke", output=tmp_path, scenes=["squares"], **sizes)
    found = {line.method: line.error for line in outcome.records}
    assert found["AdjointFlow, as published"] == 0.0114 and 0 < found["newton"] < 0.15 and found["newton_cnn"] < 0.2
    assert "our own draws" in outcome.text and (tmp_path / "wideband.png").read_bytes().startswith(b"\x89PNG")
