import json
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

from hpscnn.data.conversion import convert_input
from hpscnn.data.storage.dataset import open_split
from hpscnn.data.storage.store import open_array
from hpscnn.data.synthetic.generation import generate_dataset
from hpscnn.models import reconstruct
from hpscnn.models.method import Block, TrainingStage
from hpscnn.models.methods.fynet import FYNet
from hpscnn.models.table import METHODS
from hpscnn.models.weights.checkpoint import load_model, read_manifest
from hpscnn.physics import Antennas
from hpscnn.runtime.errors import InputError, RunError
from hpscnn.runtime.files import exclusive
from hpscnn.train import fit, train_model


@pytest.fixture
def copy(finished, tmp_path):
    return Path(shutil.copytree(finished, tmp_path / "copy"))


def metrics(run):
    return np.genfromtxt(run / "metrics.csv", delimiter=",", names=True)


def validation_errors(model, dataset):
    """Each estimate's mean error, by the route of reconstruction."""
    samples = [open_split(str(dataset), "validation").read([row]) for row in range(3)]
    return np.mean([[np.linalg.norm(q - s.q) / np.linalg.norm(s.q) for q in model.estimates(s)] for s in samples], 0)


def kill_at_step(monkeypatch, count):
    steps, real = iter(range(count)), fit.train_step

    def step(*arguments):
        if next(steps, None) is None:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(fit, "train_step", step)


def test_loaded_model_has_the_error_of_each_stages_best_epoch(finished, dataset):
    rows, errors = metrics(finished), validation_errors(load_model(finished), dataset)
    best = [rows["validation_error"][rows["stage"] == stage].min() for stage in (1, 2, 3)]
    np.testing.assert_allclose(errors, best, rtol=1e-3)
    np.testing.assert_allclose(errors, [b["validation_error"] for b in read_manifest(finished)["blocks"]], rtol=1e-3)
    assert errors[2] < errors[1] < errors[0] < rows["validation_error"][0]
    assert (finished / "loss.png").read_bytes().startswith(b"\x89PNG")


def test_best_epoch_is_kept_when_later_ones_are_worse(tiny, tmp_path):
    model = train_model("fynet", run=tmp_path, **tiny | {"rate": 3.0, "final_rate": 3.0})
    errors = metrics(tmp_path)["validation_error"]
    assert errors[-1] > 1.01 * errors.min()
    assert validation_errors(model, tiny["data"])[0] == pytest.approx(errors.min(), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fynet", "mfisnet", "mfisnet_unsmoothed", "wbenet"])
def test_baseline_learns_and_reconstructs_as_in_training(method, tiny, tmp_path):
    train_model(method, run=tmp_path, **tiny)
    rows, last = metrics(tmp_path), read_manifest(tmp_path)["blocks"][-1]
    assert rows["train_loss"][rows["stage"] == 1][-1] < 0.9 * rows["train_loss"][1]
    error = validation_errors(load_model(tmp_path), tiny["data"])[-1]
    assert error == pytest.approx(last["validation_error"], rel=1e-3)


@pytest.mark.slow
def test_newton_cnn_learns_in_rehearsal_and_improves_on_newton(tiny, tmp_path_factory, tmp_path):
    tiny = tiny | {"data": tmp_path_factory.mktemp("rich")}
    sizes = {"train": 7, "validation": 3, "test": 0, "kbar": (1, 1.5, 2), "n": 16}
    generate_dataset(tiny["data"], **sizes, antennas=Antennas.ring(40, 40), solver="hps")
    train_model("newton_cnn", run=tmp_path, **tiny | {"steps": 60, "noise": 0.3})
    rows, blocks = metrics(tmp_path), read_manifest(tmp_path)["blocks"]
    rehearsed = rows["validation_error"][rows["stage"] == 2]
    assert len(blocks) == 3 and rehearsed[-1] < 0.95 * rehearsed[0]
    assert blocks[-1]["validation_error"] < blocks[0]["validation_error"]
    results = reconstruct(open_split(str(tiny["data"]), "validation").read(range(3)), load_model(tmp_path), n=16)
    assert np.mean([result.error for result in results]) < blocks[0]["validation_error"]


def test_training_up_to_k_and_then_on_equals_one_run(tiny, finished, outcome, tmp_path):
    assert len(train_model(k=2, run=tmp_path, **tiny).blocks) == len(load_model(tmp_path).blocks) == 2
    shutil.rmtree(tmp_path / "stages")  # it can all be made again
    train_model(run=tmp_path, **tiny)
    assert outcome(tmp_path) == outcome(finished)


def test_resumed_run_equals_uninterrupted_run(tiny, finished, outcome, tmp_path, monkeypatch):
    for count in (1, 17, 21, 5):  # before any snapshot, within the first stage, and twice within later ones
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            kill_at_step(patch, count)
            train_model(run=tmp_path, **tiny)
    kill_at_step(monkeypatch, 8)  # far too few to have started again
    train_model(run=tmp_path, **tiny)
    assert outcome(tmp_path) == outcome(finished)


def test_training_steps_ask_for_full_precision(tiny, tmp_path, monkeypatch):
    programs, real = [], fit.train_step

    def step(*arguments):
        programs.append(programs[0] if programs else str(jax.make_jaxpr(real)(*arguments)))
        return real(*arguments)

    monkeypatch.setattr(fit, "train_step", step)
    with jax.default_matmul_precision("tensorfloat32"):
        train_model("fynet", run=tmp_path, **tiny)
    asked = re.findall(r"precision=(.*)", programs[0])
    assert "conv_general" in programs[0] and asked and all("HIGHEST" in each for each in asked)


def test_finished_run_takes_no_step(tiny, copy, monkeypatch):
    kill_at_step(monkeypatch, 0)
    assert len(train_model(run=copy, **tiny).blocks) == 3


def test_damaged_snapshot_and_damaged_inputs_are_named(tiny, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        kill_at_step(patch, 4)
        train_model("fynet", run=tmp_path, **tiny)
    for path in [tmp_path / "stages/01/snapshot.npz", tmp_path / "stages/01/train/inputs/d/c.0.0.0"]:
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)
        with pytest.raises(InputError, match=f"{path.name} is damaged"):
            train_model("fynet", run=tmp_path, **tiny)
        path.unlink()  # as the message advises
    assert len(train_model("fynet", run=tmp_path, **tiny).blocks) == 1


def test_retraining_a_stage_invalidates_the_later_ones(tiny, copy, finished, outcome):
    model = train_model(run=copy, retrain=2, k=2, **tiny | {"steps": 5})
    assert len(model.blocks) == len(load_model(copy).blocks) == 2
    assert not (copy / "stages/03").exists()
    assert metrics(copy)[-1].tolist()[:3] == (2, 2, 5)
    assert [name[:8] for name in outcome(copy).keys() & outcome(finished).keys() - {"metrics.csv"}] == ["block_01"]
    train_model(run=copy, retrain=2, **tiny)
    assert outcome(copy) == outcome(finished)


def test_other_settings_or_data_are_refused_with_the_difference(tiny, copy, finished, outcome, tmp_path):
    other = tmp_path / "other"
    same = {"kbar": (1, 1.5, 2), "n": 16, "antennas": Antennas.ring(16, 16), "solver": "hps"}
    generate_dataset(other, train=7, validation=3, test=0, seed=1, **same)
    for change, shown in [
        ({"rate": 0.02}, "rate was 0.01, now 0.02"),
        ({"method": "fynet"}, "method was"),
        ({"data": other}, "data.train was"),
        ({"grid": 24, "retrain": 2}, "grid was 16, now 24"),
    ]:
        with pytest.raises(InputError, match=shown):
            train_model(run=copy, **tiny | change)
    assert outcome(copy) == outcome(finished)


def test_second_command_on_a_run_is_refused(tiny, copy):
    with exclusive(copy), pytest.raises(InputError, match="another command"):
        train_model(run=copy, **tiny)


def test_non_finite_loss_stops_the_run_and_its_remedy_works(tiny, tmp_path):
    with pytest.raises(RunError, match=r"not finite.*--retrain=1"):
        train_model("fynet", run=tmp_path, **tiny | {"rate": 1e30})
    assert not list(tmp_path.glob("block_*"))
    assert len(train_model("fynet", run=tmp_path, retrain=1, **tiny).blocks) == 1


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"method": "unet"}, "no method 'unet'"),
        ({"preset": "huge"}, "no preset 'huge'"),
        ({"k": 4}, "from 1 to 3"),
        ({"method": "wbenet", "k": 2}, "from 3 to 3"),
        ({"frequency": 7}, "one of 1, 1.5, 2"),
        ({"method": "mfisnet", "frequency": 2}, "use fynet"),
        ({"train": 8}, "asks for 8.*has 7"),
        ({"kbar": (1, 2)}, "--kbar asks for"),
        ({"retrain": 4}, "1 to 3"),
        ({"data": "nowhere"}, "not a dataset"),
    ],
)
def test_bad_request_is_refused_before_anything_is_written(change, cause, tiny, tmp_path):
    with pytest.raises(InputError, match=cause):
        train_model(run=tmp_path / "run", **tiny | change)
    assert not (tmp_path / "run").exists()


def test_dataset_without_validation_split_is_explained(tiny, tmp_path):
    same = {"kbar": (1,), "n": 16, "antennas": Antennas.ring(16, 16), "solver": "hps"}
    generate_dataset(tmp_path / "data", train=1, validation=0, test=0, **same)
    with pytest.raises(InputError, match="has no validation split, only train"):
        train_model(run=tmp_path / "run", **tiny | {"data": tmp_path / "data"})


def test_converted_published_dataset_trains(shared, tiny, tmp_path):
    (tmp_path / "published").mkdir()
    for folder in ("measurements_nu_1", "scattering_objs"):
        for split in ("train", "val"):
            (tmp_path / "published" / f"{split}_{folder}").symlink_to(
                shared / f"samples/published_layout/test_{folder}"
            )
    convert_input(tmp_path / "published", tmp_path / "data")
    train_model("fynet", run=tmp_path / "run", **tiny | {"data": tmp_path / "data"})
    errors = metrics(tmp_path / "run")["validation_error"]
    assert errors[-1] < 0.9 * errors[0]


def test_one_frequency_serves_every_block_of_the_ablation(tiny, dataset, tmp_path):
    model = train_model(run=tmp_path, frequency=2, **tiny)
    everything = open_split(str(dataset), "validation").read([0])
    highest = model.estimates(everything.frequencies(np.array([2])))
    assert len(highest) == 3
    np.testing.assert_array_equal(highest, model.estimates(everything))


def test_first_guess_learns_from_potentials_of_its_own(tiny, dataset, tmp_path):
    train_model("fynet", run=tmp_path, first_guess=35, train=4, data_grid=16, frequency=1.5, noise=0.1, **tiny)
    own, shared = (open_array(str(tmp_path / "stages/01" / split), "target") for split in ("first_guess", "train"))
    np.testing.assert_array_equal(shared.read(range(4)), open_split(str(dataset), "train").read(range(4)).q)
    assert (own.shape[0], shared.shape[0]) == (35, 4)
    assert abs(own.read(range(35))[:, None] - shared.read(range(4))).max((2, 3)).min() > 0.1
    assert metrics(tmp_path)["step"][1] == 12  # an epoch of 35 in batches of 3


class MeanImage(Block):
    mean: np.ndarray
    network: tuple = ()

    def __call__(self, inputs):
        return self.mean

    def calibrated(self, inputs, targets):
        return MeanImage(targets.mean(0))


class Mean(FYNet):
    name = "mean"
    stages = property(lambda self: (TrainingStage("mean", (0,), effort=0),))

    def new_block(self, stage, key):
        return MeanImage(np.zeros((16, 16), np.float32))


def test_stage_without_weights_is_only_calibrated(tiny, dataset, tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, "mean", Mean)
    train_model("mean", run=tmp_path, **tiny)
    truth = open_split(str(dataset), "train").read(range(7)).q
    np.testing.assert_allclose(load_model(tmp_path).blocks[0].mean, truth.mean(0), atol=1e-6)


def test_version_1_run_goes_on_training(tmp_path):
    run = Path(shutil.copytree(Path(__file__).parents[1] / "fixtures" / "run_v1", tmp_path / "run"))
    before, settings = load_model(run), json.loads((run / "settings.json").read_text())
    del settings["version"]
    after = train_model(run=run, compare=0, **settings)
    assert len(after.blocks) == 3
    jax.tree.map(np.testing.assert_array_equal, after.blocks[:2], before.blocks)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["hps_cnn", "mfisnet", "wbenet"])  # they hold every kind of block
def test_paper_preset_takes_a_step(method, tmp_path):
    few = {"train": 2, "validation": 1, "epochs": 1, "batch": 2, "kbar": (1, 2), "solver": "hps", "compare": 0}
    model = train_model(method, "paper", run=tmp_path, **few)
    before, after = (metrics(tmp_path)[epoch::2] for epoch in (0, 1))
    assert (model.architecture.grid, after["step"].tolist()) == (192, [1] * len(model.stages))
    assert np.isfinite(after["train_loss"]).all()
    assert (after["validation_error"] != before["validation_error"]).any()


@pytest.mark.slow
def test_killed_rehearsal_equals_an_uninterrupted_one(tiny, outcome, tmp_path, monkeypatch):
    tiny = tiny | {"method": "newton_cnn", "passes": 2, "train": 3, "validation": 1}
    train_model(run=tmp_path / "whole", **tiny)
    steps, real = iter(range(5)), fit.rehearsal_step

    def step(*arguments):
        if next(steps, None) is None:
            raise KeyboardInterrupt
        return real(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(fit, "rehearsal_step", step)
        train_model(run=tmp_path / "killed", **tiny)
    train_model(run=tmp_path / "killed", **tiny)
    assert outcome(tmp_path / "killed") == outcome(tmp_path / "whole")
