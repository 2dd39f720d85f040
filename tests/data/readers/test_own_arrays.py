"""A lab's own files, read through a rig file, and files in physical units."""

import fcntl
import struct

import h5py
import numpy as np
import pytest
import scipy.io

from hpscnn.runtime.errors import InputError

D = np.random.default_rng(0).normal(size=(2, 4, 3, 2)) @ [1, 1j]  # frequency, receiver, source
ANTENNAS = "[receivers]\nring = { count = 4, radius = 0.3 }\n[sources]\nring = { count = 3, radius = 0.4 }\n"
RIG = "side = 0.2\nfrequencies = [1e9, 2e9]\n" + ANTENNAS
ARRAYS = '[arrays]\nscattered = "Es"\naxes = ["source", "receiver", "frequency"]\n'


def save_npz(path, arrays):
    with path.open("wb") as file:
        np.savez(file, **arrays)


def save_mat(path, arrays):
    scipy.io.savemat(path, arrays, appendmat=False)


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def save_new_mat(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            is_text = isinstance(array, str)
            file[name] = np.array([[ord(letter)] for letter in array], np.uint16) if is_text else np.asarray(array).T
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")


formats = pytest.mark.parametrize("save", [save_npz, save_mat, save_hdf5, save_new_mat])


@formats
def test_own_names_axes_scale_and_sign_are_undone(save, tmp_path, rig_file, read):
    scale = np.array([3 + 1j, -2j])
    save(tmp_path / "scan", {"Es": D.conj().T * scale, "note": "second run", "sources": 3})
    found = read(tmp_path / "scan", rig=rig_file(f"time_sign = 'plus'\n{RIG}{ARRAYS}scale = [[3, 1], [0, -2]]"))
    np.testing.assert_allclose(found.d[0], D, rtol=1e-6)
    np.testing.assert_allclose(found.acquisition.hertz, [1e9, 2e9])
    np.testing.assert_allclose(found.acquisition.antennas.source_radii, 2)


@formats
def test_refusal_lists_the_arrays_and_its_rig_file_reads_them(save, tmp_path, rig_file, read):
    save(tmp_path / "scan", {"Es": D.T, "gain": np.ones(7)})
    with pytest.raises(InputError, match=r"'Es' \(3 × 4 × 2 complex\), 'gain' \(.*7 real\)") as caught:
        read(tmp_path / "scan")
    found = read(tmp_path / "scan", rig=rig_file(str(caught.value).split("\n\n", 1)[1]))
    np.testing.assert_allclose(found.d[0], D, rtol=1e-6)


@pytest.mark.parametrize(
    ("stored", "axes", "samples"),
    [
        (D[0].T, '"source", "receiver"', 1),
        (D[0].T, '"source", "receiver", "frequency", "sample"', 1),
        (D[0].T[None, :, :, None], '"source", "receiver"', 1),
        (np.stack([D[0]] * 3, axis=1), '"receiver", "frequency", "sample", "source"', 3),
    ],
)
def test_axes_of_length_one_may_be_left_out(stored, axes, samples, tmp_path, rig_file, read):
    save_npz(tmp_path / "scan", {"Es": stored})
    rig = rig_file(f'frequencies = 400_000_000\n{ANTENNAS}[arrays]\nscattered = "Es"\naxes = [{axes}]')
    np.testing.assert_allclose(read(tmp_path / "scan", rig=rig).d, [D[:1]] * samples, rtol=1e-6)


def test_rigs_frequencies_name_the_axis_and_the_flag_chooses_among_them(tmp_path, rig_file, read):
    save_npz(tmp_path / "scan", {"Es": D.T, "frequency": [1, 2]})  # in the lab's own unit
    found = read(tmp_path / "scan", rig=rig_file(RIG + ARRAYS), frequencies=2e9)
    np.testing.assert_allclose(found.d[0], D[1:], rtol=1e-6)
    save_npz(tmp_path / "scan", {"Es": D.T, "f": [2e9, 1e9]})
    found = read(tmp_path / "scan", rig=rig_file(RIG.replace("1e9, ", "") + ARRAYS + 'frequency = "f"'))
    np.testing.assert_allclose(found.d[0], D[:1], rtol=1e-6)


def test_fields_may_lie_in_structs_groups_parts_and_second_files(tmp_path, rig_file, read):
    save_mat(tmp_path / "a.mat", {"scan": {"raw": {"Es": D.T}, "by": "us"}})
    save_hdf5(tmp_path / "b.h5", {"scan/raw/Es": D.T})
    save_hdf5(tmp_path / "c.h5", {"re": D.T.real, "im": D.T.imag})
    for name, key in (("a.mat", '"scan.raw.Es"'), ("b.h5", '"/scan/raw/Es"'), ("c.h5", '["re", "im"]')):
        found = read(tmp_path / name, rig=rig_file(RIG + ARRAYS.replace('"Es"', key)))
        np.testing.assert_allclose(found.d[0], D, rtol=1e-6)
    save_mat(tmp_path / "object.mat", {"Es": D.T + 5j})
    save_mat(tmp_path / "empty.mat", {"Es": 0 * D.T + 5j})
    rig = rig_file("incident = 'empty.mat'\ncalibration = 'none'\n" + RIG + ARRAYS.replace("scattered", "total"))
    np.testing.assert_allclose(read(tmp_path / "object.mat", rig=rig).d[0], D, rtol=1e-5)


def test_gap_and_fillers_on_the_diagonal_are_not_measured(tmp_path, rig_file, read):
    save_npz(tmp_path / "scan", {"Es": (1j - 1j * np.eye(8))})
    rig = "frequencies = [1e9]\n[antennas]\nring = { count = 8, radius = 0.2 }\n" + ARRAYS
    assert np.isnan(read(tmp_path / "scan", rig=rig_file(rig)).d).sum() == 8
    assert np.isnan(read(tmp_path / "scan", rig=rig_file("gap = 50\n" + rig)).d).sum() == 24


@pytest.mark.parametrize(
    ("rig", "cause"),
    [
        (RIG + ARRAYS.replace('"source", "receiver"', '"receiver", "source"'), r"\(3, 4, 2\), which does not fit axes"),
        (RIG.replace("2e9", "2e9, 3e9") + ARRAYS, "3 for frequency"),
        (RIG + ARRAYS.replace("Es", "ES"), "no array named ES.* holds 'Es'"),
        (RIG + ARRAYS.replace("Es", "note"), "note is text"),
        (RIG + ARRAYS.replace("scattered", "total"), "no path is clear .* --incident"),
        (ANTENNAS + ARRAYS, "frequencies of .* are not known"),
        (RIG, r"Add a table like this"),
    ],
)
def test_rig_that_does_not_fit_is_refused(rig, cause, tmp_path, rig_file, refused):
    save_mat(tmp_path / "scan.mat", {"Es": D.T, "note": "text"})
    refused(tmp_path / "scan.mat", cause, rig=rig_file(rig))


@pytest.mark.parametrize("save", [save_npz, save_mat, save_new_mat])
def test_physical_units_truth_and_wave_are_read(save, tmp_path, read):
    q, places = (
        np.ones((4, 4)),
        {"receivers": np.c_[np.zeros(4), [1, 2, 3, 4]], "sources": np.c_[[-2, 2, 3], np.zeros(3)]},
    )
    arrays = {"d": D, "frequency": [3e8, 6e8], "side": 0.5, "q": q, "loss": 2 * q, "wave": "TE"} | places
    save(tmp_path / "scan", arrays | {"density": np.ones(9)})
    found = read(tmp_path / "scan")
    assert (found.acquisition.wave, found.acquisition.side, found.density) == ("te", 0.5, None) and (
        found.loss == 2
    ).all()
    np.testing.assert_allclose(found.acquisition.kbar, [0.5, 1], rtol=1e-3)
    np.testing.assert_allclose(found.acquisition.antennas.receiver_radii, [2, 4, 6, 8])
    np.testing.assert_allclose(found.acquisition.antennas.source_angles, [np.pi, 0, 0])
    assert read(tmp_path / "scan", side=0.4).q is None
    save(tmp_path / "scan", {"d": D, "kbar": [1, 2], "wave": "plane", "side": 7, "incident": D, "loss": q})
    found = read(tmp_path / "scan")  # these names were free before they had a meaning
    assert (found.acquisition.wave, found.acquisition.side, found.incident, found.loss) == ("tm", None, None, None)


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matlab_object(name, kind):
    """A variable as MATLAB saves a string, table or datetime: without a shape, and pointing into a nameless one."""

    def numbers(kind):
        return element(
            14,
            element(6, struct.pack("<II", kind, 0))
            + element(5, struct.pack("<ii", 1, 1))
            + element(1, b"")
            + element(6, bytes(4)),
        )

    words = b"".join(element(1, word.encode()) for word in (name, "MCOS", kind))
    return element(14, element(6, struct.pack("<II", 17, 0)) + words + numbers(13)), numbers(9)


def test_matlab_objects_beside_the_arrays_do_no_harm(tmp_path, read, refused):
    path = tmp_path / "scan.mat"
    save_mat(path, {"d": D, "kbar": [1.0, 2.0]})
    header, arrays = path.read_bytes()[:128], path.read_bytes()[128:]
    (string, nameless), (table, _) = matlab_object("note", "string"), matlab_object("log", "table")
    path.write_bytes(header + string + table + arrays + nameless)
    np.testing.assert_allclose(read(path).d[0], D, rtol=1e-6)
    path.write_bytes(header + matlab_object("wave", "string")[0] + arrays)
    refused(path, "single quotes")
    assert read(path, wave="te").acquisition.wave == "te"

    save_new_mat(path, {"d": D, "kbar": [1.0, 2.0], "when": np.zeros((1, 6), np.uint32), "#subsystem#/MCOS": [0]})
    with h5py.File(path, "a") as file:
        file["when"].attrs["MATLAB_class"] = np.bytes_("datetime")
    np.testing.assert_allclose(read(path).d[0], D, rtol=1e-6)


def test_hdf5_file_that_cannot_be_locked_is_read(tmp_path, read):
    save_new_mat(path := tmp_path / "scan.mat", {"d": D, "kbar": [1.0, 2.0]})
    with path.open("r+b") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(OSError, match="lock"):
            h5py.File(path, "r", locking=True)
        np.testing.assert_allclose(read(path).d[0], D, rtol=1e-6)
