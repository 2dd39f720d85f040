import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from hpscnn.data.conversion import convert_input
from hpscnn.data.inputs import open_input
from hpscnn.data.storage import writing
from hpscnn.data.storage.dataset import open_split, split_sizes
from hpscnn.runtime.errors import InputError

VERSION_1 = Path(__file__).resolve().parents[1] / "fixtures" / "dataset_v1"
D = np.random.default_rng(0).normal(size=(11, 2, 3, 8)).astype(np.float32).view(np.complex64)


def save(path, d=D, **arrays):
    np.savez(path, d=d, kbar=[2.5, 1], **arrays)
    return path


@pytest.fixture
def no_picture(monkeypatch):
    monkeypatch.setattr(writing, "save_preview", lambda source, path: None)


def test_file_without_truth_keeps_its_numbers_gaps_and_antennas(tmp_path):
    d = D.copy()
    d[:, :, 0, 1] = np.nan
    convert_input(save(tmp_path / "a.npz", d, receiver_angles=[0, 1, 3], source_radius=2), tmp_path / "out")
    stored = open_split(str(tmp_path / "out"), "test").read(range(11))
    np.testing.assert_array_equal(stored.d, d[:, ::-1])
    antennas = stored.acquisition.antennas
    assert stored.q is None and antennas.receiver_angles.tolist() == [0, 1, 3] and (antennas.source_radii == 2).all()
    assert (tmp_path / "out" / "preview.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(InputError, match=r"no train split\. It has: test"):
        open_split(str(tmp_path / "out"), "train")


def test_all_splits_are_taken_unless_one_is_chosen(tmp_path, no_picture):
    convert_input(VERSION_1, tmp_path / "all")
    convert_input(VERSION_1, tmp_path / "one", split="train")
    assert split_sizes(str(tmp_path / "all")) == {"train": 2, "validation": 1, "test": 1}
    assert split_sizes(str(tmp_path / "one")) == {"train": 2}
    original, copy = (open_split(str(place), "train").read([0, 1]) for place in (VERSION_1, tmp_path / "all"))
    np.testing.assert_array_equal(copy.q, original.q)


@pytest.mark.parametrize("name", ["samples/published_layout", "fresnel/dielTM_dec8f.txt"])
def test_outside_formats_survive_conversion(tmp_path, shared, no_picture, name):
    convert_input(shared / name, tmp_path)
    original, copy = open_input(shared / name), open_input(tmp_path)
    np.testing.assert_array_equal(copy.read([len(copy) - 1]).d, original.read([len(original) - 1]).d)
    assert copy.acquisition.matches(original.acquisition)
    assert copy.acquisition.side == original.acquisition.side
    assert copy.acquisition.model_error == original.acquisition.model_error


def test_longer_input_extends_and_other_data_are_refused(tmp_path, no_picture, contents):
    output = tmp_path / "out"
    convert_input(save(tmp_path / "a.npz", D[:5]), output)
    fingerprint = open_split(str(output), "test").fingerprint
    assert [convert_input(save(tmp_path / "a.npz"), output) for _ in range(2)] == [6, 0]
    np.testing.assert_array_equal(open_split(str(output), "test").read(range(11)).d, D[:, ::-1])
    assert open_split(str(output), "test").fingerprint == fingerprint

    before, other = contents(output), D.copy()
    other[7, 0, 0, 0] += 1
    for d in (other, D[:5]):
        with pytest.raises(InputError, match="made from other data"):
            convert_input(save(tmp_path / "a.npz", d), output)
    assert contents(output) == before
    convert_input(save(tmp_path / "a.npz", other), output, split="train")
    assert open_split(str(output), "train").fingerprint != fingerprint


def test_bad_input_leaves_no_output(tmp_path):
    with pytest.raises(InputError, match=r"a\.npz"):
        convert_input(save(tmp_path / "a.npz", D.real), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_memory_does_not_grow_with_the_input(tmp_path, no_picture):
    peaks = []
    for count in (24, 120):
        convert_input(
            save(tmp_path / "a.npz", np.full((count, 2, 64, 64), 1 + 1j, np.complex64)), tmp_path / f"{count}"
        )
        tracemalloc.start()
        convert_input(tmp_path / f"{count}", tmp_path / f"{count} again")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]
