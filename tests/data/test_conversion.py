import json
import shutil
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


def test_physics_truth_and_calibration_survive_conversion(tmp_path, no_picture, read):
    q, places = np.ones((11, 4, 4)), {"receivers": [[1, 0], [0, 1], [-1, 0]], "sources": np.c_[np.full(4, 2), range(4)]}
    np.savez(tmp_path / "a.npz", d=D, incident=D[0], frequency=[1e3, 2e3], q=q, loss=q / 2, density=2 * q, **places)
    options = {"speed": 1480, "attenuation": 3, "calibration": "fit", "frequencies": [900]}
    convert_input(tmp_path / "a.npz", tmp_path / "out", **options)
    original, copy = read(tmp_path / "a.npz", **options), read(tmp_path / "out")
    assert copy.acquisition.to_plain() == original.acquisition.to_plain() and copy.acquisition.background_loss > 0
    assert (copy.gains, copy.notes) == (original.gains, original.notes) and copy.gains["asked"] == "fit"
    for name in ("d", "q", "loss", "density", "incident"):
        np.testing.assert_array_equal(getattr(copy, name), getattr(original, name))
    assert json.loads((tmp_path / "out/dataset.json").read_text())["version"] == 2
    assert convert_input(tmp_path / "a.npz", tmp_path / "out", **options) == 0


def test_stored_data_take_a_choice_of_frequencies_and_a_wave(read, refused):
    part = read(VERSION_1, frequencies=[0.5], wave="sound", calibration="fit")
    np.testing.assert_array_equal(part.d, read(VERSION_1).d[:, :1])
    assert (part.acquisition.top_kbar, part.acquisition.wave, part.acquisition.calibration) == (1, "sound", "fit")
    refused(VERSION_1, "no units, so give values of kbar", frequencies=[4e8])
    refused(VERSION_1, "--permittivity does not apply", permittivity=2)


def test_table_that_was_converted_in_version_1_resumes_and_gains_a_split(tmp_path, no_picture):
    # Never make it again. It came from hpscnn convert --input=tank.csv --speed=1480, before antennas had gains.
    copy = shutil.copytree(VERSION_1.with_name("converted_v1"), tmp_path / "copy")
    stored = open_split(copy / "dataset", "test").read([0]).d
    assert open_input(copy / "tank.csv", speed=1480).acquisition.calibration == "antenna"
    (copy / "dataset/test/d/c.0.0.0.0").unlink()
    for split in ("test", "train"):
        assert convert_input(copy / "tank.csv", copy / "dataset", split=split, speed=1480) == 1
        np.testing.assert_array_equal(open_split(copy / "dataset", split).read([0]).d, stored)
    assert open_input(copy / "dataset").acquisition.model_error == 0.4


def test_a_repeated_command_clears_what_killed_writers_left(tmp_path, no_picture):
    np.savez(tmp_path / "a.npz", d=np.full((1, 1, 4, 4), 1 + 1j), kbar=[1])
    convert_input(tmp_path / "a.npz", tmp_path / "out")
    for name in ("dataset.json_be05f65b9d25cba6.__lock", "test/d/zarr.json_5fe039b8a8fcce03.__lock", "my_own.__lock"):
        (tmp_path / "out" / name).touch()
    assert convert_input(tmp_path / "a.npz", tmp_path / "out") == 0
    assert [path.name for path in tmp_path.rglob("*.__lock")] == ["my_own.__lock"]
