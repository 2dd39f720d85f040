import os
import shutil
import subprocess
import sys
import uuid
from pathlib import Path

import numpy as np
import pytest
import zarr

from hpscnn.data.storage.store import create_array, list_names, open_array
from hpscnn.runtime.errors import InputError, RunError

AXES = ("sample", "kbar", "receiver", "source")
VALUES = (np.arange(120).reshape(10, 3, 2, 2) * (1 + 2j)).astype(np.complex64)


def filled(location):
    array = create_array(location, "d", VALUES.shape, np.complex64, AXES, 4)
    array.write(0, VALUES)
    return array


@pytest.mark.parametrize("form", ["{path}/a b#%", "file://{path}", "memory://{name}", "memory://{name}/"])
def test_rows_come_back_from_every_kind_of_location(tmp_path, form):
    location = form.format(path=tmp_path, name=uuid.uuid4())
    filled(location)
    array = open_array(location, "d")
    np.testing.assert_array_equal(array.read([9, 0, 5, 0]), VALUES[[9, 0, 5, 0]])
    np.testing.assert_array_equal(array.read(range(3, 6), [0, 2]), VALUES[3:6][:, [0, 2]])


def test_zarr_reads_what_we_write(tmp_path):
    filled(tmp_path)
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "d")[:], VALUES)


def test_zeros_and_nans_are_data_but_unwritten_rows_are_not(tmp_path):
    array = create_array(str(tmp_path), "q", (4, 2, 2), np.float32, ("sample", "y", "x"), 4)
    values = np.stack([np.zeros((2, 2)), np.full((2, 2), np.nan)])
    array.write(0, values)
    np.testing.assert_array_equal(array.read([0, 1]), values)
    assert array.holds(0, 2) and not array.holds(0, 3)
    with pytest.raises(InputError, match="missing or incomplete"):
        array.read([2])


def test_every_flipped_byte_is_found_and_its_file_named(tmp_path):
    array = filled(tmp_path)
    shard = tmp_path / "d" / "c.1.0.0.0"
    clean = shard.read_bytes()
    for position in range(0, len(clean), 5):
        shard.write_bytes(clean[:position] + bytes([clean[position] ^ 4]) + clean[position + 1 :])
        with pytest.raises(InputError, match=f"{shard} is damaged"):
            array.read(range(10))
    np.testing.assert_array_equal(array.read([0, 9]), VALUES[[0, 9]])


@pytest.mark.parametrize("name", ["c.2.0.0.0", "zarr.json"])
@pytest.mark.parametrize("kept", [None, 0, 50, -3])
def test_missing_or_cut_file_is_named(tmp_path, name, kept):
    filled(tmp_path)
    path = tmp_path / "d" / name
    path.unlink() if kept is None else path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=str(path)):
        open_array(str(tmp_path), "d").read(range(10))


def test_existing_array_grows_but_keeps_its_other_axes(tmp_path):
    filled(tmp_path)
    grown = create_array(str(tmp_path), "d", (13, 3, 2, 2), np.complex64, AXES, 4)
    grown.write(10, VALUES[:3])
    np.testing.assert_array_equal(grown.read(range(13)), np.concatenate([VALUES, VALUES[:3]]))
    with pytest.raises(InputError, match=r"\(13, 3, 2, 2\), not"):
        create_array(str(tmp_path), "d", (13, 4, 2, 2), np.complex64, AXES, 4)


def test_rows_out_of_range_do_not_wrap(tmp_path):
    array = filled(tmp_path)
    for row in (-1, 10):
        with pytest.raises(IndexError):
            array.read([row])


def test_unknown_scheme_and_unwritable_place_are_explained(tmp_path):
    with pytest.raises(InputError, match="not a location"):
        open_array("nonsense://here", "d")
    (tmp_path / "file").touch()
    with pytest.raises(RunError, match="cannot write"):
        filled(tmp_path / "file")


def test_location_may_be_any_path_like_but_not_a_url_that_a_path_has_mangled(tmp_path):
    filled(tmp_path / "set")
    (entry,) = os.scandir(tmp_path)
    np.testing.assert_array_equal(open_array(entry, "d").read([3]), VALUES[[3]])
    with pytest.raises(InputError, match="lost a slash"):
        filled(Path("memory://set"))


def test_rewriting_a_shard_removes_what_a_killed_writer_left_of_it_and_of_no_other(tmp_path):
    array = filled(tmp_path)
    for shard in (1, 2):
        (tmp_path / "d" / f"c.{shard}.0.0.0_be05f65b9d25cba6.__lock").touch()
    array.write(4, VALUES[4:8])
    assert [name[:3] for name in list_names(tmp_path / "d") if "lock" in name] == ["c.2"]


WITHOUT_LOCKS = """
import sys, numpy
from hpscnn.data.storage.store import create_array, write_file
from hpscnn.runtime.files import exclusive
with exclusive(sys.argv[1]):
    write_file(sys.argv[1], "note", b"small")
    create_array(sys.argv[1], "q", (3, 2), float, ("sample", "x"), 2).write(0, numpy.ones((3, 2)))
"""


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="it preloads a library of its own")
def test_file_system_without_locks_costs_only_a_warning(tmp_path):
    root, library = Path(__file__).parents[2], tmp_path / "no_locks.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, root / "tests/fixtures/no_locks.c", "-ldl"], check=True)
    command, environment = [sys.executable, "-c", WITHOUT_LOCKS, tmp_path], os.environ | {"LD_PRELOAD": str(library)}
    done = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "cannot be locked" in done.stderr, done.stderr
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "q")[:], np.ones((3, 2)))
