import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

from hpscnn import physics
from hpscnn.data.storage.dataset import is_dataset, open_split
from hpscnn.data.synthetic.media import sample_potential
from hpscnn.runtime.errors import InputError

# Never make it again: it proves that later versions still open version 1. It came from
# hpscnn generate --train=2 --validation=1 --test=1 --n=24 --kbar=1,0.5 --receivers=6 --sources=4 --gap=20
VERSION_1 = Path(__file__).resolve().parents[1] / "fixtures" / "dataset_v1"


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(VERSION_1, tmp_path / "copy")


def test_version_1_opens_and_its_seed_still_means_the_same_media():
    for split, size in (("train", 2), ("validation", 1), ("test", 1)):
        source = open_split(str(VERSION_1), split)
        assert len(source) == size and source.acquisition.antennas.matches(physics.Antennas.ring(6, 4))
        last = source.read([size - 1], [1])
        assert last.acquisition.kbar.tolist() == [1] and np.isnan(last.d).sum() == 2
        np.testing.assert_allclose(last.q[0], sample_potential(0, split, size - 1, 24), atol=1e-5)


def test_xarray_sees_the_same_numbers():
    ours = open_split(str(VERSION_1), "train").read([0, 1])
    theirs = xarray.open_zarr(VERSION_1 / "train", consolidated=False, chunks=None)
    np.testing.assert_array_equal(theirs.d.sel(kbar=0.5), ours.d[:, 0])
    np.testing.assert_array_equal(theirs.q.sel(x=0, y=-0.25), ours.q[:, 6, 12])


def test_only_the_asked_frequency_is_read(copy):
    shard = copy / "test/d/c.0.0.0.0"
    shard.write_bytes(b"??" + shard.read_bytes()[2:])  # within the lowest frequency
    source = open_split(str(copy), "test")
    np.testing.assert_array_equal(source.read([0], [1]).d, open_split(str(VERSION_1), "test").read([0]).d[:, 1:])
    with pytest.raises(InputError, match=f"{shard} is damaged"):
        source.read([0], [0])


def test_newer_version_is_refused(copy):
    manifest = copy / "dataset.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 4}))
    with pytest.raises(InputError, match="version 4 is newer"):
        open_split(str(copy), "test")


@pytest.mark.parametrize("name", ["dataset.json", "train/d/zarr.json"])
def test_flipped_byte_in_a_description_is_refused_or_changes_nothing(copy, name):
    clean, expected = (copy / name).read_bytes(), open_split(str(copy), "train").read([0, 1])
    rng, refused = np.random.default_rng(0), 0
    for position in rng.choice(len(clean), 150, replace=False):
        damaged = bytearray(clean)
        damaged[position] ^= 1 << rng.integers(8)
        (copy / name).write_bytes(damaged)
        try:
            found = open_split(str(copy), "train").read([0, 1])
        except InputError as error:
            assert str(copy) in str(error)
            refused += 1
        else:
            np.testing.assert_array_equal(found.d, expected.d)
            assert found.acquisition.matches(expected.acquisition)
    assert refused > 100


def test_what_is_absent_is_named(tmp_path):
    assert is_dataset(str(VERSION_1)) and not is_dataset(str(tmp_path)) and not is_dataset(__file__)
    with pytest.raises(InputError, match="not a dataset"):
        open_split(str(tmp_path), "test")
    with pytest.raises(InputError, match="no split 'dev'"):
        open_split(str(VERSION_1), "dev")
