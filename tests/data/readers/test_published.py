import shutil

import h5py
import numpy as np
import pytest

from hpscnn.data.inputs import open_input

RANDOM = np.random.default_rng(0)
D = (RANDOM.normal(size=(12, 3, 5, 4)) + 1j * RANDOM.normal(size=(12, 3, 5, 4))).astype(np.complex64)
Q = RANDOM.random((12, 6, 6), np.float32)
KBAR = (1, 2, 10)


def write_series(folder, stem, arrays, per_file=2):
    folder.mkdir()
    for start in range(0, len(D), per_file):
        with h5py.File(folder / f"{stem}_{start}.h5", "w") as file:
            file["sample_completion"] = np.ones(per_file, bool)
            for name, array in arrays.items():
                file.create_dataset(name, data=array[start : start + per_file], compression="gzip")


def write_layout(root, split="test", truth="objects"):
    for i, kbar in enumerate(KBAR):
        arrays = {"d_rs": D[:, i].swapaxes(1, 2)} | ({"q_cart": Q} if truth == "measurements" else {})
        write_series(root / f"{split}_measurements_nu_{kbar}", "measurements", arrays)
    if truth == "objects":
        write_series(root / f"{split}_scattering_objs", "scattering_objs", {"q_cart": Q}, per_file=3)


@pytest.mark.parametrize("truth", ["objects", "measurements", None])
def test_samples_come_in_numeric_order_with_the_receiver_first(truth, tmp_path):
    write_layout(tmp_path, truth=truth)
    found = open_input(tmp_path).read([11, 2, 2, 10], [0, 2])
    assert found.acquisition.kbar.tolist() == [1, 10]
    np.testing.assert_array_equal(found.d, D[[11, 2, 2, 10]][:, [0, 2]])
    np.testing.assert_array_equal(found.q, Q[[11, 2, 2, 10]] if truth else None)


def test_sample_incomplete_at_one_frequency_is_left_out_of_all(tmp_path, read, refused):
    write_layout(tmp_path)
    with h5py.File(tmp_path / "test_measurements_nu_2/measurements_4.h5", "a") as file:
        file["d_rs"][1] = np.nan
    refused(tmp_path, "row 1 of d_rs: no measured entry")
    with h5py.File(tmp_path / "test_measurements_nu_2/measurements_4.h5", "a") as file:
        file["sample_completion"][1] = False
    found = read(tmp_path)
    np.testing.assert_array_equal(found.d, np.delete(D, 5, 0))
    np.testing.assert_array_equal(found.q, np.delete(Q, 5, 0))


def test_validation_split_has_two_names(tmp_path, refused):
    write_layout(tmp_path, "val")
    assert len(open_input(tmp_path, split="validation")) == len(open_input(tmp_path, split="val")) == 12
    refused(tmp_path, "no test split; it has validation")


def test_only_the_files_of_the_batch_are_read(tmp_path):
    write_layout(tmp_path)
    source = open_input(tmp_path)
    shutil.rmtree(tmp_path / "test_measurements_nu_2")
    (tmp_path / "test_measurements_nu_1/measurements_2.h5").unlink()
    np.testing.assert_array_equal(source.read([0], [0]).d, D[:1, :1])


def test_damaged_or_missing_file_is_refused(tmp_path, refused):
    write_layout(tmp_path)
    path = tmp_path / "test_measurements_nu_2/measurements_4.h5"
    with h5py.File(path, "a") as file:
        file["nu_sf"] = [3.0]
    refused(tmp_path, "nu_sf is 3")
    path.write_bytes(path.read_bytes()[:900])
    refused(tmp_path, "measurements_4.h5.*cut short")
    path.unlink()
    refused(tmp_path, "Is a file missing")


@pytest.mark.parametrize(("shape", "cause"), [((10**12, 4, 4), "limit"), ((1, 10**6, 10**6), "receivers")])
def test_huge_shapes_are_refused_from_their_headers(shape, cause, tmp_path, refused):
    (tmp_path / "test_measurements_nu_1").mkdir()
    with h5py.File(tmp_path / "test_measurements_nu_1/measurements_0.h5", "w") as file:
        file.create_dataset("d_rs", shape, "c8", chunks=(1, 4, 4))
    refused(tmp_path, cause)


def test_published_sample_matches_its_accurate_copy(shared, read):
    published, accurate = read(shared / "samples/published_layout"), read(shared / "samples/accurate.npz")
    assert published.acquisition.matches(accurate.acquisition)
    assert np.linalg.norm(published.d[0] - accurate.d[0]) < 3e-3 * np.linalg.norm(accurate.d)
    np.testing.assert_allclose(published.q[0], accurate.q[0], atol=1e-3)
