"""What the release stored. runs.tar.xz holds runs of `TINY`: a finished one, and two killed in their second stage."""

import importlib
import json
import tarfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import data
import models
import runtime
import train
from hpscnn.runtime.formats import digest
from hpscnn.train import fit, settings

FIXTURES = Path(__file__).parents[1] / "fixtures" / "release"
TINY = {"grid": 16, "channels": 3, "angles": 16, "fourier_modes": 4, "polar_channels": 3, "kbar": (1, 1.5)}
TINY |= {"receivers": 16, "sources": 16, "data_grid": 16, "train": 7, "validation": 3, "first_guess": 0}
TINY |= {"steps": 8, "batch": 3, "rate": 0.01, "compare": 0}


@pytest.fixture
def runs(tmp_path):
    with tarfile.open(FIXTURES / "runs.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


@pytest.fixture
def new_field(monkeypatch):
    importlib.import_module("hpscnn.train.training")  # or it would keep one test's class for good

    @dataclass(frozen=True)
    class Later(train.Settings):
        momentum: float = settings._setting(0.9, float, "A setting of the future.")

    monkeypatch.setattr(settings, "Settings", Later)
    monkeypatch.setattr(settings, "PRESETS", {name: Later(**vars(old)) for name, old in settings.PRESETS.items()})


@pytest.fixture
def steps(monkeypatch):
    taken, real = [], fit.train_step
    monkeypatch.setattr(fit, "train_step", lambda *arguments: taken.append(1) or real(*arguments))
    return taken


def blocks(run):
    return {path.name: path.read_bytes() for path in run.glob("block_*")}


def test_finished_run_is_left_as_it_is_after_settings_gain_a_field(runs, new_field, steps):
    before = blocks(runs / "finished")
    train.train_model(run=runs / "finished", **TINY)
    assert blocks(runs / "finished") == before and not steps
    with pytest.raises(runtime.InputError, match="momentum"):
        train.train_model(run=runs / "finished", momentum=0.5, **TINY)


def test_killed_run_ends_as_the_release_did_after_settings_gain_a_field(runs, new_field, steps):
    train.train_model(run=runs / "killed", **TINY)
    assert len(steps) == 5  # the first epoch's three were stored
    ours, theirs = (np.genfromtxt(runs / name / "metrics.csv", delimiter=",") for name in ("killed", "finished"))
    np.testing.assert_allclose(ours, theirs, rtol=1e-2)


@pytest.mark.slow
def test_killed_newton_cnn_goes_on(runs, new_field, steps):
    run = runs / "killed_newton_cnn"
    before = blocks(run)
    assert len(train.train_model("newton_cnn", run=run, **TINY).blocks) == 3
    assert len(steps) == 5 + 4 and before.items() < blocks(run).items()


def test_presets_give_the_settings_that_runs_and_receipts_have_recorded(new_field):
    recorded = json.loads((FIXTURES / "presets.json").read_text())
    assert {case: digest(settings.as_stored(train.settings_for(*case.split())))[:16] for case in recorded} == recorded


@pytest.mark.parametrize(("sigma", "most"), [(0, 0.0007), (0.1, 0.0085)])  # the release had 0.00060 and 0.00765
def test_newton_cnn_weights_keep_their_accuracy(sigma, most):
    demo = data.open_input(Path(__file__).parents[2] / "examples/demo.npz")
    method = models.load_method(model=FIXTURES / "newton_cnn")
    (result,) = models.reconstruct(data.Noisy(demo, sigma, 1000).read([0]), method)
    assert result.trusted and result.error < most
