import json
import shutil
from pathlib import Path
from unittest.mock import Mock

import jax
import numpy as np
import pytest

from hpscnn.models.method import apply_block
from hpscnn.models.weights import checkpoint
from hpscnn.models.weights.archive import pack, unpack
from hpscnn.models.weights.checkpoint import load_model, save
from hpscnn.runtime.errors import InputError

FIXTURE = Path(__file__).parents[1] / "fixtures" / "run_v1"


@pytest.fixture
def stored(tmp_path):
    return Path(shutil.copytree(FIXTURE, tmp_path / "run"))


def test_version_1_blocks_still_give_their_recorded_outputs():
    first, second = load_model(FIXTURE).blocks
    with np.load(FIXTURE / "recorded.npz") as recorded:
        np.testing.assert_allclose(apply_block(first, {"d": recorded["d"]}), recorded["first"], atol=1e-4)
        np.testing.assert_allclose(apply_block(second, {"images": recorded["images"]}), recorded["second"], atol=1e-4)


def test_saved_model_loads_unchanged(tmp_path):
    model = load_model(FIXTURE)
    save(model, tmp_path, "a command")
    loaded = load_model(tmp_path)
    assert (loaded.name, loaded.architecture) == (model.name, model.architecture)
    assert loaded.acquisition.matches(model.acquisition)
    jax.tree.map(np.testing.assert_array_equal, loaded.blocks, model.blocks)
    assert checkpoint.read_manifest(tmp_path)["command"] == "a command"


def test_save_that_fails_before_its_manifest_leaves_the_old_model(stored, monkeypatch):
    old = load_model(stored)
    new = type(old)(old.acquisition, old.architecture, jax.tree.map(lambda leaf: np.asarray(leaf + 1), old.blocks))
    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr("hpscnn.models.weights.checkpoint.seal", Mock(side_effect=OSError))
        save(new, stored)
    jax.tree.map(np.testing.assert_array_equal, load_model(stored).blocks, old.blocks)
    save(new, stored)
    jax.tree.map(np.testing.assert_array_equal, load_model(stored).blocks, new.blocks)
    assert len(list(stored.glob("block_*"))) == 2


@pytest.mark.parametrize("pattern", ["block_01_*", "block_02_*", "model.json"])
def test_flipped_cut_or_missing_file_is_named(stored, pattern):
    (path,) = stored.glob(pattern)
    content = path.read_bytes()
    digits = [place for place, byte in enumerate(content) if chr(byte) in "2345"]  # JSON stays valid when they change
    places = np.random.default_rng(0).choice(digits[: len(digits) // 20 + 3], 3)
    flipped = [content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :] for place in places]
    for damaged in [*flipped, content[: len(content) // 2], b""]:
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=f"{path.name} is damaged"):
            load_model(stored)
    path.unlink()
    with pytest.raises(InputError, match=path.name):
        load_model(stored)


def test_newer_format_is_refused(stored):
    path = stored / "model.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": checkpoint.VERSION + 1}))
    with pytest.raises(InputError, match="newer"):
        load_model(stored)


def test_archive_refuses_pickles_and_wrong_shapes(tmp_path):
    template = {"weights": np.zeros(3, np.float32)}
    np.savez(tmp_path / "pickled.npz", weights=np.array([{}, {}, {}]))
    with pytest.raises(InputError, match="damaged"):
        unpack((tmp_path / "pickled.npz").read_bytes(), template, "file", "")
    with pytest.raises(InputError, match=r"weights is float32\[4\] and should be float32\[3\]"):
        unpack(pack({"weights": np.zeros(4, np.float32)}), template, "file", "")
