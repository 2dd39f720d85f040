"""The .npz and .mat readers, which share their checks."""

import zipfile

import h5py
import numpy as np
import pytest
import scipy.io

from hpscnn.data.readers.npz import write_npz
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.measurements import Acquisition, Measurements


def save_npz(path, arrays):
    with path.open("wb") as file:
        np.savez(file, **arrays)


def as_matlab(array):
    """Vectors become 1 × n, and trailing axes of length 1 go."""
    array = np.atleast_2d(array)
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


def save_old_mat(path, arrays):
    scipy.io.savemat(path, {name: as_matlab(a) for name, a in arrays.items()}, appendmat=False, do_compression=True)


def save_new_mat(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            stored = as_matlab(array).T
            if np.iscomplexobj(stored):
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            file[name] = stored if stored.size else np.zeros(2, np.uint64)
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
            if not stored.size:
                file[name].attrs["MATLAB_empty"] = 1
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


formats = pytest.mark.parametrize("save", [save_npz, save_old_mat, save_new_mat])
D = np.arange(24).reshape(2, 4, 3) * (1 + 2j)


def random_measurements(seed):
    random = np.random.default_rng(seed)
    samples, frequencies, receivers, sources = shape = random.integers(1, 4, 4)
    d = (random.normal(size=shape) + 1j * random.normal(size=shape)).astype(np.complex64)
    d[:, :, 1:][random.random(d[:, :, 1:].shape) < 0.2] = np.nan
    radii = random.uniform(1, 3, sources) if seed % 2 else None
    antennas = Antennas(random.uniform(0, 6, receivers), np.full(receivers, 2.0), random.uniform(0, 6, sources), radii)
    q = random.random((samples, 4, 4), np.float32) if seed % 3 else None
    return Measurements(d, Acquisition(np.sort(random.uniform(0.5, 9, frequencies)), antennas), q)


@formats
def test_written_arrays_are_read_back(save, tmp_path, read, assert_same):
    for seed in range(40):
        expected = random_measurements(seed)
        write_npz(tmp_path / "first.npz", expected)
        save(tmp_path / "a scan", dict(np.load(tmp_path / "first.npz")))
        found = read(tmp_path / "a scan")
        assert_same(found, expected)
        np.testing.assert_array_equal(found.q, expected.q)


@formats
def test_frequencies_are_sorted_and_geometry_defaults_to_the_papers(save, tmp_path, read):
    save(tmp_path / "scan", {"d": D, "kbar": [3, 1], "source_radius": np.zeros((0, 0)), "notes": [1.0]})
    found = read(tmp_path / "scan")
    assert found.acquisition.matches(Acquisition(np.array([1.0, 3.0]), Antennas.ring(4, 3)))
    np.testing.assert_array_equal(found.d[0], D[::-1])
    np.testing.assert_array_equal(read(tmp_path / "scan", time_sign="plus").d[0], D[::-1].conj())


@formats
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"d": abs(D)}, "without phase"),
        ({"d": abs(D) + 0j}, "without phase"),
        ({"d": D * np.nan}, "no measured entry"),
        ({"d": np.where(D[1, 2, 0] == D, np.inf, D)}, r"\[1, 2, 0\] is infinite"),
        ({"d": D * 1e60}, "infinite or above"),
        ({"d": D.swapaxes(0, 1)}, "kbar has shape"),
        ({"d": np.ones((2, 5000, 2), complex)}, "5000 receivers"),
        ({"kbar": [2e9, 3e9]}, "not hertz"),
        ({"kbar": [1, np.nan]}, "kbar has NaN"),
        ({"kbar": [2, 2]}, "twice"),
        ({"kbar": [1j, 2]}, "real numbers"),
        ({"receiver_angles": [0, 1, 2]}, "receiver_angles has shape"),
        ({"source_angles": [0, 120, 240]}, "radians"),
        ({"source_radius": 0.002, "receiver_radius": 0.002}, "within 0.002 sides .* check the units"),
        ({"receiver_radius": np.inf}, "infinite"),
        ({"source_radii": 2}, "rename"),
        ({"q": np.ones((4, 5))}, "q has shape"),
        ({"q": np.ones((3, 4, 4))}, "q has shape"),
        ({"q": np.full((4, 4), np.nan)}, "q has NaN"),
        ({"format_version": 5}, "newer"),
    ],
)
def test_bad_arrays_are_refused(save, change, cause, tmp_path, refused):
    save(tmp_path / "scan", {"d": D, "kbar": [1, 2]} | change)
    refused(tmp_path / "scan", cause)


@formats
def test_missing_array_and_cut_file_are_refused(save, tmp_path, refused):
    path = tmp_path / "scan"
    save(path, {"d": D, "k": [1, 2]})
    refused(path, "no array named kbar")
    save(path, {"kbar": [1, 2], "d": D})
    path.write_bytes(path.read_bytes()[:-30])
    refused(path, "cut short")


def test_frequency_without_entries_is_left_out(tmp_path, read, capsys):
    save_npz(tmp_path / "scan", {"d": D * [[[1]], [[np.nan]]], "kbar": [1, 2]})
    assert read(tmp_path / "scan").acquisition.kbar.tolist() == [1]
    assert "kbar = 2" in capsys.readouterr().err


def test_pickles_and_structs_are_refused(tmp_path, refused):
    save_npz(tmp_path / "scan", {"d": D.astype(object), "kbar": [1, 2]})
    refused(tmp_path / "scan", "pickled")
    scipy.io.savemat(tmp_path / "scan.mat", {"d": {"values": D}, "kbar": [1, 2]})
    refused(tmp_path / "scan.mat", "struct")


def test_huge_shapes_are_refused_from_their_headers(tmp_path, refused):
    shape = (10**9, 2, 192, 192)
    save_npz(tmp_path / "scan.npz", {"kbar": [1, 2]})
    with zipfile.ZipFile(tmp_path / "scan.npz", "a") as archive, archive.open("d.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<c8", "fortran_order": False, "shape": shape})
    refused(tmp_path / "scan.npz", "over the limit")
    save_new_mat(tmp_path / "scan.mat", {"kbar": [1, 2]})
    with h5py.File(tmp_path / "scan.mat", "a") as file:
        file.create_dataset("d", shape[::-1], "c8", chunks=(8, 8, 1, 1))
    refused(tmp_path / "scan.mat", "over the limit")


def test_damaged_npz_gives_a_result_or_our_error(tmp_path, survives_damage):
    write_npz(tmp_path / "scan.npz", random_measurements(1))
    survives_damage(tmp_path / "scan.npz", 150)


@pytest.mark.parametrize("compressed", [False, True])
def test_damaged_mat_gives_a_result_or_our_error(compressed, tmp_path, survives_damage):
    scipy.io.savemat(tmp_path / "scan.mat", {"d": D, "kbar": [1.0, 2.0]}, do_compression=compressed)
    survives_damage(tmp_path / "scan.mat", 150)


def test_unknown_type_code_in_a_mat_file_is_refused(tmp_path, refused):
    path = tmp_path / "scan.mat"
    scipy.io.savemat(path, {"kbar": [1.0, 2.0], "d": D})
    doubles, unknown = (np.array([code, 8 * D.size], np.uint32).tobytes() for code in (9, 200))
    path.write_bytes(path.read_bytes().replace(doubles, unknown))
    refused(path, "unknown type")
