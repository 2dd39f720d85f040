import errno
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

from hpscnn.runtime.errors import InputError
from hpscnn.runtime.files import atomic_write, exclusive


def test_atomic_write_keeps_the_suffix_and_leaves_only_the_file(tmp_path):
    with atomic_write(tmp_path / "new" / "q.npy") as temporary:
        np.save(temporary, [1, 2])
        assert not (tmp_path / "new" / "q.npy").exists()
    assert os.listdir(tmp_path / "new") == ["q.npy"] and np.load(tmp_path / "new" / "q.npy").tolist() == [1, 2]


def test_failed_write_keeps_the_old_file_and_names_it(tmp_path):
    path = tmp_path / "weights"
    path.write_text("old")
    with pytest.raises(OSError) as failure, atomic_write(path) as temporary:
        temporary.write_text("ne")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert failure.value.filename == str(path)
    assert os.listdir(tmp_path) == ["weights"] and path.read_text() == "old"


def test_leftovers_of_dead_writers_go_and_those_of_live_ones_stay(tmp_path):
    with subprocess.Popen([sys.executable, "-c", ""]) as dead:
        pass
    for pid in (dead.pid, os.getppid()):
        (tmp_path / f".partial-{pid}-a").touch()
    with atomic_write(tmp_path / "a") as temporary:
        temporary.touch()
    assert sorted(os.listdir(tmp_path)) == [f".partial-{os.getppid()}-a", "a"]


def test_second_command_is_refused_until_the_first_has_left(tmp_path):
    with exclusive(tmp_path), pytest.raises(InputError, match="another command"), exclusive(tmp_path):
        pass
    with exclusive(tmp_path):
        pass
    assert os.listdir(tmp_path) == []


def test_file_in_place_of_a_directory_is_refused(tmp_path):
    (tmp_path / "a").touch()
    with pytest.raises(InputError, match="a file is in the way"), exclusive(tmp_path / "a" / "b"):
        pass


def test_lock_is_cleared_where_open_files_cannot_be_deleted(tmp_path, monkeypatch):
    """That is the rule on Windows."""
    unlink = Path.unlink

    def strict(path, **options):
        if str(path) in (file.path for file in psutil.Process().open_files()):
            raise PermissionError
        unlink(path, **options)

    monkeypatch.setattr(Path, "unlink", strict)
    with exclusive(tmp_path):
        assert os.listdir(tmp_path)
    assert os.listdir(tmp_path) == []


def test_no_module_needs_at_its_import_what_only_unix_has():
    unix = re.compile(r"^(import|from) (fcntl|grp|pwd|resource|termios)\b|os\.(kill|fork)\(|select\.e?poll", re.M)
    sources = [
        path for package in Path(__file__).parents[2].glob("*/__init__.py") for path in package.parent.rglob("*.py")
    ]
    assert len(sources) > 100 and not [path for path in sources if unix.search(path.read_text(encoding="utf-8"))]
