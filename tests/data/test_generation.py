"""How samples are drawn, stored and resumed. A stand-in for the solvers keeps most of these tests quick."""

import json
import shutil
import uuid
from pathlib import Path

import numpy as np
import pytest

from hpscnn import physics
from hpscnn.data.storage import writing
from hpscnn.data.storage.dataset import open_split, split_sizes
from hpscnn.data.synthetic import generation
from hpscnn.data.synthetic.layouts import arrange_antennas
from hpscnn.runtime.errors import InputError, RunError
from hpscnn.runtime.files import exclusive

FACTORS = {"hps": 1, "lippmann_schwinger": 1j}


def generate(output, train=0, validation=0, test=0, **options):
    options = {"kbar": [2, 1], "n": 16, "antennas": arrange_antennas(4, 3)} | options
    return generation.generate_dataset(output, train=train, validation=validation, test=test, **options)


def read(location, split):
    source = open_split(str(location), split)
    return source.read(range(len(source)))


@pytest.fixture(autouse=True)
def no_picture(monkeypatch):
    monkeypatch.setattr(writing, "save_preview", lambda source, path: None)


@pytest.fixture
def budget(monkeypatch):
    """Replace the solvers by d = kbar·q on a patch. They fail once `budget["calls"]` is spent."""
    budget = {"calls": np.inf}

    def simulator(acquisition, n, solver, contrast):
        def simulate(q):
            if budget["calls"] == 0:
                raise RunError("the solver failed")
            budget["calls"] -= 1
            return (FACTORS[solver] * acquisition.kbar[:, None, None] * q[:, None, 6:10, 6:9]).astype(np.complex64)

        return simulate

    monkeypatch.setattr("hpscnn.physics.simulation.Simulator", simulator)
    return budget


def test_stored_fields_are_the_reference_solvers_for_the_stored_media(tmp_path):
    antennas = arrange_antennas([0, 50, 170, 200, 300], [10, 100], receiver_radius=2.2, source_radius=2)
    generate(tmp_path, train=1, kbar=[0.8], n=32, antennas=antennas, gap=55, solver="hps")
    stored = read(tmp_path, "train")
    expected = np.array(physics.LippmannSchwinger(0.8, 32, antennas)(stored.q[0]))
    expected[[0, 1, 1], [0, 0, 1]] = np.nan
    np.testing.assert_allclose(stored.d[0, 0], expected, atol=0.01 * np.nanmax(abs(expected)))


def test_test_split_always_uses_the_reference_solver(tmp_path, budget):
    generate(tmp_path, 9, 1, 1, solver="hps")
    for split, factor in (("train", 1), ("validation", 1), ("test", 1j)):
        stored = read(tmp_path, split)
        assert stored.acquisition.kbar.tolist() == [1, 2]
        np.testing.assert_array_equal(stored.d[:, 1], 2 * factor * stored.q[:, 6:10, 6:9])


def test_medium_depends_on_seed_split_and_index_alone(tmp_path, budget):
    generate(tmp_path / "a", 3, 1, 1)
    generate(tmp_path / "b", 4, kbar=[3], contrast=[2, 1])
    generate(tmp_path / "c", 1, seed=1)
    np.testing.assert_allclose(
        read(tmp_path / "b", "train").q[:3] * [[[1]], [[2]], [[1]]], read(tmp_path / "a", "train").q
    )
    media = [read(tmp_path / "a", split).q for split in ("train", "validation", "test")]
    assert len(np.unique(np.concatenate([*media, read(tmp_path / "c", "train").q]), axis=0)) == 6


def test_extended_dataset_equals_one_made_at_once(tmp_path, budget, contents):
    generate(tmp_path / "whole", 18, test=1)
    assert generate(tmp_path / "grown", 5) == 5
    fingerprint = open_split(str(tmp_path / "grown"), "train").fingerprint
    assert generate(tmp_path / "grown", 18, test=1) == 14
    assert contents(tmp_path / "grown") == contents(tmp_path / "whole")
    fingerprints = [open_split(str(tmp_path / "grown"), split).fingerprint for split in ("train", "test")]
    assert fingerprints[0] == fingerprint != fingerprints[1]


def test_finished_dataset_is_skipped_and_never_shrinks(tmp_path, budget):
    generate(tmp_path, 3, test=2)
    budget["calls"] = 0
    assert generate(tmp_path, 3, test=2) == generate(tmp_path, 1) == 0
    assert split_sizes(str(tmp_path)) == {"train": 3, "test": 2}


def test_unfinished_split_is_refused_then_resumes_or_falls_back(tmp_path, budget):
    generate(tmp_path / "whole", 20)
    generate(tmp_path / "stopped", 3)
    budget["calls"] = 1
    with pytest.raises(RunError):
        generate(tmp_path / "stopped", 1000)
    with pytest.raises(InputError, match="train split is unfinished"):
        read(tmp_path / "stopped", "train")
    assert generate(tmp_path / "stopped", 2) == 0 and len(read(tmp_path / "stopped", "train")) == 3
    budget["calls"] = np.inf
    generate(tmp_path / "stopped", 20)
    np.testing.assert_array_equal(read(tmp_path / "stopped", "train").d, read(tmp_path / "whole", "train").d)


def test_missing_and_cut_shards_are_made_again(tmp_path, budget, contents):
    generate(tmp_path, 18)
    clean = contents(tmp_path)
    (tmp_path / "train/d/c.0.0.0.0").unlink()
    (tmp_path / "train/q/c.2.0.0").write_bytes(clean["train/q/c.2.0.0"][:-9])
    assert generate(tmp_path, 18) == 10
    assert contents(tmp_path) == clean


def test_dataset_in_memory_equals_one_on_disk(tmp_path, budget):
    location = f"memory://{uuid.uuid4()}"
    generate(location, 3)
    assert generate(location, 10) == 7 and generate(tmp_path, 10) == 10
    np.testing.assert_array_equal(read(location, "train").d, read(tmp_path, "train").d)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seed": 1}, "seed was 0, now 1"),
        ({"kbar": [1, 3]}, r"kbar was \[1.0, 2.0\], now \[1.0, 3.0\]"),
        ({"antennas": arrange_antennas(4, 3, source_radius=2)}, "source_radii was null"),
        ({"solver": "hps"}, "solver was"),
    ],
)
def test_other_settings_are_refused_with_the_difference(tmp_path, budget, contents, change, words):
    generate(tmp_path, 1)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=words):
        generate(tmp_path, 2, **change)
    assert contents(tmp_path) == before


def test_busy_or_foreign_directory_is_refused(tmp_path, budget):
    with exclusive(tmp_path), pytest.raises(InputError, match="another command"):
        generate(tmp_path, 1)
    (tmp_path / "train").mkdir()
    with pytest.raises(InputError, match="not empty"):
        generate(tmp_path, 1)


@pytest.mark.parametrize(
    "bad",
    [
        *({"train": count} for count in (0, -1, 10**9)),
        *({"kbar": kbar} for kbar in ([], [1, 1], [2e9])),
        *({"contrast": contrast} for contrast in ([], float("nan"), -1)),
        *({"gap": gap} for gap in (-1, 181)),
        {"n": 1},
        {"seed": -1},
        {"solver": "fem"},
    ],
    ids=str,
)
def test_bad_settings_leave_no_output(tmp_path, bad):
    with pytest.raises(InputError):
        generate(tmp_path / "out", **{"train": 1} | bad)
    assert not (tmp_path / "out").exists()


def test_own_lossy_media_are_simulated_stored_and_never_shared(tmp_path, monkeypatch, rig_file):
    def simulator(acquisition, n, solver, contrast):
        return lambda q, loss: (q + 1j * loss)[:, None, :4, :4].astype(np.complex64)

    monkeypatch.setattr("hpscnn.physics.simulation.Simulator", simulator)
    q = np.random.default_rng(0).random((5, 8, 8), np.float32)
    np.save(tmp_path / "media.npy", (q + 2j * q)[[0, 1, 2, 3, 4, 0, 1]])
    rig = rig_file("frequencies = [1e9]\nwave = 'te'\ngap = 10\n[antennas]\nring = { count = 4, radius = 0.2 }")
    options = {"media": tmp_path / "media.npy", "rig": rig, "kbar": None, "antennas": None, "n": None}
    with pytest.raises(InputError, match="too few"):
        generate(tmp_path / "out", 4, 1, 1, **options)
    assert not (tmp_path / "out").exists()
    assert generate(tmp_path / "out", 2, 1, **options) == 3
    options["media"] = (tmp_path / "media.npy").rename(tmp_path / "moved.npy")
    assert generate(tmp_path / "out", 3, 1, 1, **options) == 2
    splits = [read(tmp_path / "out", split) for split in ("train", "validation", "test")]
    np.testing.assert_array_equal(np.unique(np.concatenate([s.q for s in splits]), axis=0), np.unique(q, axis=0))
    for split in splits:
        assert split.acquisition.wave == "te" and (split.loss == 2 * split.q).all()
        np.testing.assert_allclose(split.d[:, 0], np.where(np.eye(4), np.nan, (1 + 2j) * split.q[:, :4, :4]))
    assert json.loads((tmp_path / "out/dataset.json").read_text())["version"] == 2
    np.save(options["media"], q + 1j * q)
    with pytest.raises(InputError, match="media was"):
        generate(tmp_path / "out", 3, **options)


def test_dataset_of_version_1_extends_under_its_own_command_and_stays_version_1(tmp_path, monkeypatch):
    monkeypatch.setattr("hpscnn.physics.simulation.Simulator", lambda *_: lambda q: np.ones((len(q), 2, 6, 4), complex))
    copy = shutil.copytree(Path(__file__).parents[1] / "fixtures/dataset_v1", tmp_path / "copy")
    assert generate(copy, 3, 1, 1, n=24, kbar=[1, 0.5], antennas=arrange_antennas(6, 4), gap=20) == 1
    manifest = json.loads((copy / "dataset.json").read_text())
    assert manifest["version"] == 1 and set(manifest["splits"]["train"]) == {
        "samples",
        "n",
        "fingerprint",
        "finished",
        "content",
    }
