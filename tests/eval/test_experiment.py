"""Plans, tables and refusals. Nothing here simulates or trains."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from hpscnn.eval import run_experiment
from hpscnn.eval.experiments import contenders, published
from hpscnn.eval.experiments.datasets import RIG
from hpscnn.eval.experiments.descriptions import EXPERIMENTS
from hpscnn.eval.experiments.evaluation import within_arc
from hpscnn.eval.experiments.protocol import protocol_for
from hpscnn.eval.experiments.receipts import read_receipt, write_receipt
from hpscnn.eval.experiments.records import MEASURED, Record
from hpscnn.eval.experiments.tables import markdown
from hpscnn.models.weights.checkpoint import read_manifest, trained_on
from hpscnn.physics.measurements import Acquisition, Measurements
from hpscnn.runtime.errors import InputError
from hpscnn.train.settings import settings_for

ROOT = Path(__file__).parents[2]
FOUR = ("hps_cnn", "mfisnet", "mfisnet_unsmoothed", "wbenet")


def jobs(name, preset, directory, verb="", **options):
    return [job for job in run_experiment(name, preset, None, directory, True, **options).jobs if job.startswith(verb)]


def test_paper_preset_trains_a_model_for_each_size_and_each_noise_level(tmp_path):
    sizes = {f"train models/{method}_train{size}" for method in FOUR for size in (100, 300, 1000, 3000, 10000)}
    assert set(jobs("sample_efficiency", "paper", tmp_path, "train")) == sizes
    levels = ["", *(f"_noise0.{tenth}" for tenth in range(1, 10)), "_noise1"]
    noisy = {f"train models/{method}_train1000{level}" for method in FOUR for level in levels}
    assert set(jobs("noise", "paper", tmp_path, "train")) == noisy


def test_paper_preset_tests_a_thousand_potentials_at_each_of_its_contrasts(tmp_path):
    expected = {f"simulate data/contrast{peak}: 1000 test potentials" for peak in (0.5, 1, 1.5, 1.9, 2, 2.1, 2.5, 3)}
    assert set(jobs("contrast", "paper", tmp_path, "simulate data/contrast")) == expected


@pytest.mark.parametrize("preset", ["smoke", "study", "paper"])
def test_the_comparison_s_jobs_serve_the_other_experiments(preset, tmp_path):
    shared = set(jobs("comparison", preset, tmp_path))
    assert set(jobs("stages", preset, tmp_path)) <= shared
    assert set(jobs("contrast", preset, tmp_path, "train")) <= shared
    for name, reused in (("sample_efficiency", 4), ("noise", 4), ("ablation", 1)):
        assert len(shared & set(jobs(name, preset, tmp_path, "train"))) == reused


def test_the_fair_preset_gives_every_method_the_paper_s_thousand_media_and_no_others(tmp_path):
    assert set(jobs("comparison", "fair", tmp_path, "simulate")) == {
        "simulate data/training: 1000 train, 32 validation potentials",
        "simulate data/contrast2: 256 test potentials",
    }
    methods = "hps_cnn", "fynet", "mfisnet", "mfisnet_unsmoothed", "wbenet"
    assert {f"train models/{name}_train1000" for name in methods} <= set(jobs("comparison", "fair", tmp_path, "train"))
    assert [settings_for(name, "fair").first_guess for name in methods] == [0] * 5
    assert jobs("comparison", "fair", tmp_path, "evaluate results/hps_cnn_train1000_end_to_end")
    with pytest.raises(InputError, match="no preset 'fair' for trust"):
        run_experiment("trust", "fair", output=tmp_path)


def test_dry_run_lists_jobs_and_writes_nothing(tmp_path):
    command = [sys.executable, "-m", "eval.experiment", "--name=ablation", "--preset=paper", "--dry_run"]
    done = subprocess.run([*command, f"--output={tmp_path / 'out'}"], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "to do  train models/hps_cnn_train1000_highest\n" in done.stdout
    assert not list(tmp_path.iterdir())


def test_shipped_models_take_part_only_with_their_own_acquisition(tmp_path, monkeypatch):
    fixture = ROOT / "tests/fixtures/run_v1"
    (tmp_path / "hps_cnn").symlink_to(fixture)
    monkeypatch.setattr(contenders, "PRETRAINED", tmp_path)
    theirs = trained_on(read_manifest(fixture))
    receivers, sources = theirs.antennas.shape
    same = {"kbar": theirs.kbar.tolist(), "receivers": receivers, "sources": sources}
    assert len(jobs("comparison", "smoke", tmp_path, "evaluate results/hps_cnn_shipped", **same)) == 1
    assert not jobs("comparison", "smoke", tmp_path, "evaluate results/hps_cnn_shipped")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "speed"}, "no experiment 'speed'. Choose one of comparison"),
        ({"preset": "cpu"}, "no preset 'cpu' for experiments"),
        ({"methods": ["hpscnn"]}, "no method 'hpscnn'"),
        ({"methods": []}, "--methods is empty"),
        ({"name": "ablation", "methods": ["wbenet"]}, "Choose from hps_cnn$"),
        ({"name": "aperture", "methods": ["hps_cnn"]}, "aperture has no method 'hps_cnn'"),
        ({"output": "memory://runs"}, "directory on a file system"),
        ({"noise": 0.1}, "set noise themselves"),
        ({"test": 0}, "test must be a whole number above 0"),
        ({"train_sizes": ()}, "list of numbers"),
        ({"step": 3}, "no setting 'step'"),
    ],
)
def test_bad_requests_are_refused_before_anything_is_written(arguments, message, tmp_path):
    with pytest.raises(InputError, match=message):
        run_experiment(**{"name": "comparison", "output": tmp_path / "out"} | arguments)
    assert not list(tmp_path.iterdir())


def test_a_receipt_counts_only_if_it_is_whole_and_of_the_same_recipe(tmp_path):
    path = tmp_path / "receipt.json"
    write_receipt(path, {"sizes": (1, 2)}, error=0.25)
    whole = path.read_text()
    assert read_receipt(path, {"sizes": (1, 2)})["error"] == 0.25
    assert read_receipt(path, {"sizes": (1, 3)}) is None
    for damaged in (whole[:-9], whole.replace("0.25", "0.15"), "[]"):
        path.write_text(damaged)
        assert read_receipt(path, {"sizes": (1, 2)}) is None
    path.write_text(json.dumps(json.loads(whole) | {"version": 2}))
    with pytest.raises(InputError, match="newer"):
        read_receipt(path, {"sizes": (1, 2)})


def test_an_arc_keeps_its_antennas_with_their_data():
    d = (RIG.receiver_angles[:, None] + 1j * RIG.source_angles)[None, None]
    kept = within_arc(Measurements(d, Acquisition(np.ones(1), RIG)), 90)
    antennas = kept.acquisition.antennas
    assert sorted((np.degrees(antennas.source_angles).round() + 180) % 360 - 180) == list(range(-40, 41, 10))
    assert sorted((np.degrees(antennas.receiver_angles).round() + 180) % 360 - 180) == list(range(-45, 46, 5))
    assert np.array_equal(kept.d[0, 0], antennas.receiver_angles[:, None] + 1j * antennas.source_angles)


def test_published_rows_stand_below_ours_in_italics_and_with_credit(tmp_path):
    ours = Record(MEASURED, "wbenet", 0.5, 0.2, 0.03, 16, 64, "a laptop", diverged=1)
    text = markdown(
        EXPERIMENTS["noise"], protocol_for("study", tmp_path), [ours, *published.published_records("noise")]
    )
    assert "| wbenet | 64 | 20.0 ± 3.0 (1 diverged) |\n| *wbenet, published* | *192* | *13.6 ± 2.5* |\n" in text
    assert "a laptop: 16 test potentials" in text and "Tsang" in text


def test_published_errors_are_those_in_the_paper(shared):
    source = (shared / "paper.tex").read_text()
    printed = {(float(a), float(b)) for a, b in re.findall(r"([\d.]+)\\%\s*\\pm\s*([\d.]+)\\%", source)}
    records = [record for name in EXPERIMENTS for record in published.published_records(name)]
    pairs = [pair for r in records for pair in ((r.error, r.deviation), (r.train_error, r.train_deviation)) if pair[0]]
    assert {(round(100 * mean, 3), round(100 * deviation, 3)) for mean, deviation in pairs} == printed


def test_wideband_lists_its_jobs_and_refuses_other_families(tmp_path):
    jobs = run_experiment("wideband", "hour", output=tmp_path, dry_run=True, scenes=["triangles"]).jobs
    assert len(jobs) == 4 and not any(jobs.values()) and all("triangles" in job for job in jobs)
    with pytest.raises(InputError, match="squares, triangles"):
        run_experiment("wideband", output=tmp_path, scenes=["circles"])
    assert not list(tmp_path.iterdir())
