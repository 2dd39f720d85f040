"""A researcher's own variant of hps_cnn: trained, stored, reloaded, tuned through the solver, and watched."""

import json
import shutil
import struct
from dataclasses import replace
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tensorboardX.proto.event_pb2 import Event

import hpscnn
from hpscnn import models, physics
from hpscnn.data.storage.dataset import open_split
from hpscnn.models.method import Architecture
from hpscnn.models.weights.checkpoint import load_model, read_manifest
from hpscnn.runtime import InputError
from hpscnn.train import train_model
from tests.reference import relative
from tests.train.test_training import kill_at_step, metrics, validation_errors

FILE = Path(__file__).parents[2] / "examples/mine.py"
MINE = f"{FILE}:Mine"


@pytest.fixture(scope="module")
def own(tiny, tmp_path_factory):
    """A run of the manual's variant, its model, and what the callback was told."""
    run, told = tmp_path_factory.mktemp("own"), []
    return run, train_model(MINE, run=run, callback=told.append, **tiny), told


@pytest.fixture(scope="module")
def samples(dataset):
    return open_split(str(dataset), "validation").read([0, 1])


@pytest.mark.slow
def test_variant_learns_and_comes_back_as_itself(own, dataset, samples):
    run, trained, _ = own
    model = models.load_method(MINE, run)
    assert type(model) is type(trained) and read_manifest(run)["method"] == "mine"
    errors = validation_errors(model, dataset)
    np.testing.assert_allclose(errors, [each["validation_error"] for each in read_manifest(run)["blocks"]], rtol=1e-3)
    assert errors[2] < errors[1] < errors[0]
    (result, _) = hpscnn.reconstruct(samples, MINE, run, n=16)
    assert result.method == "mine" and relative(result.q, model.estimates(samples)[-1][0]) < 1e-4


@pytest.mark.slow
def test_variant_resumes_to_the_same_weights(own, tiny, outcome, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        kill_at_step(patch, read_steps(own[0]) - 4)
        train_model(MINE, run=tmp_path, **tiny)
    train_model(MINE, run=tmp_path, **tiny)
    assert outcome(tmp_path) == outcome(own[0])


def read_steps(run):
    rows = metrics(run)
    return int(sum(rows["step"][rows["stage"] == stage].max() for stage in (1, 2, 3)))


@pytest.mark.slow
def test_callback_and_tensorboard_get_the_figures_of_every_epoch(own):
    run, _, told = own
    rows, values = metrics(run)[metrics(run)["step"] > 0], []
    assert [(each["stage"], each["step"]) for each in told] == list(zip(rows["stage"], rows["step"], strict=True))
    np.testing.assert_allclose([each["validation_error"] for each in told], rows["validation_error"], rtol=1e-4)
    for path in sorted((run / "tensorboard").iterdir(), key=lambda path: path.suffix):
        content = path.read_bytes()
        while content:  # a record is its length, a checksum, the event and another checksum
            (size,) = struct.unpack("<Q", content[:8])
            values, content = [*values, *Event.FromString(content[12 : 12 + size]).summary.value], content[16 + size :]
    written = [each.simple_value for each in values if each.tag.endswith("/validation_error")]
    np.testing.assert_allclose(written, rows["validation_error"], rtol=1e-4)
    assert sum(each.image.encoded_image_string.startswith(b"\x89PNG") for each in values) == 3


@pytest.mark.slow
def test_saved_model_keeps_changed_weights_and_never_replaces_a_run(own, tmp_path):
    run, model, _ = own
    changed = eqx.tree_at(lambda model: model.blocks[1].output_scale, model, np.array(0.5, np.float32))
    models.save_model(changed, tmp_path / "saved")
    assert models.load_method(type(model), tmp_path / "saved").blocks[1].output_scale == 0.5
    with pytest.raises(InputError, match="directory of a training run"):
        models.save_model(changed, run)


@pytest.mark.slow
def test_predict_is_the_method_under_jit_vmap_and_pmap(finished, samples):
    model = load_model(finished)
    expected, count = model.estimates(samples)[-1], min(2, jax.local_device_count())
    assert relative(jax.vmap(jax.jit(model.predict))(samples.d), expected) < 1e-4
    mapped = jax.pmap(lambda model, d: model.predict(d), in_axes=(None, 0))
    assert relative(mapped(model, samples.d[:count]), expected[:count]) < 1e-4


@pytest.mark.slow
def test_gradients_by_the_data_and_by_the_first_weights_cross_the_solver(finished, samples):
    model, d = load_model(finished), samples.d[0]

    @jax.jit
    def error(scales):
        first = model.blocks[0].with_network(jax.tree.map(lambda leaf: scales[0] * leaf, model.blocks[0].network))
        return ((replace(model, blocks=(first, *model.blocks[1:])).predict(scales[1] * d) - samples.q[0]) ** 2).sum()

    slopes = [(error(1 + h) - error(1 - h)) / 4e-3 for h in 2e-3 * np.eye(2, dtype=np.float32)]
    np.testing.assert_allclose(jax.grad(error)(np.ones(2, np.float32)), slopes, rtol=0.03)


@pytest.mark.slow
def test_a_gradients_memory_does_not_grow_with_the_blocks():
    def working_bytes(count):
        rig = physics.Acquisition(np.linspace(1, 2, count), physics.Antennas.ring(16, 16))
        sizes = Architecture(grid=64, channels=16, angles=16, fourier_modes=4, polar_channels=4, frequency=count - 1)
        model = models.HPSCNN.untrained(rig, sizes)
        for stage in range(count):
            model = model.with_block(model.new_block(stage, jax.random.key(stage)))
        gradient = jax.jit(jax.grad(lambda d: model.predict(d).sum()))
        lowered = gradient.lower(np.zeros((count, 16, 16), np.complex64))
        return lowered.compile({"xla_backend_optimization_level": 0}).memory_analysis().temp_size_in_bytes

    assert working_bytes(4) < 1.25 * working_bytes(2)  # three solves against one


@pytest.mark.slow
def test_end_to_end_tunes_every_block_of_a_finished_run(finished, tiny, dataset, tmp_path):
    run = Path(shutil.copytree(finished, tmp_path / "run"))
    train_model(run=run, end_to_end=9, **tiny)
    before, after = load_model(finished), load_model(run)
    error = validation_errors(after, dataset)[-1]
    assert error == pytest.approx(read_manifest(run)["blocks"][-1]["validation_error"], rel=1e-3)
    assert error < validation_errors(before, dataset)[-1]
    for old, new in zip(before.chain(), after.chain(), strict=True):
        assert not np.array_equal(jax.tree.leaves(old.network)[0], jax.tree.leaves(new.network)[0])


@pytest.mark.slow
def test_accelerators_way_gives_the_same_estimates(own, finished, dataset, monkeypatch):
    samples = open_split(str(dataset), "validation").read(range(min(3, jax.local_device_count())))
    for model in (own[1], load_model(finished)):
        monkeypatch.setenv("HPSCNN_EXECUTION", "cpu")
        expected, seen = model.estimates(samples), model.seen_by(1, samples)
        inputs = model.inputs(1, seen, expected[0])
        monkeypatch.setenv("HPSCNN_EXECUTION", "accelerator")
        assert relative(np.array(model.estimates(samples)), np.array(expected)) < 1e-4
        assert relative(model.inputs(1, seen, expected[0])["images"], inputs["images"]) < 1e-4


def test_init_starts_from_another_runs_weights(finished, tiny, tmp_path):
    train_model(run=tmp_path, init=finished, k=1, data=tiny["data"], steps=1, batch=3, compare=0)
    best = read_manifest(finished)["blocks"][0]["validation_error"]
    assert metrics(tmp_path)["validation_error"][0] == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(
    ("method", "changes", "cause"),
    [
        ("hps_cnn", {"channels": 5}, "another architecture: channels = 3, not 5"),
        ("fynet", {}, "another architecture than fynet"),
        (MINE, {}, "cannot start mine"),
    ],
)
def test_init_from_another_architecture_is_refused(finished, tiny, tmp_path, method, changes, cause):
    with pytest.raises(InputError, match=cause):
        train_model(method, run=tmp_path, init=finished, **tiny | changes)


class Nameless(models.HPSCNN):
    pass


class FlatFeatures(models.HPSCNN):
    name = "flat"

    def features(self, forward, d, q):
        return q


class KeepsChannels(models.HPSCNN):
    name = "channels"

    def network(self, channels, key):
        return eqx.nn.Lambda(jnp.tanh)


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        ("absent.py:Mine", "absent.py: no such file"),
        ("absent.module:Mine", "there is no module"),
        (f"{FILE}:Yours", "has no class 'Yours'. It defines Mine"),
        ("json:JSONDecoder", "not a subclass"),
        (Nameless, "needs a name of its own"),
        (FlatFeatures, r"features returned float32\[16, 16\]"),
        (KeepsChannels, r"into the shape \(2, 16, 16\)"),
    ],
)
def test_a_bad_method_is_refused_before_any_training(tiny, tmp_path, method, cause):
    with pytest.raises(InputError, match=cause):
        train_model(method, run=tmp_path, **tiny)
    assert not list(tmp_path.glob("block_*"))


@pytest.mark.slow
def test_stored_variant_needs_code_that_fits(own, tmp_path):
    assert json.loads((own[0] / "settings.json").read_text())["method"] == "mine"
    with pytest.raises(InputError, match=r"needs its code. Pass --method=mine.py:Mine"):
        models.load_method(model=own[0])
    with pytest.raises(InputError, match="holds a mine model, not hps_cnn"):
        models.load_method("hps_cnn", own[0])
    (tmp_path / "mine.py").write_text(FILE.read_text().replace("width, width, 3", "width, width, 5"))
    with pytest.raises(InputError, match="do not fit the present code of Mine"):
        models.load_method(f"{tmp_path}/mine.py:Mine", own[0])
    (tmp_path / "mine.py").write_text("import numpy\nnumpy.zeros()")
    with pytest.raises(InputError, match=r"cannot be imported: TypeError.*mine.py, line 2"):
        models.load_method(f"{tmp_path}/mine.py:Mine", own[0])
