import os
import pickle

import numpy as np
import pytest

from hpscnn.data import limits
from hpscnn.data.inputs import open_input
from hpscnn.runtime.errors import InputError


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("scan.npz", b"", "empty"),
        ("scan.csv", b"\xef\xbb\xbf\r\n", "empty"),
        ("scan.npz", b"PK", "cut short"),
        ("scan.mat", b"MATLAB 5.0", "cut short"),
        ("scan.npz", pickle.dumps({"d": 1}), "pickle"),
        ("scan.npy", b"\x93NUMPY\1\0", "numpy.savez"),
        ("scan.png", b"\x89PNG\r\n\x1a\n\0\0\0\r", "binary"),
        ("notes.txt", b"Nothing but words.\n", "neither a table's header"),
    ],
)
def test_other_content_is_refused_by_name(name, content, cause, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        open_input(tmp_path / name)


def test_paths_that_hold_no_input_are_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in [("absent.csv", "no such file"), ("pipe", "not a regular file"), (".", "neither a dataset")]:
        with pytest.raises(InputError, match=cause):
            open_input(tmp_path / name)
    with pytest.raises(InputError, match="neither a dataset"):
        open_input("memory://nothing")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"split": "test"}, "--split does not apply"),
        ({"side": 0.1}, "--side does not apply"),
        ({"speed": 1500}, "--speed does not apply"),
        ({"split": "all"}, "train, validation or test"),
        ({"time_sign": "+"}, "minus for"),
        ({"side": -1}, "positive"),
        ({"speed": np.nan}, "positive"),
    ],
)
def test_options_are_refused_rather_than_ignored(options, cause, tmp_path):
    np.savez(tmp_path / "scan.npz", d=np.full((1, 2, 2), 1j), kbar=[1])
    with pytest.raises(InputError, match=cause):
        open_input(tmp_path / "scan.npz", **options)


def test_oversized_text_is_refused_from_its_size(tmp_path):
    with (tmp_path / "scan.csv").open("wb") as file:
        file.truncate(limits.MAX_TEXT_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 256 MiB"):
        open_input(tmp_path / "scan.csv")


@pytest.mark.parametrize(
    ("check", "last", "beyond"),
    [
        (limits.check_kbar, [[160, 0.01]], [[161]]),
        (limits.check_kbar, [np.linspace(1, 2, 256)], [np.linspace(1, 2, 257)]),
        (limits.check_grid, [2048], [2049]),
        (limits.check_antenna_counts, [4096, 1], [4096, 0]),
    ],
)
def test_limits_are_the_documented_ones(check, last, beyond):
    check(*last, "--flag")
    with pytest.raises(InputError, match="--flag"):
        check(*beyond, "--flag")
